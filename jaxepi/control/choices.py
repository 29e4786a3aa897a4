"""The decisions that are open, as a point in the unit box."""

from collections import OrderedDict
from typing import Any, NamedTuple

import numpy as np

from jaxepi.errors import ModelError
from jaxepi.model.base import Model
from jaxepi.model.goal import decided, decisions_of, is_horizon
from jaxepi.model.layout import Values
from jaxepi.model.spec import Strategy
from jaxepi.model.validate import end_time, value_of
from jaxepi.tracing.flow import tracing

_SHORTEST = 1e-6  # horizon, as a share of the longest


class Choices(NamedTuple):
    names: tuple[str, ...]
    lower: Any
    upper: Any
    first: Any  # the first guess
    horizon: Any  # unless it is one of them

    @classmethod
    def of(cls, model: Model, strategy: Strategy, horizon: float | None) -> "Choices | None":
        """Those that the strategy does not set."""
        bounds = {name: b for name, b in decisions_of(model).items() if name not in strategy.set}
        if not bounds:
            return None
        if tracing():
            raise ModelError(
                f"The decisions of {model.name} cannot be chosen under jit, vmap or grad. Call "
                "`optimize` in a loop, or fix them in a strategy's `set`."
            )
        rows = [_row(model, name, ends, horizon) for name, ends in bounds.items()]
        lower, upper, guess = np.array(rows, float).T
        first = np.clip((guess - lower) / np.where(upper > lower, upper - lower, 1.0), 0, 1)
        chosen = any(is_horizon(model, name) for name in bounds)
        end = np.array(np.nan if chosen else end_time(model, horizon, "horizon"), float)
        return cls(tuple(bounds), lower, upper, first, end)

    def values(self, point: Any) -> Values:
        chosen = self.lower * (1 - point) + self.upper * point
        return OrderedDict((name, chosen[k]) for k, name in enumerate(self.names))

    def applied(self, model: Model, point: Any) -> tuple[Model, Any]:
        """The model and the horizon."""
        values = self.values(point)
        chosen = "horizon" in values and is_horizon(model, "horizon")
        return decided(model, values), values["horizon"] if chosen else self.horizon

    def longest(self, model: Model) -> float:
        return float(self.applied(model, np.ones(len(self.names)))[1])


def _row(model: Model, name: str, ends: Any, horizon: float | None) -> tuple[float, float, float]:
    """The bounds and the first guess."""
    if np.shape(ends) != (2,) or not (np.isfinite(ends).all() and ends[0] <= ends[1]):
        raise ModelError(f"The decision {name} needs two finite bounds, lower first, not {ends}.")
    lower, upper = ends
    if is_horizon(model, name):
        if not upper > 0:
            raise ModelError(f"The horizon must be positive, but its bounds are {ends}.")
        return max(lower, _SHORTEST * upper), upper, horizon or model.horizon or (lower + upper) / 2
    if name in model.held or np.ndim(guess := value_of(model, name)):
        raise ModelError(f"A decision is one parameter or initial value, and {name} is not.")
    return lower, upper, float(guess)
