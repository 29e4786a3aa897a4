"""A formula to print: an expression's tree, with some functions that only a printer knows.

| function | arguments | reads as |
|---|---|---|
| `d`, `partial` | above, below | a derivative |
| `marked` | base, `Name("0")` or `Name("*")` | a superscript that is no power |
| `at` | function, argument | its value there |
| `script`, `bold`, `words` | a `Name` | a letter of another alphabet; plain text |
| `indexed` | base, a `Name` for each label | a subscript |
| `total` | array, a `Name` for each stratum | a sum over groups |
| `cases` | value, condition, ..., value | the last value holds otherwise |
| `matrix` | an `Apply("row", ...)` for each row | |
| `<`, `<=`, `==`, `and` and their like | | conditions |
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

from jaxepi.expressions.tree import Apply, Expression, Name, Number

Equation = tuple[Expression, Expression]
ONE, ZERO = Number(1.0), Number(0.0)
RELATIONS = ("<", "<=", ">", ">=", "==", "!=")


class Section(NamedTuple):
    title: str
    equations: Sequence[Equation]
    remark: str = ""  # plain text


class Term(NamedTuple):
    negative: bool
    size: Expression


def apply(function: str, *arguments: Expression | str) -> Apply:
    return Apply(function, tuple(Name(a) if isinstance(a, str) else a for a in arguments))


def label(formula: Expression) -> str:
    return cast(Name, formula).name


def function_of(formula: Expression) -> str:
    return formula.function if isinstance(formula, Apply) else ""


def parts(formula: Expression, function: str) -> tuple[Expression, ...]:
    """The arguments of this function; anything else is its own only part."""
    applied = isinstance(formula, Apply) and formula.function == function
    return cast(Apply, formula).arguments if applied else (formula,)


def signed(formula: Expression) -> Term:
    """With a leading minus taken out."""
    match formula:
        case Number(value) if value < 0:
            return Term(True, Number(-value))
        case Apply("neg", (inner,)):
            negative, size = signed(inner)
            return Term(not negative, size)
        case Apply("*" | "/" as function, (first, *rest)) if (lead := signed(first)).size != first:
            kept = [lead.size, *rest]
            return Term(lead.negative, product(kept) if function == "*" else apply("/", *kept))
    return Term(False, formula)


def terms(formula: Expression) -> list[Term]:
    return [signed(part) for part in parts(formula, "+")]


def total(addends: Iterable[Term]) -> Expression:
    listed = [apply("neg", size) if negative else size for negative, size in addends]
    return apply("+", *listed) if len(listed) > 1 else listed[0] if listed else ZERO


def factors(formula: Expression) -> list[Expression]:
    if function_of(formula) != "*":
        return [formula]
    return [factor for part in parts(formula, "*") for factor in factors(part)]


def product(listed: Iterable[Expression]) -> Expression:
    kept = [factor for factor in listed if factor != ONE]
    return apply("*", *kept) if len(kept) > 1 else kept[0] if kept else ONE


def ratio(above: Iterable[Expression], below: Iterable[Expression]) -> Expression:
    top, bottom = product(above), product(below)
    return top if bottom == ONE else apply("/", top, bottom)


def needs_brackets(factor: Expression, followed: bool = False) -> bool:
    """Beside another factor. A sum over groups would take in any that follows it."""
    loose = ("+", "@", "total") if followed else ("+", "@")
    return function_of(factor) in loose or signed(factor).negative


def is_plain_base(base: Expression) -> bool:
    """Whether it takes an exponent or an index without brackets."""
    if isinstance(base, Number):
        return base.value >= 0 and not digits(base.value)[1]
    return not isinstance(base, Apply) or base.function in ("indexed", "script", "bold")


def starts_with_digit(factor: Expression) -> bool:
    """Such a factor needs a sign of multiplication before it."""
    if isinstance(factor, Apply) and factor.function in ("^", "/"):
        return all(map(starts_with_digit, factor.arguments[: 1 + (factor.function == "/")]))
    return isinstance(factor, Number) and factor.value >= 0


def digits(value: float) -> tuple[str, int]:
    """A number's digits, and its power of ten if it is better written with one."""
    text = str(value) if isinstance(value, int) else f"{value:.15g}"
    mantissa, _, power = text.partition("e")
    return mantissa, int(power or 0)
