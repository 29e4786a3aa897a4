"""Evaluating parsed expressions with JAX."""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxepi.expressions.series import series_at
from jaxepi.expressions.tree import (
    COMPARISONS,
    Apply,
    Expression,
    Name,
    Named,
    Number,
    Series,
    Time,
    dependencies,
)

# Up to this many terms, a product and a sum, which fuse with their neighbours, beat a call to dot.
_LARGEST_FUSED_PRODUCT = 2048


def _folded(binary: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *values: functools.reduce(binary, values)


def _piecewise(t: Array, value: Array, *changes: Array) -> Array:
    for start, later in zip(changes[::2], changes[1::2], strict=True):
        value = jnp.where(t >= start, later, value)
    return value


def _interpolate(t: Array, *points: Array) -> Array:
    times, values = points[::2], points[1::2]
    value = values[0]
    for t0, t1, v0, v1 in zip(times, times[1:], values, values[1:], strict=False):
        value = jnp.where(t >= t0, v0 + (v1 - v0) * (t - t0) / (t1 - t0), value)
    return jnp.where(t >= times[-1], values[-1], value)


def _whole(places: Iterable[float]) -> tuple[int, ...]:
    return tuple(map(int, places))


def _matrix_product(matrix: Array, x: Array, place: float) -> Array:
    if len(matrix) * x.size > _LARGEST_FUSED_PRODUCT:
        if place == x.ndim - 1:
            return jnp.tensordot(x, matrix, (-1, 1))
        return jnp.moveaxis(jnp.tensordot(matrix, x, (1, int(place))), 0, int(place))
    along = jnp.moveaxis(x, int(place), -1)
    return jnp.moveaxis((matrix * along[..., None, :]).sum(-1), -1, int(place))


def _previous(x: Array, place: float) -> Array:
    shift = [(1, -1, 0) if k == place else (0, 0, 0) for k in range(x.ndim)]
    return lax.pad(x, jnp.zeros((), x.dtype), shift)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "+": _folded(operator.add),
    "*": _folded(operator.mul),
    "-": operator.sub,
    "/": jnp.divide,
    "^": jnp.power,
    "neg": operator.neg,
    "min": _folded(jnp.minimum),
    "max": _folded(jnp.maximum),
    "step": lambda x: jnp.where(x >= 0, 1.0, 0.0),
    **COMPARISONS,
    "if": lambda holds, this, otherwise: jnp.where(holds, this, otherwise).astype(float),
    "floor": jnp.floor,
    "mod": lambda a, b: a - b * jnp.floor(a / b),  # one switch, where `jnp.mod` has three
    "@": _matrix_product,
    "sum": lambda x, *places: jnp.sum(x, _whole(places)),
    "transpose": jnp.transpose,
    "previous": _previous,
    "group": lambda x, place, index: lax.index_in_dim(x, int(index), int(place), keepdims=False),
    "expand": lambda x, *places: jnp.expand_dims(x, _whole(places)),
    "spread": lambda x, *shape: jnp.broadcast_to(x, _whole(shape)),
    "piecewise": _piecewise,
    "interpolate": _interpolate,
    **{name: getattr(jnp, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs")},
}


class Scope:
    """The value of every name at one instant. Definitions are evaluated once, when first used."""

    def __init__(self, definitions: Named, t: ArrayLike, values: Mapping[str, ArrayLike]) -> None:
        self._definitions = dict(definitions)
        self._t = t
        self._values = dict(values)

    def __call__(self, expression: Expression) -> Any:
        needed = dependencies(self._definitions, expression, known=self._values)
        for name, definition in self._definitions.items():
            if name in needed:
                self._values[name] = self._evaluate(definition)
        return self._evaluate(expression)

    def _evaluate(self, expression: Expression) -> Any:
        match expression:
            case Number(value):
                return value
            case Name(name):
                return self._values[name]
            case Time():
                return self._t
            case Series():
                return series_at(expression, jnp.asarray(self._t, float), jnp)
            case Apply("^", (base, Number(power))) if float(power).is_integer() and abs(power) < 99:
                # Whole powers are smooth at zero and defined for negative bases.
                return jnp.asarray(self._evaluate(base), float) ** int(power)
            case Apply(function, arguments):
                return _FUNCTIONS[function](*map(self._evaluate, arguments))
