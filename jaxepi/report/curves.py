"""Smooth trajectories to draw: an optimiser's mesh can be far coarser than the states need."""

from typing import cast

import numpy as np

from jaxepi.errors import SolveError
from jaxepi.integrate.diagnose import unwarned
from jaxepi.integrate.policy import Policy, padded
from jaxepi.integrate.simulate import simulate
from jaxepi.integrate.trajectory import Trajectory
from jaxepi.model.base import Model, as_float, as_leaves
from jaxepi.model.validate import end_time

_POINTS = 2001


@unwarned()  # whoever found the policy has warned
def controlled_run(model: Model, policy: Policy) -> tuple[Trajectory, str | None]:
    """The trajectory under a policy as far as it goes, and why it failed if it did."""
    times = np.linspace(0.0, np.asarray(policy.t)[-1], _POINTS)
    try:
        return simulate(model, times=times, controls=padded(policy)), None
    except SolveError as error:
        return cast(Trajectory, error.result), str(error)


def uncontrolled_run(model: Model) -> tuple[Trajectory, str | None]:
    """The same with every control held; as a policy, so that it needs no other compilation."""
    held = {name: np.asarray(value)[None] for name, value in model.held.items()}
    span = as_float([0.0, end_time(model, None, "horizon")])
    return controlled_run(model, Policy(span, as_leaves(held)))
