"""Which search a problem with decisions gets."""

import numpy as np

from jaxepi.control.choices import Choices
from jaxepi.control.decisions.alone import concluded, searched, shot_for
from jaxepi.control.decisions.explore import CHEAP, DEAR
from jaxepi.control.decisions.joint import Joint
from jaxepi.control.decisions.nested import INNER_TOLERANCE, nested
from jaxepi.control.optimum import Optimum
from jaxepi.control.prepare import Settings, checked_tolerance, optimal_controls, prepare_controls
from jaxepi.control.request import Request
from jaxepi.control.solve import Options
from jaxepi.errors import ModelError
from jaxepi.integrate.options import checked_solver
from jaxepi.limits import MAX_ITERATIONS
from jaxepi.model.base import Model
from jaxepi.model.spec import Strategy
from jaxepi.model.validate import check_count

ITERATIONS, _JOINT_ITERATIONS = 200, 3000


def decide(
    model: Model, strategy: Strategy, choices: Choices, settings: Settings, scans: bool = True
) -> Optimum:
    """Unless it `scans`, the search starts only from the first guess."""
    shot, tolerance = shot_for(model, choices), checked_tolerance(model, settings.tolerance)
    shot = shot._replace(solver=checked_solver(settings.solver))
    if (most := settings.max_iterations) is not None:
        check_count("max_iterations", most, MAX_ITERATIONS)
    if not strategy.optimize:
        if settings.method != "auto":
            raise ModelError("Decisions alone have a search of their own: leave out the method.")
        found = searched(shot, np.ones_like, tolerance, most or ITERATIONS, CHEAP)
        return concluded(shot, np.ones_like, found, tolerance)

    def prepared(model: Model, horizon: float, share: float = 1.0) -> tuple[Request, Options]:
        given = settings._replace(horizon=horizon, tolerance=share * tolerance)
        return prepare_controls(model, strategy, given)

    if model.constraints:
        joint = Joint(shot, lambda *given: prepared(*given)[0], settings.max_intervals)
        return joint.solve(most or _JOINT_ITERATIONS)

    def inner(model: Model, horizon: float) -> Optimum:
        grow = settings.max_intervals is None
        return optimal_controls(*prepared(model, horizon, INNER_TOLERANCE), grow=grow)

    effort = DEAR if scans else DEAR._replace(scanned=0)
    return nested(shot, inner, np.ones_like, settings.hold, tolerance, ITERATIONS, effort)
