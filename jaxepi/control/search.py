"""The loop around every method: several starts, then a mesh that refines until the cost settles."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxepi.control.box import Input, Inputs
from jaxepi.control.descent import AbstractMethod, History, Incumbent, Stopping
from jaxepi.control.evidence import Advice, Candidate, examine
from jaxepi.control.lagrangian import AugmentedLagrangian, Descent, Outcome, Unconstrained
from jaxepi.control.mesh import Mesh, pieces_for_cost, prolonged, split
from jaxepi.control.multipliers import Multipliers
from jaxepi.control.objective import Objective
from jaxepi.control.problem import Problem
from jaxepi.control.resolution import Resolution
from jaxepi.control.rollout import Index
from jaxepi.integrate.options import give_up_if_stiff
from jaxepi.integrate.status import Code
from jaxepi.integrate.steps import Flag, Number
from jaxepi.tracing.flow import anywhere, choose, cond, first_of, precision, report, while_loop, xp


class _Task(NamedTuple):
    """What stays the same throughout."""

    objective: Objective
    starts: Float[Array, "starts intervals m"]
    tolerance: Number
    no_history: History
    no_multipliers: Multipliers


class _State(NamedTuple):
    best: Candidate
    mesh: Mesh  # the mesh, controls and multipliers that the next round starts from
    controls: Inputs
    multipliers: Multipliers
    least_scale: Number
    strictness: Number  # tightens the descent while its result fails the test
    precision: Number  # tightens the integration while its error matters to the cost
    smoothing: Input
    last_saving: Number
    round: Index  # negative while starts are being compared
    done: Flag


@dataclass(frozen=True)
class Multistart:
    """Descend roughly from each start on the first mesh, and keep the one of least merit.

    Attributes:
        slack, violation: the multiples of the tolerances that are enough to compare starts.
        prunes: whether a descent may end once it cannot beat the incumbent.
        least_scale: an optimum of about zero is judged against this share of a start's cost.
        nearly_feasible: the violation below which a start's multipliers are worth keeping.
    """

    slack: float = 10.0
    violation: float = 30.0
    prunes: bool = True
    least_scale: float = 1e-3
    nearly_feasible: float = 1e-2

    def descent(self, search: "Search", task: _Task, state: _State) -> Descent:
        incumbent = xp.where(self.prunes, state.best.cost, np.inf)
        stop = Stopping(
            self.slack * task.tolerance,
            xp.asarray(_tiny()),
            search.rtol(search.method.rough_rtol, task.tolerance),
            xp.asarray(search.method.iterations_per_round // 2, np.int32),
            Incumbent(incumbent, state.controls),
            xp.asarray(False),
            state.smoothing,
        )
        controls = task.starts[state.round + len(task.starts)]
        violation = xp.asarray(self.violation, float)
        return Descent(state.mesh, controls, task.no_multipliers, task.no_history, stop, violation)

    def after(self, search: "Search", task: _Task, state: _State, outcome: Outcome) -> _State:
        path, history, multipliers, excess = outcome
        first = xp.maximum(self.least_scale * abs(history.costs[0]), _tiny())
        state = state._replace(least_scale=xp.minimum(state.least_scale, first))
        multipliers = search.eased(task, excess.updated(multipliers))
        found = state._replace(
            # The merit puts an infeasible start last.
            best=state.best._replace(cost=path.merit, history=history),
            controls=path.controls,
            multipliers=choose(
                excess.violation < self.nearly_feasible, multipliers, task.no_multipliers
            ),
        )
        return choose(path.merit < state.best.cost, found, state)


@dataclass(frozen=True)
class Refinement:
    """Descend, test the result, and split intervals or tighten tolerances until it passes.

    Attributes:
        examines_start: whether the first round tests the best start as it is, with no descent.
        violation: the multiple of the constraints' tolerance that a descent aims for.
        mesh_target: the share of the tolerance that a refinement aims to leave.
        stricter, strictest: tighten a descent whose result has too large a residual.
        step_error, finer, finest: tighten the integration while its error in the cost is above
            this share of the tolerance.
        nudge: the share of the way to the Hamiltonian's minimiser that a stalled control is moved.
    """

    examines_start: bool = True
    violation: float = 0.2
    mesh_target: float = 0.5
    stricter: float = 0.01
    strictest: float = 1e-5
    step_error: float = 0.3
    finer: float = 0.03
    finest: float = 1e-3
    nudge: float = 0.01
    rounds_to_become_feasible: int = 3
    max_rounds: int = 14
    resolution: Resolution = Resolution()

    def descent(self, search: "Search", task: _Task, state: _State) -> Descent:
        method = search.method
        stop = Stopping(
            state.strictness * task.tolerance,
            state.least_scale,
            search.rtol(method.fine_rtol, task.tolerance, state.precision * state.strictness**0.5),
            xp.where(self._looks(search, state), 0, method.iterations_per_round).astype(np.int32),
            Incumbent(xp.asarray(np.inf), state.controls),
            xp.asarray(True),
            state.smoothing,
        )
        history, violation = state.best.history, xp.asarray(self.violation, float)
        return Descent(state.mesh, state.controls, state.multipliers, history, stop, violation)

    def after(self, search: "Search", task: _Task, state: _State, outcome: Outcome) -> _State:
        tolerance, looked = task.tolerance, self._looks(search, state)
        found, advice = examine(task.objective, state.mesh, outcome, state.least_scale)
        found, saving = _bounded_by_savings(found, state)
        coarse, unmet = ~(found.mesh_error <= tolerance), ~(found.residual <= tolerance)
        infeasible = ~(outcome.excess.violation <= search.constraints.feasible)
        failed, spent = found.code != Code.OK, found.history.full
        faults = [
            (failed, found.code),
            ((unmet | coarse | infeasible) & spent, Code.ITERATION_LIMIT),
            (infeasible, Code.INFEASIBLE),
            (unmet, Code.NOT_OPTIMAL),
            (coarse, Code.MESH_LIMIT),
        ]

        problem = task.objective.problem
        target, as_it_is = self.mesh_target * tolerance, xp.ones(state.mesh.capacity)
        pieces = cond(coarse, lambda: pieces_for_cost(advice.mesh_errors, target), lambda: as_it_is)
        smoothing = self.resolution.smoothing(found, tolerance)
        pieces = self.resolution.pieces(found, pieces, coarse, smoothing, state.round)
        pieces = xp.where(looked & unmet, 1.0, pieces)
        mesh, parent = split(state.mesh, xp.where(infeasible, 2.0, pieces))
        grows = mesh.used > state.mesh.used
        stalled = unmet & ~grows & ~looked
        imprecise = advice.step_error > self.step_error * tolerance
        imprecise &= state.precision > self.finest
        rough = looked & ~self.resolution.is_settled(found, advice.response)
        finished = ~grows & ~imprecise & ~rough & (~unmet | (state.strictness < self.strictest))
        gives_up = infeasible & (state.round + 1 >= self.rounds_to_become_feasible)
        controls = self._nudged(problem, found.controls, advice, unmet & ~looked)
        multipliers = choose(grows, found.multipliers.inherit(parent), found.multipliers)
        return state._replace(
            best=found._replace(code=first_of(faults, Code.OK)),
            mesh=mesh,
            controls=problem.box.clip(prolonged(state.mesh, controls, mesh, parent)),
            multipliers=choose(infeasible, task.no_multipliers, search.eased(task, multipliers)),
            strictness=state.strictness * xp.where(stalled, self.stricter, 1.0),
            precision=state.precision * xp.where(imprecise, self.finer, 1.0),
            smoothing=smoothing,
            last_saving=saving,
            done=failed | spent | gives_up | finished | (state.round + 1 >= self.max_rounds),
        )

    def _looks(self, search: "Search", state: _State) -> Flag:
        return (state.round == 0) & (self.examines_start and search.method.settles_quickly)

    def _nudged(self, problem: Problem, controls: Inputs, advice: Advice, when: Flag) -> Inputs:
        """Off a bound where the slope, being infinite or zero, gives a local method no lead."""
        box = problem.box
        on_bound = xp.minimum(controls - box.lower, box.upper - controls) < 1e-9 * box.width
        moved = controls + self.nudge * (advice.response - controls)
        return xp.where(when & on_bound & xp.isfinite(moved), moved, controls)


def _bounded_by_savings(found: Candidate, state: _State) -> tuple[Candidate, Number]:
    """Where the estimate overstates what refinement can save, as it may beside a switch, the
    savings made by the last two refinements bound it better. Also gives the last."""
    refined = state.mesh.used > state.best.mesh.used
    saving = xp.where(refined, abs(state.best.cost - found.cost) / found.scale, state.last_saving)
    observed = xp.where(refined, xp.maximum(saving, state.last_saving), state.best.mesh_error)
    return found._replace(mesh_error=xp.minimum(found.mesh_error, observed)), saving


def _tiny() -> float:
    return float(precision().tiny) ** 0.5


@dataclass(frozen=True)
class Search:
    """A method of descent, combined with a way to honour constraints, to start and to refine.

    Attributes:
        loosest_rtol, relative_rtol: the most that the integration's tolerance may be, as it is
            and as a multiple of the cost's.
        kept_growth: of the penalty, from one descent to the next. Good multipliers need no large
            penalty, and methods do better without one.
    """

    method: AbstractMethod
    constraints: Unconstrained | AugmentedLagrangian = Unconstrained()
    multistart: Multistart = Multistart()
    refinement: Refinement = Refinement()
    loosest_rtol: float = 5e-3
    relative_rtol: float = np.inf
    kept_growth: float = 100.0

    @classmethod
    def constrained(cls, method: AbstractMethod, constraints: AugmentedLagrangian) -> "Search":
        """Merits under other multipliers cannot be compared, and feasibility needs fine steps."""
        parts = Multistart(prunes=False), Refinement(examines_start=False)
        return cls(method, constraints, *parts, loosest_rtol=1e-7, relative_rtol=0.01)

    def rtol(self, multiple: float, tolerance: Number, tightening: Number | float = 1.0) -> Number:
        relative = min(multiple, self.relative_rtol) * tolerance * tightening
        return xp.minimum(relative, self.loosest_rtol)

    def eased(self, task: _Task, multipliers: Multipliers) -> Multipliers:
        most = self.kept_growth * task.no_multipliers.penalty
        return multipliers._replace(penalty=xp.minimum(multipliers.penalty, most))

    def run(
        self,
        objective: Objective,
        mesh: Mesh,
        starts: Float[Array, "starts intervals m"],
        tolerance: Number,
        max_iterations: int,
    ) -> Candidate:
        """Return the best candidate.

        Both phases are rounds of one loop, so that a traced call compiles the method once.
        """
        problem = objective.problem
        starts = problem.steep.inside(problem.box, starts)
        multipliers = self.constraints.first_multipliers(objective, mesh, starts)
        history = History.empty(max_iterations)
        task = _Task(objective, starts, tolerance, history, multipliers)

        def one_round(state: _State) -> _State:
            starting, phases = anywhere(state.round < 0), (self.multistart, self.refinement)
            start = cond(starting, *(lambda p=p: p.descent(self, task, state) for p in phases))
            start = start._replace(stop=start.stop.unless(state.done))
            outcome = self.constraints.minimise(self.method, objective, start, multipliers)
            give_up_if_stiff(outcome.path.code)
            report("iteration {}, on {} intervals: {:.8g}", *_progress(outcome, start.mesh))
            state = cond(
                starting, *(lambda p=p: p.after(self, task, state, outcome) for p in phases)
            )
            return state._replace(round=state.round + 1)

        least = self.multistart.least_scale * self.constraints.typical_cost(multipliers)
        state = _first_state(task, mesh, least)
        return while_loop(lambda state: ~state.done, one_round, state).best


def _progress(outcome: Outcome, mesh: Mesh) -> tuple[Index, Index, Number]:
    return outcome.history.length, mesh.used, outcome.path.merit


def _first_state(task: _Task, mesh: Mesh, least_scale: Number) -> _State:
    unknown, one, no = xp.full((), np.inf, float), xp.ones(()), xp.asarray(False)
    costates = xp.zeros((mesh.capacity + 1, task.objective.problem.size))
    controls, multipliers = task.starts[0], task.no_multipliers
    blank = Candidate(
        mesh=mesh,
        controls=controls,
        cost=unknown,
        scale=unknown,
        costates=costates,
        multipliers=multipliers,
        history=task.no_history,
        residual=unknown,
        mesh_error=unknown,
        code=xp.zeros((), np.int32),
        box=task.objective.problem.box,
        slope=controls,
        curvature=controls,
        final=controls[0],
    )
    first = xp.asarray(-len(task.starts), np.int32)
    settings = least_scale, one, one, xp.zeros_like(controls[0])
    return _State(blank, mesh, controls, multipliers, *settings, unknown, first, no)
