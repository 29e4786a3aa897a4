"""Smooth trajectories to draw: an optimiser's mesh can be far coarser than the states need."""

from collections import OrderedDict
from typing import Any, cast

import numpy as np

from jaxepi.control.replayed import completed, replayed
from jaxepi.errors import SolveError
from jaxepi.integrate.diagnose import unwarned
from jaxepi.integrate.policy import Policy
from jaxepi.integrate.simulate import simulate
from jaxepi.integrate.status import Status
from jaxepi.integrate.trajectory import Trajectory
from jaxepi.model.base import Model, as_float, as_leaves, state_layout
from jaxepi.model.event import events_of
from jaxepi.model.validate import end_time

_POINTS = 2001


def controlled_run(model: Model, policy: Policy) -> tuple[Trajectory, str | None]:
    """The trajectory under a policy as far as it goes, and why it failed if it did."""
    times, layout = np.linspace(0.0, np.asarray(policy.t)[-1], _POINTS), state_layout(model)
    run = replayed(model, policy, times) if model.held and not events_of(model) else None
    if run is None or not np.isfinite(run.cost):
        return _simulated(model, policy, times)
    states = OrderedDict(layout.unflatten(run.saved))
    controls = OrderedDict(completed(model, policy).on_host(times))
    peaks = {name: x.max(0) for name, x in states.items()}
    parts: Any = times, states, controls, run.cost, Status(run.code), peaks
    return Trajectory(*parts, axes=tuple(model.axes.items())), None  # type: ignore[misc]


@unwarned()  # whoever asked for the curve warns
def _simulated(model: Model, policy: Policy, times: np.ndarray) -> tuple[Trajectory, str | None]:
    """By `simulate`, which explains a failure."""
    try:
        return simulate(model, times=times, controls=policy), None
    except SolveError as error:
        return cast(Trajectory, error.result), str(error)


def uncontrolled_run(model: Model) -> tuple[Trajectory, str | None]:
    """The same with every control held; as a policy, so that it needs no other compilation."""
    held = {name: np.asarray(value)[None] for name, value in model.held.items()}
    span = as_float([0.0, end_time(model, None, "horizon")])
    return controlled_run(model, Policy(span, as_leaves(held)))
