"""The greatest value of each of a model's outputs, between the saved times too.

An output is not integrated, so a step has no polynomial for it. It is sampled along each step
instead, and where it is smooth a parabola through three samples locates its summit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.integrate.steps import Step, Time, Vector, within_step
from jaxepi.tracing.flow import precision

_INTERVALS = 8  # between the samples of a step


class Peaks(NamedTuple):
    value: Vector
    time: Vector

    def raised(
        self, values: Float[Array, "samples n"], times: Float[Array, "samples #n"]
    ) -> "Peaks":
        """With these samples included. Those that are NaN are ignored."""
        values = jnp.where(jnp.isnan(values), -jnp.inf, values)
        top = values.max(0)
        when = jnp.where(values == top, times, jnp.inf).min(0)
        higher = top > self.value
        return Peaks(jnp.where(higher, top, self.value), jnp.where(higher, when, self.time))


def no_peaks(outputs: Callable[[Time, Vector], Vector], y: Vector) -> Peaks:
    shape = jax.eval_shape(outputs, jnp.zeros(()), y).shape
    return Peaks(jnp.full(shape, -jnp.inf, float), jnp.zeros(shape))


def after_step(
    peaks: Peaks, outputs: Callable[[Time, Vector], Vector], t: Time, h: Time, y: Vector, step: Step
) -> Peaks:
    shares = np.linspace(0, 1, _INTERVALS + 1)[:, None]
    times, spacing = t + shares * h, h / _INTERVALS
    # A step may begin or end on a jump, and must see its own side of it.
    margin = jnp.minimum(16 * precision().eps * (t + h), spacing)
    inside = jnp.clip(times[:, 0], t + margin, t + h - margin)
    values = jax.vmap(outputs)(inside, within_step(y, step, shares))

    before, middle, after = values[:-2], values[1:-1], values[2:]
    slope, bend = (after - before) / 2, before - 2 * middle + after
    # A parabola would overshoot a jump or a corner, at which the bend changes abruptly.
    smooth = (bend.max(0) < 0) & (bend.min(0) > 4 * bend.max(0))
    offset = -slope / jnp.where(smooth, bend, -1.0)
    summits = jnp.where(smooth & (abs(offset) <= 1), middle + slope * offset / 2, -jnp.inf)
    return peaks.raised(values, times).raised(summits, times[1:-1] + offset * spacing)
