"""Descents that honour the constraints, if there are any."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxepi.control.box import Inputs
from jaxepi.control.constraints import feasible
from jaxepi.control.descent import AbstractMethod, History, Stopping
from jaxepi.control.excess import Excess
from jaxepi.control.mesh import Mesh
from jaxepi.control.multipliers import Multipliers
from jaxepi.control.objective import Objective
from jaxepi.control.rollout import Index, Path
from jaxepi.integrate.steps import Flag, Number
from jaxepi.tracing.flow import map_rows, placeholder, while_loop, xp


class Descent(NamedTuple):
    """Where one starts, and when it stops."""

    mesh: Mesh
    controls: Inputs
    multipliers: Multipliers
    history: History
    stop: Stopping
    violation: Number  # the most that may be left, as a multiple of what counts as feasible


class Outcome(NamedTuple):
    path: Path
    history: History
    multipliers: Multipliers  # those under which the path is optimal
    excess: Excess


@dataclass(frozen=True)
class Unconstrained:
    feasible: float = 0.0

    def first_multipliers(self, objective: Objective, mesh: Mesh, starts: Array) -> Multipliers:
        return Multipliers.zero(mesh.capacity, 0, 0, 1.0)

    def typical_cost(self, first: Multipliers) -> Number:
        """Not known before a descent."""
        return xp.full((), np.inf, float)

    def minimise(
        self, method: AbstractMethod, objective: Objective, start: Descent, first: Multipliers
    ) -> Outcome:
        found = method.descend(objective, start.mesh, start.controls, start.stop, start.history)
        return Outcome(*found, first, Excess.like(first))


class _State(NamedTuple):
    outcome: Outcome
    multipliers: Multipliers
    error: Number
    updates: Index
    done: Flag


@dataclass(frozen=True)
class AugmentedLagrangian:
    """The method of multipliers (Hestenes 1969; Powell 1969): descend on the augmented cost, update
    the multipliers, and raise the penalty if the error did not fall enough.

    Attributes:
        feasible: the relative excess that counts as meeting a constraint.
        first_penalty: as a multiple of a typical cost.
        progress, growth: unless the error falls to this share, the penalty grows by this factor.
        largest_growth: in all, beyond which the constraints are taken to be infeasible.
        inner_tolerance: of each descent, as a share of the error that is left.
        complementarity: the most that may be left, as a share of the tolerance.
    """

    feasible: float = field(default_factory=feasible)
    first_penalty: float = 10.0
    progress: float = 0.25
    growth: float = 5.0
    largest_growth: float = 1e8
    inner_tolerance: float = 1e-2
    complementarity: float = 0.02
    max_updates: int = 30

    def first_multipliers(self, objective: Objective, mesh: Mesh, starts: Array) -> Multipliers:
        """The typical cost is the least of the starts' that is not zero."""
        counts = objective.constraint_counts()
        plain = objective.augmented(Multipliers.zero(mesh.capacity, *counts, 1e-30))
        costs = abs(map_rows(lambda u: plain.follow(mesh, u, xp.asarray(1e-4)).merit, starts))
        least = xp.where(costs > 1e-20, costs, np.inf).min()
        typical = xp.where(xp.isfinite(least), least, 1.0)
        return Multipliers.zero(mesh.capacity, *counts, self.first_penalty * typical)

    def typical_cost(self, first: Multipliers) -> Number:
        return first.penalty / self.first_penalty

    def minimise(
        self, method: AbstractMethod, objective: Objective, start: Descent, first: Multipliers
    ) -> Outcome:
        mesh, stop = start.mesh, start.stop

        def update(state: _State) -> _State:
            augmented, last = objective.augmented(state.multipliers), state.outcome
            tolerance = xp.minimum(stop.tolerance, self.inner_tolerance * state.error)
            inner = stop._replace(tolerance=tolerance).unless(state.done)
            path, history = method.descend(augmented, mesh, last.path.controls, inner, last.history)
            excess = augmented.excess(mesh, path)
            new = excess.updated(state.multipliers)
            gap = excess.complementarity(mesh, new) / stop.scale(path.merit)
            error = xp.maximum(excess.violation, gap)
            stalled = (error > self.progress * state.error) & (state.updates > 0)
            penalty = new.penalty * xp.where(stalled, self.growth, 1.0)
            met = excess.violation <= start.violation * self.feasible
            met &= gap <= self.complementarity * stop.tolerance
            hopeless = (penalty > self.largest_growth * first.penalty) | ~xp.isfinite(path.merit)
            return _State(
                Outcome(path, history, state.multipliers, excess),
                new._replace(penalty=penalty),
                error,
                state.updates + 1,
                met | hopeless | history.full | (stop.iterations == 0),
            )

        arguments = objective.augmented(first), mesh, start.controls, stop, start.history
        path = placeholder(Path, lambda: method.descend(*arguments)[0])
        nothing = Outcome(
            path._replace(controls=start.controls), start.history, first, Excess.like(first)
        )
        return while_loop(
            lambda state: ~state.done & (state.updates < self.max_updates),
            update,
            _State(nothing, start.multipliers, xp.ones(()), xp.zeros((), int), xp.asarray(False)),
        ).outcome
