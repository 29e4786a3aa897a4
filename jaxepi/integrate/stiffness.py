"""The default solver, which takes each step explicitly or implicitly, as stiffness requires."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxepi.integrate.runge_kutta import AbstractPolynomialSolver, sample_points
from jaxepi.integrate.steps import (
    LARGEST_DENSE,
    Flag,
    Number,
    Time,
    Vector,
    fastest_rate,
    first_probe,
)

Result = TypeVar("Result")
_STABILITY_LIMIT = 3.3  # of Tsit5, as the step times the fastest rate
# An implicit step pays only with room for a step this long, in the same units.
_IMPLICIT_ROOM = 12.0
# For a large model, an estimate of the fastest rate costs as much as a step.
_STEPS_BETWEEN_ESTIMATES = 4


class Stiffness(NamedTuple):
    """The state of `SwitchOnStiffness`."""

    probe: Vector  # of the power iteration that follows the fastest rate
    rate: Number
    steps: Int[Array, ""]
    stiff: Flag  # whether the last step called for the implicit method


class SwitchOnStiffness(AbstractPolynomialSolver):
    """Takes an explicit step, or an implicit one where stiffness makes that pay.

    Attributes:
        explicit, implicit: solvers with no state, whose dense output is a `StepPolynomial`. Without
            the implicit one, stiff steps are stable but short.
        rtol: the tolerance, from which it judges how long a step could be.
        span: the length of the run.
        room: the longest that a step is likely to be.
        watched: the leading components, without parameters that events set. The rates can be so
            steep in those that any model would look stiff.
        skips: whether a stiff step skips the explicit solver. It should not in a batch's reverse
            pass, where a branch fills arrays for its intermediate values even when it is idle. For
            the same reason the implicit step is then computed again rather than stored.
    """

    explicit: diffrax.AbstractSolver
    implicit: diffrax.AbstractSolver | None
    rtol: Number
    span: Time
    room: Time
    watched: int = eqx.field(static=True)
    skips: bool = eqx.field(static=True, default=True)

    def order(self, terms: Any) -> int:
        return self.explicit.order(terms) or 0

    def init(self, terms: Any, t0: Any, t1: Any, y0: Vector, args: Any) -> Stiffness:
        return Stiffness(first_probe(len(y0)), jnp.zeros(()), jnp.int32(0), jnp.array(False))

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Vector, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        rate, probe = self._fastest_rate(lambda t, y: terms.vf(t, y, args), t0, y0, solver_state)
        length = lax.stop_gradient(t1 - t0) * rate
        stiff = self._implicit_pays(length, self.room * rate, self.span * rate, len(y0))
        y1, error, dense = self.step_as(stiff, terms, t0, t1, y0, args)
        # A mode at rest shows no error, yet its instability would corrupt derivatives.
        unstable = self.rtol * (length / _STABILITY_LIMIT) ** self.order(terms)
        unstable = unstable if self.implicit is None else jnp.where(stiff, 0.0, unstable)
        error = jnp.maximum(jnp.abs(error), unstable * jnp.maximum(jnp.abs(y0), jnp.abs(y1)))
        state = Stiffness(probe, rate, solver_state.steps + 1, stiff)
        return y1, error, dense, state, diffrax.RESULTS.successful

    def step_as(self, stiff: Flag, terms: Any, t0: Time, t1: Time, y0: Vector, args: Any) -> Any:
        """Take a step whose stiffness is known. Return its end, its error and its dense output."""
        rows = len(sample_points(self.order(terms)))

        def attempt(solver: diffrax.AbstractSolver, used: Flag) -> tuple[Vector, Vector, Array]:
            end = jnp.where(used, t1, t0)
            y1, error, info, *_ = solver.step(terms, t0, end, y0, args, None, False)
            missing = rows - len(dense := info["dense"])
            return y1, error, jnp.pad(dense, ((0, missing), (0, 0))) if missing else dense  # type: ignore[return-value]

        y1, error, dense = self.either(stiff, attempt, (y0, y0, jnp.zeros((rows, len(y0)))))
        return y1, error, {"y0": y0, "y1": y1, "dense": dense}

    def either(
        self, stiff: Flag, attempt: Callable[[diffrax.AbstractSolver, Any], Result], like: Result
    ) -> Result:
        """Return `attempt(solver, used)` for the solver that suits the step, shaped as `like`.

        Under `vmap` a plain `cond` would run both solvers for every member. This runs each only
        while some member needs it. For a member that has not `used` it the step should have no
        length, since an overflow there would corrupt gradients.
        """
        if (implicit := self.implicit) is None:
            return attempt(self.explicit, True)

        def with_implicit(fast: Result) -> Result:
            step = functools.partial(attempt, implicit, True)
            # JAX cannot transpose a checkpoint within a `shard_map` under `set_mesh`.
            slow = step() if self.skips or jax.device_count() > 1 else jax.checkpoint(step)()
            return jax.tree.map(functools.partial(jnp.where, stiff), slow, fast)

        def skipped() -> Result:
            return jax.tree.map(jnp.zeros_like, like)

        explicit = functools.partial(attempt, self.explicit, ~stiff)
        fast = lax.cond(eqxi.unvmap_all(stiff), skipped, explicit) if self.skips else explicit()
        return lax.cond(eqxi.unvmap_any(stiff), with_implicit, lambda fast: fast, fast)

    def _fastest_rate(
        self, field: Any, t: Time, y: Vector, old: Stiffness
    ) -> tuple[Number, Vector]:
        t, y = lax.stop_gradient((t, y))
        estimate = functools.partial(fastest_rate, field, t, y, old.probe, self.watched)
        if len(y) <= LARGEST_DENSE:
            return estimate()
        due = eqxi.unvmap_any(old.steps % _STEPS_BETWEEN_ESTIMATES == 0)
        return lax.cond(due, estimate, lambda: (old.rate, old.probe))

    def _implicit_pays(self, step: Number, room: Number, span: Number, size: int) -> Flag:
        """The step, the room and the span are given as multiples of the fastest mode's time."""
        at_limit = step > 0.8 * _STABILITY_LIMIT
        if size > LARGEST_DENSE:
            accurate = 0.03 * span * self.rtol**0.2  # a short step through one epidemic
            return at_limit & (jnp.minimum(room, accurate) > _IMPLICIT_ROOM)
        # Following the fastest mode takes a step of about 4 rtol^(1/5). Far beyond that the mode is
        # only being endured, which holds an explicit method back well before it is unstable.
        # A larger system puts up with more of that, as its implicit steps cost so much more.
        endured = 25 * max(1, size // 24) * self.rtol ** (1 / self.order(None))
        return (room > _IMPLICIT_ROOM) & (at_limit | ((step > endured) & (room > 4 * endured)))
