"""The state at which the population settles when there is no infection."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxepi.analysis.flat import (
    Matrix,
    check_infected,
    flat_rates,
    flat_start,
    generic_state,
    infected_mask,
    population,
    scatter,
    select,
    time_notes,
)
from jaxepi.analysis.uninfect import uninfected_start
from jaxepi.compiling.jit import compiled
from jaxepi.errors import SolveError
from jaxepi.integrate.linear import eliminate, inverse, matmul, matvec
from jaxepi.integrate.steps import Vector
from jaxepi.model.base import Model, detached, state_layout
from jaxepi.model.layout import Values

_MOST_STEPS = 400
# Rates further below the fastest than this cannot be told from a conservation law.
_RANGE_OF_RATES = float(jnp.finfo(float).eps) ** -0.7

CLOSED_NOTE = (
    "The disease-free states form a continuum, as in a closed population. The one used is that of "
    "the initial population, with the infected put back where they came from."
)


class DiseaseFree(NamedTuple):
    x: Vector
    settled: Bool[Array, " n"]  # false for a compartment that goes on changing
    inert: Bool[Array, " n"]  # nothing depends on these
    continuum: Bool[Array, ""]

    @property
    def found(self) -> Bool[Array, ""]:
        return (self.settled | self.inert).all()


def _speed(slopes: Matrix) -> Array:
    fastest = jnp.abs(jnp.diag(slopes)).max(initial=0.0)
    return jnp.where(fastest > 0, fastest, 1.0)


def _embed(model: Model, y: Vector) -> Vector:
    return scatter(y, ~infected_mask(model))


def _drift(model: Model, y: Vector) -> Vector:
    return select(flat_rates(model, _embed(model, y)), ~infected_mask(model))


def _idle(model: Model, x: Vector) -> Bool[Array, " healthy"]:
    """The uninfected compartments on which nothing depends."""
    x, none = generic_state(x), jnp.zeros((~infected_mask(model)).sum())
    return (jax.jacfwd(lambda y: flat_rates(model, x + _embed(model, y)))(none) == 0).all(0)


def _settle(model: Model, start: Vector, inert: Array) -> tuple[Vector, Array]:
    """Implicit Euler steps that lengthen into Newton's. They keep to the basin of the start, and
    to its conservation laws, which make Newton's own matrix singular."""
    eps, scale = jnp.finfo(float).eps, population(start)

    def linearise(y: Vector, slack: float = 50) -> tuple[Vector, Matrix, Array]:
        rate, slopes = _drift(model, y), jax.jacfwd(lambda y: _drift(model, y))(y)
        turnover = matvec(jnp.abs(slopes), jnp.where(inert, 0.0, jnp.abs(y) + 1e-6 * scale))
        return rate, slopes, jnp.abs(rate) <= slack * eps * turnover

    def step(carry: tuple) -> tuple:
        y, length, _, count = carry
        rate, slopes, settled = linearise(y)
        resolvent = inverse(jnp.eye(len(y)) * _speed(slopes) / length - slopes)
        change = matvec(resolvent, rate)
        bend = matvec(resolvent, _drift(model, y + change) - rate - matvec(slopes, change))
        size = jnp.abs(y) + jnp.abs(y + change) + 1e-9 * scale
        error = jnp.where(inert, 0.0, jnp.abs(bend) / size).max()
        good = (error < 0.05) & (inert | (y + change > -1e-9 * scale)).all()
        length *= jnp.where(good, jnp.where(error < 1e-6, 100.0, 2.0), 0.25)
        done = (settled | inert).all()
        return (
            jnp.where(good & ~done, y + change, y),
            jnp.minimum(length, _RANGE_OF_RATES),
            settled,
            count + 1,
        )

    y, _, settled, _ = lax.while_loop(
        lambda carry: ~(carry[2] | inert).all() & (carry[3] < _MOST_STEPS),
        step,
        (start, jnp.full((), 0.3, float), jnp.zeros(len(start), bool), 0),
    )
    y = jnp.where(jnp.abs(y) < 1e3 * eps * 1e-6 * scale, 0.0, y)
    # With more slack than the loop's test, which this evaluation may round differently.
    return y, linearise(y, 500)[2] & (settled | inert) & jnp.isfinite(y)


def _neutral_projector(slopes: Matrix) -> Matrix:
    """The projector onto the null space, along the other eigenvectors."""
    near = inverse(jnp.eye(len(slopes)) - slopes * _RANGE_OF_RATES / _speed(slopes))

    def purify(_: Array, p: Matrix) -> Matrix:
        square = matmul(p, p)
        return 3 * square - 2 * matmul(square, p)

    return lax.fori_loop(0, 7, purify, near)


def find_disease_free(model: Model) -> DiseaseFree:
    """Differentiable twice, implicitly; a conserved total moves with the initial values."""
    healthy = ~infected_mask(model)
    x0 = uninfected_start(model)
    frozen, fixed = detached((model, x0))
    if not healthy.any():
        return DiseaseFree(x0, jnp.ones(len(x0), bool), jnp.zeros(len(x0), bool), jnp.array(False))
    idle = _idle(frozen, fixed)
    y, settled = _settle(frozen, fixed[healthy], idle)

    slopes = jnp.where(idle[:, None], 0.0, jax.jacfwd(lambda y: _drift(frozen, y))(y))
    neutral = _neutral_projector(slopes)
    newton = matmul(inverse(_speed(slopes) * neutral - slopes), jnp.eye(len(y)) - neutral)
    y += matvec(neutral, (x0 - fixed)[healthy])
    for _ in range(2):
        y += matvec(newton, jnp.where(idle, 0.0, _drift(model, y)))
    continuum = jnp.trace(neutral) - idle.sum() > 0.5
    return DiseaseFree(
        _embed(model, y), _embed(model, ~settled) == 0, _embed(model, idle) > 0, continuum
    )


def linear_disease_free(model: Model) -> tuple[Vector, Bool[Array, ""]]:
    """The state by one step of Newton's method, and whether that is sure to be it.

    It is if the uninfected move at rates that are linear, as with constant births, and all leave
    in the end. Then no start leads anywhere else.
    """
    x0, healthy = flat_start(model), ~infected_mask(model)
    if not healthy.any():
        return jnp.zeros_like(x0), jnp.array(True)
    start, idle, eye = select(x0, healthy), _idle(model, x0), np.eye(healthy.sum())
    slopes_at = jax.jacfwd(lambda y: _drift(model, y))
    slopes = slopes_at(start)
    losses = jnp.where(idle[:, None], eye * _speed(slopes), -slopes)
    stay, least_pivot = eliminate(losses)
    y = start + matvec(stay, jnp.where(idle, 0.0, _drift(model, start)))
    y = jnp.where(jnp.abs(y) < 8 * jnp.finfo(float).eps * population(start), 0.0, y)
    turnover = matvec(jnp.abs(slopes), jnp.abs(y))
    at_rest = idle | (jnp.abs(_drift(model, y)) <= 50 * jnp.finfo(float).eps * turnover)
    linear = (slopes_at(y) == slopes).all()
    drains = (least_pivot * _RANGE_OF_RATES**0.5 > _speed(slopes)) & (stay >= 0).all()
    return _embed(model, y), at_rest.all() & linear & drains & (y >= 0).all() & (y > 0).any()


def missing_message(model: Model, found: DiseaseFree) -> str:
    labels = np.array(state_layout(model).labels)[~np.asarray(found.settled | found.inert)]
    return (
        f"{model.name} has no disease-free state: without infection, {', '.join(labels[:6])} does "
        "not settle. Births and deaths may be out of balance, or the population may die out."
    ) + "".join(f" {note}" for note in time_notes(model))


def named_state(model: Model, found: DiseaseFree) -> Values:
    """By compartment, with NaN for one that accumulates for ever."""
    return state_layout(model).unflatten(jnp.where(found.settled, found.x, jnp.nan))


compiled_disease_free = compiled(find_disease_free)


def require_disease_free(model: Model) -> DiseaseFree:
    check_infected(model)
    found = compiled_disease_free(model)
    if not found.found:
        raise SolveError(missing_message(model, found))
    return found


def disease_free_state(model: Model) -> Values:
    return named_state(model, require_disease_free(model))
