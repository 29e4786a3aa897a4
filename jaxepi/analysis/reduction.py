"""Removing what makes the Jacobian singular everywhere: accumulators and conservation laws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi.analysis.flat import flat_rates, flat_start, infected_mask, jacobian, population
from jaxepi.compiling.jit import compiled
from jaxepi.integrate.steps import Vector
from jaxepi.model.base import Model

_SAMPLES = 12


class Reduction(NamedTuple):
    active: Int[np.ndarray, " active"]  # the compartments that something depends on
    laws: Float[np.ndarray, "laws active"]  # orthonormal combinations of them that never change

    def embed(self, model: Model, y: Vector | np.ndarray) -> Vector:
        return flat_start(model).at[self.active].set(y)

    def residual(self, model: Model, y: Vector) -> Vector:
        """Zero exactly at an equilibrium with the initial totals, where its Jacobian is regular."""
        excess = self.laws @ (y - flat_start(model)[self.active])
        return flat_rates(model, self.embed(model, y))[self.active] - self.laws.T @ excess


@compiled
def _sample(model: Model, factors: np.ndarray) -> tuple[Array, Array]:
    states = population(flat_start(model)) * jnp.asarray(factors)
    return jax.vmap(lambda x: (flat_rates(model, x), jacobian(model, x)))(states)


def reduce(model: Model) -> Reduction:
    infected = infected_mask(model)
    factors = 10 ** np.random.default_rng(0).uniform(-4, 0, (_SAMPLES, len(infected)))
    rates, slopes = (
        np.nan_to_num(a, posinf=0, neginf=0) for a in map(np.asarray, _sample(model, factors))
    )
    depends = (slopes != 0).any(0)
    keep = np.ones(len(infected), bool)
    while (idle := keep & ~infected & ~depends[keep].any(0)).any():
        keep &= ~idle
    active = np.flatnonzero(keep)
    # A law is orthogonal to every rate and to every derivative of a rate.
    moves = np.concatenate([rates, *slopes.transpose(0, 2, 1)])[:, active]
    sizes = np.abs(moves).max(1, keepdims=True)
    _, singular, directions = np.linalg.svd(
        moves / np.where(sizes > 0, sizes, 1), full_matrices=False
    )
    laws = directions[singular <= np.finfo(rates.dtype).eps ** 0.75 * singular[0]]
    return Reduction(active, np.where(np.abs(laws) < 1e-13, 0.0, laws))
