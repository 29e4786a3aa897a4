"""Intervals from the profile likelihood, which also tests those from the Hessian."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import optimize

from jaxepi.fitting.maximise import REACH, climb, limits
from jaxepi.fitting.objective import Local, Objective

# How far from one the `height` of an end may be: of the Hessian's, and of the profile's own.
_NEARLY_QUADRATIC, _TOLERANCE = 0.1, 1e-4
# In the log or logit of a value: the longest step along a profile, and how far it is followed.
_LONGEST_STEP, _FARTHEST = 3.0, REACH / 2
_FARTHEST_LINEAR = 1e6  # for a value with no bound, in the Hessian's half-widths
_GROWTH = 3.0  # the most by which one step multiplies the distance
_STRANDED = 4.0  # this far from its anchor, a coordinate may have no slope to come back by
_USUAL_LOG_DISPERSION = 3.0
_HIGHEST = 10.0


class Probe(NamedTuple):
    """The best point that has one coordinate held at a distance from the top."""

    distance: float
    point: np.ndarray
    # The root of the fall in the log-likelihood, scaled to be one at the end of an interval.
    # For a quadratic log-likelihood it is proportional to the distance.
    height: float


class End(NamedTuple):
    unknown: int  # its place in the flat vector
    side: int  # -1 for the low end, and 1 for the high
    distance: float  # infinite if the data do not bound this side
    path: list[Probe]  # the points found inside the interval, from the top outwards


class Profile:
    """The profile likelihood about `top`. An interval ends where its log has fallen by `drop`."""

    def __init__(
        self,
        objective: Objective,
        start: np.ndarray,
        top: np.ndarray,
        local: Local,
        covariance: np.ndarray,
        undetermined: np.ndarray,
        drop: float,
    ) -> None:
        size, unknowns = objective.size, objective.unknowns
        self.objective, self.top, self.local, self.drop = objective, top, local, drop
        self.covariance = np.pad(covariance, [(0, objective.dispersions), (0, 0)])
        self.linear = np.isinf(unknowns.low) & np.isinf(unknowns.high)
        # The other values must be free to follow a ridge as far as the profile goes.
        self.box = limits(objective, start)
        self.box[:size] += np.outer(np.where(self.linear, np.inf, REACH), [-1, 1])
        # The top, except where that is at the edge of a range, where the likelihood is flat.
        self.anchor = np.append(
            np.where(undetermined, start[:size], top[:size]),
            np.minimum(top[size:], _USUAL_LOG_DISPERSION),
        )
        self.gain = 0.0  # the most by which any probe was more likely than the top

    def ends(self, chosen: np.ndarray, half: np.ndarray, always: bool) -> list[End]:
        """The ends of the `chosen` values' intervals, whose half-widths by the Hessian are `half`.

        Unless `always`, those at which the profile confirms the Hessian are left out.
        """
        origin = Probe(0.0, self.top, 0.0)
        sides = list(itertools.product(np.flatnonzero(chosen).tolist(), (-1, 1)))
        ends = {(i, side): self._end(i, side, half[i], [origin], always) for i, side in sides}
        # One value's profile may have met a branch of the likelihood that another's missed.
        inside = [probe for end in ends.values() if end for probe in end.path]
        points = np.array([probe.point for probe in inside]).reshape(-1, len(self.top))
        for (i, side), end in ends.items():
            distances = side * (points[:, i] - self.top[i])
            known = end.distance if end else (1 + _NEARLY_QUADRATIC) * half[i]
            if distances.max(initial=0) > 1.01 * known:
                beyond = inside[distances.argmax()]._replace(distance=distances.max())
                ends[i, side] = self._end(i, side, half[i], [origin, beyond], True)
        return [end for end in ends.values() if end]

    def _end(
        self, index: int, side: int, half: float, path: list[Probe], always: bool
    ) -> End | None:
        """Steps outwards from the last point of `path` until the end is bracketed."""
        if self.linear[index]:
            longest, farthest = np.inf, _FARTHEST_LINEAR * half
        else:
            behind = max(0.0, side * (self.anchor[index] - self.top[index]))
            longest, farthest = _LONGEST_STEP, behind + _FARTHEST

        def excess(distance: float) -> float:
            probe = self._probe(index, side, distance, path)
            if probe.height < 1 + _TOLERANCE and distance > path[-1].distance:
                path.append(probe)
            return 0.0 if abs(probe.height - 1) < _TOLERANCE else min(probe.height, _HIGHEST) - 1

        far = 1.01 * path[-1].distance or min(half, 2 * longest)
        over = excess(far)
        if not always and far == half and abs(over) < _NEARLY_QUADRATIC:
            return None
        while over != 0:
            near = path[-1]
            if over < 0:
                if far >= farthest:
                    return End(index, side, np.inf, path)
                rise = (near.height - path[-2].height) / (far - path[-2].distance)
                step = 1.1 * (1 - near.height) / rise if rise > 0 else np.inf
                far += min(max(step, 0.01 * far), (_GROWTH - 1) * far, longest)
                over = excess(far)
                continue
            # A search from another warm start could change the sign at the bracket's ends.
            known = {near.distance: near.height - 1, far: over}
            found = optimize.brentq(
                lambda x, known=known: known.get(x) or excess(x), *known, xtol=1e-4 * far
            )
            if path[-1].height > 1 - _NEARLY_QUADRATIC / 10:
                return End(index, side, found, path)
            # The profile jumps here, or the searches beyond failed. Try again from close by.
            far = path[-1].distance + 1e-3 * far
            if (over := excess(far)) > 0:
                runs = self._runs(index, side, far, path[-1].point)
                return End(index, side, found if runs else np.inf, path)
        return End(index, side, far, path)

    def _probe(self, index: int, side: int, distance: float, path: list[Probe]) -> Probe:
        objective, box, last = self.objective, self.box.copy(), path[-1]
        box[index] = self.top[index] + side * distance
        if len(path) > 1:
            tangent = (last.point - path[-2].point) / (last.distance - path[-2].distance)
        else:
            tangent = side * self.covariance[:, index] / self.covariance[index, index]
        guesses = np.clip([last.point + (distance - last.distance) * tangent, last.point], *box.T)
        guess = min(guesses, key=lambda point: objective.value_at(point).value)
        point, value = climb(objective, guess, box, self.local)
        stranded = (np.abs(point - self.anchor) > _STRANDED) & (box[:, 0] < box[:, 1])
        if stranded.any() and self._height(value) > 1 - _NEARLY_QUADRATIC:
            other = climb(objective, np.where(stranded, self.anchor, point), box, self.local)
            point, value = other if other[1] < value else (point, value)
        self.gain = max(self.gain, float(self.local.value) - value)
        return Probe(distance, point, self._height(value))

    def _height(self, value: float) -> float:
        return float(np.sqrt(max(value - self.local.value, 0.0) / self.drop))

    def _runs(self, index: int, side: int, distance: float, near: np.ndarray) -> bool:
        """Whether the model can be integrated there. If not, the limit is not one of the data's."""
        point = near.copy()
        point[index] = self.top[index] + side * distance
        return bool(np.isfinite(self.objective.value_at(point).mean).all())
