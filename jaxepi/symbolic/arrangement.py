"""From SymPy, which sorts by the alphabet, to a formula in the order that its author would use."""

import math

import sympy
from sympy import Basic, Expr
from sympy.core.function import AppliedUndef
from sympy.logic.boolalg import Boolean

from jaxepi.expressions.tree import Expression, Name, Number, dependencies, walk
from jaxepi.model.equations import names_of
from jaxepi.notation.formula import Term, apply, ratio, terms, total
from jaxepi.symbolic.printing import decimal
from jaxepi.symbolic.system import System

_NUMBER, _PARAMETER, _STATE, _COSTATE = range(4)
_FUNCTIONS = {"Heaviside": "step", "DiracDelta": "impulse"}  # SymPy's θ and δ may be parameters
_ORDINARY = (sympy.Add, sympy.Mul, sympy.Pow, sympy.Atom, sympy.core.function.Application, Boolean)


def is_ordinary(expression: Basic) -> bool:
    """Whether it has only what a model and its derivatives can have."""
    inside = expression if isinstance(expression, sympy.MatrixBase) else [expression]
    nodes = (node for part in inside for node in sympy.preorder_traversal(part))
    return all(isinstance(node, (*_ORDINARY, sympy.Tuple)) for node in nodes)


def _is_difference(factor: Expression) -> bool:
    """Of two names."""
    addends = terms(factor)
    named = all(isinstance(size, Name) for _, size in addends)
    return named and [negative for negative, _ in addends] == [False, True]


class Arrangement:
    """Numbers come first, then parameters and controls, then states, then costates.

    Within a kind, factors follow their first use in the rates, and terms their declaration.
    """

    def __init__(self, system: System) -> None:
        model, structure = system.model, system.model.structure
        costates = [symbol.name for symbol in system.costates.values()]
        declared = [*names_of(structure, model.parameters), *costates]
        used = [
            n.name
            for tree in model.structure.expressions
            for n in walk(tree)
            if isinstance(n, Name)
        ]
        self._declared = {name: k for k, name in enumerate(declared)}
        self._used = {name: k for k, name in enumerate(dict.fromkeys([*used, *declared]))}
        defined, states = dict(structure.definitions), set(model.compartments)
        states |= {name for name in defined if dependencies(defined, defined[name]) & states}
        self._kinds = dict.fromkeys(states, _STATE) | dict.fromkeys(costates, _COSTATE)

    def __call__(self, expression: Basic) -> Expression:
        if isinstance(expression, sympy.MatrixBase):
            return apply("matrix", *(apply("row", *map(self, row)) for row in expression.tolist()))
        if not isinstance(expression, Expr):
            return self._factor(expression)
        ordered = sorted(sympy.Add.make_args(expression), key=self._place_of_term)
        addends = [self._term(term) for term in ordered]
        # So that 1 - u does not read -u + 1.
        lead = next((k for k, term in enumerate(addends) if not term.negative), 0)
        return total([addends.pop(lead), *addends])

    def _ranks(self, part: Basic, order: dict[str, int]) -> list[tuple[int, int]]:
        """Of its names, those of the latest kind first."""
        names = [str(symbol) for symbol in part.free_symbols]
        ranks = [(self._kinds.get(name, _PARAMETER), order.get(name, len(order))) for name in names]
        return sorted(ranks, key=lambda rank: (-rank[0], rank[1])) or [(_NUMBER, 0)]

    def _place_of_term(self, term: Expr) -> tuple:
        return self._ranks(term, self._declared), str(term)

    def _place_of_factor(self, factor: Expr) -> tuple:
        return self._ranks(factor, self._used), not factor.is_Number, str(factor)

    def _term(self, term: Expr) -> Term:
        above, below, negative = list[Expression](), list[Expression](), False
        for factor in sorted(sympy.Mul.make_args(term), key=self._place_of_factor):
            if factor.is_Number and factor.is_extended_negative:
                factor, negative = -factor, not negative
            if factor.is_Pow and factor.exp.is_Number and factor.exp.is_negative:
                below.append(self(factor.base**-factor.exp))
            elif factor.is_Rational and not decimal(factor):
                above.append(Number(factor.p))
                below.insert(0, Number(factor.q))
            else:
                above.append(
                    self(factor) if factor.is_Add or factor.is_Mul else self._factor(factor)
                )
        differences = [k for k, factor in enumerate(above) if _is_difference(factor)]
        if negative and differences:  # b - a reads better than -(a - b)
            first, second = terms(above[differences[-1]])
            above[differences[-1]] = total([Term(False, second.size), Term(True, first.size)])
        return Term(negative and not differences, ratio(above, below))

    def _factor(self, x: Basic) -> Expression:
        if x.is_Symbol:
            return Name(str(x))
        if x.is_Number or x.is_NumberSymbol or x is sympy.zoo:
            return Number(math.inf if x is sympy.zoo else float(x))
        if x.is_Pow:
            root = x.exp == sympy.S.Half
            return apply("sqrt", self(x.base)) if root else apply("^", self(x.base), self(x.exp))
        if isinstance(x, sympy.Piecewise):
            cases = [self(part) for case in x.args if case.cond is not sympy.true for part in case]
            last = x.args[-1]
            otherwise = self(last.expr) if last.cond is sympy.true else apply("words", "undefined")
            return apply("cases", *cases, otherwise)
        if x.is_Relational:
            return apply(x.rel_op, *map(self, x.args))
        if not x.args:
            return apply("words", str(x).replace("I", "i"))
        name = type(x).__name__
        if isinstance(x, AppliedUndef) and len(x.args) == 1:  # a column of data
            return apply("at", apply("words", name), self(x.args[0]))
        arguments = x.args[:1] if name == "Heaviside" else x.args
        return apply(_FUNCTIONS.get(name, name.lower()), *map(self, arguments))
