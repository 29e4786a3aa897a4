"""An audit's verdicts as tables, as text and as LaTeX."""

from collections import Counter
from collections.abc import Mapping, Sequence

from jaxepi.display.table import Cell, Table
from jaxepi.notation.formula import Equation, Section, apply
from jaxepi.notation.latex_page import document, typeset
from jaxepi.symbolic.arrangement import Arrangement
from jaxepi.symbolic.cost import Cost
from jaxepi.symbolic.derivation import Derivation
from jaxepi.symbolic.finding import Finding
from jaxepi.symbolic.manuscript import notation
from jaxepi.symbolic.printing import to_text

TITLES = {
    "R0": "R0",
    "adjoints": "adjoint of {}",
    "controls": "control {}",
    "endemic": "endemic {}",
    "elasticities": "elasticity in {}",
}
_COSTS = ("strategy", "optimum", "correct sweep", "printed sweep", "excess", "outcome", "settings")


def claims_table(findings: Sequence[Finding]) -> Table:
    rows: list[list[Cell]] = [
        [title(f), f.source, f.verdict, f.printed_value, f.value, f.cause or ""] for f in findings
    ]
    return Table(("claim", "source", "verdict", "printed", "true", "cause"), rows)


def cost_table(costs: Mapping[str, Cost]) -> Table:
    rows: list[list[Cell]] = []
    for name, c in costs.items():
        settled = [r.cost if r.outcome == "settled" else None for r in (c.correct, c.printed)]
        failed = "" if c.printed.outcome == "settled" else f" ({c.printed.outcome})"
        unsure = "" if c.converged else "; the optimum did not converge"
        settings = f"{c.steps} steps, weight {c.weight:g}, from the {c.start} bound"
        outcome = c.conclusion + failed + unsure
        rows.append([name, c.optimum, *settled, c.excess, outcome, settings])
    return Table(_COSTS, rows, dict.fromkeys(_COSTS, ".8g") | {"excess": "z.2%"})


def summary(findings: Sequence[Finding]) -> str:
    count = Counter(finding.agrees for finding in findings)
    rest = f", not judged: {count[None]}" if count[None] else ""
    return f"Claims that agree: {count[True]}, that differ: {count[False]}{rest}."


def text(findings: Sequence[Finding], costs: Mapping[str, Cost], notes: Sequence[str]) -> str:
    blocks = [claims_table(findings).text(), summary(findings)] if findings else []
    for f in findings:
        if f.agrees is False and (f.correct is not None or f.note):
            parts = {
                "printed": f.printed,
                "correct": _text(f.correct),
                "correct - printed": _text(f.difference),
                "note": f.note,
            }
            lines = [f"  {label:<17}  {part}" for label, part in parts.items() if part]
            blocks.append("\n".join([f"{title(f)} {f.source}".strip(), *lines]))
    if costs:
        blocks.append(cost_table(costs).text())
    return "\n\n".join([*blocks, *notes])


def latex(derivation: Derivation, findings: Sequence[Finding]) -> str:
    parts, shown = [derivation.latex()], notation(derivation)
    for f in findings:
        if f.correct is not None:
            rows = corrections(derivation, f)
            remark = f"Likely cause: {f.cause}." if f.cause else ""
            parts.append(typeset(Section(f"Differs: {title(f)} {f.source}", rows, remark), shown))
    return document(derivation.model.title, "\n\n".join(parts))


def corrections(derivation: Derivation, finding: Finding) -> list[Equation]:
    sides = {"correct": finding.correct, "correct − printed": finding.difference}
    shown = Arrangement(derivation)
    return [(apply("words", label), shown(x)) for label, x in sides.items() if x is not None]


def title(finding: Finding) -> str:
    return TITLES[finding.kind].format(finding.name)


def _text(expression: object) -> str | None:
    return None if expression is None else to_text(expression)
