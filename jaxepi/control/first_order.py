"""The loop of a method that uses only costates: forward, backward, update."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxepi.control.adjoint import adjoint
from jaxepi.control.box import Inputs
from jaxepi.control.descent import AbstractCompiledMethod, History, Stopping
from jaxepi.control.mesh import Mesh
from jaxepi.control.objective import extremal
from jaxepi.control.pontryagin import Gaps, gaps
from jaxepi.control.problem import Problem
from jaxepi.control.rollout import Adjoint, Index, Path, follow
from jaxepi.integrate.status import Code
from jaxepi.integrate.steps import Flag


class Iterate(NamedTuple):
    problem: Problem
    mesh: Mesh
    stop: Stopping
    path: Path
    adjoint: Adjoint
    gaps: Gaps


class _State(NamedTuple):
    path: Path
    history: History
    memory: Any
    iteration: Index
    done: Flag


class AbstractFirstOrder(AbstractCompiledMethod):
    max_iterations: ClassVar[int] = 5000
    iterations_per_round: ClassVar[int] = 400

    @abc.abstractmethod
    def init(self, controls: Inputs) -> Any:
        """What the method remembers between iterations."""

    @abc.abstractmethod
    def update(self, at: Iterate, memory: Any) -> tuple[Path, Any, Flag]:
        """A path that is no dearer, the new memory, and whether the method is stuck."""

    def loop(
        self, problem: Problem, mesh: Mesh, controls: Inputs, stop: Stopping, history: History
    ) -> tuple[Path, History]:
        def iterate(state: _State) -> _State:
            old = state.path
            backward = adjoint(problem, mesh, old)
            gap = gaps(extremal(problem, mesh, old, backward), backward.gradient, off_mesh=False)
            met = gap.on_mesh.sum() <= 0.3 * stop.tolerance * stop.scale(old.merit)
            path, memory, stuck = lax.cond(
                met,
                lambda: (old, state.memory, met),
                lambda: self.update(Iterate(problem, mesh, stop, old, backward, gap), state.memory),
            )
            history = state.history.append(path.merit, path.merit < old.merit)
            return _State(
                path, history, memory, state.iteration + 1, stuck | (path.code == Code.STIFF)
            )

        path = follow(problem, mesh, controls, stop.rtol)
        history = history.append(path.merit, history.length == 0)
        state = lax.while_loop(
            lambda state: ~state.done & (state.iteration < stop.iterations) & ~state.history.full,
            iterate,
            _State(
                path,
                history,
                self.init(controls),
                jnp.zeros((), jnp.int32),
                ~jnp.isfinite(path.merit),
            ),
        )
        return state.path, state.history
