"""The state of an augmented Lagrangian, which turns constraints into costs."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxepi.tracing.flow import xp

# A path constraint binds for only part of the time, so it needs a larger penalty to match.
PATH_PENALTY = 30.0


class Multipliers(NamedTuple):
    path: Float[Array, "intervals 2 paths"]  # a density in time, at each end of each interval
    ends: Float[Array, " ends"]  # of totals, then final constraints
    margin: Float[Array, "intervals 2 paths"]  # kept clear at the knots, for the bulge between them
    penalty: Float[Array, ""]

    @classmethod
    def zero(cls, intervals: int, paths: int, ends: int, penalty: Array | float) -> "Multipliers":
        path = xp.zeros((intervals, 2, paths))
        return cls(path, xp.zeros(ends), path, xp.asarray(penalty, float))

    def inherit(self, parent: Array) -> "Multipliers":
        """Those for a split mesh."""
        if not self.path.size:
            return self
        path = xp.repeat(self.path.mean(1, keepdims=True)[parent], 2, 1)
        return self._replace(path=path, margin=xp.zeros_like(self.margin))


def next_multiplier(multiplier: Array, excess: Array, penalty: Array) -> Array:
    """The slope of `augmentation`, which is the first-order update of the multiplier."""
    pushed = multiplier + penalty * excess
    return xp.where(pushed > 0, pushed, 0.0)


def augmentation(multiplier: Array, excess: Array, penalty: Array) -> Array:
    """The Powell-Hestenes-Rockafellar term for inequalities."""
    active = multiplier + penalty * excess > 0
    slack = -(multiplier**2) / (2 * penalty)
    return xp.where(active, excess * (multiplier + penalty * excess / 2), slack).sum()
