"""A limited-memory quasi-Newton method, whose iteration costs a few runs of the model."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxepi.control.box import Inputs
from jaxepi.control.descent import AbstractMethod, History, Polishing, Pruning, Stopping, backtrack
from jaxepi.control.mesh import Mesh
from jaxepi.control.objective import Objective
from jaxepi.control.problem import Problem
from jaxepi.control.rollout import Index, Path
from jaxepi.control.variation import springs, variation_gradient, variation_penalty
from jaxepi.integrate.status import Code
from jaxepi.integrate.steps import Flag, Number
from jaxepi.tracing.flow import choose, cond, report, while_loop, xp


class _Pairs(NamedTuple):
    """Recent steps and the changes of gradient over them, the latest first."""

    steps: Float[Array, "memory intervals m"]
    changes: Float[Array, "memory intervals m"]
    stored: Index

    def pushed(self, step: Inputs, change: Inputs) -> "_Pairs":
        steps = xp.concatenate([step[None], self.steps[:-1]])
        changes = xp.concatenate([change[None], self.changes[:-1]])
        return _Pairs(steps, changes, xp.minimum(self.stored + 1, len(steps)))

    def times_inverse_hessian(self, gradient: Inputs, scaling: Inputs) -> Inputs:
        """The two-loop recursion, on the controls whose `scaling` is not zero."""
        free, index = scaling > 0, xp.arange(len(self.steps))

        def pair(k: Index) -> tuple[Inputs, Inputs, Number]:
            step, change = self.steps[k] * free, self.changes[k] * free
            curvature = xp.vdot(step, change)
            return step, change, xp.where(curvature > 0, 1 / curvature, 0.0)

        def project(carry: tuple) -> tuple:
            k, q, weights = carry
            step, change, rho = pair(k)
            weight = rho * xp.vdot(step, q)
            return k + 1, q - weight * change, xp.where(index == k, weight, weights)

        def correct(carry: tuple) -> tuple:
            step, change, rho = pair(k := carry[0] - 1)
            return k, carry[1] + (weights[k] - rho * xp.vdot(change, carry[1])) * step

        start = 0 * self.stored, gradient * free, xp.zeros(len(index))
        k, q, weights = while_loop(lambda carry: carry[0] < self.stored, project, start)
        _, change, rho = pair(0 * k)
        size = xp.where((k > 0) & (rho > 0), 1 / (rho * xp.vdot(change, scaling * change)), 1.0)
        return while_loop(lambda carry: carry[0] > 0, correct, (k, size * scaling * q))[1]


class _State(NamedTuple):
    path: Path
    step: Inputs  # that led to the path, from where the gradient was
    gradient: Inputs
    pairs: _Pairs
    history: History
    iteration: Index
    slow_steps: Index  # in a row
    done: Flag


@dataclass(frozen=True)
class QuasiNewton(AbstractMethod):
    """Projected L-BFGS (Nocedal 1980; Bertsekas 1982), preconditioned by the Hamiltonian.

    Controls that the gradient holds against a bound are left out of the recursion, and the line
    search follows the projection of the step onto the bounds. The first Hessian is diagonal: the
    Hamiltonian's curvature in each control, with which a first step is that of the classical sweep.

    Attributes:
        memory: the pairs of steps and gradient changes that are kept.
        least_curvature: added to each control's, as a share of its mean slope over its range.
        sufficient_decrease, shrink, tries: of Armijo's line search.
        slow, patience: it ends after so many steps in a row that each save, and promise, less than
            this multiple of the tolerance.
    """

    memory: int = 10
    least_curvature: float = 0.3
    sufficient_decrease: float = 1e-4
    shrink: float = 0.25
    tries: int = 12
    slow: float = 0.03
    patience: int = 2
    pruning: Pruning = Pruning(steps=1000, factor=1e4)
    polishing: Polishing = Polishing(iterations=60)

    name: ClassVar[str] = "auto"
    max_iterations: ClassVar[int] = 5000
    iterations_per_round: ClassVar[int] = 400
    rough_rtol: ClassVar[float] = 10.0
    fine_rtol: ClassVar[float] = 0.5
    settles_quickly: ClassVar[bool] = True

    def descend(
        self, objective: Objective, mesh: Mesh, controls: Inputs, stop: Stopping, history: History
    ) -> tuple[Path, History]:
        path, zero = objective.follow(mesh, controls, stop.rtol), xp.zeros((), np.int32)
        blank = xp.zeros((self.memory, *controls.shape))
        history = history.append(path.merit, history.length == 0)
        pairs, failed = _Pairs(blank, blank, zero), ~xp.isfinite(path.merit)
        state = while_loop(
            lambda state: ~state.done & (state.iteration < stop.iterations) & ~state.history.full,
            lambda state: self._iterate(objective, mesh, stop, state),
            _State(path, blank[0], blank[0], pairs, history, zero, zero, failed),
        )
        return state.path, state.history

    def _iterate(self, objective: Objective, mesh: Mesh, stop: Stopping, state: _State) -> _State:
        problem, old = objective.problem, state.path
        report("iteration {}, on {} intervals: {:.8g}", state.history.length, mesh.used, old.merit)
        gradient, curvature = objective.slopes(mesh, old)
        ties = springs(stop.smoothing, mesh, problem.box, old.controls)
        gradient = gradient + variation_gradient(ties, old.controls)
        change = gradient - state.gradient
        pairs = cond(
            xp.vdot(state.step, change) > 0,
            lambda: state.pairs.pushed(state.step, change),
            lambda: state.pairs,
        )
        box = problem.steep.step_limits(problem.box, old.controls)
        scaling = self._scaling(problem, mesh, old.controls, gradient, curvature)
        direction = -mesh.leading(pairs.times_inverse_hessian(gradient, scaling))
        direction /= xp.maximum(1.0, (abs(direction) / problem.box.unit).max() / 100)
        step = box.clip(old.controls + direction) - old.controls
        predicted = -xp.vdot(gradient, step) / 2

        def trial(failed: Index) -> Path:
            controls = box.clip(old.controls + self.shrink**failed * direction)
            return objective.follow(mesh, controls, stop.rtol)

        def merit(path: Path) -> Number:
            return path.merit + variation_penalty(stop.smoothing, mesh, problem.box, path.controls)

        def accept(path: Path) -> Flag:
            slope = xp.minimum(xp.vdot(gradient, path.controls - old.controls), 0.0)
            return merit(path) < before + self.sufficient_decrease * slope

        before = merit(old)
        slow = self.slow * stop.tolerance * stop.scale(old.merit)
        tries = xp.where(abs(predicted) > slow, self.tries, 2 * (abs(predicted) > 0))
        path, _, moved = backtrack(trial, accept, old, tries)
        actual = before - merit(path)
        is_slow = ~(xp.maximum(actual, predicted) > slow)
        magnification = self.polishing.magnification(old.controls, problem.box, mesh, stop)
        is_slow &= ~self.polishing.goes_on(step, magnification, state.iteration)
        slow_steps = xp.where(is_slow, state.slow_steps + 1, 0).astype(np.int32)
        pace = xp.maximum(actual, predicted)
        done = (
            (slow_steps >= self.patience)
            | (~moved & (pairs.stored == 0))
            | (path.code == Code.STIFF)
        )
        done |= self.pruning.drops(path, pace, stop.incumbent, problem.box, mesh)
        return _State(
            path,
            (path.controls - old.controls) * (mesh.lengths > 0)[:, None],
            gradient,
            pairs._replace(stored=choose(moved, pairs.stored, 0 * pairs.stored)),
            state.history.append(path.merit, moved),
            state.iteration + 1,
            slow_steps,
            done,
        )

    def _scaling(
        self, problem: Problem, mesh: Mesh, controls: Inputs, gradient: Inputs, curvature: Inputs
    ) -> Inputs:
        """The inverse of the first Hessian; zero for the controls that stay on their bound."""
        box, share = problem.box, mesh.lengths[:, None] / mesh.knots[-1]
        free = xp.where(gradient > 0, controls > box.lower, controls < box.upper)
        pull = abs(gradient * free).sum(0)
        # A control that has come to rest still needs a scale, which it takes from the others.
        pull = pull * box.unit + 0.01 * (pull * box.unit).mean()
        curvature = curvature + self.least_curvature * share * pull / box.unit**2
        return xp.where(free & (curvature > 0), 1 / curvature, 0.0)
