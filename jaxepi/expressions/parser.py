"""Text to expression tree, by recursive descent. Nothing is handed to Python to evaluate."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterator

from jaxepi.errors import ModelError
from jaxepi.expressions.tree import COMPARISONS, Apply, Expression, Name, Number, Time
from jaxepi.limits import MAX_EXPRESSION_LENGTH, MAX_EXPRESSION_NESTING
from jaxepi.strata import INDEX, Axes, split_labels
from jaxepi.text.spelling import ambiguous_dot, normalize
from jaxepi.text.suggest import excerpt, suggest

CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_ONE_ARGUMENT = ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "step", "floor")
FUNCTIONS = (*_ONE_ARGUMENT, "min", "max", "mod", "piecewise", "interpolate", "if")
ARRAY_FUNCTIONS = ("sum", "transpose", "previous")  # only in a model with strata

_NUMBER = re.compile(r"([0-9]+(_[0-9]+)*\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_INDEX = re.compile(INDEX)
_COMPARISON, _IF = re.compile("[<>]=?|[=!]="), re.compile(r"\bif\s*\(")
_END = ""
_CHARACTER_HINTS = {
    **dict.fromkeys("[]{}", " Group with round brackets."),
    **dict.fromkeys(
        "<>=", " For a switch in time use step(t - 30); on the state, tanh or if(a < b, x, y)."
    ),
    "@": " A matrix product needs a model with [strata].",
    "%": " Write 5% as 0.05, and a remainder as mod(t, 7).",
    "√": " Write sqrt(x).",
    "\\": " Write names plainly, without LaTeX.",
    ".": " An expression is arithmetic, not Python: write exp(x), not np.exp(x).",
}
_TOO_DEEP = (
    f"the expression is nested more than {MAX_EXPRESSION_NESTING} deep. "
    "Move parts of it to [definitions]."
)


class ExpressionError(ModelError):
    """A fault in an expression; `token` finds its line in a string of several lines."""

    def __init__(self, message: str, token: str = "") -> None:
        super().__init__(message)
        self.token = token


class UnknownNameError(ExpressionError):
    pass


def parse(text: str, names: Collection[str], strata: Axes = ()) -> Expression:
    """The tree of `text`, which may use `names`, the time `t` and the built-in constants.

    `a - b` is a sum with a `neg` term, and a negated literal is a negative `Number`. With `strata`
    the tree must go through `shapes.shaped` before it is evaluated.
    """
    if len(text) > MAX_EXPRESSION_LENGTH:
        raise ExpressionError(
            f"the expression is longer than {MAX_EXPRESSION_LENGTH:,} characters. "
            "Move parts of it to [definitions]."
        )
    if digits := ambiguous_dot(text):
        raise ExpressionError(
            f"the dot in '{excerpt(digits)}' could be a decimal point or a product. "
            "Write '.' or '*'.",
            digits,
        )
    tree = _Parser(normalize(text), names, strata).whole()
    _check_depth(tree)
    return tree


def _tokens(text: str, arrays: bool) -> Iterator[str]:
    start, compares = 0, _IF.search(text)
    while start < len(text):
        character, end = text[start], start + 1
        if number := _NUMBER.match(text, start):
            end = number.end()
        elif character.isidentifier():
            while end < len(text) and f"_{text[end]}".isidentifier():
                end += 1
        elif text.startswith("**", start):
            end += 1
        elif compares and (sign := _COMPARISON.match(text, start)):
            end = sign.end()
        elif arrays and (index := _INDEX.match(text, start)):
            end = index.end()
        elif character not in "+-*/^()," + "@" * arrays and not character.isspace():
            title = "" if character.isascii() else f" ({unicodedata.name(character, 'unnamed')})"
            raise ExpressionError(
                f"the character '{excerpt(character)}'{title} cannot be used in an expression."
                + _CHARACTER_HINTS.get(character, ""),
                character,
            )
        if not character.isspace():
            yield text[start:end]
        start = end


class _Parser:
    def __init__(self, text: str, names: Collection[str], strata: Axes) -> None:
        self.tokens = _tokens(text, bool(strata))
        self.strata = strata
        self.names = names
        self.previous = _END
        self.current = next(self.tokens, _END)
        self.depth = 0

    def advance(self) -> str:
        self.previous, self.current = self.current, next(self.tokens, _END)
        return self.previous

    def whole(self) -> Expression:
        if self.current == _END:
            raise ExpressionError("the expression is empty.")
        tree = self.sum()
        self.expect(_END)
        return tree

    def expect(self, closer: str) -> None:
        found, before = excerpt(self.current), excerpt(self.previous)
        if self.current == closer:
            self.advance()
        elif found == _END:
            raise ExpressionError("a '(' is never closed.")
        elif found == ")":
            raise ExpressionError("a ')' has no matching '('.")
        elif found in COMPARISONS:
            raise ExpressionError(
                "a comparison stands only at the start of if(a < b, x, y).", found
            )
        elif found == ",":
            raise ExpressionError(
                "a comma only separates a function's arguments. "
                "Write numbers as 0.5 and 1000, not 0,5 and 1,000.",
                found,
            )
        else:
            raise ExpressionError(
                f"an operator is missing between '{before}' and '{found}'. "
                f"To multiply, write '{before} * {found}'.",
                found,
            )

    def sum(self) -> Expression:
        terms = [self.product()]
        while self.current in ("+", "-"):
            terms.append(_negated(self.product()) if self.advance() == "-" else self.product())
        return _joined("+", terms)

    def product(self) -> Expression:
        factors = [self.matrix_product()]
        while self.current in ("*", "/"):
            if self.advance() == "*":
                factors.append(self.matrix_product())
            else:
                factors = [Apply("/", (_joined("*", factors), self.matrix_product()))]
        return _joined("*", factors)

    def matrix_product(self) -> Expression:
        tree = self.signed_power()
        while self.current == "@":
            self.advance()
            tree = Apply("@", (tree, self.signed_power()))
        return tree

    def signed_power(self) -> Expression:
        self.depth += 1
        if self.depth > MAX_EXPRESSION_NESTING:
            raise ExpressionError(_TOO_DEEP)
        negative = False
        while self.current in ("+", "-"):
            negative ^= self.advance() == "-"
        tree = self.atom()
        if self.current.startswith("["):
            tree = self.group(tree)
        if self.current in ("^", "**"):
            self.advance()
            tree = Apply("^", (tree, self.signed_power()))
        self.depth -= 1
        return _negated(tree) if negative else tree

    def atom(self) -> Expression:
        before = self.previous
        token = self.advance()
        if token == "(":
            tree = self.sum()
            self.expect(")")
            return tree
        if _NUMBER.match(token):
            if math.isinf(float(token)):
                raise ExpressionError(f"the number {excerpt(token)} is too large.", token)
            return Number(float(token))
        if token.startswith("["):
            raise ExpressionError("square brackets hold a label. Group with round brackets.")
        if not token.isidentifier():
            where = f"after '{before}'" if token == _END else f"before '{token}'"
            raise ExpressionError(f"a number or name is missing {where}.")
        if self.current != "(":
            return self.variable(token)
        self.check_callable(token)
        self.advance()
        arguments = [self.comparison() if token == "if" else self.sum()]
        while self.current == ",":
            self.advance()
            arguments.append(self.axis() if token in ("sum", "previous") else self.sum())
        self.expect(")")
        _check_argument_count(token, len(arguments))
        return Apply(token, tuple(arguments))

    def comparison(self) -> Expression:
        left = self.sum()
        if self.current not in COMPARISONS:
            raise ExpressionError("if starts with a comparison, as in if(a < b, x, y).", "if")
        return Apply(self.advance(), (left, self.sum()))

    def axis(self) -> Number:
        name, names = self.advance(), [axis.name for axis in self.strata]
        if name not in names:
            raise ExpressionError(f"'{excerpt(name)}' is not in [strata]: {', '.join(names)}.")
        return Number(float(names.index(name)))

    def group(self, array: Expression) -> Expression:
        """`array[label, ...]`, with each label as its axis and its place on it."""
        known = {x: (k, i) for k, a in enumerate(self.strata) for i, x in enumerate(a.labels)}
        places: list[int] = []
        for label in split_labels(self.advance()[1:-1]):
            if label not in known:
                hint = suggest(label, known)
                raise ExpressionError(f"'{excerpt(label)}' is not a group in [strata].{hint}")
            places += known[label]
        return Apply("group", (array, *(Number(float(place)) for place in places)))

    def variable(self, name: str) -> Expression:
        if name in self.names:
            return Name(name)
        if name == "t":
            return Time()
        if name in CONSTANTS:
            return Number(CONSTANTS[name])
        if name.lower() in ("nan", "inf", "infinity"):
            raise ExpressionError(f"'{name}' is not a finite number.", name)
        hint = self.as_product(name) or suggest(name, self.names)
        if name in FUNCTIONS:
            hint = f" The function is written {name}(...)."
        raise UnknownNameError(f"unknown name '{excerpt(name)}'.{hint}", name)

    def as_product(self, name: str) -> str:
        """A hint for names run together, as in `βSI`."""
        factors: list[str] = []
        rest = name
        while rest and len(factors) < 5:
            factor = max((n for n in self.names if rest.startswith(n)), key=len, default="")
            factors.append(factor)
            rest = rest[len(factor) :]
        if rest or len(set(factors)) < len(factors):
            return ""
        return f" Did you mean '{' * '.join(factors)}'?"

    def check_callable(self, name: str) -> None:
        functions = FUNCTIONS + (ARRAY_FUNCTIONS if self.strata else ())
        if name in functions:
            return
        if name in self.names or name in CONSTANTS or name == "t":
            raise ExpressionError(
                f"'{name}' is not a function. To multiply, write '{name} * (...)'; "
                f"for its value at time t, just '{name}'.",
                name,
            )
        hint = " Did you mean 'log'?" if name == "ln" else suggest(name, functions)
        raise ExpressionError(
            f"unknown function '{excerpt(name)}'."
            + (hint or f" The functions are {', '.join(functions)}."),
            name,
        )


def _joined(operator: str, operands: list[Expression]) -> Expression:
    return operands[0] if len(operands) == 1 else Apply(operator, tuple(operands))


def _negated(tree: Expression) -> Expression:
    return Number(-tree.value) if isinstance(tree, Number) else Apply("neg", (tree,))


def _check_argument_count(function: str, count: int) -> None:
    if function in (*_ONE_ARGUMENT, "transpose"):
        fits, usage = count == 1, "one argument"
    elif function == "sum":
        return
    elif function == "if":
        fits, usage = count == 3, "three arguments, as in if(a < b, x, y)"
    elif function == "mod":
        fits, usage = count == 2, "two arguments, as in mod(t, 7)"
    elif function == "previous":
        fits, usage = count == 2, "an array and a stratum, as in previous(x, age)"
    elif function == "piecewise":
        fits = count >= 4 and count % 2 == 0
        usage = "an even number of arguments, at least four, as in piecewise(t, v0, t1, v1)"
    elif function == "interpolate":
        fits = count >= 5 and count % 2 == 1
        usage = "an odd number of arguments, at least five, as in interpolate(t, t0, v0, t1, v1)"
    else:
        fits, usage = count >= 2, "two or more arguments"
    if not fits:
        raise ExpressionError(f"{function} takes {usage}, but has {count}.", function)


def _check_depth(tree: Expression) -> None:
    """A chain such as a / b / c deepens the tree without any recursion in the parser."""
    level = [tree]
    for _ in range(MAX_EXPRESSION_NESTING):
        level = [child for node in level if isinstance(node, Apply) for child in node.arguments]
        if not level:
            return
    raise ExpressionError(_TOO_DEEP)
