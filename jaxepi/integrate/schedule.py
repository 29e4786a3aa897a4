"""Where steps must end, so that no jump or pulse in time is stepped over.

Jumps at known times are stepped onto. Any other feature is found by sampling the model's signals
(see `tracing/switches.py`) on a fine grid, and limits the steps near it. A model with no such
signal pays nothing.
"""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxepi.integrate.calendar import Calendar
from jaxepi.integrate.linear import get
from jaxepi.integrate.steps import Time, first_probe
from jaxepi.model.base import Model, evaluate_all, switching_times
from jaxepi.model.file_model import FileModel
from jaxepi.model.latched import latches_of, unlatched
from jaxepi.model.layout import Values
from jaxepi.tracing.flow import precision, when_differentiated
from jaxepi.tracing.switches import Dissection

NextRepeat = Callable[[Time, Values], Time]
# A feature 1/5,000 of the span wide holds a point of this grid, and a stage of any step near it.
CELLS = 8192
_STEP_PER_FEATURE = 0.3  # a step's length, times the angular frequency of a wave as rough
_NUMBERS_AT_ONCE = 2**20
STRETCH = 1.05  # by which a step may grow, so as to leave no sliver before a stop


class Schedule(NamedTuple):
    start: Time
    stops: Float[Array, " stops"]  # in order; the last is the end
    longest: Time
    reach: Float[Array, " cells+1"] | None  # how far a step from before each grid point may go

    def next_stop(self, t: Time) -> Time:
        if len(self.stops) == 1:
            return self.stops[0]
        return get(self.stops, jnp.searchsorted(self.stops, t, side="right"))

    def fitted(self, t: Time, h: Time, stop: Time, stretch: float = STRETCH) -> tuple[Time, Time]:
        """Return the length and the end of a step from `t`, which is proposed to be `h` long."""
        most, (now, start, end) = self.longest, lax.stop_gradient((t, self.start, self.stops[-1]))
        if self.reach is not None:
            cell = ((now - start) * (CELLS / (end - start))).astype(jnp.int32)
            most = jnp.minimum(most, get(self.reach, jnp.minimum(cell + 1, CELLS)) - now)
        arrives = t + jnp.minimum(stretch * h, most) >= stop - 100 * precision().eps * abs(stop)
        h = jnp.where(arrives, stop - t, jnp.minimum(h, most))
        return h, jnp.where(arrives, stop, t + h)


def _rounding(span: Time) -> Time:
    return 16 * precision().eps * lax.stop_gradient(span)


def earlier(stop: Time, other: Time, span: Time) -> Time:
    """The first wins a tie."""
    return jnp.where(other < stop - _rounding(span), other, stop)


def repeating(
    code: Dissection, calendar: Calendar | None, span: Time, delay: Time | None = None
) -> NextRepeat | None:
    """The first switch of a `mod` or `floor`, or at a time that an event has set, or the first date
    of an event, after a time and in a state.

    With a `delay`, as for a derivative, dates stand still: events have derivatives of their own.
    """
    if calendar is None and not code.outline.local_gaps:
        return None

    def next_repeat(t: Time, x: Values) -> Time:
        t, stop = lax.stop_gradient(t), jnp.array(jnp.inf, float)
        if code.outline.local_gaps:
            stop = code.given(x).next_switch(t + _rounding(span), delay)
        if calendar is None:
            return stop
        date = calendar.next_date(t)
        return earlier(stop, date if delay is None else lax.stop_gradient(date), span)

    return next_repeat


def declared_jumps(model: Model) -> list[Array]:
    """A file declares none: its `jumps` are those that are found in any model."""
    times = () if isinstance(unlatched(model), FileModel) else model.jumps()
    return [jnp.ravel(jnp.asarray(t, float)) for t in times]


def jump_array(model: Model) -> Float[Array, " jumps"]:
    return jnp.concatenate([*declared_jumps(model), switching_times(model)])


def dissect(model: Model, more: Callable[[Time, Values, Values], Any] | None = None) -> Dissection:
    """Of the model, or of `more`, at a state with no compartment empty."""
    start, latches = model.initial_state(), latches_of(unlatched(model))
    largest = functools.reduce(jnp.maximum, (jnp.abs(x).max() for x in start.values()))
    state = {name: x + 0.01 * largest for name, x in start.items()}
    return Dissection(
        more or functools.partial(evaluate_all, model),
        state,
        model.held,
        [name for name in latches if name in start],
    )


def schedule(
    code: Dissection, jumps: Sequence[Array], end: Time, longest: Time, start: Time | None = None
) -> Schedule:
    start, times = jnp.zeros(()) if start is None else start, jnp.concatenate(jumps)
    within = (times > start) & (times < end)
    stops = jnp.sort(jnp.where(within, times, end)) if len(times) else times
    reach = _reach(code, *lax.stop_gradient((start, end))) if code.outline.signals else None
    return Schedule(start, jnp.append(stops, end), lax.stop_gradient(longest), reach)


def _reach(code: Dissection, start: Time, end: Time) -> Float[Array, " cells+1"]:
    def sample(t: Time) -> list[Array]:
        return [_as_one_number(signal) for signal in lax.stop_gradient(code.at(t).signals)]

    cell = (end - start) / CELLS
    times = start + jnp.arange(CELLS + 1) * cell
    widest = max(signal.size for signal in jax.eval_shape(lambda: code.at(end).signals))
    if widest * len(times) <= _NUMBERS_AT_ONCE:
        samples = jax.vmap(sample)(times)
    else:
        samples = lax.map(sample, times, batch_size=math.ceil(_NUMBERS_AT_ONCE / widest))
    cells = functools.reduce(jnp.minimum, map(_cells_in_a_step, samples))
    return lax.cummin(times + cells * cell, reverse=True)


def _as_one_number(signal: Array) -> Array:
    if signal.size == 1:
        return signal.reshape(())
    weights = 2 + first_probe(signal.size).reshape(signal.shape)
    if jnp.issubdtype(signal.dtype, jnp.inexact):
        return (weights * signal).sum()
    return ((1000 * weights).astype(jnp.int32) * signal).sum()


def _cells_in_a_step(signal: Array) -> Float[Array, " cells+1"]:
    """The longest step at each point. Roughness is a high difference, over the signal's size."""
    if not jnp.issubdtype(signal.dtype, jnp.inexact):
        return jnp.where(jnp.append(signal[1:] != signal[:-1], False), 1.0, jnp.inf)
    eps = float(jnp.finfo(signal.dtype).eps)
    order = 6 if eps < 1e-10 else 2  # a higher one would drown in single precision's rounding
    signal = jnp.where(jnp.isfinite(signal), signal, 0.0)
    shifted = [signal[k : len(signal) - order + k] for k in range(order + 1)]
    difference = sum((-1) ** k * math.comb(order, k) * s for k, s in enumerate(shifted))
    size = functools.reduce(jnp.maximum, map(jnp.abs, shifted)) + 1e-6 * jnp.abs(signal).max()
    rough: Bool[Array, " inner"] = jnp.abs(difference) > max(1e-9, 1e3 * eps) * size
    roughness = jnp.where(rough, jnp.abs(difference) / size, 1.0).astype(jnp.float32)
    cells = jnp.maximum(_STEP_PER_FEATURE * jnp.exp(jnp.log(roughness) / -order), 1.0)
    return jnp.pad(jnp.where(rough, cells, jnp.inf).astype(float), order // 2, "edge")


def warn_of_unknown_switches(name: str, code: Dissection) -> None:
    """Call while being differentiated. A switch that moves has a derivative only if it is known."""
    if code.outline.state_switch:
        warnings.warn(
            f"{name} switches on a threshold of its state or controls. If a rate or cost jumps "
            "there, this derivative leaves out the move of the switch, and is wrong. Make the "
            "switch smooth, as with jax.nn.sigmoid((x - threshold) / width), or write a mere bend "
            "with jnp.maximum or jnp.minimum.",
            stacklevel=2,
        )

    def warn() -> None:
        warnings.warn(
            f"{name} switches at a time that moves with the value differentiated, and that "
            "cannot be located. Unless `jumps()` lists that time, this derivative leaves the "
            "move out, and is wrong. Compare time itself, as in `t > self.day`, or list it.",
            stacklevel=2,
        )

    if code.outline.unlocated:
        when_differentiated(code.at(jnp.zeros(())).unlocated, warn)
