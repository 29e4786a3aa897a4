"""What an integration is asked to do, its vector field, and what it gives back."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxepi.integrate.events import Log
from jaxepi.integrate.options import AUTO, Solver
from jaxepi.integrate.peaks import Peaks
from jaxepi.integrate.policy import Controls
from jaxepi.integrate.status import Code, nan_unless
from jaxepi.integrate.steps import Field, Time, Vector
from jaxepi.model.base import Model, rates, state_layout
from jaxepi.model.layout import Layout, Values

if TYPE_CHECKING:
    import diffrax

MAX_STEPS = 100_000
# What is integrated beside the state: a function `(model, t, x, u)`, or a pytree that is called so.
Integrands = Any


class Integration(NamedTuple):
    """A request to integrate a `latched` model, saving the state and the integrals at `times`."""

    model: Model
    controls: Controls
    integrands: Integrands
    times: Float[Array, " times"]
    rtol: ArrayLike
    max_steps: int = MAX_STEPS
    max_step: ArrayLike = jnp.inf
    start: ArrayLike = 0.0
    solver: Solver = AUTO
    controller: "diffrax.AbstractStepSizeController | None" = None
    dt0: ArrayLike | None = None
    adjoint: "diffrax.AbstractAdjoint | None" = None
    dense: bool = False
    # The integrals that are saved for the time since the last of `times`. A difference of running
    # totals would lose a small one to rounding.
    restarted: Bool[ArrayLike, " integrals"] | None = None
    knots_follow_jumps: bool = False  # when differentiated, as those of an optimal policy do
    batch_order: int = 5  # of the explicit method, for members side by side
    room: int = 0  # for the times of each event
    watched: Integrands | None = None  # its greatest values at events are logged
    output_peaks: bool = False  # whether to find the peaks of the model's outputs


class Run(NamedTuple):
    """The result of an integration, in the flat state. Values that were not reached are NaN."""

    saved: Float[Array, "times n"]
    end: Time  # where the solver stopped, and in what state
    final: Vector
    code: Int[Array, ""]
    peaks: Peaks | None = None
    log: Log | None = None
    output_peaks: Peaks | None = None
    dense: "diffrax.DenseInterpolation | None" = None
    cost: Any = None

    @property
    def result(self) -> Vector:
        """The final state, or NaN if the run failed before its end."""
        return nan_unless(self.code == Code.OK, self.final)

    def with_cost(self, model: Model, end: Time) -> "Run":
        """Add the cost, for a run whose first integral is the running cost."""
        layout, final = state_layout(model), self.result
        cost = final[layout.size] + model.terminal_cost(end, layout.unflatten(final))
        return self._replace(cost=cost)


def augmented_field(
    model: Model, controls: Callable[[Time], Values], integrands: Integrands
) -> Field:
    """The vector field of the flat state, followed by the integrands of running totals."""

    def both(t: Time, x: Values, u: Values) -> tuple[Values, Vector]:
        return rates(model, t, x, u), integrands(model, t, x, u)

    return flat_field(state_layout(model), both, controls)


def flat_field(
    layout: Layout, both: Callable[..., Any], controls: Callable[[Time], Values]
) -> Field:
    def field(t: Time, y: Vector) -> Vector:
        change, integrands = both(t, layout.unflatten(y), controls(t))[:2]
        return jnp.concatenate([*layout.pieces(change), integrands])

    return field
