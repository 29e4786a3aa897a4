"""Equations broken into lines that fit a page."""

import re
from collections.abc import Iterable, Iterator, Sequence

from jaxepi.expressions.tree import Apply, Expression
from jaxepi.notation.formula import (
    RELATIONS,
    ZERO,
    Equation,
    apply,
    factors,
    function_of,
    needs_brackets,
    parts,
    starts_with_digit,
    terms,
)
from jaxepi.notation.latex_math import SIGNS, Notation, operator
from jaxepi.notation.latex_text import CYRILLIC_FONT

# Widths are in points, at a type size of 10.
_PAGE = 450  # of the 500 between the margins; the rest is for the indent and for a poor estimate
_SCRIPT = 0.8
_UNSEEN = re.compile(
    rf"{re.escape(CYRILLIC_FONT)}|\\font(encoding|family){{\w+}}|\\kern0pt|\\char\d"
    r"|\\(left|right|math\w+|text(it|tt)?|operatorname|mbox|allowbreak|selectfont)\b"
)
_TOKEN = re.compile(r"\\(?:begin|end){\w+}|\\(?:min|max|log|exp|sin|cos|tanh)\b|\\[A-Za-z]+|\\.|\S")
# Any other break is within a product, and is marked as such.
_NO_FACTOR_STARTS = re.compile(r"[-+]|\\big/|\\text{ ")
_NO_FACTOR_ENDS = (",", ";", "(", "<", ">", "=", r"\geq", r"\leq", r"\neq")


def aligned(equations: Iterable[Equation], notation: Notation) -> str:
    """An `align*` block."""
    entries = (entry for equation in equations for entry in _entries(*equation, notation))
    rows = [(notation(left), right) for left, right in entries]
    room = max(_PAGE - max(width(left) for left, _ in rows), _PAGE / 3)
    shown = (
        f"{left} &= " + " \\\\\n  &\\quad ".join(_lines(right, notation, room))
        for left, right in rows
    )
    return "\\begin{align*}\n" + " \\\\\n".join(shown) + "\n\\end{align*}"


def _entries(left: Expression, right: Expression, notation: Notation) -> list[Equation]:
    """A matrix that is too wide gives way to its entries other than zero."""
    if function_of(right) != "matrix" or width(notation(right)) < _PAGE - 20:
        return [(left, right)]
    every: list[Equation] = [
        (apply("indexed", left, str(i), str(j)), value)
        for i, row in enumerate(parts(right, "matrix"), 1)
        for j, value in enumerate(parts(row, "row"), 1)
    ]
    entries = [entry for entry in every if entry[1] != ZERO]
    return entries + [(apply("words", "other entries"), ZERO)] * (len(entries) < len(every))


def _lines(expression: Expression, notation: Notation, room: float) -> list[str]:
    lines, used = [""], 0.0
    for piece in _pieces(expression, notation, room):
        if used and used + width(piece) > room:
            product = not (_NO_FACTOR_STARTS.match(piece) or lines[-1].endswith(_NO_FACTOR_ENDS))
            lines, used = [*lines, r"\times" if product else ""], 0.0
        lines[-1] += f" {piece}"
        used += width(piece)
    return [line.strip() for line in lines]


def _pieces(formula: Expression, notation: Notation, room: float) -> list[str]:
    """The formula in parts, none wider than `room` if that can be helped."""

    def split(part: Expression) -> list[str]:
        return _pieces(part, notation, room - 12)  # a sign or a bracket may join it

    def bracketed(
        part: Expression, opening: str = r"\bigl(", closing: str = r"\bigr)"
    ) -> list[str]:
        return _between(opening, split(part), closing)

    whole, pieces = notation(formula), list[str]()
    if width(whole) <= max(room, _PAGE / 4) or not isinstance(formula, Apply):
        return [whole]
    if (addends := terms(formula)) != [(False, formula)]:
        for negative, size in addends:
            inside = bracketed(size) if function_of(size) == "+" else split(size)
            pieces += _between("-" if negative else "+" * bool(pieces), inside, "")
        return pieces
    match formula.function, formula.arguments:
        case "*", _:
            for factor in factors(formula):
                apart = needs_brackets(factor, followed=True) or function_of(factor) == "/"
                apart |= bool(pieces) and starts_with_digit(factor)
                pieces += bracketed(factor) if apart else split(factor)
            return pieces
        case "/", (above, below):
            return [*bracketed(above), *bracketed(below, r"\big/ \bigl(")]
        case "^", (base, power):
            if width(shown := notation(power)) < room / 4:
                return bracketed(base, closing=rf"\bigr)^{{{shown}}}")
            return [*bracketed(base, closing=r"\bigr)^{\wedge} \bigl("), *bracketed(power, "")]
        case "cases", (*pairs, last):
            cases = [
                [*split(value), *_between(r"\text{ if }", split(test), "")]
                for value, test in zip(pairs[::2], pairs[1::2], strict=True)
            ]
            cases.append([*split(last), r"\text{ otherwise}"])
            return _between(r"\bigl\{", _listed(cases, r";\;"), r"\bigr\}")
        case function, sides if function in RELATIONS:
            return _listed(list(map(split, sides)), SIGNS.get(function, function))
        case "@", sides:
            return _listed(list(map(bracketed, sides)), SIGNS["@"])
        case function, arguments if function != "matrix":
            listed = _listed(list(map(split, arguments)), ",")
            return _between(rf"{operator(function)}\bigl(", listed, r"\bigr)")
    return [whole]


def _between(opening: str, pieces: Sequence[str], closing: str) -> list[str]:
    *others, last = f"{opening} {pieces[0]}".strip(), *pieces[1:]
    return [*others, f"{last} {closing}".strip()]


def _listed(items: Sequence[Sequence[str]], separator: str) -> list[str]:
    return [*(p for item in items[:-1] for p in _between("", item, separator)), *items[-1]]


def width(latex: str) -> float:
    """An estimate in points, for what `Notation` writes."""
    return _group_width(iter(_TOKEN.findall(_UNSEEN.sub("", latex))))


def _group_width(tokens: Iterator[str]) -> float:
    """Up to the end of the present group, which may be a table."""
    columns: dict[int, float] = {}
    column, cell = 0, 0.0
    for token in tokens:
        if token == "}" or token.startswith(r"\end"):
            break
        if token in ("&", r"\\"):
            columns[column] = max(columns.get(column, 0.0), cell)
            column, cell = (column + 1 if token == "&" else 0), 0.0
        else:
            cell += _token_width(token, tokens)
    columns[column] = max(columns.get(column, 0.0), cell)
    return sum(columns.values()) + 10 * (len(columns) - 1)


def _token_width(token: str, tokens: Iterator[str]) -> float:
    def argument() -> float:
        return _token_width(next(tokens), tokens)

    if token == "{" or token.startswith(r"\begin"):
        return _group_width(tokens) + 10 * (token != "{")
    if token == r"\frac":
        return max(argument(), argument()) + 3
    if token in "_^":
        return _SCRIPT * argument()
    if token in "+-=<>" or token in (
        r"\min",
        r"\max",
        r"\log",
        r"\exp",
        r"\sin",
        r"\cos",
        r"\tanh",
    ):
        return 13 if len(token) == 1 else 20
    return 8 if token.isupper() else 6 if token.startswith("\\") else 5.3
