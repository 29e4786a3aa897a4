"""A model's values and what they mean, as tables to read or to paste."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxepi.display.rounding import brief
from jaxepi.display.table import Table
from jaxepi.expressions.tree import Number
from jaxepi.model.spec import Control
from jaxepi.notation.latex_math import Notation
from jaxepi.notation.latex_page import tabular
from jaxepi.notation.latex_text import escape


def described(
    noun: str, columns: Mapping[str, Mapping[str, Any]], words: Mapping[str, str]
) -> Table:
    """A row for each name of the first column, with its description if any name has one."""
    names = list(next(iter(columns.values())))
    shown = dict(columns)
    if any(name in words for name in names):
        shown["description"] = {name: words.get(name, "") for name in names}
    rows = [[name, *(brief(column[name]) for column in shown.values())] for name in names]
    return Table([noun, *shown], rows)


def controls_table(
    controls: Mapping[str, Control], held: Mapping[str, Any], words: Mapping[str, str]
) -> Table:
    lower, upper = ({name: c.bounds[end] for name, c in controls.items()} for end in (0, 1))
    return described("control", {"lower": lower, "upper": upper, "held at": held}, words)


def parameters_latex(values: Mapping[str, Any], words: Mapping[str, str], shown: Notation) -> str:
    def value(name: str) -> str:
        text = brief(values[name])
        return escape(text) if np.ndim(values[name]) else f"${shown(Number(float(text)))}$"

    rows = [[f"${shown.name(n)}$", escape(words.get(n, "")), value(n)] for n in values]
    last = r"p{0.25\linewidth}" if any(map(np.ndim, values.values())) else "r"
    return tabular(["Parameter", "Description", "Value"], rows, r"lp{0.5\linewidth}" + last)
