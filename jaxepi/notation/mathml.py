"""Formulas as MathML Core, in pieces between which a line may break."""

import math
import unicodedata
from collections.abc import Iterable
from importlib.resources import files

from jaxepi.display.markup import Content, Html, join, tag
from jaxepi.expressions.tree import Apply, Expression, Name, Number, Series, Time, walk
from jaxepi.notation.formula import (
    RELATIONS,
    Equation,
    digits,
    factors,
    function_of,
    is_plain_base,
    label,
    needs_brackets,
    parts,
    starts_with_digit,
    terms,
)
from jaxepi.notation.names import head_and_subscripts, lookalikes

_LONG = 14  # nodes of its tree, above which a bracket may span lines
_SIGNS = {"<=": "≤", ">=": "≥", "==": "=", "!=": "≠"}
_CONSTANTS = {math.pi: "π", math.e: "e", math.inf: "∞"}
_SCRIPT = {"H": "ℋ", "R": "ℛ", "J": "𝒥"}
_GREEK = {
    unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA").lower(): letter
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
_GREEK |= {
    word.capitalize(): _GREEK[word].upper() for word in _GREEK if _GREEK[word] in "γδθλξπσφψω"
}
_TIMES = tag("mspace", width="0.17em")
_EQUALS = tag("mo", "=", lspace="0.3em", rspace="0")


def stylesheet() -> Html:
    return Html(files(__package__).joinpath("mathml.css").read_text("utf-8"))


class Printer:
    """Each of `names` looks different from the others."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        self._typed = lookalikes(names, _as_mathematics)

    def name(self, text: str) -> Html:
        return tag("mi.typed", text) if text in self._typed else _as_mathematics(text)

    def equations(self, rows: Iterable[Equation]) -> Html:
        """Rows of `left = right`. A long right side wraps, or else scrolls."""
        lines = (
            tag(
                "div",
                tag("div", inline(self.whole(left), _EQUALS)),
                tag("div", map(inline, self.pieces(right))),
            )
            for left, right in rows
        )
        return tag("div.jaxepi-equations", lines)

    def whole(self, formula: Expression) -> Html:
        return tag("mrow", self.pieces(formula, breakable=False))

    def pieces(self, formula: Expression, breakable: bool = True) -> list[Html]:
        found = []
        for index, (negative, size) in enumerate(terms(formula)):
            first, *rest = self._product(size, breakable)
            # Spaced by hand: a browser would take the start of each piece for a prefix.
            gaps = {"lspace": "0.22em" if index else "0", "rspace": "0.22em" if index else "0.12em"}
            sign = tag("mo", "−" if negative else "+", **gaps)
            found += [join(sign if index or negative else None, first), *rest]
        return found

    def _product(self, term: Expression, breakable: bool) -> list[Html]:
        found, listed = [join()], factors(term)
        for index, factor in enumerate(listed):
            gap = (_mo("·") if starts_with_digit(factor) else _TIMES) if index else None
            summed = function_of(factor) == "+"
            if breakable and summed and sum(1 for _ in walk(factor)) > _LONG:
                first, *middle, last = self.pieces(factor)
                opening, closing = (tag("mo", fence, stretchy="false") for fence in "()")
                found[-1:] = [join(found[-1], gap, opening, first), *middle, join(last, closing)]
            elif len(listed) > 1 or summed:
                whole = self.whole(factor)
                loose = needs_brackets(factor, index + 1 < len(listed))
                found[-1] = join(found[-1], gap, _fenced(whole) if loose else whole)
            else:
                found[-1] = self._factor(factor)
        return found

    def _base(self, formula: Expression) -> Html:
        return self.whole(formula) if is_plain_base(formula) else _fenced(self.whole(formula))

    def _factor(self, formula: Expression) -> Html:
        whole = self.whole
        match formula:
            case Name(name):
                return self.name(name)
            case Number(value):
                return _number(value)
            case Series(column):
                return tag("mrow", tag("mtext", column), _fenced(tag("mi", "t")))
            case Time():
                return tag("mi", "t")
            case Apply("/", (above, below)):
                return tag("mfrac", whole(above), whole(below))
            case Apply("^", (base, power)):
                return tag("msup", self._base(base), whole(power))
            case Apply("sqrt", (inside,)):
                return tag("msqrt", whole(inside))
            case Apply("abs", (inside,)):
                return _fenced(whole(inside), "||")
            case Apply("d" | "partial" as kind, sides):
                d = tag("mi", "d" if kind == "d" else "∂")
                return tag("mfrac", (tag("mrow", d, whole(side)) for side in sides))
            case Apply("marked", (base, mark)):
                return tag("msup", whole(base), tag("mn", label(mark).replace("*", "∗")))
            case Apply("at", (function, argument)):
                return tag("mrow", whole(function), _fenced(whole(argument)))
            case Apply("script", (letter,)):
                return tag("mi.upright", _SCRIPT[label(letter)])
            case Apply("bold", (letter,)):
                return tag("mi.upright", label(letter))
            case Apply("words", (words,)):
                return tag("mtext", label(words))
            case Apply("indexed", (base, *labels)):
                return tag("msub", self._base(base), _labels(labels))
            case Apply("transpose", (matrix,)):
                return tag("msup", self._base(matrix), tag("mi.upright", "⊤"))
            case Apply("total", (array, *strata)):
                summed = _fenced(whole(array)) if needs_brackets(array) else whole(array)
                return tag("mrow", tag("munder", _mo("∑"), _labels(strata)), summed)
            case Apply("@", sides):
                return tag("mrow", _between(_mo("·"), map(self._base, sides)))
            case Apply("cases", (*pairs, last)):
                cases = zip(pairs[::2], pairs[1::2], strict=True)
                listed = [[whole(x), join(tag("mtext", "if\xa0"), whole(c))] for x, c in cases]
                return _grid("mtable.cases", [*listed, [whole(last), tag("mtext", "otherwise")]])
            case Apply("matrix", rows):
                return _grid("mtable.matrix", ([*map(whole, parts(row, "row"))] for row in rows))
            case Apply(function, sides) if function in RELATIONS:
                return _between(_mo(_SIGNS.get(function, function)), map(whole, sides))
            case Apply("and" | "or" as word, sides):
                return _fenced(_between(tag("mtext", f"\xa0{word}\xa0"), map(whole, sides)))
            case Apply(function, arguments):
                given = _fenced(_between(_mo(","), map(whole, arguments))) if arguments else None
                return tag("mrow", tag("mi.upright", function), given)


def inline(*content: Content) -> Html:
    return tag("math.jaxepi", tag("mrow", *content), displaystyle="true")


def _as_mathematics(text: str) -> Html:
    if (words := head_and_subscripts(text)) is None:
        return tag("mi", text)
    head, *subscripts = map(_word, words)
    return tag("msub", head, tag("mrow", _between(_mo(","), subscripts))) if subscripts else head


def _number(value: float) -> Html:
    if value in _CONSTANTS:
        return tag("mi.upright", _CONSTANTS[value])
    mantissa, power = digits(value)
    if not power:
        return tag("mn", mantissa)
    scale = tag("msup", tag("mn", "10"), tag("mn", str(power).replace("-", "−")))
    return scale if mantissa == "1" else tag("mrow", tag("mn", mantissa), _mo("×"), scale)


def _labels(labels: Iterable[Expression]) -> Html:
    return tag("mtext", ",".join(map(label, labels)))


def _mo(symbol: str) -> Html:
    return tag("mo", symbol)


def _word(word: str) -> Html:
    return tag("mn" if word.isdigit() else "mi", _GREEK.get(word, word))


def _fenced(content: Html, fences: str = "()") -> Html:
    tall = str(any(f"<{name}" in content for name in ("mfrac", "mtable", "munder"))).lower()
    opening, closing = (tag("mo", fence, stretchy=tall, lspace="0", rspace="0") for fence in fences)
    return tag("mrow", opening, content, closing)


def _grid(element: str, rows: Iterable[list[Html]]) -> Html:
    cells = (tag("mtr", (tag("mtd", cell) for cell in row)) for row in rows)
    return tag(element, cells, displaystyle="true")


def _between(separator: Html, items: Iterable[Html]) -> Html:
    return Html(separator.join(items))
