"""SymPy expressions as model-file text."""

import re

import sympy
from sympy import Basic, Expr
from sympy.printing.str import StrPrinter


def decimal(value: sympy.Rational) -> str | None:
    """0.0432 reads better than 27/625."""
    return repr(float(value)) if value.q > 12 and 10**40 % value.q == 0 else None


class _Text(StrPrinter):
    def _print_Exp1(self, _: Expr) -> str:
        return "exp(1)"  # E is usually a compartment

    def _print_Rational(self, value: sympy.Rational) -> str:
        return decimal(value) or super()._print_Rational(value)


def to_text(expression: Basic) -> str:
    text = _Text().doprint(expression).replace("**", "^")
    return re.sub(r"\b(Abs|Min|Max)\(", lambda call: call[0].lower(), text)
