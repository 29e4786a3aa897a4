"""libSBML's mathematics as expressions, with functions written out.

Conditions are trees of comparisons, `and` and `or`, which `as_number` turns into uses of `if`.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

from jaxepi.errors import ModelError
from jaxepi.expressions.tree import COMPARISONS, Apply, Expression, Number, Time, walk
from jaxepi.limits import MAX_EXPRESSION_LENGTH
from jaxepi.sbml.algebra import (
    ONE,
    ZERO,
    call,
    difference,
    negated,
    parts,
    product,
    quotient,
    total,
)
from jaxepi.sbml.document import libsbml, unsupported

_SIGNS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}
_OPPOSITES = {
    "<": ">=",
    "<=": ">",
    ">": "<=",
    ">=": "<",
    "==": "!=",
    "!=": "==",
    "and": "or",
    "or": "and",
}
_CONSTANTS: dict[int, Expression] = {
    libsbml.AST_NAME_TIME: Time(),
    libsbml.AST_CONSTANT_PI: Number(math.pi),
    libsbml.AST_CONSTANT_E: call("exp", ONE),
    libsbml.AST_CONSTANT_TRUE: ONE,
    libsbml.AST_CONSTANT_FALSE: ZERO,
    libsbml.AST_NAME_AVOGADRO: Number(6.02214179e23),
}


def _truncated(a: Expression, b: Expression) -> Expression:
    x = quotient(a, b)
    return call("if", call("<", x, ZERO), negated(call("floor", negated(x))), call("floor", x))


def _remainder(a: Expression, b: Expression) -> Expression:
    """The time is never negative, so its remainder is `mod`, whose repeats the solver knows."""
    if isinstance(a, Time):
        return call("mod", a, b if isinstance(b, Number) and b.value > 0 else call("abs", b))
    return difference(a, product([b, _truncated(a, b)]))


def _hyperbolic(x: Expression, join: Callable[..., Expression]) -> Expression:
    return quotient(join(call("exp", x), call("exp", negated(x))), Number(2.0))


_FUNCTIONS: dict[str, Any] = {
    "+": lambda *terms: total(terms),
    "*": lambda *factors: product(factors),
    "-": lambda a, b=None: negated(a) if b is None else difference(a, b),
    "/": quotient,
    "^": lambda a, b: call("^", a, b),
    "power": lambda a, b: call("^", a, b),
    "root": lambda n, x: call("sqrt", x) if n == Number(2) else call("^", x, quotient(ONE, n)),
    "ln": lambda x: call("log", x),
    "log": lambda base, x: quotient(call("log", x), call("log", base)),
    "ceiling": lambda x: negated(call("floor", negated(x))),
    "tan": lambda x: quotient(call("sin", x), call("cos", x)),
    "sinh": lambda x: _hyperbolic(x, difference),
    "cosh": lambda x: _hyperbolic(x, lambda a, b: total([a, b])),
    "quotient": _truncated,
    "rem": _remainder,
    **{name: lambda *x, name=name: call(name, *x) if x[1:] else x[0] for name in ("min", "max")},
    **{f: lambda x, f=f: call(f, x) for f in ("exp", "abs", "floor", "sin", "cos", "tanh")},
}


def is_condition(expression: Expression) -> bool:
    return isinstance(expression, Apply) and expression.function in _OPPOSITES


def as_condition(expression: Expression) -> Apply:
    return expression if is_condition(expression) else Apply("!=", (expression, ZERO))  # type: ignore[return-value]


def opposite(condition: Expression) -> Apply:
    whole = as_condition(condition)
    inner = whole.arguments if whole.function in COMPARISONS else map(opposite, whole.arguments)
    return Apply(_OPPOSITES[whole.function], tuple(inner))


def joined(word: str, conditions: list[Expression]) -> Expression:
    flat = [part for each in conditions for part in parts(as_condition(each), word)]
    return call(word, *flat) if len(flat) > 1 else flat[0] if flat else Number(float(word == "and"))


def either(condition: Expression, this: Expression, otherwise: Expression) -> Expression:
    whole = as_condition(condition)
    if whole.function in COMPARISONS:
        return call("if", whole, this, otherwise)
    if whole.function == "and" and not isinstance(otherwise, Apply):
        for part in reversed(whole.arguments):
            this = either(part, this, otherwise)
        return this
    counts = (product if whole.function == "and" else total)(map(as_number, whole.arguments))
    return call("if", call(">", counts, ZERO), this, otherwise)


def as_number(expression: Expression) -> Expression:
    return either(expression, ONE, ZERO) if is_condition(expression) else expression


def _logic(word: str, given: list[Expression]) -> Expression:
    if word in _SIGNS:
        pairs = itertools.pairwise(map(as_number, given))
        return joined("and", [call(_SIGNS[word], *pair) for pair in pairs])
    if word == "xor":
        count = total(as_number(as_condition(part)) for part in given)
        return joined("or", [call("==", count, Number(k + 1.0)) for k in range(0, len(given), 2)])
    if word == "implies":
        return joined("or", [opposite(given[0]), given[1]])
    return opposite(*given) if word == "not" else joined(word, given)


def _as_remainder(given: list[Expression]) -> Expression | None:
    """Before `rem`, SBML's editors wrote `time % b` as these pieces."""
    for node in walk(given[-1]) if len(given) == 3 else ():
        match node:
            case Apply("/", (Time() as a, b)):
                rounded = (_FUNCTIONS[way](node) for way in ("ceiling", "floor"))
                up, down = (difference(a, product([b, x])) for x in rounded)
                if given == [up, _logic("xor", [call("<", x, ZERO) for x in (a, b)]), down]:
                    return _remainder(a, b)
    return None


def _piecewise(given: list[Expression]) -> Expression:
    value = as_number(given[-1]) if len(given) % 2 else Number(math.nan)
    for piece, condition in [*zip(given[::2], given[1::2], strict=False)][::-1]:
        value = either(condition, as_number(piece), value)
    return value


def _operands(node: Any) -> list[Any]:
    """libSBML keeps a long sum or product as a chain of pairs."""
    found: list[Any] = []
    kind = node.getType()
    while (
        kind in (libsbml.AST_PLUS, libsbml.AST_TIMES)
        and node.getNumChildren() == 2
        and node.getChild(0).getType() == kind
    ):
        found.append(node.getChild(1))
        node = node.getChild(0)
    return [*map(node.getChild, range(node.getNumChildren())), *reversed(found)]


class Reader:
    """`symbol` gives the meaning of each of the model's names."""

    def __init__(self, model: Any, symbol: Callable[[str], Expression]) -> None:
        self._model, self._symbol = model, symbol

    def number(self, node: Any, local: Mapping[str, Expression] | None = None) -> Expression:
        return as_number(self.any(node, local or {}))

    def any(self, node: Any, local: Mapping[str, Expression]) -> Expression:
        if node is None:
            raise ModelError("a rule, rate or event has no mathematics.")
        kind = node.getType()
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if node.isNumber():
            # Its own value of a number with an exponent is a product, and may be a digit off.
            exact = kind == libsbml.AST_REAL_E
            return Number(
                float(f"{node.getMantissa():.17f}e{node.getExponent()}")
                if exact and abs(node.getMantissa()) >= 0.1
                else node.getValue()
            )
        if kind == libsbml.AST_NAME:
            return (
                local[node.getName()] if node.getName() in local else self._symbol(node.getName())
            )
        if kind in (libsbml.AST_FUNCTION_DELAY, libsbml.AST_FUNCTION_RATE_OF):
            raise unsupported("delays" if kind == libsbml.AST_FUNCTION_DELAY else "rateOf")
        given = [self.any(child, local) for child in _operands(node)]
        name = node.getCharacter() if node.isOperator() else node.getName()
        if kind == libsbml.AST_FUNCTION:
            return self._called(name, given)
        if not node.hasCorrectNumberArguments():
            raise ModelError(f"'{name}' has the wrong number of arguments.")
        if node.isLogical() or node.isRelational():
            return _logic(name, given)
        if kind == libsbml.AST_FUNCTION_PIECEWISE:
            return _as_remainder(given) or _piecewise(given)
        if name not in _FUNCTIONS:
            raise unsupported(f"the function '{name}'")
        return _FUNCTIONS[name](*map(as_number, given))

    def _called(self, name: str, given: list[Expression]) -> Expression:
        function = self._model.getFunctionDefinition(name)
        if function is None or function.getNumArguments() != len(given):
            raise ModelError(f"there is no function '{name}' of {len(given)} arguments.")
        names = (function.getArgument(k).getName() for k in range(len(given)))
        return bounded(self.any(function.getBody(), dict(zip(names, given, strict=True))))


def bounded(expression: Expression) -> Expression:
    """Names that stand for other names can grow beyond any memory when they are written out."""
    if next(itertools.islice(walk(expression), MAX_EXPRESSION_LENGTH // 4, None), None):
        raise ModelError(
            f"written out, an expression is longer than {MAX_EXPRESSION_LENGTH:,} characters."
        )
    return expression
