"""One policy for a whole ensemble, and how it fares on members that it has not seen."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxepi.control.explain import explain
from jaxepi.control.optimize import optimize, prepare
from jaxepi.control.optimum import Optimum
from jaxepi.control.request import Request
from jaxepi.control.sizing import first_capacity
from jaxepi.control.solve import Options, solve
from jaxepi.control.strategy import find_strategy
from jaxepi.decision.least_risk import least_risk
from jaxepi.decision.risk import tail_mean
from jaxepi.decision.sample_average import verify_member
from jaxepi.display.rounding import rounded
from jaxepi.display.summary import Summarised, Summary
from jaxepi.display.table import Table
from jaxepi.ensemble.runner import run_ensemble
from jaxepi.ensemble.sampling import Draws, Members, draw
from jaxepi.errors import ModelError, SolveError
from jaxepi.integrate.policy import Policy, padded
from jaxepi.integrate.status import Status, nan_unless
from jaxepi.limits import MAX_ROBUST_MEMBERS
from jaxepi.model.base import Model, as_float
from jaxepi.model.spec import Strategy
from jaxepi.model.validate import check_count
from jaxepi.tracing.flow import reporting

POLICIES = ("robust", "nominal", "perfect")
_VIOLATED = 1e-4  # the relative excess beyond which a member counts as breaking a constraint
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
        facts["value of information"] = rounded(self.value_of_information)
        title = f"RobustOptimum, scored on {self.fresh.sizes['member']:,} fresh members"
        formats = {"standard_error": ".3g", "violating": ".1%"}
        return Summary(title, facts, [Table(["policy", *names], rows, formats)])


class _Trial(eqx.Module):
    """What two policies, and the member's own optimum, come to on one member."""

    request: Request
    options: Options
    policies: Policy  # stacked, on one mesh

    def __call__(self, model: Model) -> dict[str, Any]:
        request = self.request._replace(model=model)
        verify = functools.partial(verify_member, request, request.problem())
        verdicts, own = jax.lax.map(verify, self.policies), solve(request, self.options)
        violates = (verdicts.excess > _VIOLATED).any(1)
        return {
            "cost": jnp.append(verdicts.cost, nan_unless(own.converged, own.cost)),
            "violates": jnp.append(violates, False),
            "status": Status(jnp.maximum(verdicts.code.max(), own.status.code)),
        }


def _on_one_mesh(*optima: Optimum) -> Policy:
    knots = np.unique(np.concatenate([best.t for best in optima]))
    middles = (knots[:-1] + knots[1:]) / 2
    policies = [padded(Policy(as_float(knots), best.policy.on_host(middles))) for best in optima]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *policies)


def _scores(fresh: xr.Dataset, level: float) -> xr.Dataset:
    costs = fresh["cost"].values
    computed = np.isfinite(costs)
    shared = costs[computed.all(1)] if computed.all(1).sum() > 1 else np.full((2, 3), np.nan)
    columns = {
        "mean": shared.mean(0),
        "cvar": [tail_mean(column, level) for column in shared.T],
        "standard_error": (shared - shared[:, :1]).std(0, ddof=1) / np.sqrt(len(shared)),
        "violating": fresh["violates"].values.mean(0),
        "failed": (~computed).sum(0),
    }
    variables = {name: ("policy", np.asarray(column)) for name, column in columns.items()}
    return xr.Dataset(variables, {"policy": list(POLICIES)}, {"level": level})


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
    """Find the one policy with the least risk over an ensemble.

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
    request, options = prepare(model, strategy, hold=hold)
    fixed = find_strategy(model, strategy)[1].set

    def drawn(count: Members, seed: int) -> Draws:
        draws = draw(model, count, seed, "lhs", uncertainty)
        if not (draws := {name: column for name, column in draws.items() if name not in fixed}):
            raise ModelError("The strategy sets every uncertain value, so nothing is uncertain.")
        return draws

    fitted, unseen = drawn(members, seed), drawn(fresh, seed + 1)
    check_count("members", len(next(iter(fitted.values()))), MAX_ROBUST_MEMBERS)
    if tolerance is None:
        tolerance = _CONSTRAINED_TOLERANCE if model.constraints else _TOLERANCE
    loose, _ = prepare(model, strategy, hold=hold, tolerance=tolerance)
    announce = progress or (lambda stage: None)

    announce("the nominal policy")
    nominal = optimize(model, strategy, hold=hold, throw=False)
    announce("the robust policy")
    capacity = first_capacity(model, False, float(request.horizon), hold, None)
    with reporting(progress and (lambda line: announce(f"the robust policy, {line}"))):
        best = least_risk(
            loose._replace(guess=nominal.policy), fitted, level * (risk == "cvar"), capacity
        )
    announce("fresh members")
    trials = run_ensemble(
        request.model, unseen, _Trial(request, options, _on_one_mesh(best, nominal))
    )
    labelled = {name: (("member", "policy"), trials[name].values) for name in ("cost", "violates")}
    trials = trials.drop_vars(list(labelled)).assign(labelled).assign_coords(policy=list(POLICIES))
    scores = _scores(trials, level)
    result = RobustOptimum(
        best, nominal, trials, scores, float(scores["mean"][0] - scores["mean"][2])
    )
    for label, optimum in (("Robust", best), ("Nominal", nominal)):
        if throw and not optimum.status:
            raise SolveError(f"{label} policy: {explain(request.problem(), optimum)}", result)
    return result
