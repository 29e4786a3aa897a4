"""Gathers the flows out of one compartment into one term, as papers write them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from fractions import Fraction
from itertools import product as pairs

from jaxepi.expressions.tree import Apply, Expression, Number
from jaxepi.notation.formula import ONE, Term, factors, function_of, product, ratio, terms, total

Polynomial = dict[tuple[Expression, ...], Fraction]  # each product of factors, in a fixed order
_MOST_TERMS = 16  # of a product that is multiplied out


def per_head(rate: Expression, compartment: Expression) -> Expression | None:
    """The rate without its factor `compartment`, if it has one."""
    if isinstance(rate, Apply) and rate.function == "/":
        above, below = rate.arguments
        rest = per_head(above, compartment)
        return rest and ratio([rest], [below])
    listed = factors(rate)
    if compartment not in listed:
        return None
    listed.remove(compartment)
    return product(listed)


def gathered(rates: Sequence[Expression], rank: Callable[[Expression], object]) -> Expression:
    """Their sum, in order of rank, with shares such as `p a + (1 - p) a` made whole."""
    addends = [term for rate in rates for term in terms(rate)]
    groups: list[tuple[list[Term], set[tuple[Expression, ...]]]] = []
    for term in addends:
        members, products = [term], set(_expanded(total([term])))
        for group in [group for group in groups if group[1] & products]:
            groups.remove(group)
            members, products = group[0] + members, group[1] | products
        groups.append((members, products))
    merged = [term for members, _ in groups for term in _shortest(members)]
    return total(sorted(merged, key=lambda term: (term.negative, rank(term.size))))


def _shortest(members: list[Term]) -> list[Term]:
    whole = {key: size for key, size in _expanded(total(members)).items() if size}
    if len(whole) >= len(members):
        return members
    written = [factor for _, size in members for factor in _factors(size)]
    return [
        Term(size < 0, product([Number(float(abs(size))), *sorted(key, key=written.index)]))
        for key, size in whole.items()
    ]


def _factors(formula: Expression) -> list[Expression]:
    """Those that `_expanded` leaves whole, in the order written."""
    return [factor for key in _expanded(formula, ordered=False) for factor in key]


def _expanded(formula: Expression, ordered: bool = True) -> Polynomial:
    found: Counter = Counter()
    for negative, size in terms(formula):
        part: Polynomial = {(): Fraction(-1 if negative else 1)}
        for factor in _over_one(size):
            other = _factor(factor, ordered)
            if len(part) * len(other) > _MOST_TERMS:
                other = {(factor,): Fraction(1)}
            multiplied: Polynomial = defaultdict(Fraction)
            for (a, x), (b, y) in pairs(part.items(), other.items()):
                multiplied[tuple(sorted(a + b, key=repr)) if ordered else a + b] += x * y
            part = dict(multiplied)
        found.update(part)
    return dict(found)


def _over_one(formula: Expression) -> list[Expression]:
    """The factors, with a divisor as a factor of its own."""
    if isinstance(formula, Apply) and formula.function == "/" and formula.arguments[0] != ONE:
        return [*_over_one(formula.arguments[0]), ratio([], formula.arguments[1:])]
    return factors(formula)


def _factor(factor: Expression, ordered: bool) -> Polynomial:
    if isinstance(factor, Number):
        return {(): Fraction(repr(factor.value))}
    return _expanded(factor, ordered) if function_of(factor) == "+" else {(factor,): Fraction(1)}
