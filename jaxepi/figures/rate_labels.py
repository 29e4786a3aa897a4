"""The words beside a flow diagram's arrows. Lengths are in inches."""

import re
import textwrap
from typing import NamedTuple

from jaxepi.drawing.style import COLOURS, literal
from jaxepi.expressions.tree import Expression, names_in
from jaxepi.notation.latex_lines import width
from jaxepi.notation.latex_math import Notation
from jaxepi.notation.plain import plain
from jaxepi.studies.flows import Arrow, FlowGraph
from jaxepi.text.suggest import excerpt

SIZE = 9  # of the type, in points
_WIDEST, _WIDEST_OUTSIDE, _WIDEST_IN_KEY = 2.0, 0.95, 6.0
_ROW = 0.14
_INK, _CONTROL, _INFECTION = "#222222", COLOURS[0], COLOURS[1]
# What LaTeX has and Matplotlib's mathematics lacks.
_WORD = re.compile(r"\\mathinner({(?:[^{}]|{[^{}]*})*})")
_UNSUPPORTED = re.compile(r"\\(begin|text[a-z]|font|mbox|boldsymbol|shortstack)|\\text{[^}]*[\\$]")


class Label(NamedTuple):
    text: str
    colour: str
    width: float
    height: float


def arrow_labels(graph: FlowGraph) -> tuple[dict[Arrow, list[Label]], list[Label]]:
    """Each arrow's rate, or else its controls and causes; and a key to the rates that are long."""
    notation = Notation({name for rate in graph.rates.values() for name in names_in(rate)})
    labels, key = {}, list[Label]()
    for arrow in graph.arrows:
        if arrow not in graph.rates:
            causes = f"by {', '.join(arrow.infectors)}" if arrow.infectors else ""
            words = ((", ".join(arrow.controls), _CONTROL), (causes, _INFECTION))
            labels[arrow] = [_words(literal(text), colour, 14) for text, colour in words if text]
            continue
        colour = _CONTROL if arrow.controls else _INK
        rate = _rate(graph.rates[arrow], notation, colour)
        if rate.width > (_WIDEST if arrow.source and arrow.target else _WIDEST_OUTSIDE):
            mark = f"({len(key) + 1})"
            key.append(rate._replace(text=f"{mark}  {rate.text}", width=rate.width + 0.3))
            rate = _words(mark, colour, 14)
        labels[arrow] = [rate]
    return labels, key


def _rate(rate: Expression, notation: Notation, colour: str) -> Label:
    latex = notation(rate)
    inches = 1.08 * width(latex) * SIZE / 720
    if _UNSUPPORTED.search(latex) or inches > _WIDEST_IN_KEY:
        return _words(excerpt(plain(rate), 300).replace("$", r"\$"), colour, 90)
    rows = 1 + 1.7 * (r"\frac" in latex) + (r"\sum" in latex)
    latex = _WORD.sub(r"\\,\1\\,", latex.replace(r"\frac", r"\dfrac")).replace(r"\mathinner", "")
    return Label(f"${latex}$", colour, inches, _ROW * rows)


def _words(text: str, colour: str, columns: int) -> Label:
    rows = textwrap.wrap(text, columns, break_long_words=False)
    return Label("\n".join(rows), colour, 0.068 * max(map(len, rows)), _ROW * len(rows))
