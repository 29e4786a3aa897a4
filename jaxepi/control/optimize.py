"""`optimize`: from a model to its optimal controls."""

import dataclasses
import functools
from collections import OrderedDict
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.control.box import Box
from jaxepi.control.descent import AbstractMethod, Polishing
from jaxepi.control.explain import explain, refuse_doomed_start
from jaxepi.control.lagrangian import AugmentedLagrangian
from jaxepi.control.newton import THOROUGH, Newton
from jaxepi.control.optimum import Optimum
from jaxepi.control.quasi_newton import QuasiNewton
from jaxepi.control.request import Request
from jaxepi.control.search import Search
from jaxepi.control.sizing import first_capacity, largest_capacity, newton_may_help, suits_newton
from jaxepi.control.solve import Options, solve
from jaxepi.control.strategy import find_strategy
from jaxepi.control.sweep import Sweep
from jaxepi.control.textbook import TextbookSweep, stamp_of
from jaxepi.control.unbounded import OpenSides
from jaxepi.errors import ModelError, SolveError
from jaxepi.integrate.diagnose import warn_if_negative
from jaxepi.integrate.policy import Policy
from jaxepi.integrate.simulate import checked_controls
from jaxepi.integrate.status import Code
from jaxepi.limits import MAX_ITERATIONS
from jaxepi.model.base import Model, Scalar, as_float, with_fields
from jaxepi.model.file_model import FileModel
from jaxepi.model.spec import Strategy
from jaxepi.model.validate import check_count, check_kind, check_model, end_time, is_traced
from jaxepi.text.suggest import suggest
from jaxepi.tracing.flow import is_double, reporting, tracing

if TYPE_CHECKING:
    from jaxepi.control.gradient import Gradient

_METHODS = ("auto", "sweep", "gradient")
# A stepwise control wastes room under a path constraint, in proportion to the length of its steps.
_TOLERANCE, _PATH_TOLERANCE = 5e-5, 2e-4
_SINGLE_TOLERANCE = 3  # times as large
_CONSTRAINED_ITERATIONS = 10  # times as many
_CONSTRAINED_MEMORY = 30


def optimize(
    model: Model,
    strategy: str | Strategy | None = None,
    *,
    method: "str | Gradient | TextbookSweep" = "auto",
    horizon: float | None = None,
    hold: float | None = None,
    guess: Policy | None = None,
    tolerance: float | None = None,
    max_intervals: int | None = None,
    max_iterations: int | None = None,
    throw: bool = True,
    progress: Callable[[str], None] | None = None,
) -> Optimum:
    """Find the controls that minimise the model's cost.

    Args:
        model: the model.
        strategy: one of the model's strategies, or a new one. By default all controls are free.
        method: `"auto"`, `"sweep"` or `"gradient"`; or a `Gradient` or `TextbookSweep`.
        horizon: in place of the model's.
        hold: let the controls change only at multiples of this time.
        guess: start from this policy, not from both bounds and the middle.
        tolerance: the relative error in the cost that each piece of evidence must be within:
            5e-5; 2e-4 with path constraints; the textbook sweep's own `change`. In single
            precision, three times as much.
        max_intervals: the finest mesh allowed: 8,192, or under `jit`, `vmap` or `grad` 512
            (2,048 with path constraints). Large models have less.
        max_iterations: over all meshes: 500 by Newton's method, otherwise 5,000; ten times as many
            with constraints.
        throw: raise `SolveError`, holding the result so far, unless converged. Under `jit`, `vmap`
            or `grad` nothing is raised: look at `status`.
        progress: called with a line of text as the search goes on, unless it is traced.
    """
    request, options = prepare(
        model, strategy, method, horizon, hold, guess, tolerance, max_intervals, max_iterations
    )
    with reporting(progress):
        best = solve(request, options)
        if is_traced(best.cost):
            return best
        best = _second_attempts(trim(best, hold), request, options, grow=max_intervals is None)
    warn_if_negative(best.t, best.states, best.axes)
    if throw and not best.status:
        raise SolveError(explain(request.problem(), best), best)
    return best


def prepare(
    model: Model,
    strategy: str | Strategy | None = None,
    method: "str | Gradient | TextbookSweep" = "auto",
    horizon: float | None = None,
    hold: float | None = None,
    guess: Policy | None = None,
    tolerance: float | None = None,
    max_intervals: int | None = None,
    max_iterations: int | None = None,
) -> tuple[Request, Options]:
    """Check the arguments of `optimize`, and fill in their defaults."""
    check_kind(model)
    _, chosen = find_strategy(model, strategy)
    if not _has_cost(model):
        raise ModelError(f"{model.name} has no running or terminal cost to minimise.")
    model = model.replace(chosen.set) if chosen.set else model
    check_model(model)
    solver = _named(method, model) if isinstance(method, str) else method
    if not isinstance(solver, AbstractMethod | TextbookSweep):
        raise ModelError(
            f"The method is {', '.join(_METHODS)}, a Gradient or a TextbookSweep, not {method!r}."
            + suggest(str(method), _METHODS)
        )
    if model.constraints and solver.name != "auto":
        raise ModelError(
            f"{model.name} has constraints ({', '.join(model.constraints)}), which the method "
            f"'{solver.name}' cannot honour: use 'auto'."
        )
    paths = any(rule.kind == "path" for rule in model.constraints.values())
    usual = _PATH_TOLERANCE if paths else _TOLERANCE
    usual, least = (usual, 1e-12) if is_double() else (_SINGLE_TOLERANCE * usual, 1e-5)
    if tolerance is None:
        tolerance = solver.change if isinstance(solver, TextbookSweep) else usual
    if not least <= tolerance < 1:
        where = "" if is_double() else " in single precision"
        raise ModelError(f"`tolerance` must be from {least:g} to 1{where}, not {tolerance}.")
    if guess is not None and not isinstance(guess, Policy):
        raise ModelError("`guess` must be a Policy, such as an earlier result's `policy`.")
    checked_controls(model, guess)
    end = end_time(model, horizon, "horizon")
    if hold is not None and isinstance(solver, TextbookSweep):
        raise ModelError("The textbook sweep cannot hold controls: use another method.")
    capacity = first_capacity(model, paths, end, hold, max_intervals)
    iterations = solver.max_iterations * (_CONSTRAINED_ITERATIONS if model.constraints else 1)
    iterations = iterations if max_iterations is None else max_iterations
    check_count("max_iterations", iterations, MAX_ITERATIONS)
    free = {name: np.array(name in chosen.optimize) for name in model.controls}
    period = None if hold is None else np.array(hold, float)
    until = as_float(end) if is_traced(end) else np.array(end, float)
    sides = OpenSides.of(box := Box.declared(model))
    box = box if sides is None else Box.finite(model)
    request = Request(model, box, free, until, np.array(tolerance), guess, period, sides)  # type: ignore[arg-type]
    if paths and not tracing():
        refuse_doomed_start(request.problem())
    if isinstance(solver, TextbookSweep):
        return request, Options(solver, capacity, int(iterations), stamp_of(solver, model))
    return request, Options(_search_by(solver, model), capacity, int(iterations))


def _named(name: str, model: Model) -> AbstractMethod | None:
    if name == "gradient":
        from jaxepi.control.gradient import Gradient  # optax is slow to import

        return Gradient()
    if name == "auto":
        return _automatic(suits_newton(model), bool(model.constraints))
    return Sweep() if name == "sweep" else None


@functools.cache
def _automatic(newton: bool, constrained: bool) -> AbstractMethod:
    if not constrained:
        return Newton() if newton else QuasiNewton()
    never = Polishing(iterations=0)  # each change of the multipliers would undo it
    if newton:
        return Newton(termination=THOROUGH, polishing=never)
    return QuasiNewton(memory=_CONSTRAINED_MEMORY, polishing=never)


def _search_by(method: AbstractMethod, model: Model) -> Search:
    return (
        Search.constrained(method, AugmentedLagrangian()) if model.constraints else Search(method)
    )


def _has_cost(model: Model) -> bool:
    if isinstance(model, FileModel):
        return (model.structure.running, model.structure.terminal) != (None, None)
    kind = type(model)
    return (kind.running_cost, kind.terminal_cost) != (Model.running_cost, Model.terminal_cost)


def _second_attempts(best: Optimum, request: Request, options: Options, *, grow: bool) -> Optimum:
    """Remedies that few problems need, and so are compiled only then."""
    model, search = request.model, options.search
    if isinstance(search, TextbookSweep):
        return best
    out_of_room = int(best.status.code) in (Code.MESH_LIMIT, Code.TOO_MANY_STEPS)
    if grow and out_of_room and largest_capacity(model) > options.capacity:
        options = options._replace(capacity=largest_capacity(model))
        best = trim(solve(request, options), request.hold)
    others: list[AbstractMethod] = []
    if isinstance(search.method, QuasiNewton) and newton_may_help(model):
        others.append(_automatic(True, bool(model.constraints)))
    if search.method.name == "auto" and not model.constraints:
        others.append(Sweep())  # which minimises the Hamiltonian globally, not by a local step
    for method in others:
        if int(best.status.code) in (Code.NOT_OPTIMAL, Code.INFEASIBLE):
            again = Options(_search_by(method, model), options.capacity, Sweep.max_iterations)
            other = trim(solve(request._replace(guess=best.policy), again), request.hold)
            ours, theirs = float(best.cost), float(other.cost)
            cheaper = theirs <= ours + request.tolerance * bool(other.status) * abs(ours)
            if other.status if model.constraints else cheaper:
                best = dataclasses.replace(other, method=best.method)
    return best


def trim(best: Optimum, hold: Scalar | None) -> Optimum:
    """Drop the padding that gave the result a fixed shape, and knots within a holding period."""
    t, history = np.asarray(best.t), np.asarray(best.history)
    intervals = np.flatnonzero(np.diff(t) > 0)
    last = intervals[-1] + 1
    if hold is not None:
        periods = t[intervals] / float(hold)  # type: ignore[arg-type]
        intervals = intervals[np.unique(np.floor(periods * (1 + 1e-14)), return_index=True)[1]]
    knots = np.append(intervals, last)

    def rows(series: dict, index: np.ndarray) -> dict:
        return OrderedDict((name, np.asarray(value)[index]) for name, value in series.items())

    trimmed = {
        "t": t[knots],
        "controls": rows(best.controls, intervals if best.interpolation == "constant" else knots),
        "states": rows(best.states, knots),
        "costates": rows(best.costates, knots),
        "_stationarity": best._stationarity and best._stationarity.rows(intervals),
        "history": history[~np.isnan(history)],
    }
    return with_fields(best, trimmed)
