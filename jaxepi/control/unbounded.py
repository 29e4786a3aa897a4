"""Infinite bounds. The methods work in a finite box, which is widened until the optimum is free of
the sides that only stand in for infinity."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from jaxepi.control.box import Box, Inputs
from jaxepi.control.evidence import Candidate
from jaxepi.control.problem import Problem
from jaxepi.integrate.status import Code
from jaxepi.integrate.steps import Flag
from jaxepi.tracing.flow import placeholder, while_loop, xp

_GROWTH, MOST_WIDENINGS = 10.0, 12
_NEAR = 0.01  # as a share of the bound; a first-order method stops short of a bound


class OpenSides(NamedTuple):
    lower: Bool[Array, " m"]
    upper: Bool[Array, " m"]

    @classmethod
    def of(cls, declared: Box) -> "OpenSides | None":
        sides = np.isinf(declared)
        return cls(*sides) if sides.any() else None

    def widened(self, box: Box, controls: Inputs, slope: Inputs) -> tuple[Box, Flag]:
        """With room beyond each open side that a control presses on; and whether one does."""
        below, above = (xp.maximum(abs(side), 1.0) for side in box)
        low = self.lower & ((controls - box.lower < _NEAR * below) & (slope > 0)).any(0)
        high = self.upper & ((box.upper - controls < _NEAR * above) & (slope < 0)).any(0)
        wider = box.lower - (_GROWTH - 1) * below * low, box.upper + (_GROWTH - 1) * above * high
        return Box(*wider), (low | high).any()


def in_widening_box(
    search: Callable[[Problem], Candidate], problem: Problem, sides: OpenSides | None
) -> Candidate:
    if sides is None:
        return search(problem)

    def attempt(carry: tuple) -> tuple:
        found = search(problem._replace(box=carry[1]))
        controls = found.controls[: len(found.slope)]  # a linear policy has one more
        box, pressed = sides.widened(found.box, controls, found.slope)
        return found, box, pressed, carry[3] + 1

    start = placeholder(Candidate, lambda: search(problem)), problem.box, xp.asarray(True), 0
    found, _, pressed, _ = while_loop(lambda c: c[2] & (c[3] <= MOST_WIDENINGS), attempt, start)
    code = xp.where(pressed, Code.UNBOUNDED, found.code).astype(np.int32)
    return found._replace(code=code)
