"""SymPy expressions as MathML Core, in pieces between which a line may break.

SymPy's own printer writes `mfenced`, which Chromium does not draw, and gives one unbreakable row.
"""

import re
import unicodedata
from collections.abc import Iterable

import sympy
from sympy import Basic, Expr

from jaxepi.report.page.markup import Content, Html, join, tag
from jaxepi.symbolic.latex_math import lookalikes
from jaxepi.symbolic.printing import to_text

_LONG = 40  # characters of plain text above which a bracket may span lines
_RELATIONS = {"<=": "≤", ">=": "≥", "==": "=", "!=": "≠"}
_CONSTANTS = {sympy.pi: "π", sympy.E: "e", sympy.oo: "∞", sympy.zoo: "∞", sympy.I: "i"}
_GREEK = {
    unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA").lower(): letter
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
_GREEK |= {
    word.capitalize(): _GREEK[word].upper() for word in _GREEK if _GREEK[word] in "γδθλξπσφψω"
}
_TIMES = tag("mspace", width="0.17em")
_EQUALS = tag("mo", "=", lspace="0.3em", rspace="0")


class Printer:
    """Each of `names` looks different from the others."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        self._typed = lookalikes(names, _as_mathematics)

    def name(self, text: str) -> Html:
        return tag("mi.typed", text) if text in self._typed else _as_mathematics(text)

    def equations(self, rows: Iterable[tuple[Content, Basic]]) -> Html:
        """Rows of `left = right`. The left is MathML; a long right side wraps, or else scrolls."""
        lines = (
            tag(
                "div.row",
                tag("div.left", inline(left, _EQUALS)),
                tag("div.right", map(inline, parts)),
            )
            for left, parts in ((left, self.pieces(right)) for left, right in rows)
        )
        return tag("div.equations", lines)

    def whole(self, expression: Basic) -> Html:
        return tag("mrow", self.pieces(expression, breakable=False))

    def pieces(self, expression: Basic, breakable: bool = True) -> list[Html]:
        if isinstance(expression, sympy.MatrixBase):
            return [
                _grid(
                    "mtable.matrix", ([self.whole(x) for x in row] for row in expression.tolist())
                )
            ]
        if not isinstance(expression, Expr):
            return [self._condition(expression)]
        terms = [_signed(term) for term in _terms(expression)]
        terms.sort(key=lambda term: term[0])  # so that 1 - u does not read -u + 1
        found = []
        for index, (negative, term) in enumerate(terms):
            first, *rest = self._product(term, breakable)
            # Spaced by hand: a browser would take the start of each piece for a prefix.
            gaps = {"lspace": "0.22em" if index else "0", "rspace": "0.22em" if index else "0.12em"}
            sign = tag("mo", "−" if negative else "+", **gaps)
            found += [join(sign if index or negative else None, first), *rest]
        return found

    def _product(self, term: Expr, breakable: bool) -> list[Html]:
        above, below = [], []
        for factor in term.as_ordered_factors():
            if factor.is_Pow and factor.exp.is_Number and factor.exp.is_negative:
                below.append(factor.base**-factor.exp)
            elif factor.is_Rational and "/" in to_text(factor):
                above += [sympy.Integer(factor.p)] * (factor.p != 1)
                below.append(sympy.Integer(factor.q))
            else:
                above.append(factor)
        if below:
            return [tag("mfrac", self._factors(above), self._factors(below))]
        found = [join()]
        for index, factor in enumerate(above):
            gap = _TIMES if index else None
            if breakable and factor.is_Add and len(to_text(factor)) > _LONG:
                first, *middle, last = self.pieces(factor)
                opening, closing = (tag("mo", fence, stretchy="false") for fence in "()")
                found[-1:] = [join(found[-1], gap, opening, first), *middle, join(last, closing)]
            else:
                found[-1] = join(found[-1], gap, self._factor(factor))
        return found

    def _factors(self, factors: list[Expr]) -> Html:
        if len(factors) == 1:
            return self.whole(factors[0])
        return tag("mrow", _between(_TIMES, map(self._factor, factors)) or tag("mn", "1"))

    def _factor(self, x: Expr) -> Html:
        if x.is_Symbol:
            return self.name(x.name)
        if x in _CONSTANTS:
            return tag("mi.upright", _CONSTANTS[x])
        if x.is_Add or x.is_Mul or (x.is_Number and x.is_extended_negative):
            return _fenced(self.whole(x))
        if x.is_Number:
            return self._number(x)
        if x.is_Pow:
            if x.exp == sympy.S.Half:
                return tag("msqrt", self.whole(x.base))
            simple = x.base.is_Symbol or (x.base.is_Integer and x.base >= 0)
            return tag(
                "msup",
                self.whole(x.base) if simple else _fenced(self.whole(x.base)),
                self.whole(x.exp),
            )
        if isinstance(x, sympy.Abs):
            return _fenced(self.whole(x.args[0]), "||")
        if isinstance(x, sympy.Piecewise):
            return _grid(
                "mtable.cases", ([self.whole(value), self._case(test)] for value, test in x.args)
            )
        return self._call(x)

    def _number(self, x: Expr) -> Html:
        text = f"{float(x):.15g}" if x.is_Float else to_text(x)
        digits, _, power = text.partition("e")
        if not power:
            return tag("mn", text)
        scale = tag("msup", tag("mn", "10"), self.whole(sympy.Integer(int(power))))
        return tag("mrow", tag("mn", digits), mo("×"), scale)

    def _call(self, x: Basic) -> Html:
        label = type(x).__name__
        label = label.lower() if label in ("Min", "Max") else label
        arguments = _between(mo(","), map(self.whole, x.args))
        return tag("mrow", tag("mi.upright", label), _fenced(arguments) if x.args else None)

    def _case(self, test: Basic) -> Html:
        return (
            tag("mtext", "otherwise")
            if test is sympy.true
            else join(tag("mtext", "if\xa0"), self.whole(test))
        )

    def _condition(self, x: Basic) -> Html:
        if isinstance(x, sympy.Rel):
            return join(
                self.whole(x.lhs), mo(_RELATIONS.get(x.rel_op, x.rel_op)), self.whole(x.rhs)
            )
        if isinstance(x, sympy.And | sympy.Or):
            word = tag("mtext", f"\xa0{type(x).__name__.lower()}\xa0")
            return _fenced(_between(word, map(self.whole, x.args)))
        return self._call(x)


def inline(*content: Content) -> Html:
    return tag("math", tag("mrow", *content), displaystyle="true")


def _as_mathematics(text: str) -> Html:
    """`beta1` and `gamma_A` get Greek letters and subscripts, as in the LaTeX."""
    head, *subscripts = text.split("_")
    if not all([head, *subscripts]):
        return tag("mi", text)
    if numbered := re.fullmatch(r"(\D+)([0-9]+)", head):
        head, subscripts = numbered[1], [numbered[2], *subscripts]
    if not subscripts:
        return _word(head)
    return tag("msub", _word(head), tag("mrow", _between(mo(","), map(_word, subscripts))))


def mo(symbol: str) -> Html:
    return tag("mo", symbol)


def derivative(top: Content, bottom: Content, d: str = "d") -> Html:
    return tag("mfrac", tag("mrow", tag("mi", d), top), tag("mrow", tag("mi", d), bottom))


def marked(base: Content, mark: str) -> Html:
    return tag("msup", tag("mrow", base), tag("mn", mark))


def _terms(expression: Expr) -> list[Expr]:
    return expression.as_ordered_terms() if expression.is_Add else [expression]


def _signed(term: Expr) -> tuple[bool, Expr]:
    coefficient, factors = term.as_coeff_mul(rational=False)
    if not coefficient.is_extended_negative:
        return False, term
    return True, sympy.Mul(*([] if coefficient == -1 else [-coefficient]), *factors, evaluate=False)


def _word(word: str) -> Html:
    return tag("mn" if word.isdigit() else "mi", _GREEK.get(word, word))


def _fenced(content: Html, fences: str = "()") -> Html:
    tall = str("<mfrac" in content or "<mtable" in content).lower()
    opening, closing = (tag("mo", fence, stretchy=tall, lspace="0", rspace="0") for fence in fences)
    return tag("mrow", opening, content, closing)


def _grid(element: str, rows: Iterable[list[Html]]) -> Html:
    cells = (tag("mtr", (tag("mtd", cell) for cell in row)) for row in rows)
    return tag(element, cells, displaystyle="true")


def _between(separator: Html, items: Iterable[Html]) -> Html:
    return Html(separator.join(items))
