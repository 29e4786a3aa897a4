"""Equations broken into lines that fit a page."""

import re
from collections.abc import Iterable, Iterator, Sequence

import sympy
from sympy import Basic

from jaxepi.symbolic.latex_math import Notation
from jaxepi.symbolic.latex_text import CYRILLIC_FONT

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


def aligned(equations: Iterable[tuple[str, Basic]], notation: Notation) -> str:
    """An `align*` block."""
    rows = [row for left, right in equations for row in _entries(left, right, notation)]
    room = max(_PAGE - max(_width(left) for left, _ in rows), _PAGE / 3)
    shown = (
        f"{left} &= " + " \\\\\n  &\\quad ".join(_lines(right, notation, room))
        for left, right in rows
    )
    return "\\begin{align*}\n" + " \\\\\n".join(shown) + "\n\\end{align*}"


def _entries(left: str, right: Basic, notation: Notation) -> list[tuple[str, Basic]]:
    """A matrix that is too wide gives way to its entries other than zero."""
    if not isinstance(right, sympy.MatrixBase) or _width(notation.doprint(right)) < _PAGE - 20:
        return [(left, right)]
    entries = [(f"{left}_{{{i + 1},{j + 1}}}", v) for (i, j), v in sorted(right.todok().items())]
    others = [(r"\text{other entries}", sympy.S.Zero)] * (len(entries) < len(right))
    return entries + others


def _lines(expression: Basic, notation: Notation, room: float) -> list[str]:
    lines, used = [""], 0.0
    for piece in _pieces(expression, notation, room):
        if used and used + _width(piece) > room:
            product = not (_NO_FACTOR_STARTS.match(piece) or lines[-1].endswith(_NO_FACTOR_ENDS))
            lines, used = [*lines, r"\times" if product else ""], 0.0
        lines[-1] += f" {piece}"
        used += _width(piece)
    return [line.strip() for line in lines]


def _pieces(expression: Basic, notation: Notation, room: float) -> list[str]:
    """The expression in parts, none wider than `room` if that can be helped."""

    def split(part: Basic) -> list[str]:
        return _pieces(part, notation, room - 12)  # a sign or a bracket may join it

    def bracketed(part: Basic, opening: str = r"\bigl(", closing: str = r"\bigr)") -> list[str]:
        return _between(opening, split(part), closing)

    whole = notation.doprint(expression)
    if _width(whole) <= max(room, _PAGE / 4) or isinstance(expression, sympy.MatrixBase):
        return [whole]
    if expression.is_Add:
        first, *rest = (split(term) for term in expression.as_ordered_terms())
        signed = (term if term[0].startswith("-") else _between("+", term, "") for term in rest)
        return [*first, *(piece for term in signed for piece in term)]
    if expression.is_Mul or expression.is_Pow:
        coefficient, rest = expression.as_coeff_Mul()
        if coefficient.is_negative:
            positive = -coefficient * rest if coefficient != -1 else rest
            return _between("-", bracketed(positive) if positive.is_Add else split(positive), "")
        above, below = sympy.fraction(expression, exact=True)
        if below != 1:
            return [*bracketed(above), *bracketed(below, r"\big/ \bigl(")]
    if expression.is_Mul:
        pieces: list[str] = []
        for factor in expression.as_ordered_factors():
            more = bracketed(factor) if factor.is_Add else split(factor)
            pieces += _between("(", more, ")") if pieces and more[0][0].isdigit() else more
        return pieces
    if expression.is_Pow:
        base, exponent = expression.args
        if _width(shown := notation.doprint(exponent)) < room / 4:
            return bracketed(base, closing=rf"\bigr)^{{{shown}}}")
        return [*bracketed(base, closing=r"\bigr)^{\wedge} \bigl("), *bracketed(exponent, "")]
    if expression.is_Piecewise:
        cases = [
            [*split(value), r"\text{ otherwise}"]
            if condition is sympy.true
            else [*split(value), *_between(r"\text{ if }", split(condition), "")]
            for value, condition in expression.args
        ]
        return _between(r"\bigl\{", _listed(cases, r";\;"), r"\bigr\}")
    if expression.is_Relational:
        sign = {">=": r"\geq", "<=": r"\leq", "==": "=", "!=": r"\neq"}.get(expression.rel_op)
        return _listed([split(side) for side in expression.args], sign or expression.rel_op)
    if expression.args:
        name = type(expression).__name__.lower()
        name = {"heaviside": "step", "diracdelta": "impulse"}.get(name, name)
        arguments = expression.args[:1] if name == "step" else expression.args
        listed = _listed([split(argument) for argument in arguments], ",")
        return _between(rf"\operatorname{{{name}}}\bigl(", listed, r"\bigr)")
    return [whole]


def _between(opening: str, pieces: Sequence[str], closing: str) -> list[str]:
    *others, last = f"{opening} {pieces[0]}".strip(), *pieces[1:]
    return [*others, f"{last} {closing}".strip()]


def _listed(items: Sequence[Sequence[str]], separator: str) -> list[str]:
    return [*(p for item in items[:-1] for p in _between("", item, separator)), *items[-1]]


def _width(latex: str) -> float:
    """An estimate, for what `Notation` writes."""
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
