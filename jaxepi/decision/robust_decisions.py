"""Decisions, such as the thresholds of a rule, tuned for a whole ensemble."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxepi.control.choices import Choices
from jaxepi.control.decisions.alone import NO_VARIABLES, concluded, searched, shot_for
from jaxepi.control.decisions.decide import ITERATIONS, decide
from jaxepi.control.decisions.explore import CHEAP, DEAR
from jaxepi.control.decisions.nested import INNER_TOLERANCE, hold_changes, nested
from jaxepi.control.decisions.shooting import Shot, outcome, steering
from jaxepi.control.optimum import Optimum
from jaxepi.control.prepare import Settings
from jaxepi.decision.fresh import VIOLATED, tried
from jaxepi.decision.least_risk import Aim, robust_controls
from jaxepi.decision.risk import tail_weights
from jaxepi.ensemble.sampling import Draws
from jaxepi.integrate.policy import padded
from jaxepi.integrate.status import Code, Status
from jaxepi.model.base import Model, as_leaves
from jaxepi.model.goal import sense
from jaxepi.model.spec import Strategy
from jaxepi.model.validate import value_of
from jaxepi.tracing.flow import reporting

_FOR_EACH_MEMBER = CHEAP._replace(scanned=12, starts=1, probes=(1e-3, 1e-2, 0.1), accuracy=0.1)


def _point(choices: Choices, best: Optimum) -> np.ndarray:
    width = np.where(choices.upper > choices.lower, choices.upper - choices.lower, 1.0)
    return np.clip((np.array(list(best.decisions.values())) - choices.lower) / width, 0, 1)


def robust_decisions(
    model: Model, strategy: Strategy, choices: Choices, nominal: Optimum, draws: Draws, aim: Aim
) -> Optimum:
    shot = shot_for(model, choices, as_leaves(draws))
    shot = shot._replace(choices=choices._replace(first=_point(choices, nominal)))
    weights = functools.partial(tail_weights, level=aim.level)
    if not strategy.optimize:
        found = searched(shot, weights, aim.tolerance, ITERATIONS)
        return concluded(shot, weights, found, aim.tolerance)

    def inner(model: Model, horizon: float) -> Optimum:
        tighter = aim._replace(tolerance=INNER_TOLERANCE * aim.tolerance)
        return robust_controls(model, strategy, horizon, nominal.policy, draws, tighter)

    effort = DEAR._replace(scanned=0)  # the nominal search has scanned
    return nested(shot, inner, weights, aim.hold, aim.tolerance, ITERATIONS, effort)


class _Trial(eqx.Module):
    """What two sets of decisions and controls come to on one member."""

    shot: Shot
    stacked: tuple[Any, Any]  # their points and steerings
    drawn: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, model: Model) -> dict[str, Any]:
        def one(row: tuple[Any, Any]) -> tuple[Any, Any, Any]:
            member = {name: value_of(model, name) for name in self.drawn}
            shot = self.shot._replace(member=member, steering=row[1])
            found, remarks = outcome(shot, row[0], jnp.asarray(NO_VARIABLES))
            excess = jnp.concatenate([part.ravel() for part in found[1:]])
            return sense(model) * found.cost, (excess > VIOLATED).any(), remarks.code

        cost, violates, codes = jax.lax.map(one, self.stacked)
        return {
            "cost": jnp.append(cost, 0.0),  # its own optimum is searched for afterwards
            "violates": jnp.append(violates, False),
            "status": Status(codes.max()),
        }


def on_fresh_members(
    model: Model,
    strategy: Strategy,
    choices: Choices,
    optima: Sequence[Optimum],
    members: Draws,
    aim: Aim,
) -> xr.Dataset:
    """The robust and the nominal optimum, and each member's own."""
    shot, points = shot_for(model, choices), np.stack([_point(choices, best) for best in optima])
    capacity = max(len(padded(best.policy).t) for best in optima) - 1
    changes = hold_changes(aim.hold, choices.longest(model))

    def steered(best: Optimum, point: np.ndarray) -> Any:
        policy = padded(best.policy, capacity)
        controls = np.hstack([np.reshape(u, (len(u), -1)) for u in policy.values.values()])
        return steering(shot, point, np.asarray(policy.t), controls, NO_VARIABLES, changes)

    steers = list(map(steered, optima, points)) if strategy.optimize else [None]
    task = _Trial(
        shot, (points, jax.tree.map(lambda *leaves: np.stack(leaves), *steers)), tuple(members)
    )
    trials = tried(model, members, task)
    costs, status = trials["cost"].values.copy(), trials["status"].values.copy()
    for k in range(len(costs)):
        own = model.replace({name: np.asarray(column)[k] for name, column in members.items()})
        start = choices._replace(first=points[int(sense(model) * (costs[k, 1] - costs[k, 0]) < 0)])
        with reporting(None):
            cost, code = _own_optimum(shot._replace(model=own, choices=start), strategy, aim)
        costs[k, 2], status[k] = cost if code == Code.OK else np.nan, max(status[k], code)
    changed = {"cost": costs, "status": status}
    return trials.assign({name: trials[name].copy(data=data) for name, data in changed.items()})


def _own_optimum(shot: Shot, strategy: Strategy, aim: Aim) -> tuple[float, int]:
    if not strategy.optimize:
        found = searched(shot, np.ones_like, aim.tolerance, ITERATIONS, _FOR_EACH_MEMBER)
        return sense(shot.model) * found.point.cost, found.code(aim.tolerance)
    settings = Settings(hold=aim.hold, tolerance=aim.tolerance)
    best = decide(shot.model, strategy, shot.choices, settings, scans=False)
    return float(best.cost), int(best.status.code)
