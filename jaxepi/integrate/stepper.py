"""Trial steps: the choice of method, the error, and the length of the next."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxepi.integrate.eighth_order import DENSE_ROWS, eighth_order_step
from jaxepi.integrate.krylov import krylov_solver
from jaxepi.integrate.steps import (
    Field,
    Method,
    Step,
    Time,
    Vector,
    explicit_step,
    fastest_rate,
    first_probe,
    inside,
    rosenbrock_step,
)
from jaxepi.model.base import Model, state_layout
from jaxepi.model.latched import compartment_count
from jaxepi.model.layout import Layout
from jaxepi.tracing.flow import on_cpu, precision

Result = TypeVar("Result")
Flag = Bool[Array, ""]
Number = Float[Array, ""]

LARGEST_DENSE = 128  # components, beyond which no Jacobian is formed
_STABILITY_LIMIT = 3.3  # of Tsit5, as the step times the fastest rate
# An implicit step pays only with room for a step this long, in the same units.
_IMPLICIT_ROOM = 12.0
# A large model's stages are unrolled, which makes them up to five times as quick, unless it has so
# many compartments that the program would be long. An estimate of its fastest rate then costs as
# much as a step.
_MOST_ARRAYS_UNROLLED, _STEPS_BETWEEN_ESTIMATES = 24, 4
_USUAL_FLOOR = 1e-6  # as a share of the smallest initial value
_RISING_FLOOR = 1e-9  # as a share of the largest infected compartment


class Memory(NamedTuple):
    """What passes from one step to the next."""

    probe: Vector  # of the power iteration that follows the fastest rate
    rate: Number
    steps: Int[Array, ""]
    established: Bool[Array, " n"]  # infected compartments that are past their first rise


class Trial(NamedTuple):
    step: Step
    error: Number  # the step is good if this is below one
    stiff: Flag  # whether it called for the implicit method
    memory: Memory


class Stepper(eqx.Module):
    """Tsit5, or Rodas5P on those steps where stiffness makes it pay.

    Error is relative in each component, down to a floor below which it counts as absolute. An
    infection that falls to one case in 1e30 must return on time, so infected compartments have
    almost no floor. Only while one first rises from zero is it judged against the largest, as a
    power of time has no relative accuracy to keep.

    Attributes:
        layout: of the compartments. Further components are integrals that nothing depends on.
        watched: the leading components, without parameters that events set. The rates can be so
            steep in those that any model would look stiff.
        implicit: whether the program holds Rodas5P. Without it stiff steps are stable but short,
            and the caller, who counts them, can start again with it.
        order: of the explicit method: 5, or 8 for DOP853.
    """

    rtol: Number
    smallest: Number  # of the initial values above zero
    span: Time
    infected: Bool[Array, " n"]
    layout: Layout = eqx.field(static=True)
    watched: int = eqx.field(static=True)
    implicit: bool = eqx.field(static=True)
    order: int = eqx.field(static=True, default=5)

    @classmethod
    def of(
        cls, model: Model, size: int, rtol: ArrayLike, span: Time, implicit: bool, order: int = 5
    ) -> "Stepper":
        layout = state_layout(model)
        start = jnp.abs(layout.flatten(model.initial_state()))
        smallest = jnp.where(start > 0, start, jnp.inf).min()
        smallest = jnp.where(jnp.isfinite(smallest), smallest, 1.0)
        marks = {name: name in (model.infected or layout.names) for name in layout.names}
        infected = jnp.pad(layout.flatten(marks) > 0, (0, size - layout.size))
        rtol = jnp.maximum(rtol, 30 * precision().eps)
        numbers = lax.stop_gradient((rtol, smallest, span))
        return cls(*numbers, infected, layout, compartment_count(model), implicit, order)

    def memory(self, y0: Vector) -> Memory:
        return Memory(
            first_probe(len(y0)), jnp.zeros(()), jnp.zeros((), jnp.int32), self.infected & (y0 != 0)
        )

    def off_zero(self, y: Vector) -> Vector:
        """Where to take derivatives: a rate such as sqrt(R) has none while R is empty."""
        return y + jnp.where(y == 0, float(jnp.finfo(y.dtype).eps) * self.smallest, 0.0)

    def attempt(
        self,
        field: Field,
        t: Time,
        h: Time,
        y: Vector,
        memory: Memory,
        room: Time,
        unroll: bool = False,
    ) -> Trial:
        """`room` is how long a step could be if it were accurate."""
        field = jax.jit(field, inline=True)  # traced once, however often the methods call it
        rate, probe = self._fastest_rate(field, inside(t, h, 0.0), y, memory)
        stiff = self._implicit_pays(h * rate, room * rate, self.span * rate)
        step = self.step(field, t, h, y, stiff, unroll)

        before, after, estimate, h = lax.stop_gradient((jnp.abs(y), jnp.abs(step.y), step.error, h))
        size = jnp.maximum(before, after)
        floor = self._floor(size, memory.established)
        # Across a jump that is not known, no step has relative accuracy in a tiny compartment.
        floor = jnp.where(h < 1e3 * precision().eps * self.span, self._usual_floor, floor)
        errors = jnp.abs(estimate) / (self.rtol * (size + floor))
        error = jnp.where(jnp.isfinite(errors), errors, jnp.inf).max()
        if self.order == 8:  # its power 5/8, which varies with the step as `next_length` expects
            root = jnp.sqrt(error)
            error = jnp.where(stiff & self.implicit, error, root * jnp.sqrt(jnp.sqrt(root)))
        # A mode at rest shows no error, yet its instability would corrupt derivatives.
        unstable = jnp.where(stiff & self.implicit, 0.0, (h * rate / _STABILITY_LIMIT) ** 5)
        established = memory.established | (self.infected & (after < before) & (before > floor))
        memory = Memory(probe, rate, memory.steps + 1, established)
        return Trial(step, jnp.maximum(error, unstable), stiff, memory)

    def step(
        self, field: Field, t: Time, h: Time, y: Vector, stiff: Flag, unroll: bool = False
    ) -> Step:
        field, rows = jax.jit(field, inline=True), DENSE_ROWS if self.order == 8 else 3

        def attempt(method: Method) -> Step:
            step = method(field, t, h, y, unroll)
            missing = rows - len(step.dense)
            return (
                step._replace(dense=jnp.pad(step.dense, ((0, missing), (0, 0))))
                if missing
                else step
            )

        return self.by_stiffness(stiff, attempt, Step(y, y, jnp.zeros((rows, len(y)))))

    def by_stiffness(
        self, stiff: Flag, attempt: Callable[[Method], Result], like: Result
    ) -> Result:
        """`attempt` with the method that suits the step; its result is shaped `like` the last.

        Under `vmap` a plain `cond` would run both methods for every member; this runs the
        implicit one only while some member needs it.
        """
        if not self.implicit:
            return attempt(self._explicit_step)

        def implicit(fast: Result) -> Result:
            found = attempt(self._implicit_step)
            return jax.tree.map(lambda a, b: jnp.where(stiff, a, b), found, fast)

        def skipped() -> Result:
            return jax.tree.map(jnp.zeros_like, like)

        fast = lax.cond(eqxi.unvmap_all(stiff), skipped, lambda: attempt(self._explicit_step))
        return lax.cond(eqxi.unvmap_any(stiff), implicit, lambda fast: fast, fast)

    @property
    def _is_large(self) -> bool:
        return len(self.infected) > LARGEST_DENSE

    def _fastest_rate(
        self, field: Field, t: Time, y: Vector, memory: Memory
    ) -> tuple[Number, Vector]:
        estimate = functools.partial(fastest_rate, field, t, y, memory.probe, self.watched)
        if not self._is_large:
            return estimate()
        due = eqxi.unvmap_any(memory.steps % _STEPS_BETWEEN_ESTIMATES == 0)
        return lax.cond(due, estimate, lambda: (memory.rate, memory.probe))

    def _explicit_step(
        self, field: Field, t: Time, h: Time, y: Vector, unroll: bool = False
    ) -> Step:
        if self.order == 8:
            return eighth_order_step(field, t, h, y)
        few_arrays = self._is_large and len(self.layout.names) <= _MOST_ARRAYS_UNROLLED
        return explicit_step(field, t, h, y, unroll or few_arrays or not on_cpu())

    def _implicit_step(
        self, field: Field, t: Time, h: Time, y: Vector, unroll: bool = False
    ) -> Step:
        if not self._is_large:
            return rosenbrock_step(field, t, h, y, unroll)
        floor = self._floor(lax.stop_gradient(jnp.abs(y)), False)
        solver = functools.partial(krylov_solver, self.layout, floor, self.rtol)
        return rosenbrock_step(field, t, h, y, False, solver)

    def _implicit_pays(self, step: Number, room: Number, span: Number) -> Flag:
        """The arguments are times, as multiples of the fastest mode's."""
        at_limit = step > 0.8 * _STABILITY_LIMIT
        if self._is_large:
            accurate = 0.03 * span * self.rtol**0.2  # a short step through one epidemic
            return at_limit & (jnp.minimum(room, accurate) > _IMPLICIT_ROOM)
        # Following the fastest mode takes a step of about 4 rtol^(1/5). Far beyond that the mode is
        # only being endured, which holds an explicit method back well before it is unstable.
        # A larger system puts up with more of that, as its implicit steps cost so much more.
        endured = 25 * max(1, len(self.infected) // 24) * self.rtol ** (1 / self.order)
        return (room > _IMPLICIT_ROOM) & (at_limit | ((step > endured) & (room > 4 * endured)))

    @property
    def _usual_floor(self) -> Number:
        return _USUAL_FLOOR * self.smallest

    def _floor(self, size: Vector, established: ArrayLike) -> Vector:
        deep = min(float(precision().tiny) ** (1 / 3), 1e-26) * jnp.minimum(self.smallest, 1.0)
        largest = jnp.where(self.infected, size, 0.0).max()
        rising = jnp.clip(_RISING_FLOOR * largest, deep, self._usual_floor)
        return jnp.where(established, deep, jnp.where(self.infected, rising, self._usual_floor))


def next_length(error: Number, h: Time, proposed: Time) -> Time:
    """After a step of length `h`, which may have been cut short of the length `proposed`."""
    # In single precision, which has a vector logarithm.
    factor = 0.9 * jnp.exp(-0.2 * jnp.log(error.astype(jnp.float32))).astype(float)
    longer = jnp.maximum(h * jnp.clip(factor, 1.0, 10.0), proposed)
    return lax.stop_gradient(jnp.where(error < 1, longer, h * jnp.clip(factor, 0.1, 0.9)))
