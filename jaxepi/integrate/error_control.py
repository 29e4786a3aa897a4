"""Error control that follows an infection through a deep trough, as a diffrax controller."""

from typing import Any

import diffrax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool

from jaxepi.integrate.steps import Number, Time, Vector
from jaxepi.model.base import Model, state_layout
from jaxepi.tracing.flow import precision

_USUAL_FLOOR = 1e-6  # as a share of the smallest initial value
_RISING_FLOOR = 1e-9  # as a share of the largest infected compartment
_FIRST_STEP = 0.1  # as a share of the span, times the fifth root of the tolerance
_UNRESOLVED = 0.01  # the error allowed in a step that cannot be shorter, against the largest value


class TroughSafeController(diffrax.AbstractAdaptiveStepSizeController):
    """Keeps the relative error of every component within `rtol`, down to a floor.

    Below its floor a component's error counts as absolute. An infection that falls to one case in
    1e30 must return on time, so infected compartments have almost no floor. Only while one first
    rises from zero is it judged against the largest, as a power of time has no relative accuracy
    to keep. One `atol` for all, as in `diffrax.PIDController`, cannot do both.

    Its state marks the infected compartments that are established: past their first rise.
    """

    rtol: Number  # type: ignore[misc]
    smallest: Number  # of the initial values above zero
    span: Time
    infected: Bool[Array, " n"]

    @classmethod
    def of(cls, model: Model, size: int, rtol: ArrayLike, span: Time) -> "TroughSafeController":
        """Make one for a flat state of this size: the compartments, followed by running totals."""
        layout = state_layout(model)
        start = jnp.abs(layout.flatten(model.initial_state()))
        smallest = jnp.where(start > 0, start, jnp.inf).min()
        smallest = jnp.where(jnp.isfinite(smallest), smallest, 1.0)
        marks = {name: name in (model.infected or layout.names) for name in layout.names}
        infected = jnp.pad(layout.flatten(marks) > 0, (0, size - layout.size))
        rtol = jnp.maximum(rtol, 30 * precision().eps)
        return cls(*lax.stop_gradient((rtol, smallest, span)), infected)  # type: ignore[call-arg,arg-type]

    @property  # type: ignore[misc]
    def atol(self) -> Number:  # type: ignore[override]
        """The tolerance for the root finder of an implicit solver."""
        return self.rtol * _USUAL_FLOOR * self.smallest

    @staticmethod  # type: ignore[misc]
    def norm(errors: Any) -> Number:  # type: ignore[override]
        return jnp.abs(ravel_pytree(errors)[0]).max()

    def floor(self, size: Vector, established: ArrayLike) -> Vector:
        usual = _USUAL_FLOOR * self.smallest
        deep = min(float(precision().tiny) ** (1 / 3), 1e-26) * jnp.minimum(self.smallest, 1.0)
        rising = jnp.clip(_RISING_FLOOR * jnp.where(self.infected, size, 0.0).max(), deep, usual)
        return jnp.where(established, deep, jnp.where(self.infected, rising, usual))

    def off_zero(self, y: Vector) -> Vector:
        """Return where to take derivatives: a rate such as sqrt(R) has none while R is empty."""
        return y + jnp.where(y == 0, float(jnp.finfo(y.dtype).eps) * self.smallest, 0.0)

    def wrap(self, direction: Any) -> "TroughSafeController":
        return self

    def init(self, terms: Any, t0: Any, t1: Any, y0: Vector, dt0: Any, *_: Any) -> Any:  # type: ignore[override]
        first = _FIRST_STEP * self.span * self.rtol**0.2 if dt0 is None else dt0
        return t0 + first, self.infected & (y0 != 0)

    def adapt_step_size(self, t0: Any, t1: Any, y0: Vector, y1: Vector, *rest: Any) -> Any:  # type: ignore[override]
        _, y_error, error_order, established = rest
        before, after, h, eps = jnp.abs(y0), jnp.abs(y1), t1 - t0, precision().eps
        established &= before > 0  # what an event empties must rise again
        floor = self.floor(size := jnp.maximum(before, after), established)
        # Across a jump that is not known, no step has relative accuracy in a tiny compartment.
        floor = jnp.where(h < 1e3 * eps * self.span, _USUAL_FLOOR * self.smallest, floor)
        error = (jnp.abs(y_error) / (self.rtol * (size + floor))).max()
        # A transient may be quicker than the time itself can resolve.
        coarse = jnp.abs(y_error).max() / (_UNRESOLVED * size.max())
        error = jnp.where(h < 8 * eps * jnp.abs(t1), jnp.fmin(error, coarse), error)
        keep = error < 1
        # In single precision, which has a vector logarithm.
        factor = 0.9 * jnp.exp(jnp.log(error.astype(jnp.float32)) / -error_order).astype(float)
        factor = jnp.where(keep, jnp.clip(factor, 1.0, 10.0), jnp.clip(factor, 0.1, 0.9))
        established |= keep & self.infected & (after < before) & (before > floor)
        t = jnp.where(keep, t1, t0)
        return keep, t, t + h * factor, False, established, diffrax.RESULTS.successful
