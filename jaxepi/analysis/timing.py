"""The time at which analysis holds the rates.

It is zero, unless transmission or recovery is off then. In that case it is the first trial time at
which both are on: just after each jump, and failing that, times of every scale.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxepi.analysis.flat import (
    eps,
    flat_infections,
    flat_rates,
    flat_start,
    flat_transfers,
    generic_state,
    infected_mask,
    select,
)
from jaxepi.batching.vmap import unless_sure
from jaxepi.errors import ModelError
from jaxepi.integrate.schedule import jump_array
from jaxepi.integrate.steps import Vector
from jaxepi.model.base import Model, Scalar, detached
from jaxepi.tracing.program import reads_time

# A place among the trial times, so that the time moves with a parameter that sets a jump.
# It is None for a model that never reads the time.
Instant = Int[Array, ""] | None


class Timing(NamedTuple):
    instant: Instant
    t: Float[Array, ""]
    varies: Bool[Array, ""]

    @property
    def notes(self) -> list[str]:
        seasons = " If they repeat, give their period: --period T, or period=T in Python."
        if self.t > 0:
            return [
                "Transmission or recovery is off at time zero, so the rates are held at their "
                f"values at t = {round(float(self.t), 12):.6g}, when it is on.{seasons}"
            ]
        held = "The rates change with time; they are held at their values at time zero."
        return [held + seasons] if self.varies else []


def _reads_time(model: Model) -> bool:
    return reads_time(lambda t: flat_rates(model, flat_start(model), t))


def _nudge(t: Array) -> Array:
    return 64 * eps() * (1 + jax.lax.stop_gradient(t))


def _trial_times(model: Model) -> Vector:
    jumps = jump_array(model)
    after = jnp.where(jnp.isfinite(jumps) & (jumps >= 0), jumps + _nudge(jumps), 0.0)
    return jnp.concatenate([jnp.zeros(1), after, np.geomspace(0.0137, 13700, 40)])


def time_at(model: Model, instant: Instant) -> Scalar:
    return 0.0 if instant is None else _trial_times(model)[instant]


def _activity(model: Model, x: Vector, t: Scalar) -> Vector:
    """How fast people are infected, and how fast the infected leave."""
    sick = infected_mask(model)
    try:
        new = select(flat_infections(model, x, t), sick)
    except ModelError:  # equations that do not name their new infections
        return jnp.abs(select(flat_rates(model, x, t), sick | ~sick.any())).sum(keepdims=True)
    other = select(flat_transfers(model, x, t), sick)
    leaving = jnp.abs(other.sum())
    leaving = jnp.where(leaving > 64 * eps() * jnp.abs(other).sum(), leaving, 0.0)
    return jnp.stack([jnp.abs(new).sum(), leaving])


def find_timing(model: Model) -> Timing:
    if not _reads_time(model):
        return Timing(None, jnp.zeros(()), jnp.array(False))
    times, x = _trial_times(model), generic_state(flat_start(model))
    rates, activity = jax.lax.map(
        lambda t: (flat_rates(model, x, t), _activity(model, x, t)),
        jnp.concatenate([times, times + _nudge(times)]),
    )
    now, soon = jnp.split(activity, 2)
    # At the foot of a ramp, a rate is above zero only by the nudge.
    on = (now != 0) & ((times[:, None] == 0) | ~(now < 0.9 * soon))
    # A rate that is never on, such as recovery from a lifelong infection, is not waited for.
    ready = (on | ~on.any(0)).all(1)
    declared = ready & (np.arange(len(times)) < len(times) - 40)
    instant = jnp.argmin(jnp.where(jnp.where(declared.any(), declared, ready), times, jnp.inf))
    varies = (jnp.abs(rates - rates[0]) > 1e-12 * jnp.abs(rates[0])).any()
    return Timing(instant, times[instant], varies)


def find_instant(model: Model) -> Instant:
    """`find_timing(model).instant`, at the cost of one evaluation if it is time zero."""
    if not _reads_time(model):
        return None
    fixed = detached(model)
    on = (_activity(fixed, generic_state(flat_start(fixed)), 0.0) != 0).all()
    zero: Any = jnp.zeros((), int)
    return unless_sure(on, zero, lambda model: find_timing(model).instant, fixed)
