"""A model's constraints as flat vectors of relative excess, which must not be positive."""

from collections import OrderedDict
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxepi.integrate.steps import Time, Vector
from jaxepi.model.base import Model, state_layout
from jaxepi.model.constraint import Constraint, Kind, Side, is_fixed
from jaxepi.model.layout import Layout, Values
from jaxepi.model.validate import value_of
from jaxepi.tracing.flow import is_double, xp


def feasible() -> float:
    """The relative excess that still counts as meeting a constraint."""
    return 1e-5 if is_double() else 2e-4


def sides(model: Model, rule: Constraint, t: Time, x: Values, u: Values) -> tuple[Array, Array]:
    def value(side: Side) -> Array:
        if isinstance(side, str):
            return value_of(model, side)
        return jnp.asarray(side(model, t, x, u) if callable(side) else side, float)

    return value(rule.left), value(rule.right)


class Constraints(NamedTuple):
    """The size that each constraint's excess is measured against, by kind and name.

    An equality is two inequalities, along a first axis.
    """

    path: Values
    total: Values
    final: Values

    @classmethod
    def of(cls, model: Model, horizon: Time, u: Values) -> "Constraints":
        """A limit is its own scale. Failing that, the size of the sides at the start is."""
        scales: dict[str, Values] = {kind: OrderedDict() for kind in cls._fields}
        for name, rule in model.constraints.items():
            left, right = map(jnp.abs, sides(model, rule, jnp.zeros(()), model.initial_state(), u))
            limit = left * is_fixed(rule.left) + right * is_fixed(rule.right)
            size = jnp.maximum(left, right) * (horizon if rule.kind == "total" else 1.0)
            scale = jnp.where(limit > 0, limit, jnp.where(size > 0, size, 1.0))
            scale = jnp.stack([scale, scale]) if rule.equal else scale
            scales[rule.kind][name] = lax.stop_gradient(scale)
        return cls(**scales)

    @property
    def any(self) -> bool:
        return bool(self.path or self.total or self.final)

    def size(self, *kinds: Kind) -> int:
        return sum(scale.size for kind in kinds for scale in getattr(self, kind).values())

    def excess(
        self, kind: Kind, model: Model, horizon: Time, t: Time, x: Values, u: Values
    ) -> Vector:
        """For a total, the rate of the excess: its limit is spread evenly over the horizon."""
        scales, found = getattr(self, kind), {}
        for name, scale in scales.items():
            rule = model.constraints[name]
            left, right = (
                value / horizon if kind == "total" and is_fixed(side) else value
                for side, value in zip(
                    (rule.left, rule.right), sides(model, rule, t, x, u), strict=True
                )
            )
            found[name] = (
                jnp.stack([left - right, right - left]) if rule.equal else left - right
            ) / scale
        return Layout.of(scales).flatten(found)

    def at_end(self, model: Model, horizon: Time, z: Vector) -> Vector:
        """The excess of totals, then of final constraints, from the final extended state."""
        layout = state_layout(model)
        final = self.excess("final", model, horizon, horizon, layout.unflatten(z), model.held)
        return jnp.append(z[layout.size + 1 :][: self.size("total")], final)

    def reported(self, model: Model, excess: Vector, prices: Vector) -> dict[str, Values]:
        """The `slack` and `shadow_prices` of a result, in the constraints' own units."""
        layout = Layout.of(self.scales())
        sizes = layout.flatten(self.scales(), xp)
        slack, price = (OrderedDict(layout.unflatten(x)) for x in (-excess * sizes, prices / sizes))
        for name in self.final:
            if model.constraints[name].equal:
                slack[name], price[name] = slack[name].min(0), price[name][0] - price[name][1]
        return {"slack": slack, "shadow_prices": price}

    def scales(self) -> Values:
        """All of them, in the order of a flat vector: path, total, final."""
        return OrderedDict({**self.path, **self.total, **self.final})
