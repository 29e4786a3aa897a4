"""An optimal control problem in the flat form that the methods work on.

The extended state `z` is the compartments followed by the cost and the constrained totals so far.
The whole cost is then a function of the final `z`, and the Hamiltonian is the costate times the
rate of `z`. An objective to be maximised counts as a negative cost.

Events are dated, and fall on knots. A node is the state before them; a costate is after them.
"""

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxepi.control.box import Box, Input, SteepBounds
from jaxepi.control.constraints import Constraints
from jaxepi.control.multipliers import PATH_PENALTY, Multipliers, augmentation
from jaxepi.integrate.effects import Effects
from jaxepi.integrate.linear import get
from jaxepi.integrate.options import AUTO, Solver
from jaxepi.integrate.run import augmented_field
from jaxepi.integrate.schedule import Schedule
from jaxepi.integrate.steps import Field, Number, Time, Vector, inside
from jaxepi.model.base import Model, control_layout, rates, state_layout
from jaxepi.model.event import events_of
from jaxepi.model.goal import sense
from jaxepi.model.layout import Values

if TYPE_CHECKING:
    from jaxepi.integrate.stepper import Stepper


class Totals(NamedTuple):
    """The integrands of the extended state."""

    constraints: Constraints
    horizon: Time

    def __call__(self, model: Model, t: Time, x: Values, u: Values) -> Vector:
        cost = jnp.asarray(model.running_cost(t, x, u), float).reshape(1)
        return jnp.append(cost, self.constraints.excess("total", model, self.horizon, t, x, u))


class Problem(NamedTuple):
    model: Model
    horizon: Time
    box: Box
    constraints: Constraints
    steep: SteepBounds
    schedule: Schedule
    solver: Solver = AUTO
    multipliers: Multipliers | None = None
    weight: Number | None = None  # of the cost, against the constraints' terms

    @property
    def compartments(self) -> int:
        return state_layout(self.model).size

    @property
    def size(self) -> int:
        """Of the extended state."""
        return self.compartments + 1 + self.constraints.size("total")

    def start(self) -> Vector:
        x0 = state_layout(self.model).flatten(self.model.initial_state())
        return jnp.append(x0, jnp.zeros(1 + self.constraints.size("total")))

    @property
    def has_events(self) -> bool:
        return bool(events_of(self.model))

    def entering(self, knots: Vector, k: Array, z: Vector) -> Vector:
        """The state with which interval k starts, from its node."""
        if not self.has_events:
            return z
        effects, t = Effects(self.model, self.horizon), get(knots, k)
        just_before = effects.calendar.just_before
        since = jnp.where(k == 0, just_before(t), get(knots, jnp.maximum(k - 1, 0)))
        return effects.between(jnp.where(t < just_before(self.horizon), since, t), t, z)

    def arriving(self, knots: Vector, k: Array, z: Vector, costate: Vector) -> Vector:
        """The costate before the events at knot k, from the one after."""
        if not self.has_events:
            return costate
        return jax.vjp(functools.partial(self.entering, knots, k), z)[1](costate)[0]

    def ending(self, z: Vector) -> Vector:
        """After the events at the horizon itself."""
        if not self.has_events:
            return z
        effects = Effects(self.model, self.horizon)
        return effects.between(effects.calendar.just_before(self.horizon), self.horizon, z)

    def stepper(self, rtol: ArrayLike) -> "Stepper":
        from jaxepi.integrate.stepper import Stepper  # which imports diffrax

        return Stepper.of(self.model, self.size, rtol, self.horizon, self.solver)

    def field(self, u: Input) -> Field:
        controls = control_layout(self.model).unflatten(u)
        totals = Totals(self.constraints, self.horizon)
        return augmented_field(self.model, lambda _: controls, totals)

    def hamiltonian(self, t: Time, z: Vector, u: Input, costate: Vector) -> Number:
        # By compartment, since XLA cannot vectorise a sum over their concatenation.
        layout, controls = state_layout(self.model), control_layout(self.model).unflatten(u)
        x, weights = layout.unflatten(z), layout.unflatten(costate)
        totals = Totals(self.constraints, self.horizon)(self.model, t, x, controls)
        terms = (weights[name] * rate for name, rate in rates(self.model, t, x, controls).items())
        return sum((term.sum() for term in terms), (costate[layout.size :] * totals).sum())

    def lagrangian(self, k: Array, t: Time, z: Vector, u: Input, costate: Vector) -> Number:
        """The Hamiltonian on interval k, with the path constraints adjoined."""
        value = self.hamiltonian(t, z, u, costate)
        if self.multipliers is None or not self.constraints.path:
            return value
        density = self.multipliers.path[k].mean(0) / self.horizon
        return value + (density * self.path_excess(t, z, u)).sum()

    def cost(self, z: Vector) -> Number:
        """The whole cost, from the last node."""
        x = state_layout(self.model).unflatten(self.ending(z))
        total = z[self.compartments] + self.model.terminal_cost(self.horizon, x)
        return total if sense(self.model) > 0 else -total

    def path_excess(self, t: Time, z: Vector, u: Input) -> Vector:
        x, controls = state_layout(self.model).unflatten(z), control_layout(self.model).unflatten(u)
        return self.constraints.excess("path", self.model, self.horizon, t, x, controls)

    def end_excess(self, z: Vector) -> Vector:
        return self.constraints.at_end(self.model, self.horizon, self.ending(z))

    def merit(self, z: Vector) -> Number:
        """The cost, augmented for the constraints that fall due at the end."""
        cost = self.cost(z) if self.weight is None else self.weight * self.cost(z)
        if self.multipliers is None:
            return cost
        ends, penalty = self.multipliers.ends, self.multipliers.penalty
        return cost + augmentation(ends, self.end_excess(z), penalty)

    @property
    def has_path_penalty(self) -> bool:
        return self.multipliers is not None and bool(self.constraints.path)

    def path_penalty(
        self, k: Array, span: tuple[Time, Time], side: int, z: Vector, u: Input
    ) -> Number:
        """The augmentation for path constraints at the start (side 0) or end of interval k."""
        assert self.multipliers is not None
        path, _, margin, penalty = self.multipliers
        excess = self.path_excess(inside(*span, side), z, u) + margin[k, side]
        due = augmentation(path[k, side], excess, PATH_PENALTY * penalty)
        return span[1] / (2 * self.horizon) * due
