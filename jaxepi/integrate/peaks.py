"""The greatest value of each component and each output, between the saved times too."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi.integrate.steps import Step, Time, Vector, horner, within_step
from jaxepi.tracing.flow import precision

_INTERVALS = 8  # between the samples of a step


class Peaks(NamedTuple):
    value: Vector
    time: Vector

    @classmethod
    def at(cls, t: Time, values: Vector) -> "Peaks":
        return cls(values, jnp.full_like(values, t))

    def raised(
        self, values: Float[Array, "samples n"], times: Float[Array, "samples #n"]
    ) -> "Peaks":
        """With these samples included. Those that are NaN are ignored."""
        values = jnp.where(jnp.isnan(values), -jnp.inf, values)
        top = values.max(0)
        when = jnp.where(values == top, times, jnp.inf).min(0)
        higher = top > self.value
        return Peaks(jnp.where(higher, top, self.value), jnp.where(higher, when, self.time))


def state_peaks(peaks: Peaks, t: Time, h: Time, y0: Vector, step: Step, in_lanes: bool) -> Peaks:
    """Raise the peaks to the summits of a step's polynomial, which Newton's method finds."""
    dense, change = list(step.dense), step.y - y0
    turns = (change + dense[0] > 0) & (change < sum(dense))  # it rises at first, and falls at last

    def higher(old: Peaks, value: Vector, s: Any, where: Any) -> Peaks:
        where &= value > old.value
        return Peaks(jnp.where(where, value, old.value), jnp.where(where, t + s * h, old.time))

    def with_summit(old: Peaks) -> Peaks:
        powers = [y0, change + dense[0], *(b - a for a, b in itertools.pairwise(dense)), -dense[-1]]
        slopes = [k * c for k, c in enumerate(powers) if k]
        bends = [k * c for k, c in enumerate(slopes) if k]
        # It is nearly a parabola. The last iteration gives the derivative of the summit's time.
        s = jnp.full_like(y0, 0.5)
        for _ in range(1 + len(dense) // 2):
            s = lax.stop_gradient(s)
            slope, bend = horner(slopes, s), horner(bends, s)
            curved = turns & (bend < -(float(precision().tiny) ** 0.25))
            s -= jnp.where(curved, slope, 0.0) / jnp.where(curved, bend, 1.0)
            s = jnp.where(s > 0, jnp.where(s < 1, s, 1.0), 0.0)
        return higher(old, horner(powers, s), s, turns)

    old = higher(peaks, step.y, 1.0, True)
    # In lanes some member nearly always turns, and only without a branch can XLA drop unused peaks.
    if in_lanes:
        return with_summit(old)
    return lax.cond(eqxi.unvmap_any(turns.any()), with_summit, lambda old: old, old)


def output_peaks(
    peaks: Peaks, outputs: Callable[[Time, Vector], Vector], t: Time, h: Time, y: Vector, step: Step
) -> Peaks:
    """Raise the peaks of the model's outputs over a step.

    An output is not integrated, so it has no polynomial. It is sampled along the step instead, and
    where it is smooth a parabola through three samples locates its summit.
    """
    shares = np.linspace(0, 1, _INTERVALS + 1)[:, None]
    times, spacing = t + shares * h, h / _INTERVALS
    # A step may begin or end on a jump, and must see its own side of it.
    margin = jnp.minimum(16 * precision().eps * (abs(t) + h), spacing)
    inside = jnp.clip(times[:, 0], t + margin, t + h - margin)
    values = jax.vmap(outputs)(inside, within_step(y, step, shares))

    before, middle, after = values[:-2], values[1:-1], values[2:]
    slope, bend = (after - before) / 2, before - 2 * middle + after
    # A parabola would overshoot a jump or a corner, at which the bend changes abruptly.
    smooth = (bend.max(0) < 0) & (bend.min(0) > 4 * bend.max(0))
    offset = -slope / jnp.where(smooth, bend, -1.0)
    summits = jnp.where(smooth & (abs(offset) <= 1), middle + slope * offset / 2, -jnp.inf)
    return peaks.raised(values, times).raised(summits, times[1:-1] + offset * spacing)
