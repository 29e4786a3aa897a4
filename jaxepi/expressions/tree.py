"""The tree that an expression in a model file is parsed into."""

import operator
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from jaxepi.strata import Axes

COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Name:
    """A compartment, parameter, definition or control. Never time or a built-in constant."""

    name: str


@dataclass(frozen=True)
class Time:
    pass


@dataclass(frozen=True)
class Series:
    """A column of a data file as a function of time. Each time has a value for every group."""

    column: str
    times: tuple[float, ...] = field(repr=False)
    values: tuple[tuple[float, ...], ...] = field(repr=False)
    linear: bool  # or else each value holds until the next time
    outside: float | None  # its value beyond the times; by default the nearest
    axes: Axes = ()
    day_zero: str | None = None


@dataclass(frozen=True)
class Apply:
    """An operator (`+ - * / ^`, or `neg`) or a built-in function, on its arguments.

    `+` and `*` take two or more arguments, so that long sums stay shallow.
    """

    function: str
    arguments: tuple["Expression", ...]


Expression = Number | Name | Time | Series | Apply
Named = tuple[tuple[str, Expression], ...]


def walk(expression: Expression) -> Iterator[Expression]:
    """Every node of the tree, parents first."""
    pending = [expression]
    while pending:
        node = pending.pop()
        yield node
        if isinstance(node, Apply):
            pending.extend(reversed(node.arguments))


def names_in(expression: Expression) -> set[str]:
    return {node.name for node in walk(expression) if isinstance(node, Name)}


def uses_time(expression: Expression) -> bool:
    return any(isinstance(node, Time | Series) for node in walk(expression))


def dependencies(
    definitions: Mapping[str, Expression], expression: Expression, known: Iterable[str] = ()
) -> set[str]:
    """Names that an expression uses, directly or through definitions, other than those known."""
    known = set(known)
    found: set[str] = set()
    pending = [expression]
    while pending:
        new = names_in(pending.pop()) - found - known
        found |= new
        pending += [definitions[name] for name in new if name in definitions]
    return found


def canonical(expression: Expression) -> Hashable:
    """Return a key that is equal for sums and products that differ only in their order."""
    if not isinstance(expression, Apply):
        return expression
    parts = tuple(map(canonical, expression.arguments))
    unordered = expression.function in ("+", "*")
    return expression.function, frozenset(Counter(parts).items()) if unordered else parts
