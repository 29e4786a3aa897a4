"""`audit`: judges every claim of a model file."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from jaxepi.errors import ModelError
from jaxepi.model.base import Model
from jaxepi.model.file_model import FileModel
from jaxepi.model.spec import Claim
from jaxepi.symbolic import points
from jaxepi.symbolic.cost import Cost, strategy_cost
from jaxepi.symbolic.derivation import derive, require_file
from jaxepi.symbolic.explain import explain
from jaxepi.symbolic.finding import CAUSES, Finding
from jaxepi.symbolic.judge_equilibria import EquilibriumJudge
from jaxepi.symbolic.judge_optimality import OptimalityJudge
from jaxepi.symbolic.result import Audit
from jaxepi.tracing.flow import is_double


def audit(
    model: Model,
    *,
    cost: bool = False,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> Audit:
    """Compare each formula and table value in a model file's [claims] with autodiff.

    Args:
        model: a model from `load`.
        cost: also run each strategy's sweep with the printed adjoints, and with the right ones.
        seed: of the random points.
        progress: is told of each long step.
    """
    model = require_file(model, "audit")
    if not is_double():
        raise ModelError("The audit needs double precision: leave JAX_ENABLE_X64 unset.")
    claims, found = model.structure.claims, derive(model)
    tell = progress or (lambda message: None)
    equilibria = EquilibriumJudge(model, seed)
    findings = []
    judged = _slips_named(list(_judged(model, equilibria, seed, tell)))
    for claim, finding in zip(claims.rows, judged, strict=True):
        if finding.agrees is False and claim.unit is None:
            finding = replace(finding, _explain=partial(explain, found, claim))
        findings.append(finding)
    notes = [f"Set aside, as it does not fit this model: {reason}" for reason in claims.skipped]
    if inherited := sum(claim.inherited for claim in claims.rows):
        notes.append(
            f"{inherited} of the claims come from an extended file. They are judged against this "
            "model and its values, so a difference may be due to this file's changes."
        )
    if not claims.rows:
        notes.append("The model has no [claims] to check.")
    result = Audit(found, tuple(findings), {}, tuple(notes))
    if not cost:
        return result
    if not (result.adjoints and model.controls and model.structure.running):
        lack = "No cost was measured: that needs printed adjoints, controls and a running cost."
        return replace(result, notes=(*notes, lack))
    return replace(result, costs=_costs(model, result, equilibria, tell))


def _judged(
    model: FileModel, equilibria: EquilibriumJudge, seed: int, tell: Callable[[str], None]
) -> Iterator[Finding]:
    values = points.parameters(model, np.random.default_rng([seed, 0]))
    judges: dict[bool, OptimalityJudge] = {}

    def judge(claim: Claim) -> dict:
        if claim.kind not in ("adjoints", "controls"):
            return equilibria.judge(claim)
        if (needed := equilibria.uses_R0(claim)) not in judges:
            R0 = {"R0": equilibria.threshold(values).R0} if needed else {}
            judges[needed] = OptimalityJudge(model, values, R0, seed)
        return (judges[needed].adjoint if claim.kind == "adjoints" else judges[needed].control)(
            claim
        )

    kind = ""
    for claim in model.structure.claims.rows:
        if claim.kind != kind:
            tell(f"Checking {(kind := claim.kind)} ...")
        try:
            with np.errstate(all="ignore"):
                verdict = judge(claim)
        except ModelError as error:  # such as R0 without `infected`; the rest can still be judged
            verdict = {"agrees": None, "cause": str(error)}
        yield Finding(claim.kind, claim.name, claim.text, claim.source, claim.note, **verdict)


def _slips_named(findings: list[Finding]) -> list[Finding]:
    """A convention holds for a whole manuscript, so a claim that is right only under the usual
    one shows that the others have slipped."""
    if not any(f.agrees and f.agrees_if.get("negated_cost") is False for f in findings):
        return findings
    convention, slip = CAUSES["negated_cost"], CAUSES["cost_sign"]
    return [replace(f, cause=f.cause and f.cause.replace(convention, slip)) for f in findings]


def _costs(
    model: FileModel, result: Audit, equilibria: EquilibriumJudge, tell: Callable[[str], None]
) -> dict[str, Cost]:
    rows = result.adjoints.values()
    negated = sum(bool(row.agrees_if.get("negated_cost")) - bool(row.agrees) for row in rows) > 0
    claims = model.structure.claims.rows
    uses_R0 = any(equilibria.uses_R0(claim) for claim in claims if claim.kind == "adjoints")
    costs = {}
    for name in model.strategies:
        tell(f"Sweeping strategy {name} with the printed and the correct adjoints ...")
        costs[name] = strategy_cost(model, name, negated=negated, uses_R0=uses_R0)
    return costs
