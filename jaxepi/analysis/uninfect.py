"""The initial population as it was before anyone was infected."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool

from jaxepi.analysis.flat import (
    eps,
    flat_infections,
    flat_rates,
    flat_transfers,
    population,
    select,
)
from jaxepi.analysis.operators import Operator
from jaxepi.analysis.system import System
from jaxepi.integrate.steps import Vector
from jaxepi.tracing.flow import while_loop, xp


class Uninfection:
    """The linear map that traces the infected back to the compartments that they came from.

    Each infected compartment sends its people back along its inflows, in proportion to them, until
    they reach the uninfected. This decides nothing unless the population is closed. Reservoirs are
    not people, and vanish.
    """

    def __init__(self, system: System) -> None:
        sick, healthy = self._sick, self._healthy = system.sick, system.healthy
        clear = xp.where(sick, 0.0, system.start)
        level = 1e-4 * population(clear)
        probe = xp.where(sick, level, clear)
        system.expect(clear, probe)
        before, after = (system.value(flat_rates, x, healthy) for x in (clear, probe))
        # With hardly anyone uninfected, no slope is negative through the N in beta S I / N.
        faint = probe if system.dense else xp.where(sick, level, eps() ** 2 * clear)
        self._sources = system.slopes(flat_infections, faint, sick, healthy).positive()
        catches = (before != after) & (self._sources.T @ xp.ones(sick.sum()) > 0)
        self._weights = xp.where(catches, select(clear, healthy), 0.0)
        exposure = self._sources @ self._weights
        caught = xp.nan_to_num(system.value(flat_infections, probe, sick) / level)
        moves = system.slopes(flat_transfers, clear, sick, sick)
        if not system.dense:  # products lose in rounding an inflow that is far below the outflow
            caught = xp.where(caught > 0, xp.fmax(caught, eps() ** 0.25 * abs(moves.diagonal)), 0.0)
        self._shares = caught / xp.where(exposure > 0, exposure, np.inf)
        origins = moves.T.off_diagonal().positive()
        reached = _downstream(origins.T, self._shares > 0)
        self._origins = origins.scale_rows(1.0 * reached)
        self._inflow = xp.where(reached, self._shares * exposure + origins.T @ (1.0 * reached), 1.0)
        self._people = reached & ~_reservoirs(system, clear, origins.T)

    def __call__(self, x: Vector) -> tuple[Vector, Any]:
        """The uninfected compartments, and whether the solve converged."""
        people = xp.where(self._people, select(x, self._sick), 0.0)
        passing, solved = self._origins.resolvent(self._inflow)(people, 0.0)
        back = self._weights * (self._sources.T @ (self._shares * passing))
        return select(x, self._healthy) + xp.nan_to_num(back), solved

    def transposed(self, worth: Vector) -> tuple[Vector, Any]:
        """What an infected person is worth, from what an uninfected one is."""
        direct = self._shares * (self._sources @ (self._weights * worth))
        passed, solved = self._origins.T.resolvent(self._inflow)(direct, 0.0)
        return xp.where(self._people, xp.nan_to_num(passed), 0.0), solved


def _downstream(feeds: Operator, sources: Array) -> Bool[Array, " infected"]:
    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return carry[0] | (feeds @ (1.0 * carry[0]) > 0), carry[0]

    return while_loop(lambda carry: (carry[0] != carry[1]).any(), spread, (sources, ~sources))[0]


def _reservoirs(system: System, clear: Vector, feeds: Operator) -> Bool[Array, " infected"]:
    if system.entered is not None:
        return xp.asarray(~system.entered[system.sick])
    # In bare equations, a reservoir is fed at no cost to its feeder, and passes nothing on.
    moves = xp.nan_to_num(
        system.slopes(flat_transfers, clear, system.every, system.sick).T.columns()
    )
    creates = moves.sum(1) > 1e-9 * abs(moves).sum(1)
    return (feeds @ (1.0 * creates) > 0) & ~(moves > 0).any(1)
