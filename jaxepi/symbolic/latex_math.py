"""A model's names and expressions as LaTeX."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import groupby

import sympy
from sympy.printing.latex import LatexPrinter

from jaxepi.symbolic.latex_text import GREEK, escape, greek, letters
from jaxepi.symbolic.printing import decimal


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
    """`beta1` and `gamma_A` get Greek letters and subscripts."""
    head, *subscripts = name.split("_")
    if not all([head, *subscripts]):
        return _spelt(name, "it")
    if numbered := re.fullmatch(r"(\D+)([0-9]+)", head):
        head, subscripts = numbered[1], [numbered[2], *subscripts]
    return _word(head) + (f"_{{{','.join(map(_word, subscripts))}}}" if subscripts else "")


def lookalikes(names: Iterable[str], shown: Callable[[str], str]) -> set[str]:
    """The names to set as they are typed. Of those that would look alike, such as `beta1`, `beta_1`
    and `β1`, only the shortest is set as mathematics."""
    alike = defaultdict(list)
    for name in sorted(set(names), key=lambda name: (len(name), name)):
        alike[shown(name)].append(name)
    return {name for group in alike.values() for name in group[1:]}


class Notation(LatexPrinter):
    """Each of `names` looks different from the others."""

    def __init__(self, names: Iterable[str]) -> None:
        super().__init__({"mat_delim": "(", "mat_str": "matrix"})
        self._shown = {name: name_latex(name) for name in names}
        self._shown |= {name: _spelt(name, "tt") for name in lookalikes(self._shown, name_latex)}

    def name(self, name: str) -> str:
        return self._shown.get(name) or name_latex(name)

    def _print_Symbol(self, symbol: sympy.Symbol, style: str = "plain") -> str:
        shown = self.name(symbol.name)
        # Space around a word parts it from the factors beside it.
        return rf"\mathinner{{{shown}}}" if shown.startswith((r"\math", r"\text")) else shown

    def _print_Rational(self, value: sympy.Rational) -> str:
        if decimal(value):
            return self._print(sympy.Float(value))
        return super()._print_Rational(value)

    # SymPy's θ, δ, e and π for these may be parameters.
    def _print_Heaviside(self, step: sympy.Heaviside, exp: str | None = None) -> str:
        return self._print_Function(sympy.Function("step")(step.args[0]), exp)

    def _print_DiracDelta(self, impulse: sympy.DiracDelta, exp: str | None = None) -> str:
        return self._print_Function(sympy.Function("impulse")(*impulse.args), exp)

    def _print_ExpBase(self, power: sympy.exp, exp: str | None = None) -> str:
        shown = super()._print_ExpBase(power, exp)
        return shown.replace("e^", r"\mathrm{e}^", 1) if "e" in self._shown else shown

    def _print_Exp1(self, _: sympy.Expr, exp: str | None = None) -> str:
        return r"\mathrm{e}" if "e" in self._shown else "e"

    def _print_Pi(self, _: sympy.Expr) -> str:
        return r"\boldsymbol{\pi}" if r"\pi" in self._shown.values() else r"\pi"
