"""Decisions with no control free: a date, a threshold or a capacity, for one model or many."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxepi.compiling.jit import compiled
from jaxepi.control.choices import Choices
from jaxepi.control.constraints import Constraints
from jaxepi.control.decisions.explore import CHEAP, Effort, Explored, explore
from jaxepi.control.decisions.programme import Point, point_of
from jaxepi.control.decisions.shooting import Shot, shoot
from jaxepi.control.optimum import Optimum
from jaxepi.control.stops import room_for
from jaxepi.integrate.options import Solver, explicit_first, give_up_if_stiff
from jaxepi.integrate.run import Integration
from jaxepi.integrate.simulate import run_simulation, running_cost
from jaxepi.integrate.status import Code, Status
from jaxepi.model.base import Model, as_float, as_leaves
from jaxepi.model.goal import sense
from jaxepi.model.layout import Values
from jaxepi.tracing.flow import fetch

Weights = Callable[[np.ndarray], np.ndarray]  # of the members' costs in the risk
NO_VARIABLES = np.zeros((0, 0))
_RTOL, _TIMES = 1e-9, 501


@compiled
def _scales(model: Model, horizon: Any) -> Constraints:
    return Constraints.of(model, horizon, model.held)


def shot_for(model: Model, choices: Choices, draws: Values | None = None) -> Shot:
    """Constraints are measured against their size at the first guess."""
    first, end = choices.applied(model, choices.first)
    corners = (choices.applied(model, np.full(len(choices.names), x))[0] for x in (0.0, 1.0))
    room = max(room_for(each, choices.longest(model)) for each in (first, *corners))
    scales = (
        fetch(_scales(first, np.asarray(end))) if model.constraints else Constraints({}, {}, {})
    )
    return Shot(model, choices, scales, as_float(_RTOL), room, draws=draws)


def searched(
    shot: Shot, weights: Weights, tolerance: float, iterations: int, effort: Effort = CHEAP
) -> Explored:
    def evaluate(x: np.ndarray) -> Point:
        found, slopes, _ = shoot(shot, x, NO_VARIABLES)
        return point_of(x, found, slopes, weights(np.asarray(found.cost)))

    return explore(evaluate, shot.choices.first, tolerance, effort, iterations)


@compiled
def _mean_states(job: Integration, draws: Values | None) -> tuple[Values, Any]:
    def member(values: Values) -> tuple[Values, Any]:
        path, run = run_simulation(job._replace(model=job.model.replace(values)))
        return path.states, run.code

    if draws is None:
        return member({})
    states, codes = jax.lax.map(member, draws)
    return jax.tree.map(lambda x: x.mean(0), states), codes


def concluded(shot: Shot, weights: Weights, found: Explored, tolerance: float) -> Optimum:
    """With the cost and constraints integrated again, more tightly."""
    point, (model, end) = found.point, shot.choices.applied(shot.model, found.point.x)
    again, _, remarks = shoot(shot._replace(rtol=as_float(_RTOL / 100)), point.x, NO_VARIABLES)
    cost = float(weights(np.asarray(again.cost)) @ again.cost)
    difference, code = abs(cost - point.cost) / found.scale, found.code(tolerance)
    code = Code.COST_MISMATCH if code == Code.OK and not difference <= tolerance else code

    paths, slots = again.at_events.shape[1], again.path[0].size + again.at_events[0].size
    worst = np.maximum(again.path.max((0, 1, 2)), again.at_events.max(0))
    owners = np.where(
        point.owners < slots, point.owners % max(paths, 1), point.owners - slots + paths
    )
    prices = np.bincount(owners, found.prices, paths + again.ends.shape[1])
    prices = np.where(code == Code.INFEASIBLE, np.nan, prices)
    t = np.linspace(0, end, _TIMES)
    job = Integration(model, {}, running_cost, t, as_float(_RTOL))  # type: ignore[arg-type]

    def mean_states(solver: Solver) -> Values:
        states, codes = fetch(_mean_states(job._replace(solver=solver), shot.draws))
        give_up_if_stiff(codes)
        return states

    held = {name: np.broadcast_to(u, (_TIMES - 1, *u.shape)) for name, u in model.held.items()}
    parts: dict[str, Any] = {
        "cost": as_float(sense(model) * cost),
        "t": t,
        "controls": OrderedDict(held),
        "states": explicit_first(mean_states, shot.solver),
        "costates": OrderedDict(),
        **shot.constraints.reported(model, np.append(worst, again.ends.max(0)), prices),  # type: ignore[arg-type]
        "history": sense(model) * np.array(found.costs),
        "residual": np.array(found.residual),
        "mesh_error": np.zeros(()),
        "integration_error": np.array(difference),
        "status": Status(np.array(remarks.code.max() or code, np.int32)),  # type: ignore[arg-type]
        "decisions": as_leaves(shot.choices.values(point.x)),
    }
    return Optimum(**parts, method="auto", interpolation="constant", axes=tuple(model.axes.items()))
