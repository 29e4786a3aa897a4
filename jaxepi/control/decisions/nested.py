"""Decisions around an optimisation of the controls, where there are no constraints.

The optimal cost's slope in the decisions is that of the best policy's cost with the policy left as
it is, its knots moving with the stops: the envelope theorem.
"""

from collections.abc import Callable

import numpy as np

from jaxepi.control.decisions.alone import NO_VARIABLES, Weights
from jaxepi.control.decisions.explore import DEAR, Effort, explore
from jaxepi.control.decisions.programme import Point, point_of
from jaxepi.control.decisions.shooting import Shot, shoot, steering
from jaxepi.control.optimum import Optimum
from jaxepi.integrate.policy import padded
from jaxepi.integrate.status import Status
from jaxepi.model.base import Model, as_leaves, with_fields
from jaxepi.model.goal import sense
from jaxepi.tracing.flow import report, reporting

Inner = Callable[[Model, float], Optimum]  # the best controls for a model and a horizon
INNER_TOLERANCE = 0.25  # as a share of the whole's, so that its noise is not taken for a saving


def hold_changes(hold: float | None, longest: float) -> np.ndarray:
    return np.zeros(0) if hold is None else hold * np.arange(1, np.ceil(longest / hold) + 1)


def nested(
    shot: Shot,
    inner: Inner,
    weights: Weights,
    hold: float | None,
    tolerance: float,
    iterations: int,
    effort: Effort = DEAR,
) -> Optimum:
    optima: dict[bytes, Optimum] = {}
    changes = hold_changes(hold, shot.choices.longest(shot.model))

    def evaluate(x: np.ndarray) -> Point:
        model, end = shot.choices.applied(shot.model, x)
        report("iteration {} in the decisions", len(optima) + 1)
        with reporting(None):
            best = optima[x.tobytes()] = inner(model, float(end))
        policy = padded(best.policy)
        controls = np.hstack([np.reshape(u, (len(u), -1)) for u in policy.values.values()])
        steer = steering(shot, x, np.asarray(policy.t), controls, NO_VARIABLES, changes)
        found, slopes, _ = shoot(shot._replace(steering=steer), x, NO_VARIABLES)
        return point_of(x, found, slopes, weights(np.asarray(found.cost)))

    found = explore(evaluate, shot.choices.first, tolerance, effort, iterations)
    best, code = optima[found.point.x.tobytes()], np.array(found.code(tolerance), np.int32)
    fields = {
        "decisions": as_leaves(shot.choices.values(found.point.x)),
        "residual": best.residual + found.residual,
        "history": sense(shot.model) * np.array(found.costs),
        "status": Status(code) if best.status else best.status,  # type: ignore[arg-type]
    }
    return with_fields(best, fields)
