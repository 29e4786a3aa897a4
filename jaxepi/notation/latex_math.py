"""Formulas as LaTeX."""

import math
import re
from collections.abc import Iterable
from itertools import groupby

from jaxepi.expressions.tree import Apply, Expression, Name, Number, Series, Time
from jaxepi.notation.formula import (
    RELATIONS,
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
from jaxepi.notation.latex_text import GREEK, escape, greek, letters
from jaxepi.notation.names import head_and_subscripts, lookalikes

SIGNS = {">=": r"\geq", "<=": r"\leq", "==": "=", "!=": r"\neq", "@": r"\cdot"}
SIGNS |= {word: rf"\text{{ {word} }}" for word in ("and", "or")}
_OPERATORS = ("exp", "log", "sin", "cos", "tanh", "min", "max")


def _spelt(word: str, style: str) -> str:
    """Letter by letter, in the style "it" or "tt"."""
    runs = []
    for mathematical, run in groupby(letters(word), lambda c: c.isascii() or bool(greek(c))):
        if mathematical:
            shown = "".join(f"{{{g}}}" if (g := greek(c)) else escape(c) for c in run)
            runs.append(rf"\math{style}{{{shown}}}")
        else:
            runs.append(rf"\text{style}{{{escape(''.join(run))}}}")
    return "".join(runs)


def _word(word: str) -> str:
    if word in GREEK:
        return GREEK[word]
    return word if re.fullmatch("[A-Za-z]|[0-9]+", word) else _spelt(word, "it")


def name_latex(name: str) -> str:
    if (words := head_and_subscripts(name)) is None:
        return _spelt(name, "it")
    head, *subscripts = map(_word, words)
    return head + (f"_{{{','.join(subscripts)}}}" if subscripts else "")


def operator(function: str) -> str:
    return f"\\{function}" if function in _OPERATORS else rf"\operatorname{{{escape(function)}}}"


class Notation:
    """Each of `names` looks different from the others."""

    def __init__(self, names: Iterable[str]) -> None:
        self._shown = {name: name_latex(name) for name in names}
        self._shown |= {name: _spelt(name, "tt") for name in lookalikes(self._shown, name_latex)}

    def name(self, name: str) -> str:
        return self._shown.get(name) or name_latex(name)

    def __call__(self, formula: Expression) -> str:
        written = ""
        for negative, size in terms(formula):
            bracket = function_of(size) == "+"
            sign = " - " if negative else " + "
            written += sign + (self._fenced(size) if bracket else self._product(size))
        return written.removeprefix(" +").strip()

    def _product(self, formula: Expression) -> str:
        first, *rest = listed = factors(formula)
        if not rest:
            return self._factor(first)
        return " ".join(
            r"\cdot " * bool(k and starts_with_digit(factor))
            + (self._fenced(factor) if needs_brackets(factor, k < len(rest)) else self(factor))
            for k, factor in enumerate(listed)
        )

    def _fenced(self, formula: Expression) -> str:
        inside = self(formula)
        tall = re.search(r"\\(frac|begin|sum)", inside)
        return rf"\left({inside}\right)" if tall else f"({inside})"

    def _base(self, formula: Expression, indexed: bool = False) -> str:
        if not is_plain_base(formula):
            return self._fenced(formula)
        # A name's own subscript may stand under a power, but not beside another subscript.
        return f"{{{self(formula)}}}" if indexed and "_" in self(formula) else self(formula)

    def _symbol(self, name: str) -> str:
        shown = self.name(name)
        # Space around a word parts it from the factors beside it.
        return rf"\mathinner{{{shown}}}" if shown.startswith((r"\math", r"\text")) else shown

    def _number(self, value: float) -> str:
        # A model may have its own e and π.
        if value == math.e:
            return r"\mathrm{e}" if "e" in self._shown else "e"
        if value == math.pi:
            return r"\boldsymbol{\pi}" if r"\pi" in self._shown.values() else r"\pi"
        if value == math.inf:
            return r"\infty"
        mantissa, power = digits(value)
        return rf"{mantissa} \cdot 10^{{{power}}}".removeprefix(r"1 \cdot ") if power else mantissa

    def _factor(self, formula: Expression) -> str:
        match formula:
            case Name(name):
                return self._symbol(name)
            case Number(value):
                return self._number(value)
            case Series(column):
                return rf"\text{{{escape(column)}}}(t)"
            case Time():
                return "t"
            case Apply("/", (above, below)):
                return rf"\frac{{{self(above)}}}{{{self(below)}}}"
            case Apply("^", (base, power)):
                return f"{self._base(base)}^{{{self(power)}}}"
            case Apply("sqrt", (inside,)):
                return rf"\sqrt{{{self(inside)}}}"
            case Apply("abs", (inside,)):
                return rf"\left|{self(inside)}\right|"
            case Apply("d" | "partial" as kind, (above, below)):
                d = "d" if kind == "d" else r"\partial "
                return rf"\frac{{{d}{self(above)}}}{{{d}{self(below)}}}"
            case Apply("marked", (base, mark)):
                return f"{self._base(base)}^{label(mark)}"
            case Apply("at", (function, argument)):
                return f"{self(function)}({self(argument)})"
            case Apply("script" | "bold" as kind, (letter,)):
                return rf"\math{'cal' if kind == 'script' else 'bf'}{{{label(letter)}}}"
            case Apply("words", (words,)):
                return rf"\text{{{escape(label(words))}}}"
            case Apply("indexed", (base, *labels)):
                index = _labels(labels)
                index = index if len(index) == 1 else f"{{{index}}}"
                return f"{self._base(base, indexed=True)}_{index}"
            case Apply("transpose", (matrix,)):
                return rf"{self._base(matrix)}^{{\top}}"
            case Apply("total", (array, *strata)):
                summed = self._fenced(array) if needs_brackets(array) else self(array)
                return rf"\sum_{{{_labels(strata)}}} {summed}"
            case Apply("@", (matrix, array)):
                return rf"{self._base(matrix)} \cdot {self._base(array)}"
            case Apply("cases", (*pairs, last)):
                cases = zip(pairs[::2], pairs[1::2], strict=True)
                rows = [rf"{self(value)} & \text{{if }} {self(test)}" for value, test in cases]
                listed = r" \\ ".join([*rows, rf"{self(last)} & \text{{otherwise}}"])
                return rf"\begin{{cases}} {listed} \end{{cases}}"
            case Apply("matrix", rows):
                listed = r" \\ ".join(" & ".join(map(self, parts(row, "row"))) for row in rows)
                return rf"\begin{{pmatrix}} {listed} \end{{pmatrix}}"
            case Apply(function, sides) if function in (*RELATIONS, "and", "or"):
                joined = f" {SIGNS.get(function, function)} ".join(map(self, sides))
                return joined if function in RELATIONS else f"({joined})"
            case Apply(function, arguments):
                listed = ", ".join(map(self, arguments))
                return operator(function) + rf"\left({listed}\right)" * bool(arguments)


def _labels(labels: Iterable[Expression]) -> str:
    names = map(label, labels)
    return ",".join(x if x.isascii() and x.isdigit() else rf"\text{{{escape(x)}}}" for x in names)
