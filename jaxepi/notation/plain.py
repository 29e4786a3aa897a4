"""Formulas as a model file spells them."""

import math

from jaxepi.expressions.tree import Apply, Expression, Name, Number, Series, Time
from jaxepi.notation.formula import (
    RELATIONS,
    factors,
    function_of,
    is_plain_base,
    label,
    needs_brackets,
    terms,
)


def plain(formula: Expression) -> str:
    written = ""
    for negative, size in terms(formula):
        inside = f"({plain(size)})" if function_of(size) == "+" else _product(size)
        written += (" - " if negative else " + ") + inside
    return written[3:] if written.startswith(" + ") else f"-{written[3:]}"


def _product(formula: Expression) -> str:
    listed = factors(formula)
    return _factor(formula) if len(listed) == 1 else " * ".join(map(_operand, listed))


def _operand(formula: Expression) -> str:
    return f"({plain(formula)})" if needs_brackets(formula) else plain(formula)


def _tight(formula: Expression) -> str:
    call = function_of(formula).isidentifier() and function_of(formula) != "neg"
    return plain(formula) if call or is_plain_base(formula) else f"({plain(formula)})"


def _factor(formula: Expression) -> str:
    match formula:
        case Name(name):
            return name
        case Number(value):
            return {math.pi: "pi", math.e: "exp(1)"}.get(value, f"{value:.15g}")
        case Series(column):
            return f"{column}(t)"
        case Time():
            return "t"
        case Apply("/", (above, below)):
            power = function_of(below) == "^"
            return f"{_operand(above)} / {plain(below) if power else _tight(below)}"
        case Apply("^" | "@" as sign, (left, right)):
            return _tight(left) + ("^" if sign == "^" else " @ ") + _tight(right)
        case Apply("words", (words,)):
            return label(words)
        case Apply("at", (function, argument)):
            return f"{plain(function)}({plain(argument)})"
        case Apply("d", (above, below)):
            return f"d{plain(above)}/d{plain(below)}"
        case Apply("indexed", (base, *labels)):
            return f"{_tight(base)}[{','.join(map(label, labels))}]"
        case Apply(function, sides) if function in RELATIONS:
            return f" {function} ".join(map(plain, sides))
        case Apply(function, arguments):
            return (
                f"{'sum' if function == 'total' else function}({', '.join(map(plain, arguments))})"
            )
