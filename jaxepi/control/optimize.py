"""`optimize`: from a model to its optimal controls and decisions."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from jaxepi.control.choices import Choices
from jaxepi.control.explain import explain
from jaxepi.control.optimum import Optimum
from jaxepi.control.prepare import Settings, optimal_controls, prepare_controls, under_strategy
from jaxepi.control.textbook import TextbookSweep
from jaxepi.errors import SolveError
from jaxepi.integrate.diagnose import warn_if_negative, warn_of_missed_start
from jaxepi.integrate.policy import Policy
from jaxepi.model.base import Model
from jaxepi.model.goal import decided
from jaxepi.model.spec import Strategy
from jaxepi.model.validate import is_traced
from jaxepi.tracing.flow import reporting

if TYPE_CHECKING:
    import diffrax

    from jaxepi.control.gradient import Gradient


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
    solver: "diffrax.AbstractSolver | str | None" = None,
) -> Optimum:
    """Find the controls and decisions that minimise the cost, or maximise the objective.

    Decisions are chosen only in a plain call, outside `jit`, `vmap` and `grad`.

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
        solver: an adaptive diffrax solver, or its name, for every integration but the RK4 steps of
            the textbook sweep.
    """
    model, chosen = under_strategy(model, strategy)
    settings = Settings(
        method, horizon, hold, guess, tolerance, max_intervals, max_iterations, solver
    )
    with reporting(progress):
        if choices := Choices.of(model, chosen, horizon):
            from jaxepi.control.decisions.decide import decide  # SciPy is slow to import

            best = decide(model, chosen, choices, settings)
        else:
            request, options = prepare_controls(model, chosen, settings)
            best = optimal_controls(request, options, grow=max_intervals is None)
    if is_traced(best.cost):
        return best
    warn_of_missed_start(decided(model, best.decisions))
    warn_if_negative(best.t, best.states, best.axes)
    if throw and not best.status:
        raise SolveError(explain(model, best), best)
    return best
