"""Bounds on the controls."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxepi.model.base import Model, control_layout, finite_bounds
from jaxepi.tracing.flow import xp

Input = Float[Array, " m"]
Inputs = Float[Array, "intervals m"]

_FAINTEST = 1e-3  # as a share of its range, a control that is as good as off


class Box(NamedTuple):
    """A held control has equal bounds, so strategies share compiled code."""

    lower: Input
    upper: Input

    @classmethod
    def declared(cls, model: Model) -> "Box":
        """With infinite bounds as they are."""
        return cls._of(model, {name: control.bounds for name, control in model.controls.items()})

    @classmethod
    def finite(cls, model: Model) -> "Box":
        return cls._of(model, {name: finite_bounds(c) for name, c in model.controls.items()})

    @classmethod
    def _of(cls, model: Model, bounds: Mapping[str, tuple]) -> "Box":
        layout = control_layout(model)
        sides = ({name: pair[side] for name, pair in bounds.items()} for side in (0, 1))
        return cls(*(layout.flatten(side, np) for side in sides))

    def holding(self, model: Model, free: Mapping[str, Array]) -> "Box":
        """The box in which the `free` controls move while the others are held."""
        layout = control_layout(model)
        moves, held = layout.flatten(free) > 0, layout.flatten(model.held)
        return Box(*(xp.where(moves, side, held) for side in self))

    @property
    def width(self) -> Input:
        return self.upper - self.lower

    @property
    def unit(self) -> Input:
        """The width, where one can divide by it."""
        return xp.where(self.width > 0, self.width, 1.0)

    def peak(self, controls: Inputs, lengths: Float[Array, " intervals"]) -> Input:
        """What a change in each control is seen against, in a figure of it."""
        highest, unit = (abs(controls) * (lengths > 0)[:, None]).max(0), self.unit
        return xp.minimum(xp.maximum(highest, _FAINTEST * unit), unit)

    def at(self, share: Array | np.ndarray | float) -> Array:
        return self.lower * (1 - share) + self.upper * share

    def clip(self, u: Array) -> Array:
        return xp.minimum(xp.maximum(u, self.lower), self.upper)

    def interior(self, u: Array) -> Array:
        """Where to take derivatives: a hair inside, as a cost like sqrt(u) has none on a bound.

        In single precision too it is the hair of double, even if that rounds to none: protection
        of 99.999% can be far from total.
        """
        margin = 100 * float(np.finfo(np.float64).eps) * self.width
        return Box(self.lower + margin, self.upper - margin).clip(u)


class SteepBounds(NamedTuple):
    """The bounds at which the Hamiltonian's slope is infinite, as that of sqrt(u) is at zero.

    A local model of it there is good for no distance at all, so an iterate that lands on one
    stays. As in an interior-point method, iterates start inside and go only part of the way.
    """

    lower: Bool[Array, " m"]
    upper: Bool[Array, " m"]

    def inside(self, box: Box, u: Array, share: float = 0.01) -> Array:
        margin = share * box.width
        return Box(box.lower + margin * self.lower, box.upper - margin * self.upper).clip(u)

    def cleared(self, box: Box) -> Box:
        """For single precision, in which a hair inside a bound other than zero is the bound."""
        margins = (2 * np.finfo(np.float32).eps * abs(side) * (box.width > 0) for side in box)
        return Box(box.lower + next(margins) * self.lower, box.upper - next(margins) * self.upper)

    def step_limits(self, box: Box, u: Array, fraction: float = 0.9, near: float = 1e-9) -> Box:
        """The fraction-to-the-boundary rule. From very near, the bound itself may be reached."""

        def limit(bound: Array, steep: Array) -> Array:
            far = steep & (abs(bound - u) > near * box.width)
            return xp.where(far, u + fraction * (bound - u), bound)

        return Box(limit(box.lower, self.lower), limit(box.upper, self.upper))
