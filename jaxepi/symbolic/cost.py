"""What wrong adjoints cost: the textbook sweep with the printed rows, and with the right ones."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxepi.analysis.reproduction import reproduction_number
from jaxepi.control.hamiltonian import costate_equations
from jaxepi.control.optimize import optimize
from jaxepi.control.strategy import find_strategy
from jaxepi.control.textbook import TextbookSweep
from jaxepi.expressions.evaluate import Scope
from jaxepi.integrate.policy import Policy
from jaxepi.integrate.status import Code
from jaxepi.model.base import as_leaves, finite_bounds
from jaxepi.model.file_model import FileModel
from jaxepi.model.layout import Values
from jaxepi.model.spec import Claims
from jaxepi.symbolic.points import bare, with_values

# Steps, weight and starting bound: the textbook's first, then gentler ones.
_ATTEMPTS = ((1000, 0.5, "lower"), (1000, 0.5, "upper"), (8000, 0.1, "upper"), (8000, 0.1, "lower"))
_STIFF = (60_000, 0.5, "upper")  # slow, so only if the correct sweep has always overflowed
_ITERATIONS = 300
_FAILURES = {Code.SWEEP_OVERFLOW: "overflowed", Code.ITERATION_LIMIT: "unsettled"}


class Run(NamedTuple):
    outcome: str  # "settled", "unsettled" or "overflowed"
    cost: float | None  # of its last controls, integrated with error control


@dataclass(frozen=True)
class Cost:
    """One strategy's optimum, and two sweeps that differ only in their adjoints."""

    optimum: float
    converged: bool
    printed: Run
    correct: Run
    steps: int
    weight: float
    start: str

    @property
    def excess(self) -> float | None:
        """The printed sweep's cost above the optimum, as a share, if its rows are to blame."""
        if self._stops_short:
            return None
        if self.printed.outcome != "settled" or self.printed.cost is None or not self.optimum:
            return None
        return (self.printed.cost - self.optimum) / abs(self.optimum)

    @property
    def _stops_short(self) -> bool:
        cost = self.correct.cost if self.correct.outcome == "settled" else None
        return cost is not None and cost - self.optimum > 0.01 * abs(self.optimum)

    @property
    def conclusion(self) -> str:
        if self._stops_short:
            return "stops short of the optimum with correct adjoints too"
        return {
            (True, True): "both sweeps settle",
            (False, True): "fails only with the printed adjoints",
            (True, False): "settles only with the printed adjoints",
            (False, False): "fails with correct adjoints too",
        }[self.printed.outcome == "settled", self.correct.outcome == "settled"]


@functools.lru_cache(maxsize=16)
def _equations(claims: Claims) -> Callable[..., Values]:
    """A parameter chooses between the printed and the true rows, so both share a compilation."""

    def equations(model: FileModel, t: Any, x: Values, u: Values, costates: Values) -> Values:
        sign, rows = model.values["#sign"], dict(costate_equations(model, t, x, u, costates))
        named = zip(claims.costates, model.compartments, strict=False)
        values = {"R0": model.values["#R0"], **model.values, **x, **u}
        values |= {name: sign * costates[compartment] for name, compartment in named}
        scope = Scope(model.structure.definitions + claims.definitions, t, values)
        for row in claims.rows:
            if row.kind == "adjoints":
                rows[row.name] = jnp.where(sign == 0, rows[row.name], sign * scope(row.expression))
        return rows

    return equations


def strategy_cost(model: FileModel, name: str, *, negated: bool, uses_R0: bool) -> Cost:
    """`negated` rows follow H = -cost + costates . f, and so take costates of the other sign."""
    plain, strategy = bare(model), find_strategy(model, name)[1]
    best = optimize(plain, name, throw=False)
    R0 = reproduction_number(plain.replace(strategy.set)) if uses_R0 else 0.0
    equations = _equations(model.structure.claims)

    def sweep(sign: int, steps: int, weight: float, start: str) -> Run:
        level = {u: finite_bounds(c)[start == "upper"][None] for u, c in model.controls.items()}
        found = optimize(
            with_values(plain, as_leaves({"#sign": sign, "#R0": R0})),
            name,
            method=TextbookSweep(steps=steps, weight=weight, costate_equations=equations),
            guess=Policy(np.array([0.0, model.horizon]), level, "constant"),  # type: ignore[arg-type]
            max_iterations=_ITERATIONS if steps < _STIFF[0] else _ITERATIONS // 5,
            throw=False,
        )
        outcome, cost = _FAILURES.get(Code(int(found.status.code)), "settled"), float(found.cost)
        if outcome == "overflowed" or not math.isfinite(cost):
            return Run("overflowed", None)
        return Run(outcome, cost)

    tried: list[Cost] = []
    for attempt in (*_ATTEMPTS, _STIFF):
        if attempt == _STIFF and any(cost.correct.outcome != "overflowed" for cost in tried):
            break
        printed, correct = sweep(-1 if negated else 1, *attempt), sweep(0, *attempt)
        tried.append(Cost(float(best.cost), bool(best.converged), printed, correct, *attempt))
        if printed.outcome == correct.outcome == "settled":
            break
    return max(reversed(tried), key=_informative)


def _informative(cost: Cost) -> tuple[bool, ...]:
    runs = (cost.correct, cost.printed)
    return (*(run.outcome == "settled" for run in runs), *(run.cost is not None for run in runs))
