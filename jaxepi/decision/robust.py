"""One policy for a whole ensemble, and how it fares on members that it has not seen."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import xarray as xr

from jaxepi.control.choices import Choices
from jaxepi.control.explain import explain
from jaxepi.control.optimize import optimize
from jaxepi.control.optimum import Optimum
from jaxepi.control.prepare import Settings, checked_tolerance, prepare_controls, under_strategy
from jaxepi.decision.fresh import POLICIES, Trial, on_one_mesh, scores_of, tried
from jaxepi.decision.least_risk import Aim, robust_controls
from jaxepi.decision.robust_decisions import on_fresh_members, robust_decisions
from jaxepi.display.rounding import rounded
from jaxepi.display.summary import Summarised, Summary
from jaxepi.display.table import Table
from jaxepi.ensemble.sampling import Draws, Members, draw
from jaxepi.errors import ModelError, SolveError
from jaxepi.integrate.diagnose import warn_if_negative
from jaxepi.limits import MAX_ROBUST_MEMBERS
from jaxepi.model.base import Model
from jaxepi.model.goal import sense
from jaxepi.model.spec import Strategy
from jaxepi.model.validate import check_count
from jaxepi.tracing.flow import reporting

_TOLERANCE, _CONSTRAINED_TOLERANCE = 2e-4, 2e-3


@dataclass(frozen=True, repr=False)
class RobustOptimum(Summarised):
    """A robust policy, scored on fresh members.

    Attributes:
        optimum: the policy. Its cost is the risk over the members that it was fitted to, its slack
            is their least, and its states and costates are their mean.
        nominal: the optimum for the model's own values.
        fresh: each fresh member's `cost`, and whether it `violates` a constraint, along `policy`:
            "robust", "nominal", and "perfect", which is that member's own optimum.
        scores: along `policy`, the `mean` and `cvar` of those costs, the `standard_error` of the
            mean's difference from the robust one, the share `violating`, and the number `failed`.
            Costs are over the members on which every policy could be computed.
        value_of_information: the mean cost saved by knowing each member's values in advance.
    """

    optimum: Optimum
    nominal: Optimum
    fresh: xr.Dataset
    scores: xr.Dataset
    value_of_information: float

    def _summary(self) -> Summary:
        best, names = self.optimum._summary().facts, list(map(str, self.scores.data_vars))
        rows = [[p, *(self.scores[name].sel(policy=p).item() for name in names)] for p in POLICIES]
        facts = {"status": best["status"], "risk": best["cost"], "controls": best["controls"]}
        facts["decisions"] = best["decisions"]
        facts["value of information"] = rounded(self.value_of_information)
        title = f"RobustOptimum, scored on {self.fresh.sizes['member']:,} fresh members"
        formats = {"standard_error": ".3g", "violating": ".1%"}
        return Summary(title, facts, [Table(["policy", *names], rows, formats)])


def optimize_robust(
    model: Model,
    strategy: str | Strategy | None = None,
    *,
    risk: Literal["mean", "cvar"] = "mean",
    level: float = 0.9,
    members: Members = 100,
    fresh: Members = 200,
    seed: int = 0,
    uncertainty: Mapping[str, Any] | None = None,
    hold: float | None = None,
    tolerance: float | None = None,
    progress: Callable[[str], None] | None = None,
    throw: bool = True,
) -> RobustOptimum:
    """Find the one policy, and the decisions, with the least risk over an ensemble.

    Constraints must hold for every one of the `members`; a fresh member may still break them.
    `model`, `strategy`, `hold` and `throw` are as for `optimize`.

    Args:
        risk: the mean cost, or the mean of the dearest share 1 - `level`.
        level: of the CVaR.
        members: how many to fit the policy to, or a table of draws.
        fresh: likewise, to score it on.
        seed: as for `sample`. Fresh members use the next seed.
        uncertainty: as for `sample`.
        tolerance: for the evidence, relative to the risk: 2e-4, or 2e-3 with constraints.
        progress: called with the name of each stage.
    """
    if risk not in ("mean", "cvar") or not 0 < level < 1:
        raise ModelError(
            f"`risk` is 'mean' or 'cvar' and `level` is in (0, 1), not {risk!r}, {level}."
        )
    own, chosen = under_strategy(model, strategy)
    choices = Choices.of(own, chosen, None)
    fixed = {*chosen.set, *(choices.names if choices else ())}

    def drawn(count: Members, seed: int) -> Draws:
        draws = draw(model, count, seed, "lhs", uncertainty)
        if not (draws := {name: column for name, column in draws.items() if name not in fixed}):
            raise ModelError("The strategy sets every uncertain value, so nothing is uncertain.")
        return draws

    fitted, unseen = drawn(members, seed), drawn(fresh, seed + 1)
    check_count("members", len(next(iter(fitted.values()))), MAX_ROBUST_MEMBERS)
    if tolerance is None:
        tolerance = _CONSTRAINED_TOLERANCE if model.constraints else _TOLERANCE
    aim = Aim(level * (risk == "cvar"), checked_tolerance(own, tolerance), hold)
    if choices and chosen.optimize and model.constraints:
        raise ModelError(
            "A robust search takes any two of controls, decisions and constraints, but not all "
            "three. Fix the decisions in a strategy's `set`, or free no control."
        )
    announce = progress or (lambda stage: None)
    announce("the nominal policy")
    nominal = optimize(model, strategy, hold=hold, throw=False)
    announce("the robust policy")
    with reporting(progress and (lambda line: announce(f"the robust policy, {line}"))):
        if choices:
            best = robust_decisions(own, chosen, choices, nominal, fitted, aim)
        else:
            best = robust_controls(own, chosen, None, nominal.policy, fitted, aim)
    announce("fresh members")
    if choices:
        trials = on_fresh_members(own, chosen, choices, (best, nominal), unseen, aim)
    else:
        task = Trial(
            *prepare_controls(own, chosen, Settings(hold=hold)), on_one_mesh(best, nominal)
        )
        trials = tried(own, unseen, task)
    scores = scores_of(trials, level, sense(model))
    warn_if_negative(best.t, best.states, best.axes)
    if failed := int(scores["failed"].max()):
        warnings.warn(
            (f"In strategy {strategy}, at" if isinstance(strategy, str) else "At")
            + f" least {failed} of {trials.sizes['member']} fresh members failed or are "
            "infeasible, and are left out of the mean and the CVaR.",
            stacklevel=2,
        )
    worth = sense(model) * float(scores["mean"][0] - scores["mean"][2])
    result = RobustOptimum(best, nominal, trials, scores, worth)
    for label, optimum in (("Robust", best), ("Nominal", nominal)):
        if throw and not optimum.status:
            raise SolveError(f"{label} policy: {explain(own, optimum)}", result)
    return result
