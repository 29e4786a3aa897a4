"""The structure of an optimal control: its switches, its arcs, and where it hardly matters.

It is read, on the host, from a stepwise control and the Hamiltonian's slopes along it.
"""

import itertools
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxepi.control.box import Box, Input, Inputs

Kind = Literal["lower", "upper", "interior", "singular", "constrained"]
Cells = Float[np.ndarray, " intervals"]

# As shares of a control's range. Within the second, it is on a bound that its slope pushes it to.
_ON_BOUND, _NEAR_BOUND = 1e-6, 1e-3
_LEAST_JUMP, _LEAST_SINGULAR_JUMP = 0.02, 0.1  # as shares of its peak
_SUDDEN = 4.0  # a slope this many times its neighbours' is a jump
_FAST = 15.0  # so, for a linear control, is one that would cross its peak so often in the horizon
# As shares of the horizon: the longest ramp that counts as a switch, the shortest arc along a
# constraint, and the shortest stretch that is called undetermined.
_LONGEST_RAMP, _SHORTEST_CONTACT, _SHORTEST_UNDETERMINED = 0.02, 0.01, 0.05
_POOLED = 0.025  # the share of the horizon over which a singular control is averaged
_NOTICEABLE = 0.25  # a change of a control, as a share of its range


class Arc(NamedTuple):
    kind: Kind
    start: float
    end: float


class Stationarity(NamedTuple):
    """What an optimum keeps of Pontryagin's condition, in each interval and flat control."""

    box: Box
    slope: Inputs  # of the Hamiltonian
    curvature: Inputs
    final: Input  # the controls that minimise it at the horizon
    binding: Bool[Array, " intervals"]  # whether a path constraint is
    negligible: Float[Array, ""]  # a cost within the tolerance
    stepwise: Bool[Array, ""]  # whether the controls were held, so that their steps are real

    def rows(self, index: Any) -> "Stationarity":
        named = ("slope", "curvature", "binding")
        return self._replace(**{name: np.asarray(getattr(self, name))[index] for name in named})


class Stretch(NamedTuple):
    """Intervals on one bound, or off both, with the control's values at the two ends."""

    side: int  # -1 on the lower bound, 1 on the upper, and 0 between
    cells: slice
    start: float
    end: float
    first: float
    last: float


class Means(NamedTuple):
    """Of a control over consecutive spans of time."""

    middles: Cells
    values: Cells

    def slope_at(self, end: int) -> float:
        """At the first (0) or the last (-1), from a parabola through the nearest three."""
        middles, values = (series[:: -1 if end else 1][:3] for series in self)
        if len(values) == 1:
            return 0.0
        return np.gradient(values, middles, edge_order=2 if len(values) > 2 else 1)[0]


def runs(labels: np.ndarray, offset: int = 0) -> list[slice]:
    """Of equal labels."""
    edges = [0, *(np.flatnonzero(labels[1:] != labels[:-1]) + 1).tolist(), len(labels)]
    return [slice(offset + a, offset + b) for a, b in itertools.pairwise(edges)]


class Profile:
    """One control, as its mean over each interval."""

    def __init__(self, t: np.ndarray, values: Cells, about: Stationarity, column: int) -> None:
        self.t, self.lengths, self.middles = t, np.diff(t), (t[1:] + t[:-1]) / 2
        self.lower, self.upper = (float(side[column]) for side in about.box)
        self.slope, self.curvature = about.slope[:, column], about.curvature[:, column]
        self.about, self.width = about, self.upper - self.lower
        self.final = float(about.final[column])
        self.is_linear = not np.any(self.curvature)

        def reaches(distance: Cells, push: Any) -> np.ndarray:
            close = distance <= _ON_BOUND * self.width
            for part in runs(close):  # a control that only fades away never reaches its bound
                close[part] &= self.is_linear or not np.median(distance[part]) > 0
            pushed = push > np.maximum(4 * distance, _ON_BOUND * self.width) * abs(self.curvature)
            return close | (pushed & (distance < _NEAR_BOUND * self.width))

        low, high = values - self.lower, self.upper - values
        self.sides = np.select([reaches(low, self.slope), reaches(high, -self.slope)], [-1, 1], 0)
        self.values = np.choose(self.sides + 1, [self.lower, values, self.upper])

    @cached_property
    def stretches(self) -> list[Stretch]:
        """In order of time. A switch lies between two, in place of the intervals that smear it."""
        found, cell, time = [], 0, 0.0
        for ramp, switch in [*self._switches(), (slice(len(self.values), None), float(self.t[-1]))]:
            parts = runs(self.sides[cell : ramp.start], cell)
            corners = sorted(self._corner(*pair) for pair in itertools.pairwise(parts))
            times = itertools.pairwise([time, *corners, switch])
            for part, (start, end) in zip(parts, times, strict=True):
                first = (
                    self._joint(part.start) if part != parts[0] else self._beyond(part, start, 0)
                )
                last = self._joint(part.stop) if part != parts[-1] else self._beyond(part, end, -1)
                found.append(Stretch(int(self.sides[part.start]), part, start, end, first, last))
            cell, time = ramp.stop, switch
        return found

    @property
    def drops_at_end(self) -> bool:
        """Whether it leaves a bound, as the costates vanish, too late for any mesh to show."""
        leaves = abs(self.final - self.values[-1]) > _LEAST_JUMP * self.width
        return bool(leaves and self.sides[-1] and self.curvature[-1] > 0)

    def _steep_knots(self, peak: float) -> Bool[np.ndarray, " intervals-1"]:
        horizon, steps, apart = self.t[-1], np.diff(self.values), np.diff(self.middles)
        slopes = abs(steps) / apart
        near = np.median(sliding_window_view(np.pad(slopes, 3, "edge"), 3), 1)
        steep = slopes > _SUDDEN * np.maximum(near[:-4], near[4:])
        # The mesh has been refined around any jump that can be seen.
        steep &= (abs(steps) > _LEAST_JUMP * peak) & (2 * apart < _LONGEST_RAMP * horizon)
        steep |= self.sides[1:] * self.sides[:-1] < 0
        if self.is_linear:
            across = np.pad((self.sides[2:] * self.sides[:-2] < 0) & (self.sides[1:-1] == 0), 1)
            steep |= (slopes * horizon > _FAST * peak) | across[1:] | across[:-1]
            marks = np.flatnonzero(steep | (np.diff(self.sides) != 0))
            for a, b in itertools.pairwise(marks):  # what is left between two is no arc
                brief = 2 * (self.t[b + 1] - self.t[a + 1]) < _LONGEST_RAMP * horizon
                steep[a : b + 1] |= brief and not self.sides[b]
        return steep

    def _switches(self) -> list[tuple[slice, float]]:
        """The intervals that each jump is smeared over, and the time that keeps their integral."""
        values, horizon, changes = self.values, self.t[-1], np.flatnonzero(np.diff(self.values)) + 1
        if self.about.stepwise or not len(changes):
            return [(slice(k, k), float(self.t[k])) for k in changes]
        peak = min(float(abs(values).max()), self.width)
        steep, found = self._steep_knots(peak), []
        for knots in runs(steep):
            ramp, left, right = (
                slice(knots.start + 1, knots.stop),
                *values[[knots.start, knots.stop]],
            )
            brief = self.lengths[ramp].sum() < _LONGEST_RAMP * horizon or len(values[ramp]) < 2
            singular = self.is_linear and not self.sides[[knots.start, knots.stop]].any()
            least = _LEAST_SINGULAR_JUMP if singular else _LEAST_JUMP
            brief &= not (singular and self.t[ramp.start] > (1 - _POOLED) * horizon)
            if steep[knots.start] and brief and abs(left - right) > least * peak:
                before = (values[ramp] - right) @ self.lengths[ramp] / (left - right)
                span = self.t[ramp.start], self.t[ramp.stop]
                found.append((ramp, float(np.clip(span[0] + before, *span))))
        return found

    def _joint(self, knot: int) -> float:
        """The bound that the control meets at a knot."""
        return self.lower if self.sides[knot - 1 : knot + 1].sum() < 0 else self.upper

    def means(self, cells: slice) -> Means:
        """On a singular arc only the integral is well determined, so short intervals are pooled."""
        if not self.is_linear:
            return Means(self.middles[cells], self.values[cells])
        knots = self.t[cells.start : cells.stop + 1]
        marks = np.linspace(knots[0], knots[-1], 2 + int(np.ptp(knots) / (_POOLED * self.t[-1])))
        edges = np.unique(np.interp(marks, knots, np.arange(len(knots))).round().astype(int))
        totals = np.add.reduceat((self.values * self.lengths)[cells], edges[:-1])
        return Means((knots[edges[1:]] + knots[edges[:-1]]) / 2, totals / np.diff(knots[edges]))

    def _corner(self, before: slice, after: slice) -> float:
        """Where the part that is off the bounds, if continued, meets the other."""
        knot = after.start
        means, end = (self.means(before), -1) if self.sides[knot] else (self.means(after), 0)
        slope, edge = means.slope_at(end), means.middles[end]
        beyond = self.middles[knot if end else knot - 1]
        reach = (self._joint(knot) - means.values[end]) / slope if slope else np.inf
        return float(edge + reach if 0 <= reach / (beyond - edge) < 1 else beyond)

    def _beyond(self, part: slice, time: float, end: int) -> float:
        """The value at a switch, or at an end of the horizon."""
        means = self.means(part)
        value = means.values[end] + means.slope_at(end) * (time - means.middles[end])
        return float(np.clip(value, self.lower, self.upper))

    @cached_property
    def arcs(self) -> tuple[Arc, ...]:
        """Two of a kind in a row have a jump between them."""
        found: list[Arc] = []
        free: Kind = "singular" if self.is_linear and not self.about.stepwise else "interior"
        for side, cells, start, end, *_ in self.stretches:
            if side:
                found.append(Arc("lower" if side < 0 else "upper", start, end))
                continue
            parts = runs(self._constrained[cells], cells.start)
            times = itertools.pairwise([start, *(float(self.t[p.start]) for p in parts[1:]), end])
            for part, span in zip(parts, times, strict=True):
                found.append(Arc("constrained" if self._constrained[part.start] else free, *span))
        if not self.about.stepwise:
            return tuple(found)
        groups = (list(group) for _, group in itertools.groupby(found, lambda arc: arc.kind))
        return tuple(group[0]._replace(end=group[-1].end) for group in groups)

    @cached_property
    def _constrained(self) -> Bool[np.ndarray, " intervals"]:
        """Without the gaps that steps leave along a constraint, or points that only touch it."""
        binding = np.array(self.about.binding) & (self.sides == 0)
        for brief in (False, True):
            for part in runs(binding):
                short = self.lengths[part].sum() < _SHORTEST_CONTACT * self.t[-1]
                if short and binding[part.start] == brief:
                    binding[part] = not brief
        return binding

    @cached_property
    def undetermined(self) -> tuple[tuple[float, float], ...]:
        """Over all of these spans together, a noticeable change moves the cost by less than the
        tolerance. On a singular or constrained arc the Hamiltonian cannot tell."""
        change = _NOTICEABLE * self.width
        stake = abs(self.slope) * change + abs(self.curvature) * change**2 / 2
        weak = stake * self.t[-1] < self.about.negligible
        weak &= (self.sides != 0) | ~(self.is_linear | self._constrained)
        spans = [(self.t[part.start], self.t[part.stop]) for part in runs(weak) if weak[part.start]]
        shortest = _SHORTEST_UNDETERMINED * self.t[-1]
        return tuple((float(a), float(b)) for a, b in spans if b - a >= shortest)
