"""The user's choice of a solver, and how the default spares a model the implicit method.

A choice is a diffrax solver, or a name. Names need no import of diffrax until a run is compiled,
and the command's stored executables can be keyed by them.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from jaxtyping import ArrayLike

from jaxepi.errors import ModelError
from jaxepi.integrate.status import Code
from jaxepi.limits import SOLVER_NAMES
from jaxepi.model.validate import is_traced
from jaxepi.text.suggest import suggest
from jaxepi.tracing.flow import anywhere, fetch, staging

if TYPE_CHECKING:
    import diffrax

Solver: TypeAlias = "str | diffrax.AbstractSolver"
Result = TypeVar("Result")
AUTO = "auto"  # Tsit5, or Rodas5P on the steps that are stiff
EXPLICIT = "auto, explicit only"  # which gives up with `Code.STIFF`


def checked_solver(solver: Any, *, adaptive: bool = True) -> Solver:
    """Return the solver, or the name, that an argument stands for.

    If `adaptive`, its steps are to be chosen by error control, so it must estimate its error.
    """
    if solver is None:
        return AUTO
    if isinstance(solver, str):
        names = {name.lower(): name for name in SOLVER_NAMES}
        if solver.lower() not in names:
            raise ModelError(
                f"There is no solver named {solver!r}. The names are {', '.join(SOLVER_NAMES)}."
                + suggest(solver, SOLVER_NAMES)
            )
        return names[solver.lower()]
    import diffrax

    if not isinstance(solver, diffrax.AbstractSolver):
        raise ModelError(
            f"`solver` must be a diffrax solver, such as diffrax.Dopri8(), not {solver!r}."
        )
    name = type(solver).__name__
    if solver.term_structure not in (diffrax.AbstractTerm, diffrax.ODETerm) and not isinstance(
        solver, diffrax.AbstractERK | diffrax.AbstractDIRK
    ):
        raise ModelError(f"{name} solves equations of several terms, and a model has one.")
    if adaptive and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise ModelError(
            f"{name} does not estimate its error, so its steps cannot be chosen by error control. "
            f"Use diffrax.HalfSolver(diffrax.{name}()), or in `simulate` give `dt0` and no "
            "adaptive controller."
        )
    return solver


def checked_stepping(
    solver: Any, controller: Any, dt0: Any, adjoint: Any, has_rtol: bool
) -> dict[str, Any]:
    """Check that the options of `simulate` can be honoured, and return them as keywords."""
    if dt0 is not None and not is_traced(dt0) and not 0 < dt0 < math.inf:
        raise ModelError(f"`dt0` must be a positive time, not {dt0}.")
    if isinstance(solver, str | None) and controller is None and adjoint is None:
        return {"solver": checked_solver(solver)}
    import diffrax

    if not isinstance(adjoint, diffrax.AbstractAdjoint | None):
        raise ModelError(f"`adjoint` must be one of diffrax's adjoints, not {adjoint!r}.")
    if isinstance(adjoint, diffrax.ImplicitAdjoint):
        raise ModelError(
            "ImplicitAdjoint differentiates a steady state, not a run. `endemic_state` and "
            "`disease_free_equilibrium` have such derivatives."
        )
    if not isinstance(controller, diffrax.AbstractStepSizeController | None):
        raise ModelError(
            "`stepsize_controller` must be a diffrax controller, such as "
            f"diffrax.PIDController(rtol=1e-6, atol=1e-9), not {controller!r}."
        )
    estimates = isinstance(solver, str | diffrax.AbstractAdaptiveSolver | None)
    if controller is None and not estimates and dt0 is not None:
        controller = diffrax.ConstantStepSize()
    adaptive = isinstance(controller, diffrax.AbstractAdaptiveStepSizeController | None)
    solver = checked_solver(solver, adaptive=adaptive)
    if controller is not None and has_rtol:
        raise ModelError(
            f"`rtol` is the default controller's, and {type(controller).__name__} would ignore it. "
            "Leave it out, and give any tolerance to the controller."
        )
    if isinstance(controller, diffrax.ConstantStepSize) and dt0 is None:
        raise ModelError("ConstantStepSize needs the step: give `dt0`.")
    if isinstance(controller, diffrax.StepTo) and dt0 is not None:
        raise ModelError("StepTo has its own times, so `dt0` cannot be honoured.")
    return {"solver": solver, "controller": controller, "adjoint": adjoint}


class _TooStiff(Exception):
    pass


def give_up_if_stiff(code: ArrayLike) -> None:
    """Leave the attempt of `explicit_first`, if a run within it ended with `Code.STIFF`."""
    if not staging() and anywhere((code == Code.STIFF).any()):  # type: ignore[union-attr]
        raise _TooStiff


def explicit_first(attempt: Callable[[Solver], Result], solver: Solver = AUTO) -> Result:
    """Return `attempt(solver)`, compiling the default's implicit method only if it is needed.

    The default is first tried without that method, unless the caller is itself being compiled.
    The attempt passes the status code of each of its runs to `give_up_if_stiff`.
    """
    if isinstance(solver, str) and solver == AUTO and not staging():
        try:
            return attempt(EXPLICIT)
        except _TooStiff:
            pass
    return attempt(solver)


def kernel_explicit_first(kernel: Callable[..., tuple[Result, Any]], *arguments: Any) -> Result:
    """As `explicit_first`, for a kernel that takes a solver last and also returns a code."""

    def attempt(solver: Solver) -> Result:
        result, code = fetch(kernel(*arguments, solver))
        give_up_if_stiff(code)
        return result

    return explicit_first(attempt)
