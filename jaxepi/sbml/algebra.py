"""Expressions built tidily, and written so that they read back as the same numbers."""

import math
from collections.abc import Callable, Iterable

from jaxepi.expressions.tree import COMPARISONS, Apply, Expression, Name, Number, Time

ZERO, ONE = Number(0.0), Number(1.0)


def parts(expression: Expression, function: str) -> tuple[Expression, ...]:
    is_it = isinstance(expression, Apply) and expression.function == function
    return expression.arguments if is_it else (expression,)  # type: ignore[union-attr]


def call(function: str, *arguments: Expression) -> Expression:
    return Apply(function, arguments)


def negated(expression: Expression) -> Expression:
    match expression:
        case Number(value):
            return Number(0.0 - value)
        case Apply("neg", (inner,)):
            return inner
    return call("neg", expression)


def signed(expression: Expression) -> tuple[bool, Expression]:
    """Whether it is written with a minus, and the rest."""
    match expression:
        case Number(value) if value < 0:
            return True, Number(-value)
        case Apply("neg", (inner,)):
            return True, inner
    return False, expression


def total(terms: Iterable[Expression]) -> Expression:
    flat = [part for term in terms for part in parts(term, "+") if part != ZERO]
    return call("+", *flat) if len(flat) > 1 else flat[0] if flat else ZERO


def difference(left: Expression, right: Expression) -> Expression:
    return total([left, negated(right)])


def product(factors: Iterable[Expression]) -> Expression:
    """With any minus sign outside."""
    signs = [signed(factor) for factor in factors]
    flat = [part for _, size in signs for part in parts(size, "*") if part != ONE]
    size = call("*", *flat) if len(flat) > 1 else flat[0] if flat else ONE
    return negated(size) if sum(negative for negative, _ in signs) % 2 else size


def quotient(above: Expression, below: Expression) -> Expression:
    negative, size = signed(above)
    factors = list(parts(size, "*"))
    if below in factors and isinstance(below, Number) and below != ZERO:
        factors.remove(below)
        size = product(factors)
    elif below != ONE:
        size = call("/", size, below)
    return negated(size) if negative else size


def rebuilt(function: str, arguments: list[Expression]) -> Expression:
    if function in ("+", "*"):
        return (total if function == "+" else product)(arguments)
    if function in ("/", "neg"):
        return quotient(*arguments) if function == "/" else negated(*arguments)
    return call(function, *arguments)


def substituted(expression: Expression, leaf: Callable[[Expression], Expression]) -> Expression:
    if not isinstance(expression, Apply):
        return leaf(expression)
    return rebuilt(expression.function, [substituted(part, leaf) for part in expression.arguments])


def signed_terms(expression: Expression) -> list[tuple[bool, Expression]]:
    """Those of a sum, whatever brackets it has."""
    negative, size = signed(expression)
    if len(terms := parts(size, "+")) == 1:
        return [] if size == ZERO else [(negative, size)]
    return [(negative != own, part) for term in terms for own, part in signed_terms(term)]


def number(value: float) -> str:
    if math.isinf(value):
        return f"{math.copysign(1e308, value)}"
    return "(0 / 0)" if math.isnan(value) else repr(value).removesuffix(".0")


def text(expression: Expression, within: int = 0) -> str:
    """`within` is how tightly its place binds: 1 in a product, 2 below a bar, 3 beside a power."""

    def fenced(inside: str, binds: int) -> str:
        return f"({inside})" if within > binds else inside

    match expression:
        case Number(value):
            return fenced(number(value), 0 if value < 0 else 3)
        case Name(name):
            return name
        case Time():
            return "t"
        case Apply("+", (first, *rest)):
            later = (
                f" - {text(size, 1)}" if minus else f" + {text(size)}"
                for minus, size in map(signed, rest)
            )
            return fenced(text(first) + "".join(later), 0)
        case Apply("neg", (inner,)):
            return fenced(f"-{text(inner, 1)}", 0)
        case Apply("*", factors):
            return fenced(" * ".join(text(factor, 1) for factor in factors), 1)
        case Apply("/", (above, below)):
            return fenced(f"{text(above, 1)} / {text(below, 2)}", 1)
        case Apply("^", (base, power)):
            return fenced(f"{text(base, 3)}^{text(power, 3)}", 2)
        case Apply(sign, (left, right)) if sign in COMPARISONS:
            return f"{text(left)} {sign} {text(right)}"
        case Apply(function, arguments):
            return f"{function}({', '.join(map(text, arguments))})"
    raise TypeError(expression)
