"""From a parsed tree to SymPy. No text reaches SymPy's own parser."""

import functools
import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from itertools import pairwise

import sympy
from sympy import Expr
from sympy.polys.rings import PolyElement

from jaxepi.expressions.tree import COMPARISONS, Expression, Name, Number, Series, Time


def number(value: float) -> Expr:
    """Exact, as it was written, so that terms cancel."""
    if value in (math.pi, math.e):
        return sympy.pi if value == math.pi else sympy.E
    fraction = Fraction(repr(float(value)))
    return sympy.Rational(fraction.numerator, fraction.denominator)


def _power(base: Expr, exponent: Expr) -> Expr:
    # An exact power of this size could fill the memory.
    huge = exponent.is_Rational and max(abs(exponent.p), exponent.q) > 999
    return base ** (sympy.Float(exponent) if huge else exponent)


def _piecewise(t: Expr, *table: Expr) -> Expr:
    pieces = [(value, t < end) for value, end in zip(table[::2], table[1::2], strict=False)]
    return sympy.Piecewise(*pieces, (table[-1], True))


def _interpolate(t: Expr, *table: Expr) -> Expr:
    points = pairwise(zip(table[::2], table[1::2], strict=True))
    pieces = [(v0 + (v1 - v0) * (t - t0) / (t1 - t0), t < t1) for (t0, v0), (t1, v1) in points]
    return sympy.Piecewise((table[1], t < table[0]), *pieces, (table[-1], True))


_FUNCTIONS: dict[str, Callable[..., Expr]] = {
    "+": sympy.Add,
    "*": sympy.Mul,
    "/": lambda a, b: a / b,
    "^": _power,
    "neg": lambda a: -a,
    "abs": sympy.Abs,
    **{sign: functools.partial(sympy.Rel, rop=sign) for sign in COMPARISONS},
    "if": lambda holds, this, otherwise: sympy.Piecewise((this, holds), (otherwise, True)),
    "floor": sympy.floor,
    "mod": lambda a, b: a - b * sympy.floor(a / b),
    "min": sympy.Min,
    "max": sympy.Max,
    "step": lambda x: sympy.Piecewise((1, x >= 0), (0, True)),
    "piecewise": _piecewise,
    "interpolate": _interpolate,
    **{name: getattr(sympy, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
}


def convert(tree: Expression, names: Mapping[str, Expr], time: Expr) -> Expr:
    if isinstance(tree, Number):
        return number(tree.value)
    if isinstance(tree, Name):
        return names[tree.name]
    if isinstance(tree, Time):
        return time
    if isinstance(tree, Series):
        return sympy.Function(tree.column, real=True)(time)
    return _FUNCTIONS[tree.function](*(convert(part, names, time) for part in tree.arguments))


def _longer_in_factors(expression: Expr) -> bool:
    """A quick proof that factoring, which is slow in many symbols, would not pay.

    A numerator a x + b, over the greatest common divisor of a and b, has no further factors.
    """
    if not expression.is_Add or expression.has(sympy.Float):
        return False
    ring = sympy.ring(sorted(expression.free_symbols, key=str), sympy.QQ)[0]
    try:
        above, below = map(ring.from_expr, expression.as_numer_denom())
    except ValueError:  # not a ratio of polynomials
        return False
    linear = [x for x in ring.gens if above.degree(x) == 1 and below.degree(x) == 0]
    length = sympy.count_ops(expression)
    if not linear or _operations(above) <= length:
        return False
    slope = min((above.diff(x) for x in linear), key=len)
    return _operations(above.quo(above.gcd(slope))) > length


def _operations(polynomial: PolyElement) -> int:
    """The fewest that it takes when written out."""
    return sum(max(1, sum(map(bool, powers))) for powers in polynomial) - 1


@functools.lru_cache(maxsize=1024)
def factored(expression: Expr) -> Expr:
    """In factors where that is no longer, with 1 - u rather than -(u - 1)."""
    best = expression
    if not _longer_in_factors(expression):
        best = min(sympy.factor(expression), expression, key=sympy.count_ops)
    factors, sign = [], 1
    for factor in sympy.Mul.make_args(best):
        if factor.is_Add and factor.as_coeff_Add()[0] < 0:
            factor, sign = -factor, -sign
        factors.append(factor)
    return sympy.Mul(sign, *factors)
