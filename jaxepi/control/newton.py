"""Newton's method for small models, by differential dynamic programming."""

import functools
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxepi.control.box import Input, Inputs
from jaxepi.control.descent import AbstractCompiledMethod, History, Polishing, Pruning, Stopping
from jaxepi.control.mesh import Mesh
from jaxepi.control.problem import Problem
from jaxepi.control.riccati import Plan, no_change, plan
from jaxepi.control.rollout import Adjoint, Index, Path, blank_path, rollout
from jaxepi.control.variation import springs, variation_penalty
from jaxepi.integrate.linear import get, matvec
from jaxepi.integrate.status import Code
from jaxepi.integrate.steps import Flag, Number, Vector
from jaxepi.tracing.flow import anywhere, choose, in_parts


@dataclass(frozen=True)
class Damping:
    """Levenberg-Marquardt damping: the cost, relative to the merit, of moving every control across
    its range. It falls after a full step, and rises after a shortened or a failed one."""

    first: float = 1e-7
    least: float = 1e-9
    negligible: float = 1e-5
    hopeless: float = 1e12
    after_shortened: float = 1e-6  # at least
    after_failure: float = 1e-3  # at least

    def next(self, damping: Number, accepted: Flag, backtracks: Index) -> Number:
        eased = jnp.maximum(damping / 10, self.least)
        raised = jnp.maximum(damping * 2.0**backtracks, self.after_shortened)
        failed = jnp.maximum(30 * damping, self.after_failure)
        return jnp.where(accepted, jnp.where(backtracks == 0, eased, raised), failed)


@dataclass(frozen=True)
class LineSearch:
    shrink: float = 0.35
    tries: int = 4


@dataclass(frozen=True)
class Termination:
    """Reductions of the merit, as multiples of the tolerance, below which a descent ends.

    Attributes:
        predicted: one that the model predicts, once a step has put that to the test.
        as_predicted: one made by a full step within `agreement` of its prediction, which leaves
            only a small share of itself to the next.
        slight: one made and predicted where the merit is flat and not convex.
        untried: one that the model predicts, and that is not worth a trial.
    """

    predicted: float = 0.01
    as_predicted: float = 1.0
    agreement: float = 0.3
    slight: float = 0.1
    untried: float = 1e-4
    after_failure: bool = True  # whether a failed line search excuses the damping from falling


# A late change of multipliers moves the merit by little, but must still be followed.
THOROUGH = Termination(as_predicted=0.0, slight=0.0, untried=0.0, after_failure=False)


class _Iterate(NamedTuple):
    controls: Inputs
    nodes: Float[Array, "intervals+1 d"]
    merit: Number


class _State(NamedTuple):
    """The latest path is written over by the next, as copying it would cost as much as a step."""

    latest: Path
    accepted: _Iterate
    step: Plan
    step_size: Number  # to try next; zero runs the accepted controls again
    backtracks: Index
    damping: Number
    history: History
    iteration: Index
    has_failed: Flag  # whether some line search has
    converged: Flag  # while it waits for its batch
    ending: Flag  # done, once the latest path is the accepted one
    done: Flag


@dataclass(frozen=True)
class Newton(AbstractCompiledMethod):
    """Differential dynamic programming with bounds (Mayne 1966; Tassa, Mansard and Todorov 2014).

    A backward pass (`riccati.py`) makes a damped quadratic model of the merit, and from it a change
    of each control with a feedback gain. A forward pass applies them, and is repeated with a
    shorter change until the merit falls. An iteration costs the cube of the number of states.
    """

    damping: Damping = Damping()
    line_search: LineSearch = LineSearch()
    termination: Termination = Termination()
    pruning: Pruning = Pruning()
    polishing: Polishing = Polishing()

    name: ClassVar[str] = "auto"
    max_iterations: ClassVar[int] = 500
    iterations_per_round: ClassVar[int] = 60
    rough_rtol: ClassVar[float] = 100.0
    fine_rtol: ClassVar[float] = 2.0
    settles_quickly: ClassVar[bool] = True

    def loop(
        self, problem: Problem, mesh: Mesh, controls: Inputs, stop: Stopping, history: History
    ) -> tuple[Path, History]:
        box, limits = problem.box, self.termination
        magnification = self.polishing.magnification(controls, box, mesh, stop)

        def attempt(state: _State) -> _State:
            law = functools.partial(_feedback, problem, state)
            path = rollout(problem, mesh, law, stop.rtol, state.latest)
            merit = path.merit + variation_penalty(stop.smoothing, mesh, box, path.controls)
            state, current, converged = self._after_trial(state, path, merit, problem, mesh, stop)
            scale = stop.scale(path.merit)

            # A plan costs far more than a trial, so a batch waits for all of its line searches.
            converged |= state.converged
            needed = current & ~state.done & (stop.examined | ~(state.ending | converged))
            waits = needed & anywhere(~current)
            wanted = needed & ~waits

            def replan(old: Plan) -> Plan:
                ties = springs(stop.smoothing, mesh, box, path.controls)
                return plan(problem, mesh, path, state.damping * scale, ties, wanted, old)

            step = lax.cond(anywhere(wanted), replan, lambda old: old, state.step)
            idle = jnp.abs(step.reduction) < limits.untried * stop.tolerance * scale
            shows = self.polishing.goes_on(step.shift, magnification, state.iteration)
            ends = state.ending | ((converged | idle) & ~shows)
            done = state.done | (current & ~waits & ends) | (path.code == Code.STIFF)
            step_size = jnp.where(done | waits, 0.0, state.step_size)
            return state._replace(
                step=step, step_size=step_size, converged=converged & waits, done=done
            )

        blank, zero, no = blank_path(problem, mesh), jnp.zeros((), jnp.int32), jnp.array(False)
        start = _State(
            latest=blank,
            accepted=_Iterate(controls, blank.steps.nodes, blank.merit),
            step=no_change(blank),
            step_size=jnp.zeros(()),
            backtracks=zero,
            damping=jnp.array(self.damping.first, float),
            history=history,
            iteration=zero,
            has_failed=no,
            converged=no,
            ending=no,
            done=no,
        )
        state = lax.while_loop(lambda state: in_parts(anywhere(~state.done)), attempt, start)
        costates, gradient, error = state.step.adjoint
        spare = jnp.arange(len(costates))[:, None] > mesh.span
        costates = jnp.where(spare, get(costates, mesh.span), costates)
        backward = Adjoint(costates, mesh.pooled(gradient), error)
        return state.latest._replace(adjoint=backward), state.history

    def _after_trial(
        self, state: _State, path: Path, merit: Number, problem: Problem, mesh: Mesh, stop: Stopping
    ) -> tuple[_State, Flag, Flag]:
        """The next state, whether the path is now the accepted one, and whether it converged."""
        old, rerun = state.accepted, state.step_size == 0
        scale = stop.scale(old.merit)
        unit = stop.tolerance * scale
        predicted, actual = state.step.reduction / unit, (old.merit - merit) / unit
        small = predicted <= self.termination.predicted
        # A reduction below the noise of integration cannot be confirmed, only taken on trust.
        noise = jnp.minimum(0.1 * stop.rtol / stop.tolerance, self.termination.predicted)
        accepted = ~rerun & (actual > jnp.where(predicted < noise, -noise, 0.0))
        backtracks = jnp.where(rerun, 0, state.backtracks + ~accepted)
        failed = ~rerun & ~accepted & (small | (backtracks >= self.line_search.tries))
        damping = self.damping.next(state.damping, accepted, backtracks)
        damping = jnp.where(accepted | failed, damping, state.damping)

        pace = jnp.maximum(actual, jnp.where(predicted * unit < scale, predicted, 0.0)) * unit
        history = state.history.append(path.merit, accepted | (state.history.length == 0))
        iteration = state.iteration + (accepted | failed)
        ending = (
            state.ending
            | (small & failed)
            | (accepted & self.pruning.drops(path, pace, stop.incumbent, problem.box, mesh))
            | (damping > self.damping.hopeless)
            | (iteration >= stop.iterations)
            | history.full
            | (rerun & ~jnp.isfinite(path.merit))
        )
        current = accepted | rerun
        backtracks = jnp.where(current, 0, backtracks)
        converged = accepted & self._converged(state, predicted, actual)
        state = state._replace(
            latest=path,
            accepted=choose(current, _Iterate(path.controls, path.steps.nodes, merit), old),
            step_size=jnp.where(failed, 0.0, self.line_search.shrink**backtracks),
            backtracks=backtracks,
            damping=damping,
            history=history,
            iteration=iteration,
            has_failed=state.has_failed | failed,
            ending=ending,
        )
        return state, current, converged

    def _converged(self, state: _State, predicted: Number, actual: Number) -> Flag:
        """After a step that was accepted. The reductions are multiples of the tolerance."""
        limits, undamped = self.termination, state.damping < self.damping.negligible
        agrees = jnp.abs(actual - predicted) < limits.agreement * predicted
        as_predicted = (state.backtracks == 0) & agrees & (actual < limits.as_predicted)
        slight = jnp.abs(jnp.maximum(actual, predicted)) < limits.slight
        excused = state.has_failed & limits.after_failure
        small = predicted <= limits.predicted
        return (undamped & (small | as_predicted | slight)) | (small & excused)


def _feedback(problem: Problem, state: _State, k: Index, z: Vector, last: Input) -> Input:
    controls, nodes, _ = state.accepted
    u, shift = get(controls, k), state.step_size * get(state.step.shift, k)
    change = jnp.concatenate([z - get(nodes, k), last - get(controls, jnp.maximum(k - 1, 0))])
    moved = u + shift + matvec(get(state.step.gain, k), change)
    box = problem.steep.step_limits(problem.box, u)
    # u + (bound - u) can round to just short of the bound.
    moved = jnp.where(shift >= box.upper - u, box.upper, moved)
    moved = box.clip(jnp.where(shift <= box.lower - u, box.lower, moved))
    return jnp.where(state.step_size == 0, u, moved)
