"""Checks the axes of an expression, and rewrites it to work by position on whole arrays.

Arrays keep their axes in the order of [strata]. The parser gives an axis as its place in [strata];
here it becomes a place among the axes of the array at hand.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

from jaxepi.errors import ModelError
from jaxepi.expressions.constants import switch_times
from jaxepi.expressions.tree import Apply, Expression, Name, Number, Series
from jaxepi.strata import Axes, Axis, describe, is_matrix, shape_of


class Shaped(NamedTuple):
    expression: Expression
    axes: Axes = ()


def shaped(expression: Expression, axes: Mapping[str, Axes], strata: Axes) -> Shaped:
    if isinstance(expression, Name):
        return Shaped(expression, axes.get(expression.name, ()))
    if isinstance(expression, Series):
        return Shaped(expression, expression.axes)
    if not (strata and isinstance(expression, Apply)):
        return Shaped(expression)
    function, arguments = expression.function, expression.arguments
    if function in ("sum", "previous", "group"):
        array = shaped(arguments[0], axes, strata)
        places = [int(cast(Number, place).value) for place in arguments[1:]]
        if function == "group":
            return _group(array, [strata[k] for k in places[::2]], places[1::2])
        return (_sum if function == "sum" else _previous)(array, [strata[k] for k in places])
    parts = [shaped(argument, axes, strata) for argument in arguments]
    if function == "@":
        return _product(*parts)
    if function == "transpose":
        if not is_matrix(parts[0].axes):
            raise ModelError(f"transpose takes a matrix, not {describe(parts[0].axes)}.")
        return Shaped(_apply(function, parts[0].expression), parts[0].axes)
    if function in ("piecewise", "interpolate"):
        for part in (parts[0], *switch_times(function, parts)):
            if part.axes:
                raise ModelError(f"a time in {function} is one number, not {describe(part.axes)}.")
    whole = joined([part.axes for part in parts], strata)
    return Shaped(Apply(function, tuple(aligned(part, whole) for part in parts)), whole)


def joined(parts: Sequence[Axes], strata: Axes) -> Axes:
    """The axes of an operation that works entry by entry."""
    for matrix in filter(is_matrix, parts):
        if other := next((part for part in parts if part and part != matrix), None):
            raise ModelError(
                f"{describe(matrix)} cannot be combined entry by entry with {describe(other)}. "
                "For the matrix product, write C @ x."
            )
        return matrix
    return tuple(axis for axis in strata if any(axis in part for part in parts))


def aligned(part: Shaped, whole: Axes) -> Expression:
    """With an axis of length one for each that it lacks, so that it broadcasts by name."""
    if not part.axes or part.axes == whole:
        return part.expression
    return _apply("expand", part.expression, *lacking(part.axes, whole))


def spread(part: Shaped, whole: Axes, subject: str) -> Expression:
    """Repeated along the axes that it lacks."""
    if part.axes == whole:
        return part.expression
    if part.axes and (is_matrix(part.axes) or not set(part.axes) <= set(whole)):
        raise ModelError(
            f"{subject} must be {describe(whole)}, but is {describe(part.axes)}. "
            "Add up groups with sum(...)."
        )
    return _apply("spread", aligned(part, whole), *shape_of(whole))


def lacking(part: Axes, whole: Axes) -> tuple[int, ...]:
    return tuple(k for k, axis in enumerate(whole) if axis not in part)


def _apply(function: str, array: Expression, *places: int) -> Apply:
    return Apply(function, (array, *(Number(float(place)) for place in places)))


def _place(axis: Axis, axes: Axes, subject: str) -> int:
    """Of a matrix, the columns."""
    if axis not in axes:
        raise ModelError(f"{subject} needs an array over {axis.name}, not {describe(axes)}.")
    return 1 if is_matrix(axes) else axes.index(axis)


def _sum(array: Shaped, over: list[Axis]) -> Shaped:
    if not array.axes:
        raise ModelError("sum adds up the groups of an array, but is given one number.")
    every = range(len(array.axes))
    places = sorted({_place(axis, array.axes, "this sum") for axis in over} or every)
    left = tuple(array.axes[k] for k in every if k not in places)
    return Shaped(_apply("sum", array.expression, *places), left)


def _previous(array: Shaped, along: list[Axis]) -> Shaped:
    place = _place(along[0], array.axes, "previous")
    return Shaped(_apply("previous", array.expression, place), array.axes)


def _group(array: Shaped, chosen: list[Axis], indices: list[int]) -> Shaped:
    if is_matrix(array.axes) and len(chosen) != 2:
        raise ModelError("an entry of a matrix takes two labels: its row, then its column.")
    expression, axes = array
    for axis, index in zip(chosen, indices, strict=True):
        _place(axis, axes, f"the label '{axis.labels[index]}'")
        place = axes.index(axis)
        expression = _apply("group", expression, place, index)
        axes = axes[:place] + axes[place + 1 :]
    return Shaped(expression, axes)


def _product(matrix: Shaped, array: Shaped) -> Shaped:
    if not is_matrix(matrix.axes):
        raise ModelError(f"the left of '@' must be a matrix, not {describe(matrix.axes)}.")
    _place(matrix.axes[0], array.axes, "the right of '@'")
    place = Number(float(array.axes.index(matrix.axes[0])))
    return Shaped(Apply("@", (matrix.expression, array.expression, place)), array.axes)
