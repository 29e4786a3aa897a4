"""The tree that an expression in a model file is parsed into."""

from collections.abc import Iterator
from dataclasses import dataclass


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
class Apply:
    """An operator (`+ - * / ^`, or `neg`) or a built-in function, on its arguments.

    `+` and `*` take two or more arguments, so that long sums stay shallow.
    """

    function: str
    arguments: tuple["Expression", ...]


Expression = Number | Name | Time | Apply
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
