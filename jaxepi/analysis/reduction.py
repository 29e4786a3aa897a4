"""Removing what makes the Jacobian singular everywhere: accumulators and conservation laws."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxepi.analysis.flat import EPS, flat_rates, flat_start, population
from jaxepi.analysis.system import HostSystem
from jaxepi.analysis.timing import Instant, time_at
from jaxepi.integrate.steps import Vector
from jaxepi.model.base import Model

_SAMPLES = 12


class Reduction(NamedTuple):
    active: Int[np.ndarray, " active"]  # the compartments that something depends on
    laws: Float[np.ndarray, "laws active"]  # orthonormal combinations of them that never change
    instant: Instant

    def embed(self, start: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Whole states, along the last axis."""
        x = np.tile(start, (*y.shape[:-1], 1))
        x[..., self.active] = y
        return x

    def residual(self, model: Model, y: Vector) -> Vector:
        """Zero exactly at an equilibrium with the initial totals, where its Jacobian is regular."""
        start, t = flat_start(model), time_at(model, self.instant)
        excess = self.laws @ (y - start[self.active])
        return (
            flat_rates(model, start.at[self.active].set(y), t)[self.active] - self.laws.T @ excess
        )


def reduce(system: HostSystem) -> Reduction:
    infected = system.sick
    factors = 10 ** np.random.default_rng(0).uniform(-4, 0, (_SAMPLES, len(infected)))
    rates, slopes = (
        np.nan_to_num(a, posinf=0, neginf=0)
        for a in system.linearise(factors * float(population(system.start)))
    )
    depends = (slopes != 0).any(0)
    keep = np.ones(len(infected), bool)
    while (idle := keep & ~infected & ~depends[keep].any(0)).any():
        keep &= ~idle
    active = np.flatnonzero(keep)
    # A law is orthogonal to every rate and to every derivative of a rate.
    moves = np.concatenate([rates, *slopes.transpose(0, 2, 1)])[:, active]
    sizes = np.abs(moves).max(1, keepdims=True, initial=0)
    triangle = np.linalg.qr(moves / np.where(sizes > 0, sizes, 1), "r")
    _, singular, directions = np.linalg.svd(triangle)
    laws = directions[singular <= EPS**0.75 * singular.max(initial=0)]
    return Reduction(active, np.where(np.abs(laws) < 1e-13, 0.0, laws), system.timing.instant)
