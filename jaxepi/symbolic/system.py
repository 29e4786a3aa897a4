"""The mathematics of a file model, as SymPy expressions."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TypeVar

import sympy
from sympy import Basic, Expr, Matrix, Symbol

from jaxepi.analysis.disease_free import disease_free_of
from jaxepi.analysis.system import HostSystem
from jaxepi.expressions.tree import Expression, uses_time
from jaxepi.model.equations import free_name
from jaxepi.model.file_model import FileModel
from jaxepi.model.spec import FlowSpec
from jaxepi.symbolic.budget import within
from jaxepi.symbolic.closed_forms import spectral_radius, steady_states
from jaxepi.symbolic.convert import convert, factored, number

T = TypeVar("T")
Changes = tuple[dict[str, Expr], Expr]


class System:
    """Each part is worked out when it is first used. `Derivation` adds the means to print it."""

    def __init__(self, model: FileModel, seconds: float) -> None:
        self.model, self._seconds = model, seconds
        structure = self._structure = model.structure
        names = [*model.compartments, *model.parameters, *model.controls]
        names += [name for name, _ in structure.definitions]
        self.symbols = {name: Symbol(name, real=True) for name in names}
        self.time = Symbol(free_name("t", names), real=True)
        given = dict(zip(model.compartments, structure.claims.costates, strict=False))
        taken = [*names, *given.values()]
        self.costates = {
            x: Symbol(given.get(x) or free_name(f"lambda_{x}", taken), real=True)
            for x in model.compartments
        }
        self.definitions = {name: self._convert(tree) for name, tree in structure.definitions}
        self._flows = [self._changes(flow) for flow in structure.flows]
        self._flows += [({x: sympy.S.One}, self._convert(tree)) for x, tree in structure.equations]
        self.equations = self._net(self._flows)
        self.running_cost = self._convert(structure.running)
        self.terminal_cost = self._convert(structure.terminal)

    def expand(self, expression: Basic) -> Basic:
        """The expression with every definition written out."""
        for name, value in reversed(self.definitions.items()):
            expression = expression.xreplace({self.symbols[name]: value})
        return expression

    @cached_property
    def hamiltonian(self) -> Expr:
        """H = running cost + costates . rates."""
        products = (self.costates[x] * rate for x, rate in self.equations.items())
        return sympy.Add(self.running_cost, *products)

    @cached_property
    def adjoints(self) -> dict[str, Expr]:
        """Each costate's time derivative, -dH/dx, by compartment."""
        return self._tidied(lambda tidy: self._slopes(self.costates, -1, tidy))

    @cached_property
    def transversality(self) -> dict[str, Expr]:
        """Each costate's value at the horizon."""
        return {x: self._slope(self.terminal_cost, x) for x in self.costates}

    @cached_property
    def stationarity(self) -> dict[str, Expr]:
        """dH/du by control. Where H is linear in u, this is the switching function."""
        return self._tidied(lambda tidy: self._slopes(self.model.controls, 1, tidy))

    @cached_property
    def controls(self) -> dict[str, Expr | None]:
        """The root of dH/du before clipping, or None if it has no single closed form."""
        seconds = self._seconds / max(len(self.stationarity), 1)
        return {u: within(seconds, lambda: self._law(u)) for u in self.stationarity}  # noqa: B023

    @cached_property
    def disease_free(self) -> dict[str, Expr] | None:
        """With controls and time held. A compartment that the equations leave open, as in a
        closed population, is its own symbol."""
        if not self.model.infected:
            return None
        healthy = [x for x in self.equations if x not in self.model.infected]
        states = within(
            self._seconds,
            lambda: steady_states(
                {self.symbols[x]: self._clear(self.equations[x]) for x in healthy}
            ),
        )
        if not states or (state := self._reached(states)) is None:
            return None
        return {x: self._clear(self.symbols[x]).xreplace(state) for x in self.equations}

    @property
    def F(self) -> Matrix | None:
        """The Jacobian of new infections at the disease-free state, in compartment order."""
        return self._matrices[0] if self._matrices else None

    @property
    def V(self) -> Matrix | None:
        """The Jacobian of all other losses from the infected compartments."""
        return self._matrices[1] if self._matrices else None

    @property
    def infected(self) -> tuple[str, ...]:
        """The order of the rows of F and V."""
        return tuple(x for x in self.equations if x in self.model.infected)

    @cached_property
    def R0(self) -> Expr | None:
        """The spectral radius of F V^-1, or None if no closed form was found."""
        matrices = self._matrices
        return within(self._seconds, lambda: spectral_radius(*matrices)) if matrices else None

    def _convert(self, tree: Expression | None) -> Expr:
        return sympy.S.Zero if tree is None else convert(tree, self.symbols, self.time)

    def _changes(self, flow: FlowSpec) -> Changes:
        """Return what a flow adds to each compartment each time that it happens, and its rate."""
        counts: dict[str, Expr] = {}
        for sign, side in ((-1, flow.sources), (1, flow.targets)):
            for end in side:
                counts[end.name] = counts.get(end.name, 0) + sign * self._convert(end.count)
        return counts, self._convert(flow.rate)

    def _net(self, flows: Iterable[Changes]) -> dict[str, Expr]:
        terms: dict[str, list[Expr]] = {x: [] for x in self.costates}
        for counts, rate in flows:
            for x, count in counts.items():
                terms[x].append(count * rate)
        return {x: sympy.Add(*terms[x]) for x in self.costates}

    def _tidied(self, work: Callable[[Callable[[Expr], Expr]], T]) -> T:
        return within(self._seconds, lambda: work(factored)) or work(lambda same: same)

    def _slope(self, expression: Expr, name: str) -> Expr:
        """The total derivative, by the chain rule backwards through the definitions."""
        slopes = {s.name: expression.diff(s) for s in expression.free_symbols if self._via(s, name)}
        for defined, value in reversed(self.definitions.items()):
            if defined in slopes:
                for s in (s for s in value.free_symbols if self._via(s, name)):
                    slopes[s.name] = slopes.get(s.name, 0) + slopes[defined] * value.diff(s)
        return slopes.get(name, sympy.S.Zero)

    def _via(self, symbol: Symbol, name: str) -> bool:
        return symbol.name == name or symbol.name in self.definitions

    def _slopes(
        self, names: Iterable[str], sign: int, tidy: Callable[[Expr], Expr]
    ) -> dict[str, Expr]:
        """Derivatives of H with a term for each pair of compartments, as papers write them."""
        weights: dict[Expr, Expr] = {sympy.S(sign): self.running_cost}
        for counts, rate in self._flows:
            weight = sign * sympy.Add(*(count * self.costates[x] for x, count in counts.items()))
            weights[weight] = weights.get(weight, 0) + rate
        return {
            name: sympy.Add(*(w * tidy(self._slope(rate, name)) for w, rate in weights.items()))
            for name in names
        }

    def _law(self, name: str) -> Expr | None:
        u, slope = self.symbols[name], self.stationarity[name]
        if any(self._slope(s, name) != 0 for s in slope.free_symbols - {u}):
            slope = self.expand(slope)
        curvature = slope.diff(u)
        if curvature == 0:
            return None
        if not curvature.has(u):
            return sympy.factor_terms(-slope.xreplace({u: sympy.S.Zero})) / factored(curvature)
        roots = sympy.solve(slope, u, simplify=False)
        return roots[0] if len(roots) == 1 else None

    @cached_property
    def held_time(self) -> Expr:
        """That of the numerical analysis: zero, unless the rates are off then."""
        timed = any(map(uses_time, self.model.structure.expressions))
        if not (timed and self.model.infected):
            return sympy.S.Zero
        return number(round(float(HostSystem(self.model).timing.t), 9))

    def _clear(self, expression: Expr) -> Expr:
        """Without infection, with the controls and time held."""
        values = {self.symbols[u]: number(float(value)) for u, value in self.model.held.items()}
        values |= {self.symbols[x]: sympy.S.Zero for x in self.model.infected}
        return self.expand(expression).xreplace(values | {self.time: self.held_time})

    def _reached(self, states: list[dict[Symbol, Expr]]) -> dict[Symbol, Expr] | None:
        """Of several steady states, the one at which the population settles."""
        if len(states) == 1:
            return states[0]
        found = dict(zip(self.equations, disease_free_of(self.model).x.tolist(), strict=True))
        values = {self.symbols[n]: number(float(v)) for n, v in self.model.parameters.items()}
        values |= {self.symbols[x]: sympy.Float(value) for x, value in found.items()}
        slack = 1e-6 * max(map(abs, found.values()))
        for state in states:
            gaps = (complex((value - x).xreplace(values)) for x, value in state.items())
            if all(abs(gap) <= slack for gap in gaps):
                return state
        return None

    @cached_property
    def _matrices(self) -> tuple[Matrix, Matrix] | None:
        structure, sick = self._structure, self.infected
        if not sick or (structure.equations and not structure.new_infections):
            return None
        infecting = (
            FlowSpec((), (link.target,), flow.rate)
            for flow in structure.flows
            for link in flow.links
            if link.target and link.infects(sick)
        )
        new = self._net(
            [({x: sympy.S.One}, self._convert(tree)) for x, tree in structure.new_infections]
            or map(self._changes, infecting)
        )
        state = {self.symbols[x]: value for x, value in (self.disease_free or {}).items()}

        def jacobian(rates: list[Expr], tidy: Callable[[Expr], Expr]) -> Matrix:
            slopes = Matrix([[self._slope(rate, x) for x in sick] for rate in rates])
            return slopes.applyfunc(lambda slope: tidy(self._clear(slope).xreplace(state)))

        both = [new[x] for x in sick], [new[x] - self.equations[x] for x in sick]
        return within(
            self._seconds, lambda: (jacobian(both[0], factored), jacobian(both[1], factored))
        )
