"""One integration, as both of its loops see it: what a step does, and what it leaves behind."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Float32, Int

from jaxepi.integrate.firing import Fired, Firing, Log
from jaxepi.integrate.linear import get
from jaxepi.integrate.output_peaks import Peaks, after_step, no_peaks
from jaxepi.integrate.schedule import Schedule, earlier
from jaxepi.integrate.stepper import Flag, Memory, Stepper, Trial
from jaxepi.integrate.steps import Field, Step, Time, Vector, horner
from jaxepi.tracing.flow import choose, precision

FIRST_STEP, LONGEST_STEP = 1e-4, 1 / 32  # as shares of the whole span
SHORTEST_STEP = 1e-30


class Record(NamedTuple):
    """Of each step that was kept. The last two are only for a model with threshold events."""

    lengths: Float32[Array, " steps"]  # as proposed: negative if stiff, and zero past the last
    cuts: Float[Array, " steps"] | None = None
    crossed: Int[Array, " steps"] | None = None


class Run(NamedTuple):
    saved: Float[Array, "times n"]
    end: Time  # where the solver stopped, and in what state
    final: Vector
    peak: Vector
    peak_time: Vector
    code: Int[Array, ""]
    too_stiff: Flag  # it was given up, for want of the implicit method
    log: Log | None = None
    output_peaks: Peaks | None = None


class Watch(NamedTuple):
    """The stepper's memory, and each component's peak so far."""

    memory: Memory
    highest: Vector
    when: Vector
    output_peaks: Peaks | None = None


class Course(eqx.Module):
    """`field_around(t)` is the field on the step from t. The components marked `restarted` are
    totals that begin again from zero at each of `times`."""

    stepper: Stepper
    schedule: Schedule
    y0: Vector
    times: Float[Array, " times"]
    restarted: Bool[Array, " n"] | None
    field_around: Callable[[Time], Field] = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    # The first stop after a time, of those that are not in the schedule since they repeat or move.
    next_repeat: Callable[[Time, Vector], Time] | None = eqx.field(static=True, default=None)
    firing: Firing | None = eqx.field(static=True, default=None)
    # The model's outputs, if their peaks are wanted.
    outputs: Callable[[Time, Vector], Vector] | None = eqx.field(static=True, default=None)

    @property
    def first_step(self) -> Time:
        return FIRST_STEP * self.stepper.span

    def start(self) -> tuple[Vector, Watch, Log | None]:
        """After the events that are dated zero."""
        y, log, peaks = self.y0, None, (self.y0, jnp.zeros_like(self.y0))
        if self.firing is not None:
            y, log, *peaks = self.firing.at_start(self.field_around(jnp.zeros(())), y)  # type: ignore[assignment]
        watch = Watch(self.stepper.memory(y), *peaks)
        return y, watch._replace(output_peaks=self.outputs and no_peaks(self.outputs, y)), log

    def fitted(self, t: Time, y: Vector, proposed: Time, cut: Time | None) -> tuple[Time, Time]:
        """The length and the end of a step from `t`."""
        stop = self.schedule.next_stop(t)
        if self.next_repeat is not None:
            stop = earlier(stop, self.next_repeat(t, y), self.stepper.span)
        h, end = self.schedule.fitted(t, proposed, stop)
        return (h, end) if cut is None else choose(cut < h, (cut, t + cut), (h, end))

    def fire(
        self, t0: Time, t: Time, y: Vector, crossed: Array, watch: Watch, log: Log
    ) -> tuple[Vector, Watch, Log]:
        """The events at the end of a step."""
        assert self.firing is not None
        at = Fired(y, log, watch.highest, watch.when)
        after, log, highest, when = self.firing.fire(self.field_around(t0), t0, t, crossed, at)
        if (memory := watch.memory) is not None:  # what is emptied must rise from zero again
            memory = memory._replace(established=memory.established & (after != 0))
        return after, Watch(memory, highest, when, watch.output_peaks), log

    def attempt(
        self, t: Time, h: Time, y: Vector, watch: Watch, unroll: bool = False
    ) -> tuple[Vector, Trial, Watch]:
        """The state that the step starts from, the step, and the watch if it is kept."""
        y = self._start(t, y)
        field, room = self.field_around(t), self.schedule.longest
        trial = self.stepper.attempt(field, t, h, y, watch.memory, room, unroll)
        return (
            y,
            trial,
            self._watched(watch._replace(memory=trial.memory), t, h, y, trial.step, unroll),
        )

    def repeat(
        self, t: Time, h: Time, y: Vector, watch: Watch, stiff: Flag
    ) -> tuple[Vector, Step, Watch]:
        """The same for a step that is known to be good."""
        y = self._start(t, y)
        step = self.stepper.step(self.field_around(t), t, h, y, stiff)
        return y, step, self._watched(watch, t, h, y, step)

    def _watched(
        self, watch: Watch, t: Time, h: Time, y: Vector, step: Step, in_lanes: bool = False
    ) -> Watch:
        output_peaks = watch.output_peaks
        if self.outputs is not None and output_peaks is not None:
            output_peaks = after_step(output_peaks, self.outputs, t, h, y, step)
        return Watch(watch.memory, *_peaks(watch, t, h, y, step, in_lanes), output_peaks)

    def _start(self, t: Time, y: Vector) -> Vector:
        if self.restarted is None:
            return y
        # Every time ends a step, so comparing with all of them would take quadratic time.
        following = get(self.times, jnp.searchsorted(self.times, t))
        return jnp.where(self.restarted & (following == t), 0.0, y)


def _peaks(
    watch: Watch, t: Time, h: Time, y0: Vector, step: Step, in_lanes: bool = False
) -> tuple[Vector, Vector]:
    """Each component's peak and its time, this step included."""
    dense, change = list(step.dense), step.y - y0
    powers = [y0, change + dense[0], *(b - a for a, b in itertools.pairwise(dense)), -dense[-1]]
    slopes = [k * c for k, c in enumerate(powers) if k]
    bends = [k * c for k, c in enumerate(slopes) if k]
    turns = (slopes[0] > 0) & (change < sum(dense))

    def higher(old: tuple[Vector, Vector], value: Vector, s: Any, where: Any) -> tuple:
        where &= value > old[0]
        return jnp.where(where, value, old[0]), jnp.where(where, t + s * h, old[1])

    def newton(s: Vector) -> Vector:
        slope, bend = horner(slopes, s), horner(bends, s)
        curved = turns & (bend < -(float(precision().tiny) ** 0.25))
        s -= jnp.where(curved, slope, 0.0) / jnp.where(curved, bend, 1.0)
        return jnp.where(s > 0, jnp.where(s < 1, s, 1.0), 0.0)

    def with_summit(old: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        # It is nearly a parabola. The last iteration gives the derivative of the summit's time.
        s = jnp.full_like(y0, 0.5)
        for _ in range(1 + len(dense) // 2):
            s = newton(lax.stop_gradient(s))
        return higher(old, horner(powers, s), s, turns)

    old = higher((watch.highest, watch.when), step.y, 1.0, True)
    # In lanes some member nearly always turns, and only without a branch can XLA drop unused peaks.
    if in_lanes:
        return with_summit(old)
    return lax.cond(eqxi.unvmap_any(turns.any()), with_summit, lambda old: old, old)
