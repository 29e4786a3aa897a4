"""For a formula that differs: the right expression, and what the printed one lacks."""

import sympy
from sympy import Expr

from jaxepi.model.spec import Claim
from jaxepi.symbolic.budget import within
from jaxepi.symbolic.convert import convert, factored, number
from jaxepi.symbolic.derivation import Derivation
from jaxepi.symbolic.judge_optimality import unclipped

_SECONDS = 3.0


def explain(found: Derivation, claim: Claim) -> tuple[Expr | None, Expr | None]:
    """The right expression, and right minus printed. Either is None without a closed form."""
    correct = _correct(found, claim)
    if correct is None:
        return None, None
    printed = within(_SECONDS, lambda: _printed(found, claim))
    if printed is None:
        return correct, None
    tidy = within(_SECONDS, lambda: _by_costate(found, correct - printed))
    return correct, correct - printed if tidy is None else tidy


def _correct(found: Derivation, claim: Claim) -> Expr | None:
    if claim.kind in ("adjoints", "controls"):
        return getattr(found, claim.kind)[claim.name]
    if claim.kind == "endemic":
        return within(_SECONDS, lambda: _balance(found, claim.name))
    R0 = found.R0
    if claim.kind == "R0" or R0 is None:
        return R0
    # A held control is a number in R0, and a closed population's levels may hide parameters.
    if claim.name in found.model.held or R0.has(*(found.symbols[x] for x in found.equations)):
        return None
    p = found.symbols[claim.name]
    return within(_SECONDS, lambda: factored(p * R0.diff(p) / R0))


def _held(found: Derivation, expression: Expr) -> Expr:
    values = {found.symbols[u]: number(float(value)) for u, value in found.model.held.items()}
    return found.expand(expression).xreplace(values | {found.time: found.held_time})


def _balance(found: Derivation, name: str) -> Expr | None:
    """An endemic level in terms of the others, from its own equation if that is linear in it."""
    if name in found.definitions:
        return found.definitions[name]
    x, rate = found.symbols[name], _held(found, found.equations[name])
    slope, rest = rate.diff(x), rate.xreplace({x: sympy.S.Zero})
    return None if slope == 0 or rest == 0 or slope.has(x) else factored(rest) / factored(-slope)


def _printed(found: Derivation, claim: Claim) -> Expr:
    names = {"R0": sympy.Symbol("R0", real=True)} | found.symbols
    names |= {costate.name: costate for costate in found.costates.values()}
    for name, tree in found.model.structure.claims.definitions:
        names[name] = convert(tree, names, found.time)
    tree = claim.expression
    if claim.kind == "controls":
        tree = unclipped(tree, found.model.controls[claim.name].bounds)
    printed = convert(tree, names, found.time)
    if claim.kind in ("adjoints", "controls"):
        return printed
    state = {} if claim.kind == "endemic" else found.disease_free or {}
    return _held(found, printed).xreplace({found.symbols[x]: value for x, value in state.items()})


def _by_costate(found: Derivation, difference: Expr) -> Expr:
    """A factored term for each costate that is wrong, shared where their coefficients allow."""
    costates = list(found.costates.values())
    if not difference.has(*costates):
        return _shortest(found, difference)
    parts = {costate: difference.diff(costate) for costate in costates}
    if any(part.has(*costates) for part in parts.values()):
        parts = sympy.collect(sympy.expand(difference), costates, evaluate=False)
    else:
        parts[sympy.S.One] = difference.xreplace(dict.fromkeys(costates, sympy.S.Zero))
    parts = {costate: part for costate, part in parts.items() if part != 0}
    weights = [costate for costate in parts if costate in costates]
    if weights and factored(sympy.Add(*(parts[costate] for costate in weights))) == 0:
        # An error in flows between compartments: it shows in differences of their costates.
        base = max(weights, key=lambda costate: sympy.count_ops(sympy.factor(parts[costate])))
        parts = {c - base if c in weights else c: part for c, part in parts.items() if c != base}
    groups: dict[Expr, Expr] = {}
    for costate, part in parts.items():
        coefficient = _shortest(found, part)
        if -coefficient in groups:
            coefficient, costate = -coefficient, -costate
        groups[coefficient] = groups.get(coefficient, 0) + costate
    return sympy.Add(*(coefficient * weight for coefficient, weight in groups.items()))


def _shortest(found: Derivation, expression: Expr) -> Expr:
    """Terms may cancel only once definitions are written out, but their names read better."""
    sums = {value: found.symbols[name] for name, value in found.definitions.items() if value.is_Add}
    named = factored(expression.xreplace(sums))
    used = [found.expand(s) for s in named.free_symbols if s.name in found.definitions]
    # A definition with a symbol that occurs nowhere else cannot cancel, and is slow to write out.
    if not used or (len(used) == 1 and not used[0].free_symbols <= named.free_symbols):
        return named
    whole = factored(sympy.factor(found.expand(named)).xreplace(sums))
    return min(named, whole, key=sympy.count_ops)
