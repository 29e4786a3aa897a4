"""Reproduction numbers from the next-generation matrix."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi.analysis.assumptions import Faults, describe_fault, find_faults
from jaxepi.analysis.disease_free import (
    CLOSED_NOTE,
    DiseaseFree,
    find_disease_free,
    linear_disease_free,
    missing_message,
    named_state,
)
from jaxepi.analysis.flat import (
    Matrix,
    check_infected,
    flat_infections,
    flat_rates,
    flat_transfers,
    infected_mask,
    select,
    time_notes,
)
from jaxepi.analysis.spectral import perron_root, spectral_radius
from jaxepi.batching.vmap import blockwise, lanes_for, unless_sure
from jaxepi.compiling.jit import compiled
from jaxepi.errors import ModelError, SolveError
from jaxepi.integrate.linear import inverse, matmul, matvec
from jaxepi.integrate.solve import spoil
from jaxepi.integrate.status import Code
from jaxepi.integrate.steps import Vector
from jaxepi.integrate.trajectory import Trajectory
from jaxepi.model.base import Model, Scalar, state_layout
from jaxepi.model.layout import Values
from jaxepi.model.validate import is_traced


@dataclass(frozen=True)
class NextGeneration:
    """R0 and what it is made of.

    Attributes:
        F, V: the Jacobians of new infections and of all other losses, ordered as `infected`.
        contributions: the part of R0 due to transmission from each infected compartment.
        state: the disease-free state; NaN for a compartment that accumulates for ever.
        notes: what had to be assumed.
    """

    R0: float
    F: Float[np.ndarray, "infected infected"]
    V: Float[np.ndarray, "infected infected"]
    infected: tuple[str, ...]
    contributions: dict[str, float]
    state: Values
    notes: tuple[str, ...]


class Threshold(NamedTuple):
    value: Float[Array, ""]  # R0, or NaN
    code: Int[Array, ""]
    new: Matrix
    moves: Matrix
    disease_free: DiseaseFree
    faults: Faults


def _linearise(
    model: Model, x: Vector, t: Scalar | None = None, u: Values | None = None
) -> tuple[Matrix, ...]:
    """F, V, and the slopes of the infected rates in the uninfected."""
    mask = infected_mask(model)
    new, other = jax.jacfwd(
        lambda x: (flat_infections(model, x, t, u), flat_transfers(model, x, t, u))
    )(x)
    new, other = select(new, mask).T, select(other, mask).T
    return select(new, mask).T, -select(other, mask).T, select(new + other, ~mask).T


def _generations(model: Model, x: Vector) -> tuple[Matrix, Matrix, Matrix, Faults]:
    """The next-generation matrix at a disease-free state, F, V, and the assumptions that fail."""
    new, moves, from_healthy = _linearise(model, x)
    stay = inverse(moves)
    rates = select(flat_rates(model, x), infected_mask(model))
    return matmul(new, stay), new, moves, find_faults(rates, from_healthy, new, moves, stay)


def _judged(radius: Array, found: Array, faults: Faults) -> tuple[Array, Array]:
    code = jnp.where(found, faults.any() * Code.ASSUMPTION_FAILS, Code.NO_DISEASE_FREE_STATE)
    return spoil(radius, code == Code.OK), code.astype(jnp.int32)


def threshold(model: Model) -> Threshold:
    state = find_disease_free(model)
    generation, new, moves, faults = _generations(model, state.x)
    value, code = _judged(spectral_radius(generation), state.found, faults)
    return Threshold(value, code, new, moves, state, faults)


compiled_threshold = compiled(threshold)


@compiled
def value_and_code(model: Model) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """R0 and its status, quickly under `vmap`."""

    def in_general(model: Model) -> tuple[Array, Array]:
        return threshold(model)[:2]

    def settle(model: Model) -> tuple[Vector, Array]:
        state = find_disease_free(model)
        return state.x, state.found

    def with_shortcuts(model: Model) -> tuple[Array, Array]:
        x, sure = linear_disease_free(model)
        x, found = unless_sure(sure, (x, sure), settle, model)
        generation, *_, faults = _generations(model, x)
        value, sure = perron_root(generation)
        return _judged(unless_sure(sure, value, spectral_radius, generation), found, faults)

    return blockwise(in_general, model, lanes_for(state_layout(model).size), with_shortcuts)


def _require(model: Model, found: Threshold) -> None:
    if int(found.code) == Code.NO_DISEASE_FREE_STATE:
        raise SolveError(missing_message(model, found.disease_free))
    if int(found.code) == Code.ASSUMPTION_FAILS:
        fault = describe_fault(model, found.faults, found.moves)
        raise SolveError(" ".join([fault, *time_notes(model)]))


def reproduction_number(model: Model) -> Float[Array, ""]:
    """R0: the spectral radius of the next-generation matrix at the disease-free state.

    Where R0 is undefined this raises `SolveError`, or under `jit`, `vmap` or `grad` gives NaN.
    """
    check_infected(model)
    if is_traced(model):
        return value_and_code(model)[0]
    found = compiled_threshold(model)
    if not is_traced(found):
        _require(model, found)
        for note in time_notes(model):
            warnings.warn(f"R0 of {model.name}: {note}", stacklevel=2)
    return found.value


@jax.jit
def _contributions(new: Matrix, moves: Matrix) -> Vector:
    # R0 is homogeneous in F, so by Euler's theorem these add up to it.
    slope = jax.grad(lambda new: spectral_radius(matmul(new, inverse(moves))))(new)
    return jnp.where(new == 0, 0.0, new * slope).sum(0)


def next_generation(model: Model) -> NextGeneration:
    """R0 with its matrices, the contribution of each infected compartment, and any assumptions."""
    check_infected(model)
    found = compiled_threshold(model)
    _require(model, found)
    labels = np.array(state_layout(model).labels)[infected_mask(model)].tolist()
    return NextGeneration(
        float(found.value),
        np.asarray(found.new) + 0.0,
        np.asarray(found.moves) + 0.0,
        tuple(labels),
        dict(zip(labels, _contributions(found.new, found.moves).tolist(), strict=True)),
        named_state(model, found.disease_free),
        (*[CLOSED_NOTE] * bool(found.disease_free.continuum), *time_notes(model)),
    )


def effective_reproduction_number(model: Model, path: Trajectory) -> Float[Array, " times"]:
    """The reproduction number at each time of a trajectory, under its controls.

    It is the number of infections that one case would cause if conditions stayed as they are. For
    incidence beta S I / N, that is R0 S / N.
    """
    check_infected(model)
    if set(path.states) != set(model.compartments):
        raise ModelError(f"The trajectory is not one of {model.name}: its compartments differ.")
    return _effective(model, path)


@compiled
def _effective(model: Model, path: Trajectory) -> Array:
    mask = infected_mask(model)

    def at(t: Scalar, state: Values, u: Values) -> Array:
        x = state_layout(model).flatten(state)
        clear = jnp.where(mask, 0.0, x)
        new, moves, _ = _linearise(model, clear, t, u)
        # Scaled to the true incidence, as the infected also count in N and saturate contacts.
        linear = matvec(new, x[mask])
        actual = flat_infections(model, x, t, u)[mask]
        ratio = jnp.where(linear > 0, actual / jnp.where(linear > 0, linear, 1.0), 1.0)
        # Without transmission a case infects nobody, however long it lasts.
        moves = jnp.where((new == 0).all(), jnp.eye(len(moves)), moves)
        return spectral_radius(matmul(ratio[:, None] * new, inverse(moves)))

    return jax.vmap(at)(path.t, path.states, path.controls)
