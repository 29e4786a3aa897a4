"""`simulate_stochastic`: trajectories under chance."""

from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi.compiling.jit import compiled
from jaxepi.errors import ModelError, SolveError
from jaxepi.integrate.policy import Controls, controls_at
from jaxepi.integrate.simulate import checked_controls, output_times
from jaxepi.integrate.status import Status
from jaxepi.integrate.trajectory import Trajectory
from jaxepi.model.base import Model, output_layout, state_layout
from jaxepi.model.latched import latched
from jaxepi.model.layout import Values
from jaxepi.model.validate import check_count, check_kind
from jaxepi.stochastic.blocks import MOST_RUNS, failure, in_blocks, joined, key_of
from jaxepi.stochastic.plan import Method, planned
from jaxepi.stochastic.walk import Walk, walk_together
from jaxepi.tracing.flow import tracing, xp

_FIRINGS = 64  # of each event, that a run has room to list
_MOST_BYTES = 4e9


@compiled
def _controls(job: Walk) -> Values:
    return jax.vmap(lambda t: controls_at(job.model, job.controls, t))(job.times)


@compiled
def outputs_of_runs(job: Walk, states: Values) -> Values:
    """Return the model's outputs by run and time."""

    def at(t: Array, x: Values) -> Values:
        return latched(job.model)._outputs(t, x, controls_at(job.model, job.controls, t))

    return jax.vmap(jax.vmap(at), (None, 0))(job.times, states)


def simulate_stochastic(
    model: Model,
    until: float | None = None,
    *,
    runs: int = 100,
    seed: int | None = None,
    key: Array | None = None,
    times: ArrayLike | None = None,
    controls: Controls | None = None,
    method: Method = "exact",
    step: float | None = None,
    throw: bool = True,
) -> Trajectory:
    """Run a model's flows as a Markov chain. Every part of the result has a leading axis of runs.

    `model`, `until`, `times`, `controls` and `throw` are as for `simulate`. With both `until` and
    `times`, runs go on to `until`. It works under `jit` and `vmap`, and refuses `grad`.

    Args:
        runs: how many. Run k is the same however many others there are.
        seed: 0 by default.
        key: from `jax.random.key`, in place of `seed`.
        method: `"exact"` moves one person at a time; `"steps"` suits large populations.
        step: the longest step of `"steps"`; by default 0.04 over the fastest rate.
    """
    check_kind(model)
    check_count("runs", runs, MOST_RUNS)
    words, goes_on = key_of(seed, key), until is not None and times is not None
    asked = (None, xp.append(xp.asarray(times), until)) if goes_on else (until, times)
    span = output_times(model, *asked)
    times = span[:-1] if goes_on else span
    job = planned(model, checked_controls(model, controls), span, method, step, runs)
    job = job._replace(room=_FIRINGS)
    reported = output_layout(model)
    width = state_layout(model).size + reported.size
    if (size := 8.0 * runs * len(times) * width) > _MOST_BYTES:
        raise ModelError(
            f"These runs would take {size / 1e9:.3g} GB. Ask for fewer `times`, or for only their "
            "summaries with `stochastic_outcomes`."
        )
    if tracing():
        found = walk_together(job, words, jnp.arange(runs, dtype=jnp.uint32))
    else:
        found = joined(list(in_blocks(job, words, runs, lambda block: block)))

    def repeated(values: Any) -> Array:
        return xp.broadcast_to(xp.asarray(values), (runs, *np.shape(values)))

    def listed(times: Array) -> Array:
        return times if tracing() else times[:, : np.isfinite(times).sum(1).max()]

    people, job = set(model.compartments), job._replace(times=times)
    found = found._replace(states=jax.tree.map(lambda x: x[:, : len(times)], found.states))
    path = Trajectory(
        repeated(times),
        OrderedDict((name, x) for name, x in found.states.items() if name in people),
        jax.tree.map(repeated, _controls(job)) if model.held else OrderedDict(),
        found.cost,
        Status(found.code),
        found.peaks,
        tuple(model.axes.items()),
        events=jax.tree.map(listed, found.events),
        outputs=outputs_of_runs(job, found.states) if reported.names else OrderedDict(),
        parameters=OrderedDict((name, x) for name, x in found.states.items() if name not in people),
    )
    if throw and not tracing() and (cause := failure(job, found)):
        raise SolveError(cause, path)
    return path
