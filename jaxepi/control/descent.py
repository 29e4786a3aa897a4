"""What the methods share: each lowers the merit on a fixed mesh, and logs it."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxepi.compiling.jit import compiled
from jaxepi.control.box import Box, Input, Inputs
from jaxepi.control.mesh import Mesh
from jaxepi.control.objective import Cost, Objective
from jaxepi.control.problem import Problem
from jaxepi.control.rollout import Index, Path
from jaxepi.integrate.status import Code
from jaxepi.integrate.steps import Flag, Number
from jaxepi.tracing.flow import choose, fetch, tracing, while_loop, xp


class History(NamedTuple):
    costs: Float[Array, " iterations"]
    length: Index

    @classmethod
    def empty(cls, iterations: int) -> "History":
        return cls(xp.full(iterations + 1, np.nan, float), xp.zeros((), np.int32))

    def append(self, cost: Number, when: Flag | bool = True) -> "History":
        when = when & (self.length < len(self.costs))
        here = when & (xp.arange(len(self.costs)) == self.length)
        return History(xp.where(here, cost, self.costs), self.length + when)

    @property
    def full(self) -> Flag:
        return self.length >= len(self.costs)


class Incumbent(NamedTuple):
    """The best that earlier starts have reached on the same mesh."""

    merit: Number  # infinite if there is none
    controls: Inputs


class Stopping(NamedTuple):
    """When a descent may stop."""

    tolerance: Number  # the relative saving that is not worth seeking
    least_scale: Number  # costs smaller than this are compared with it
    rtol: Number  # of the integration
    iterations: Index
    incumbent: Incumbent
    examined: Flag  # whether the result will be, and so needs its costates and its true shape
    smoothing: Input  # the weight of each control's variation, for a method that can chatter

    def scale(self, cost: Number) -> Number:
        return xp.maximum(abs(cost), self.least_scale)

    def unless(self, done: Flag) -> "Stopping":
        """A member that is done must not keep its batch waiting."""
        return self._replace(iterations=self.iterations * ~done) if tracing() else self


@dataclass(frozen=True)
class Pruning:
    """A start that is dearer than the incumbent is dropped once it cannot hope to win.

    Attributes:
        steps: if it would need this many more steps like its last to catch up,
        factor: or a step leaves it this many times as dear,
        basin: or its controls have come this near the incumbent's, as a share of their range.
    """

    steps: float = 100
    factor: float = 100
    basin: float = 0.05

    def drops(self, path: Path, pace: Number, best: Incumbent, box: Box, mesh: Mesh) -> Flag:
        apart = (mesh.lengths[:, None] * ((path.controls - best.controls) / box.unit) ** 2).sum(0)
        near = apart.max() < self.basin**2 * mesh.knots[-1]
        slow = path.merit - best.merit > self.steps * pace
        dear = (best.merit > 0) & (path.merit > self.factor * best.merit)
        return (path.merit >= best.merit) & (near | slow | dear)


@dataclass(frozen=True)
class Polishing:
    """The cost settles long before the controls do. So a descent for the result goes on while its
    next step would show in a figure, however little that saves.

    Attributes:
        iterations: after which it gives that up.
        visible: a change of a control, as a share of its peak.
        sliver: the share of the horizon below which an interval is too short to be seen in full.
    """

    iterations: int = 12
    visible: float = 2e-3
    sliver: float = 5e-3

    def magnification(self, controls: Inputs, box: Box, mesh: Mesh, stop: Stopping) -> Inputs:
        """A step shows if this makes any of it larger than one."""
        share = xp.minimum(mesh.lengths / (self.sliver * mesh.knots[-1]), 1.0)[:, None]
        return stop.examined * share / (self.visible * box.peak(controls, mesh.lengths))

    def goes_on(self, step: Inputs, magnification: Inputs, iteration: Index) -> Flag:
        return (iteration < self.iterations) & (abs(step) * magnification > 1).any()


class AbstractMethod(abc.ABC):
    name: ClassVar[str]
    max_iterations: ClassVar[int]  # the default, over all meshes
    iterations_per_round: ClassVar[int]
    # The integration's rtol over the tolerance, while starts are compared and then on the best.
    rough_rtol: ClassVar[float] = 0.2
    fine_rtol: ClassVar[float] = 0.01
    # Whether a rough descent leaves the best start good enough to refine its mesh.
    settles_quickly: ClassVar[bool] = False

    @abc.abstractmethod
    def descend(
        self, objective: Objective, mesh: Mesh, controls: Inputs, stop: Stopping, history: History
    ) -> tuple[Path, History]:
        """Improve the controls, never raising the merit beyond the error of integration."""


class AbstractCompiledMethod(AbstractMethod):
    """One whose iterations are so cheap that its whole loop is a kernel."""

    @abc.abstractmethod
    def loop(
        self, problem: Problem, mesh: Mesh, controls: Inputs, stop: Stopping, history: History
    ) -> tuple[Path, History]: ...

    def descend(
        self, objective: Objective, mesh: Mesh, controls: Inputs, stop: Stopping, history: History
    ) -> tuple[Path, History]:
        assert isinstance(objective, Cost)
        path, history = _descend.overlapping(
            lambda shapes: objective.compile_ahead(mesh, shapes[0]),
            *(self, objective.argument, mesh, controls, stop, history),
        )
        return path.fetched(), fetch(history)


@compiled
def _descend(method: AbstractCompiledMethod, *arguments: object) -> tuple[Path, History]:
    return method.loop(*arguments)  # type: ignore[arg-type]


def backtrack(
    trial: Callable[[Index], Path], accept: Callable[[Path], Array], path: Path, tries: Index | int
) -> tuple[Path, Index, Flag]:
    """A line search: the first accepted of trial 0, 1, ..., or else `path`, the failures, and
    success. A trial that is too stiff to judge ends it too."""

    def attempt(carry: tuple[Path, Index, Array]) -> tuple[Path, Index, Array]:
        tried = trial(carry[1])
        good = accept(tried) | (tried.code == Code.STIFF)
        return tried, carry[1] + ~good, good

    tried, failed, good = while_loop(
        lambda carry: ~carry[2] & (carry[1] < tries),
        attempt,
        (path, xp.zeros((), np.int32), xp.asarray(False)),
    )
    return choose(good, tried, path), failed, good
