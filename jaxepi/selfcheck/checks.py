"""Each kind of work, on the device in use, against values that were computed without JAX.

`reference.json` has them: by SymPy, SciPy's Radau, and collocation with IPOPT.
"""

import json
import time
from collections.abc import Callable, Iterator, Mapping
from importlib import resources
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi.analysis.equilibria import endemic_equilibria
from jaxepi.analysis.reproduction import reproduction_number
from jaxepi.control.optimize import optimize
from jaxepi.errors import SolveError
from jaxepi.integrate.simulate import simulate
from jaxepi.model.base import Model
from jaxepi.modelfile.load import load
from jaxepi.tracing.flow import is_double

REFERENCE = json.loads(resources.files(__package__).joinpath("reference.json").read_text())
_LIMIT, _OPTIMUM_LIMIT, _SINGLE_LIMIT = 1e-6, 1e-4, 1e-3
_BATCHED, _STRATEGY = "seqiahr", "A"  # whose R0 is proportional to beta
_RUNS_PER_OPTIMUM = 256


class Check(NamedTuple):
    work: str
    model: str
    compute: Callable[[], Any]
    exact: Callable[[], Any]
    limit: float = _LIMIT


class Finding(NamedTuple):
    work: str
    model: str
    passed: bool
    error: float  # relative; the worst of its values
    limit: float
    first_seconds: float  # with compilation
    warm_seconds: float
    failure: str | None = None


def run(check: Check) -> Finding:
    limit, seconds = check.limit if is_double() else _SINGLE_LIMIT, []
    try:
        for _ in range(2):
            start = time.perf_counter()
            found = np.asarray(check.compute(), float)
            seconds.append(time.perf_counter() - start)
        exact = np.asarray(check.exact(), float)
    except (SolveError, jax.errors.JaxRuntimeError) as failure:
        cause = str(failure).partition("\n")[0]
        return Finding(check.work, check.model, False, np.nan, limit, np.nan, np.nan, cause)
    # A compartment that has all but emptied is judged against the largest.
    size = np.abs(exact) + 1e-9 * np.abs(exact).max()
    error = float(np.max(np.abs(found - exact) / size))
    return Finding(check.work, check.model, error <= limit, error, limit, seconds[0], seconds[1])


def checks(names: list[str], members: int) -> Iterator[Check]:
    """`members` is the size of the batch of optima, and the other batches are larger."""
    for name in names:
        yield from _of_one(name, load(name), REFERENCE[name])
    if _BATCHED in names and members:
        yield from _of_batches(load(_BATCHED), REFERENCE[_BATCHED], members)


def _of_one(name: str, model: Model, known: Mapping[str, Any]) -> Iterator[Check]:
    final, endemic, costs = (
        known[k] for k in ("final_state_uncontrolled", "endemic", "optimal_cost")
    )

    def ends() -> list[Any]:
        path = simulate(model)
        return [path.cost, *(np.asarray(path[compartment])[-1] for compartment in final)]

    def equilibrium() -> list[Any]:
        found = endemic_equilibria(model)
        return [found[0].state[compartment] if found else np.nan for compartment in endemic]

    def optima() -> list[Any]:
        return [optimize(model, strategy).cost for strategy in costs]

    yield Check("run", name, ends, lambda: [known["cost_uncontrolled"], *final.values()])
    yield Check("R0", name, lambda: reproduction_number(model), lambda: known["R0"])
    yield Check("endemic equilibrium", name, equilibrium, lambda: list(endemic.values()))
    yield Check(f"{len(costs)} optima", name, optima, lambda: list(costs.values()), _OPTIMUM_LIMIT)


def _of_batches(model: Model, known: Mapping[str, Any], members: int) -> Iterator[Check]:
    beta = float(model.parameters["beta"])

    def cost(value: Any) -> Any:
        return simulate(model.replace(beta=value), times=np.array([model.horizon]), rtol=1e-8).cost

    def optimum(value: Any) -> Any:
        best = optimize(model.replace(beta=value), _STRATEGY)
        return best.cost / best.converged

    def batch(work: str, function: Callable, count: int, nominal: float, limit: float) -> Check:
        """The first member has the reference value, and the last is compared with a plain call."""
        values, each = beta * np.linspace(1, 1.3, max(count, 2)), jax.jit(jax.vmap(function))

        def compute() -> np.ndarray:
            found = np.asarray(each(values))
            return found[[0, -1]] * (1 if np.isfinite(found).all() else np.nan)

        label = f"{len(values):,} {work}, by vmap"
        return Check(label, model.name, compute, lambda: [nominal, function(values[-1])], limit)

    def r0(value: Any) -> Any:
        return reproduction_number(model.replace(beta=value))

    runs, slope = _RUNS_PER_OPTIMUM * members, jax.jit(jax.grad(r0))
    yield Check("slope of R0, by grad", model.name, lambda: slope(beta), lambda: known["R0"] / beta)
    yield batch("runs", cost, runs, known["cost_uncontrolled"], _LIMIT)
    yield batch("values of R0", r0, runs, known["R0"], _LIMIT)
    yield batch("optima", optimum, members, known["optimal_cost"][_STRATEGY], _OPTIMUM_LIMIT)
