"""Evaluates the constant parts of an expression in plain Python, to find faults early."""

import math
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import TypeVar

from jaxepi.errors import ModelError
from jaxepi.expressions.tree import COMPARISONS, Expression, Name, Number, Series, Time

T = TypeVar("T")


def switch_times(function: str, arguments: Sequence[T]) -> Sequence[T]:
    """Those arguments of `piecewise` or `interpolate` that are times."""
    if function == "piecewise":
        return arguments[2::2]
    return arguments[1::2] if function == "interpolate" else ()


def _piecewise(x: float, *table: float) -> float:
    return table[::2][bisect_right(table[1::2], x)]


def _interpolate(x: float, *table: float) -> float:
    for (start, first), (end, last) in pairwise(zip(table[::2], table[1::2], strict=True)):
        if x < end:
            return first + (last - first) * max(x - start, 0.0) / (end - start)
    return table[-1]


_OPERATIONS: dict[str, Callable[..., float]] = {
    "+": lambda *terms: sum(terms),
    "*": lambda *factors: math.prod(factors),
    "/": lambda a, b: a / b,
    "^": math.pow,
    "neg": lambda a: -a,
    "exp": math.exp,
    "log": math.log,
    "sqrt": math.sqrt,
    "sin": math.sin,
    "cos": math.cos,
    "tanh": math.tanh,
    "abs": abs,
    "min": min,
    "max": max,
    "step": lambda x: float(x >= 0),
    "floor": lambda x: float(math.floor(x)),
    "mod": lambda a, b: a % b,
    **COMPARISONS,
    "piecewise": _piecewise,
    "interpolate": _interpolate,
}


def constant_value(expression: Expression, values: Mapping[str, float]) -> float | None:
    """The value, or None if it depends on time or on a name outside `values`.

    Either way, a constant part that is undefined or overflows raises `ModelError`.
    """
    if isinstance(expression, Number):
        return expression.value
    if isinstance(expression, Name):
        return values.get(expression.name)
    if isinstance(expression, Time | Series):
        return None
    function = expression.function
    if function == "if":  # a branch that is not taken may be undefined
        holds = constant_value(expression.arguments[0], values)
        return (
            None if holds is None else constant_value(expression.arguments[2 - bool(holds)], values)
        )
    arguments = [constant_value(argument, values) for argument in expression.arguments]
    if function in ("/", "mod") and arguments[1] == 0:
        divisor = expression.arguments[1]
        cause = f" ('{divisor.name}' is 0)" if isinstance(divisor, Name) else ""
        raise ModelError(f"division by zero{cause}.")
    for earlier, later in pairwise(switch_times(function, arguments)):
        if earlier is not None and later is not None and later <= earlier:
            raise ModelError(
                f"the times in {function} must increase, but {later:g} follows {earlier:g}."
            )
    if function not in _OPERATIONS:  # it works on arrays
        return None
    known = [argument for argument in arguments if argument is not None]
    return _apply(function, known) if len(known) == len(arguments) else None


def _apply(function: str, arguments: list[float]) -> float:
    try:
        value = _OPERATIONS[function](*arguments)
    except OverflowError:
        value = math.inf
    except ValueError:
        first, last = arguments[0], arguments[-1]
        call = f"({first:g})^({last:g})" if function == "^" else f"{function}({first:g})"
        raise ModelError(f"{call} is undefined.") from None
    if not math.isfinite(value):
        raise ModelError("a constant overflows: it is too large for a floating-point number.")
    return value
