"""The times at which a control may change, and their refinement.

Arrays keep a fixed capacity while loops run only over the intervals in use, so refining the mesh
compiles nothing. Spare intervals have zero length and sit at the horizon.
"""

import functools
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi.control.box import Input, Inputs
from jaxepi.control.problem import Problem
from jaxepi.integrate.schedule import CELLS, Schedule
from jaxepi.integrate.steps import Number
from jaxepi.tracing.flow import precision, xp

FIRST_INTERVALS = 32
_MOST_PIECES = 8
_FINEST = 500  # roundings of its time, below which an interval is not split
_KNOTS_AT_PULSES = 48

Pieces = Float[Array, " intervals"]


class Mesh(NamedTuple):
    knots: Float[Array, " intervals+1"]
    used: Int[Array, ""]
    # Where controls are held for a time, the period that each interval lies in.
    period: Int[Array, " intervals"] | None = None

    def interval(self, k: Array) -> tuple[Number, Number]:
        """The start and the length of one."""
        return self.knots[k], self.knots[k + 1] - self.knots[k]

    def decides(self, k: Array) -> Array:
        """Whether a held control may change at the start of interval k."""
        assert self.period is not None
        return (k == 0) | (self.period[k] != self.period[k - 1])

    def pooled(self, values: Inputs) -> Inputs:
        """Each period's total, shared among its intervals by their length."""
        if self.period is None:
            return values
        lengths = self.lengths[:, None]
        total, length = (
            jax.ops.segment_sum(a, self.period, self.capacity)[self.period]
            for a in (values, lengths)
        )
        return total * lengths / xp.where(length > 0, length, 1.0)

    def leading(self, values: Inputs) -> Inputs:
        """For each interval, the value on the first of its period."""
        return values if self.period is None else values[xp.searchsorted(self.period, self.period)]

    @property
    def lengths(self) -> Float[Array, " intervals"]:
        return self.knots[1:] - self.knots[:-1]

    @property
    def middles(self) -> Float[Array, " intervals"]:
        return self.knots[:-1] + self.lengths / 2

    @property
    def capacity(self) -> int:
        return len(self.knots) - 1

    @property
    def span(self) -> Int[Array, ""]:
        """How far loops run: under `vmap`, the longest member's count."""
        return eqxi.unvmap_max(self.used)


def mesh_through(problem: Problem, inner: Float[Array, " inner"], capacity: int) -> Mesh:
    """These inner knots, and the model's jumps and pulses, which add to the capacity."""
    end, jumps = problem.horizon, problem.schedule.stops[:-1]
    times = xp.sort(xp.concatenate([inner, jumps, _at_pulses(problem.schedule)]))
    times = xp.sort(xp.where(xp.diff(times, prepend=0.0) > 0, times, end))
    knots = xp.concatenate([xp.zeros(1), times, xp.full(capacity - len(inner), end)])
    return Mesh(knots, (1 + (times < end).sum()).astype(np.int32))


def _at_pulses(schedule: Schedule) -> Float[Array, " knots"]:
    """Knots spread evenly over the short steps that the schedule asks for."""
    if schedule.reach is None:
        return xp.zeros(0)
    end = schedule.stops[-1]
    times = xp.arange(CELLS + 1) * (end / CELLS)
    cells = (schedule.reach - times) * (CELLS / end)
    steps = xp.cumsum(xp.where(cells < 16, 1 / cells, 0.0))
    marks = (0.5 + np.arange(_KNOTS_AT_PULSES)) * xp.maximum(steps[-1] / _KNOTS_AT_PULSES, 1.0)
    return times[xp.minimum(xp.searchsorted(steps, marks), CELLS)]


def first_mesh(problem: Problem, capacity: int) -> Mesh:
    """Dense at the ends, where controls tend to turn, and in step with no seasonal cycle."""
    return mesh_through(problem, problem.horizon * _first_knots(capacity), capacity)


@functools.cache
def _first_knots(capacity: int) -> Float[np.ndarray, " inner"]:
    even = np.linspace(0, 1, min(FIRST_INTERVALS, capacity) + 1)[1:-1]
    return even - 0.14 * np.sin(2 * np.pi * even)


def holding_mesh(problem: Problem, hold: Number, capacity: int) -> Mesh:
    """Periods of length `hold`, within which further knots serve only to test the constraints."""
    end = problem.horizon
    changes = hold * np.arange(1, capacity // 2 + 1)
    changes = xp.where(changes < end * (1 - 1e-9), changes, end)
    inner = xp.append(changes, end * _first_knots(capacity // 2))
    mesh = mesh_through(problem, inner, capacity)
    period = xp.searchsorted(changes, mesh.knots[:-1], side="right")
    return mesh._replace(period=period.astype(np.int32))


def pieces_for_cost(excess: Float[Array, " intervals"], target: Number) -> Pieces:
    """The fewest pieces that bring the total excess to the target, if each falls as 1/pieces^2."""
    root = xp.cbrt(excess)
    pieces = root * xp.sqrt(root.sum() / target)
    return xp.where(excess.sum() > target, xp.ceil(pieces - 0.1), 1.0)


def _slopes_beside(mesh: Mesh, controls: Inputs) -> tuple[Inputs, Inputs]:
    """From each interval's middle to the one before, and to the one after. At an end of the mesh,
    the slope that is missing is that of the next pair."""
    middles, index = mesh.middles, xp.arange(mesh.capacity)
    apart = (middles[1:] - middles[:-1])[:, None]
    slopes = (controls[1:] - controls[:-1]) / xp.where(apart > 0, apart, np.inf)
    before = xp.maximum(xp.minimum(index, mesh.used - 2) - 1, 0)
    return slopes[before], slopes[xp.minimum(before + 1, xp.maximum(mesh.used - 2, 0))]


def pieces_for_shape(mesh: Mesh, controls: Inputs, allowed: Input, shortest: float) -> Pieces:
    """Those that keep each control within `allowed` of its chords, but none below the `shortest`
    share of the horizon. The sag falls with the square of the length."""
    before, after = _slopes_beside(mesh, controls)
    sag = (abs(after - before) / allowed).max(1) * mesh.lengths / 8
    return xp.round(xp.minimum(xp.sqrt(sag), mesh.lengths / (shortest * mesh.knots[-1])))


def prolonged(mesh: Mesh, controls: Inputs, finer: Mesh, parent: Array) -> Inputs:
    """The controls on a split mesh. Each keeps its mean over its parent, and takes the lesser of
    the slopes beside it (minmod), which makes no new peak."""
    if mesh.period is not None or mesh.capacity == 1:
        return controls[parent]
    before, after = _slopes_beside(mesh, controls)
    slopes = xp.minimum(xp.maximum(before, xp.minimum(after, 0.0)), xp.maximum(after, 0.0))
    return controls[parent] + slopes[parent] * (finer.middles - mesh.middles[parent])[:, None]


def graded(mesh: Mesh, pieces: Pieces, where: Array) -> Pieces:
    """More pieces, where needed to keep an interval within twice the length of its neighbours."""
    for _ in range(2):
        lengths = mesh.lengths / xp.clip(pieces, 1, _MOST_PIECES)
        lengths = xp.where(where & (lengths > 0), lengths, np.inf)
        lengths = xp.pad(lengths, 1, constant_values=np.inf)
        needed = xp.ceil(mesh.lengths / (2.01 * xp.minimum(lengths[:-2], lengths[2:])))
        pieces = xp.where(where, xp.maximum(pieces, needed), pieces)
    return pieces


def split(mesh: Mesh, pieces: Pieces) -> tuple[Mesh, Int[Array, " intervals"]]:
    """Split each interval evenly, as far as capacity allows. Also gives each new one's parent."""
    index, lengths = xp.arange(mesh.capacity), mesh.lengths
    used = index < mesh.used
    divisible = used & (lengths > _FINEST * precision().eps * mesh.knots[1:])
    extra = xp.where(divisible & (pieces > 1), xp.minimum(pieces, _MOST_PIECES) - 1, 0)
    share = xp.minimum(1.0, (mesh.capacity - mesh.used) / xp.maximum(extra.sum(), 1))
    ends = xp.minimum(index + 1, mesh.used) + xp.floor(xp.cumsum(extra) * share).astype(int)
    counts = ends - xp.append(0, ends[:-1])
    parent = xp.minimum(xp.searchsorted(ends, index, side="right"), mesh.used - 1)
    fraction = 1 - (ends[parent] - index) / counts[parent]
    starts = mesh.knots[parent] + fraction * lengths[parent]
    knots = xp.append(xp.where(index < ends[-1], starts, mesh.knots[-1]), mesh.knots[-1])
    period = None if mesh.period is None else mesh.period[parent]
    return Mesh(knots, ends[-1].astype(np.int32), period), parent
