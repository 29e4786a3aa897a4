"""Compares printed R0, elasticities and endemic levels with the numerical analysis."""

import math
import warnings
from collections import OrderedDict
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxepi.analysis.elasticities import elasticities
from jaxepi.analysis.equilibria import endemic_equilibria
from jaxepi.analysis.flat import check_infected
from jaxepi.analysis.reproduction import next_generation
from jaxepi.errors import SolveError
from jaxepi.expressions.tree import Expression, Name, dependencies
from jaxepi.model.base import with_fields
from jaxepi.model.file_model import FileModel
from jaxepi.model.spec import Claim
from jaxepi.symbolic import points
from jaxepi.symbolic.finding import CAUSES, close, largest_error, verdict
from jaxepi.symbolic.points import COUNT, Columns
from jaxepi.symbolic.rounding import Rounded, evaluate

_TOLERANCE = 1e-9  # these truths come from iterations, and have fewer digits than a derivative
_ENDEMIC_POINTS, _ENDEMIC_SEARCHES = 8, 20


class _Threshold(NamedTuple):
    R0: np.ndarray
    state: Columns


class EquilibriumJudge:
    def __init__(self, model: FileModel, seed: int) -> None:
        self.model = model
        # A parameter such as N = 1000 is tied to the initial values, which do not vary.
        total = sum(map(float, model.initial.values()))
        tied = [name for name, v in model.parameters.items() if math.isclose(float(v), total)]
        self.values = points.parameters(model, np.random.default_rng([seed, 3]), tied)
        self.values |= {name: np.full(COUNT, float(v)) for name, v in model.held.items()}
        structure = model.structure
        self.definitions = structure.definitions + structure.claims.definitions
        self._elasticities: dict[int, dict[str, Any]] = {}

    def member(self, point: int, values: Columns) -> FileModel | None:
        """The model at one point, unless that makes an initial value negative."""
        here = {name: np.asarray(column[point]) for name, column in (self.values | values).items()}
        held = OrderedDict((name, here.pop(name)) for name in self.model.held)
        member = with_fields(points.with_values(self.model, here), {"held": held})
        return member if all(float(x) >= 0 for x in member.initial_state().values()) else None

    def threshold(self, values: Columns) -> _Threshold:
        """Point by point, since plain calls share the kernels of any other analysis."""
        check_infected(self.model)
        R0 = np.full(COUNT, np.nan)
        state = {name: R0.copy() for name in self.model.compartments}
        for point in range(COUNT):
            if (member := self.member(point, values)) is not None:
                with suppress(SolveError):
                    found = next_generation(member)
                    R0[point] = found.R0
                    for name, level in found.state.items():
                        state[name][point] = level
        return _Threshold(R0, state)

    def elasticity(self, name: str, point: int) -> float:
        """Of R0; NaN where it has none."""
        known = self._elasticities.setdefault(point, {})
        # All parameters at once, unless that fails for the sake of another.
        for names in (None, [name]):
            if name not in known and (member := self.member(point, {})) is not None:
                with suppress(SolveError), warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "R0 of ")
                    known |= elasticities(member, names=names)
        return float(known.get(name, np.nan))

    @cached_property
    def truth(self) -> _Threshold:
        return self.threshold({})

    def uses_R0(self, claim: Claim) -> bool:
        definitions = dict(self.definitions)
        own = {*self.values, *definitions, *self.model.compartments}
        return "R0" in dependencies(definitions, claim.expression) - own

    @cached_property
    def endemic_states(self) -> tuple[np.ndarray, Columns]:
        """Each equilibrium's point, and the states. A point may have several, or none."""
        rows = [c for c in self.model.structure.claims.rows if c.kind == "endemic"]
        others = list(range(1, COUNT)) if any(claim.unit is None for claim in rows) else []
        if others and (self.model.structure.flows or self.model.structure.new_infections):
            others.sort(key=lambda i: not self.truth.R0[i] > 1.05)
        found: list[tuple[int, Any]] = []
        for i in [0, *others[:_ENDEMIC_SEARCHES]]:
            if (member := self.member(i, {})) is None:
                continue
            try:
                found += [(i, equilibrium.state) for equilibrium in endemic_equilibria(member)]
            except SolveError:
                continue
            if len({i for i, _ in found}) >= _ENDEMIC_POINTS:
                break
        states = {
            x: np.array([float(state.get(x, np.nan)) for _, state in found])
            for x in self.model.compartments
        }
        return np.array([i for i, _ in found], int), states

    def judge(self, claim: Claim) -> dict[str, Any]:
        endemic = claim.kind == "endemic"
        index, state = self.endemic_states if endemic else (np.arange(COUNT), self.truth.state)
        known = {name: column[index] for name, column in self.values.items()} | state
        if self.uses_R0(claim):
            known["R0"] = self.truth.R0[index]

        def value(tree: Expression) -> Rounded:
            found = evaluate(tree, self.definitions, 0.0, known)
            return Rounded(*(np.broadcast_to(part, index.shape) for part in found))

        if claim.kind == "elasticities":
            true = np.full(COUNT, np.nan)
            for point in range(COUNT if claim.unit is None else 1):
                true[point] = self.elasticity(claim.name, point)
        else:
            true = value(Name(claim.name)).value if endemic else self.truth.R0
        claimed, size = value(claim.expression)
        usable = np.isfinite(true + (known["R0"] if self.uses_R0(claim) else 0))
        floor = _TOLERANCE * (abs(true) + (claim.kind == "elasticities"))
        slack = floor + (1e-11 * size if claim.unit is None else claim.unit / 2)
        own = np.flatnonzero(usable & (index == 0))
        result: dict[str, Any] = {}
        if len(own):
            nearest = own[np.argmin(np.nan_to_num(abs(claimed - true)[own]))]
            result = {"value": float(true[nearest]) + 0.0, "printed_value": float(claimed[nearest])}
        if claim.unit is not None:
            usable &= index == 0

        def holds(matches: np.ndarray) -> bool | None:
            # Matching one of a point's equilibria is enough.
            counted = np.isin(np.arange(COUNT), index[usable])
            matched = np.isin(np.arange(COUNT), index[usable & matches])
            if claim.unit is not None:
                return bool(matched[0]) if counted[0] else None
            return False if (counted & ~matched).any() else verdict(matched, counted)

        matches = close(claimed, true, slack)
        agrees = holds(matches)
        if agrees is None:
            missing = "no endemic level was found" if endemic else "R0 is undefined"
            where = "at enough points" if claim.unit is None else "at the file's values"
            return result | {"agrees": None, "cause": f"{missing} {where}"}
        cut = (true - claimed) * np.sign(true)
        signs = {
            "undefined": (usable & ~np.isfinite(claimed)).any(),
            "opposite_sign": holds(close(-claimed, true, slack)),
            "squared": claim.kind == "R0" and holds(close(claimed, true**2, slack * (1 + true))),
            "truncated": claim.unit and holds((cut > 0) & (cut < claim.unit) & (claimed != 0)),
            "file_values": matches[own].any(),
        }
        return result | {
            "agrees": agrees,
            "cause": None if agrees else next((CAUSES[c] for c in signs if signs[c]), None),
            "error": largest_error(claimed, true, usable & matches if agrees else usable),
            "points": len(set(index[usable])),
        }
