"""Evaluates a parsed tree with NumPy, along with a bound on its rounding error."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxepi.expressions.series import series_at
from jaxepi.expressions.tree import COMPARISONS, Expression, Name, Named, Number, Series, Time


class Rounded(NamedTuple):
    """A relative error e in the inputs and in each operation moves `value` by about e * size."""

    value: Any
    size: Any


def _piecewise(t: Any, value: Any, *changes: Any) -> Any:
    for start, later in zip(changes[::2], changes[1::2], strict=True):
        value = np.where(t >= start, later, value)
    return value


def _interpolate(t: Any, *points: Any) -> Any:
    times, values = points[::2], points[1::2]
    value = values[0]
    for t0, t1, v0, v1 in zip(times, times[1:], values, values[1:], strict=False):
        value = np.where(t >= t0, v0 + (v1 - v0) * (t - t0) / (t1 - t0), value)
    return np.where(t >= times[-1], values[-1], value)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "^": np.power,
    "floor": np.floor,
    "mod": np.mod,
    "min": lambda *values: functools.reduce(np.minimum, values),
    "max": lambda *values: functools.reduce(np.maximum, values),
    "step": lambda x: np.where(x >= 0, 1.0, 0.0),
    "piecewise": _piecewise,
    "interpolate": _interpolate,
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs")},
}
_NUDGE = 1e-12


def _product(a: Rounded, b: Rounded) -> Rounded:
    return Rounded(a.value * b.value, abs(a.value) * b.size + a.size * abs(b.value))


def _apply(function: str, parts: list[Rounded]) -> Rounded:
    values, first, last = [part.value for part in parts], parts[0], parts[-1]
    if function == "+":
        return Rounded(sum(values), sum(part.size for part in parts))
    if function in COMPARISONS:
        return Rounded(COMPARISONS[function](*values), 0.0)
    if function == "if":
        return Rounded(*(np.where(first.value, a, b) for a, b in zip(*parts[1:], strict=True)))
    if function == "neg":
        return Rounded(-first.value, first.size)
    if function == "*":
        return functools.reduce(_product, parts)
    if function == "/":
        value = first.value / last.value
        return Rounded(value, (first.size + abs(value) * last.size) / abs(last.value))
    value = _FUNCTIONS[function](*values)
    size = abs(value)
    for i, part in enumerate(parts):
        moved = _FUNCTIONS[function](*values[:i], part.value + _NUDGE * part.size, *values[i + 1 :])
        size = size + np.nan_to_num(abs(moved - value) / _NUDGE, posinf=0.0)
    return Rounded(value, size)


def evaluate(tree: Expression, definitions: Named, t: Any, values: Mapping[str, Any]) -> Rounded:
    """Names without a value are NaN."""
    known = {name: Rounded(np.asarray(value), np.abs(value)) for name, value in values.items()}

    def visit(node: Expression) -> Rounded:
        if isinstance(node, Name):
            return known.get(node.name, Rounded(np.float64("nan"), np.float64("nan")))
        if isinstance(node, Series):
            level = np.vectorize(lambda instant: series_at(node, instant, np))(t)
            return Rounded(level, abs(level))
        if isinstance(node, Number | Time):
            value = np.asarray(node.value if isinstance(node, Number) else t, float)
            return Rounded(value, abs(value))
        return _apply(node.function, [visit(argument) for argument in node.arguments])

    with np.errstate(all="ignore"):
        for name, definition in definitions:
            known[name] = visit(definition)
        return visit(tree)
