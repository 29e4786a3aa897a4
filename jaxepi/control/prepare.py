"""From the arguments of `optimize` to a request, and from that to optimal controls."""

import dataclasses
import functools
from collections import OrderedDict
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxepi.control.box import Box
from jaxepi.control.descent import AbstractMethod, Polishing
from jaxepi.control.explain import refuse_doomed_start
from jaxepi.control.lagrangian import AugmentedLagrangian
from jaxepi.control.newton import THOROUGH, Newton
from jaxepi.control.optimum import Optimum
from jaxepi.control.quasi_newton import QuasiNewton
from jaxepi.control.request import Request
from jaxepi.control.search import Search
from jaxepi.control.sizing import first_capacity, largest_capacity, newton_may_help, suits_newton
from jaxepi.control.solve import Options, solve
from jaxepi.control.stops import room_for
from jaxepi.control.strategy import find_strategy
from jaxepi.control.sweep import Sweep
from jaxepi.control.textbook import TextbookSweep, stamp_of
from jaxepi.control.unbounded import OpenSides
from jaxepi.errors import ModelError
from jaxepi.integrate.options import Solver, checked_solver
from jaxepi.integrate.policy import Policy
from jaxepi.integrate.simulate import checked_controls
from jaxepi.integrate.status import Code
from jaxepi.limits import MAX_ITERATIONS
from jaxepi.model.base import Model, Scalar, as_float, with_fields
from jaxepi.model.event import events_of, thresholds_of
from jaxepi.model.file_model import FileModel
from jaxepi.model.goal import decisions_of, sense
from jaxepi.model.spec import Strategy
from jaxepi.model.validate import check_count, check_kind, check_model, end_time, is_traced
from jaxepi.text.suggest import suggest
from jaxepi.tracing.flow import is_double, tracing

if TYPE_CHECKING:
    from jaxepi.control.gradient import Gradient

_METHODS = ("auto", "sweep", "gradient")
# A stepwise control wastes room under a path constraint, in proportion to the length of its steps.
_TOLERANCE, _PATH_TOLERANCE = 5e-5, 2e-4
_SINGLE_TOLERANCE = 3  # times as large
_CONSTRAINED_ITERATIONS = 10  # times as many
_CONSTRAINED_MEMORY = 30


class Settings(NamedTuple):
    """The keywords of `optimize`."""

    method: "str | Gradient | TextbookSweep" = "auto"
    horizon: float | None = None
    hold: float | None = None
    guess: Policy | None = None
    tolerance: float | None = None
    max_intervals: int | None = None
    max_iterations: int | None = None
    solver: "Solver | None" = None


def prepare(
    model: Model, strategy: str | Strategy | None = None, **settings: Any
) -> tuple[Request, Options]:
    """Check the arguments of `optimize`, and fill in their defaults."""
    model, chosen = under_strategy(model, strategy)
    if names := [name for name in decisions_of(model) if name not in chosen.set]:
        raise ModelError(
            f"{model.name} has decisions ({', '.join(names)}), which only a plain call of "
            "`optimize` or `optimize_robust` can choose. Here, fix them in a strategy's `set`."
        )
    return prepare_controls(model, chosen, Settings(**settings))


def under_strategy(model: Model, strategy: str | Strategy | None) -> tuple[Model, Strategy]:
    """The model with the strategy's settings, once it is known to have an objective."""
    check_kind(model)
    _, chosen = find_strategy(model, strategy)
    if not _has_cost(model):
        raise ModelError(f"{model.name} has no running or terminal cost to minimise.")
    model = model.replace(chosen.set) if chosen.set else model
    check_model(model)
    return model, chosen


def checked_tolerance(model: Model, tolerance: float | None) -> float:
    paths = any(rule.kind == "path" for rule in model.constraints.values())
    usual = _PATH_TOLERANCE if paths else _TOLERANCE
    usual, least = (usual, 1e-12) if is_double() else (_SINGLE_TOLERANCE * usual, 1e-5)
    if tolerance is not None and not least <= tolerance < 1:
        where = "" if is_double() else " in single precision"
        raise ModelError(f"`tolerance` must be from {least:g} to 1{where}, not {tolerance}.")
    return usual if tolerance is None else tolerance


def prepare_controls(model: Model, chosen: Strategy, settings: Settings) -> tuple[Request, Options]:
    """For a model that is `under_strategy`, with any decisions as they stand."""
    method, horizon, hold, guess, tolerance, max_intervals, max_iterations, _ = settings
    if not model.controls:
        raise ModelError(f"{model.name} has no controls to optimise, and no decision is left open.")
    if names := thresholds_of(model):
        raise ModelError(
            f"Controls cannot be optimised beside threshold events ({', '.join(names)}), whose "
            "times move with the policy. Choose decisions alone, with a strategy that optimises no "
            "control, or write the rule as a smooth function of the state."
        )
    solver = _named(method, model) if isinstance(method, str) else method
    if not isinstance(solver, AbstractMethod | TextbookSweep):
        raise ModelError(
            f"The method is {', '.join(_METHODS)}, a Gradient or a TextbookSweep, not {method!r}."
            + suggest(str(method), _METHODS)
        )
    if isinstance(solver, TextbookSweep) and events_of(model):
        raise ModelError("The textbook sweep cannot step across events: use another method.")
    if model.constraints and solver.name != "auto":
        raise ModelError(
            f"{model.name} has constraints ({', '.join(model.constraints)}), which the method "
            f"'{solver.name}' cannot honour: use 'auto'."
        )
    paths = any(rule.kind == "path" for rule in model.constraints.values())
    if tolerance is None and isinstance(solver, TextbookSweep):
        tolerance = solver.change
    tolerance = checked_tolerance(model, tolerance)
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
    request = request._replace(room=room_for(model, end), solver=checked_solver(settings.solver))
    if paths and not tracing() and not decisions_of(model):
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


def optimal_controls(request: Request, options: Options, *, grow: bool) -> Optimum:
    best = solve(request, options)
    if is_traced(best.cost):
        return best
    return _second_attempts(trim(best, request.hold), request, options, grow=grow)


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
            ours, theirs = (sense(model) * float(each.cost) for each in (best, other))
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
