"""An audit as JSON, as tables, as text and as files."""

from collections import Counter
from typing import TYPE_CHECKING

from jaxepi.report.tables import Cell, Table
from jaxepi.symbolic.cost import Cost
from jaxepi.symbolic.finding import Finding
from jaxepi.symbolic.manuscript import Section, document, notation, typeset
from jaxepi.symbolic.printing import to_text

if TYPE_CHECKING:
    from jaxepi.symbolic.result import Audit

_TITLES = {
    "R0": "R0",
    "adjoints": "adjoint of {}",
    "controls": "control {}",
    "endemic": "endemic {}",
    "elasticities": "elasticity in {}",
}
_KEYS = (
    "agrees",
    "cause",
    "printed",
    "source",
    "note",
    "error",
    "points",
    "value",
    "printed_value",
    "agrees_if",
)
_COSTS = ("strategy", "optimum", "correct sweep", "printed sweep", "excess", "outcome", "settings")


def results(audit: "Audit") -> dict[str, object]:
    tables = {
        kind: {f.name: _describe(f, audit) for f in audit.findings if f.kind == kind}
        for kind in _TITLES
    }
    costs = {name: _describe_cost(cost) for name, cost in audit.costs.items()}
    return {**tables, "R0": tables["R0"].get("R0"), "cost": costs or None, "notes": audit.notes}


def claims_table(audit: "Audit") -> Table:
    rows: list[list[Cell]] = [
        [title(f), f.source, f.verdict, f.printed_value, f.value, f.cause or ""]
        for f in audit.findings
    ]
    return Table(("claim", "source", "verdict", "printed", "true", "cause"), rows)


def cost_table(audit: "Audit") -> Table:
    rows: list[list[Cell]] = []
    for name, c in audit.costs.items():
        settled = [r.cost if r.outcome == "settled" else None for r in (c.correct, c.printed)]
        failed = "" if c.printed.outcome == "settled" else f" ({c.printed.outcome})"
        unsure = "" if c.converged else "; the optimum did not converge"
        settings = f"{c.steps} steps, weight {c.weight:g}, from the {c.start} bound"
        outcome = c.conclusion + failed + unsure
        rows.append([name, c.optimum, *settled, c.excess, outcome, settings])
    return Table(_COSTS, rows, dict.fromkeys(_COSTS, ".8g") | {"excess": "z.2%"})


def summary(audit: "Audit") -> str:
    count = Counter(finding.agrees for finding in audit.findings)
    rest = f", not judged: {count[None]}" if count[None] else ""
    return f"Claims that agree: {count[True]}, that differ: {count[False]}{rest}."


def text(audit: "Audit") -> str:
    blocks = [claims_table(audit).text(), summary(audit)] if audit.findings else []
    for f in audit.findings:
        if f.agrees is False and (f.correct is not None or f.note):
            parts = {
                "printed": f.printed,
                "correct": _text(f.correct),
                "correct - printed": _text(f.difference),
                "note": f.note,
            }
            lines = [f"  {label:<17}  {part}" for label, part in parts.items() if part]
            blocks.append("\n".join([f"{title(f)} {f.source}".strip(), *lines]))
    if audit.costs:
        blocks.append(cost_table(audit).text())
    return "\n\n".join([*blocks, *audit.notes])


def latex(audit: "Audit") -> str:
    parts, shown = [audit.derivation.latex()], notation(audit.derivation)
    for f in audit.findings:
        if f.correct is not None:
            rows = [(r"\text{correct}", f.correct)]
            if f.difference is not None:
                rows.append((r"\text{correct} - \text{printed}", f.difference))
            remark = f"Likely cause: {f.cause}." if f.cause else ""
            parts.append(typeset(Section(f"Differs: {title(f)} {f.source}", rows, remark), shown))
    return document(audit.derivation.model.title, "\n\n".join(parts))


def files(audit: "Audit") -> dict[str, bytes]:
    always = {"claims.csv": claims_table(audit).csv(), "derivation.tex": latex(audit).encode()}
    return always | ({"cost.csv": cost_table(audit).csv()} if audit.costs else {})


def title(finding: Finding) -> str:
    return _TITLES[finding.kind].format(finding.name)


def _text(expression: object) -> str | None:
    return None if expression is None else to_text(expression)


def _describe(finding: Finding, audit: "Audit") -> dict[str, object]:
    to_latex = audit.derivation.latex
    described = {key: getattr(finding, key) for key in _KEYS}
    for key in ("correct", "difference"):
        value = getattr(finding, key)
        described[key] = None if value is None else {"text": _text(value), "latex": to_latex(value)}
    return described


def _describe_cost(cost: Cost) -> dict[str, object]:
    runs = {"printed": cost.printed._asdict(), "correct": cost.correct._asdict()}
    return {**vars(cost), **runs, "excess": cost.excess, "conclusion": cost.conclusion}
