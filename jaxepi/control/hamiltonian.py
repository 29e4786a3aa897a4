"""What papers derive by hand, by autodiff. The convention is H = cost + costates . f."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxepi.control.box import Box, Input
from jaxepi.control.minimise import one_at_a_time
from jaxepi.control.unbounded import MOST_WIDENINGS, OpenSides
from jaxepi.errors import ModelError
from jaxepi.model.base import Model, Scalar, as_float, control_layout, rates
from jaxepi.model.goal import sense
from jaxepi.model.layout import Values

Given = Mapping[str, ArrayLike]


def _complete(given: Given, names: tuple[str, ...], what: str) -> Values:
    if set(given) != set(names):
        raise ModelError(
            f"{what} must have the entries {', '.join(names)}, not {', '.join(given)}."
        )
    return {name: as_float(given[name]) for name in names}


def hamiltonian(model: Model, t: Scalar, x: Given, u: Given, costates: Given) -> Scalar:
    """The running cost plus each costate times its compartment's rate. `costates` is keyed by
    compartment, and controls missing from `u` take their held value."""
    state = _complete(x, model.compartments, "The state")
    weights = _complete(costates, model.compartments, "The costates")
    controls = _complete({**model.held, **u}, tuple(model.held), "The controls")
    change = rates(model, t, state, controls)
    return model.running_cost(t, state, controls) + sum(
        jnp.sum(weights[name] * change[name]) for name in change
    )


def costate_equations(model: Model, t: Scalar, x: Given, u: Given, costates: Given) -> Values:
    """The time derivative of each costate, -dH/dx, by compartment."""
    state = _complete(x, model.compartments, "The state")
    slope = jax.grad(lambda x: hamiltonian(model, t, x, u, costates))(state)
    return {name: -slope[name] for name in model.compartments}


def control_update(model: Model, t: Scalar, x: Given, costates: Given) -> Values:
    """The controls, within their bounds, that minimise the Hamiltonian; infinite if none do.

    If the model's objective is to be maximised, so is the Hamiltonian.
    """
    if not model.controls:
        raise ModelError(f"{model.name} has no controls.")
    layout = control_layout(model)
    box, sides = Box(*map(as_float, Box.finite(model))), OpenSides.of(Box.declared(model))

    def value(u: Input) -> Array:
        return sense(model) * jnp.asarray(hamiltonian(model, t, x, layout.unflatten(u), costates))

    def least(box: Box) -> Input:
        return one_at_a_time(value, box, box.at(0.5))[0]

    if sides is None:
        return layout.unflatten(least(box))

    def attempt(carry: tuple) -> tuple:
        best = least(box := carry[1])
        return best, *sides.widened(box, best[None], jax.grad(value)(best)[None]), box, carry[4] + 1

    best, wider, _, box, _ = jax.lax.while_loop(
        lambda carry: carry[2] & (carry[4] <= MOST_WIDENINGS),
        attempt,
        (box.lower, box, jnp.array(True), box, 0),
    )
    return layout.unflatten(jnp.where(wider.width > box.width, best * jnp.inf, best))
