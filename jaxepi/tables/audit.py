"""An audit as JSON and as files."""

from jaxepi.symbolic.cost import Cost
from jaxepi.symbolic.finding import Finding
from jaxepi.symbolic.printing import to_text
from jaxepi.symbolic.result import Audit
from jaxepi.symbolic.verdicts import TITLES, claims_table, cost_table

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


def results(audit: Audit) -> dict[str, object]:
    tables = {
        kind: {f.name: _describe(f, audit) for f in audit.findings if f.kind == kind}
        for kind in TITLES
    }
    costs = {name: _describe_cost(cost) for name, cost in audit.costs.items()}
    return {**tables, "R0": tables["R0"].get("R0"), "cost": costs or None, "notes": audit.notes}


def files(audit: Audit) -> dict[str, bytes]:
    always = {
        "claims.csv": claims_table(audit.findings).csv(),
        "derivation.tex": audit.latex().encode(),
    }
    return always | ({"cost.csv": cost_table(audit.costs).csv()} if audit.costs else {})


def _describe(finding: Finding, audit: Audit) -> dict[str, object]:
    to_latex = audit.derivation.latex
    described = {key: getattr(finding, key) for key in _KEYS}
    for key in ("correct", "difference"):
        value = getattr(finding, key)
        described[key] = (
            None if value is None else {"text": to_text(value), "latex": to_latex(value)}
        )
    return described


def _describe_cost(cost: Cost) -> dict[str, object]:
    runs = {"printed": cost.printed._asdict(), "correct": cost.correct._asdict()}
    return {**vars(cost), **runs, "excess": cost.excess, "conclusion": cost.conclusion}
