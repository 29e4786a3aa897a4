"""A diffrax solver and a diffrax controller, made ready for one model."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxepi.compiling.variants import members_side_by_side
from jaxepi.integrate.error_control import TroughSafeController
from jaxepi.integrate.krylov import krylov_solver
from jaxepi.integrate.options import AUTO, EXPLICIT, Solver
from jaxepi.integrate.rodas import Rodas5P, TunedRodas5P
from jaxepi.integrate.runge_kutta import (
    ExplicitRungeKutta,
    StepPolynomial,
    dense_through,
    sample_points,
)
from jaxepi.integrate.steps import (
    LARGEST_DENSE,
    Field,
    Flag,
    Step,
    TakeStep,
    Time,
    Vector,
    end_margin,
)
from jaxepi.integrate.stiffness import Result, SwitchOnStiffness
from jaxepi.model.base import Model, state_layout
from jaxepi.model.latched import compartment_count
from jaxepi.tracing.flow import on_cpu

# A large model's stages are unrolled, which makes them up to five times as quick, unless it has so
# many compartments that the program would be long.
_MOST_ARRAYS_UNROLLED = 24
_USUAL_STEPS = 32  # in a run: the default solver expects no step to be longer than they are


def term_on_step(field: Field, t0: Time, t1: Time) -> diffrax.ODETerm:
    """Return the field as a term whose times keep off the step's ends, where a rate may jump."""
    field, margin = jax.jit(field, inline=True), end_margin(t0, t1)  # traced once for all stages

    def inside(t: Any, y: Vector, args: Any) -> Vector:
        return field(t + lax.stop_gradient(jnp.clip(t, t0 + margin, t1 - margin) - t), y)

    return diffrax.ODETerm(inside)


def as_step(solver: diffrax.AbstractSolver, t0: Time, t1: Time, y0: Vector, found: tuple) -> Step:
    """Convert what a solver's `step` returned. A solver that estimates no error is given none."""
    y1, error, info, *_ = found
    if solver.interpolation_cls is StepPolynomial:
        return Step(y1, error, info["dense"])
    points = sample_points(solver.order(diffrax.ODETerm(lambda t, y, args: y)) or 5)
    end = jnp.where(t1 > t0, t1, t0 + 1)
    samples = jax.vmap(solver.interpolation_cls(t0=t0, t1=end, **info).evaluate)(
        t0 + (end - t0) * points
    )
    return Step(y1, 0 * y1 if error is None else error, dense_through(points, y0, y1, samples))


class Stepper(eqx.Module):
    """What takes the steps of a run, and what judges them.

    Attributes:
        solver, controller: the user's, or the defaults.
        default_controller: which also knows the size of each component, whoever judges the steps.
    """

    solver: diffrax.AbstractSolver
    controller: diffrax.AbstractStepSizeController
    default_controller: TroughSafeController

    @classmethod
    def of(
        cls,
        model: Model,
        size: int,
        rtol: ArrayLike,
        span: Time,
        solver: Solver = AUTO,
        controller: diffrax.AbstractStepSizeController | None = None,
        *,
        in_lanes: bool = False,
        order: int = 5,
    ) -> "Stepper":
        """Make one for a flat state of this size: the compartments, followed by running totals.

        `in_lanes` is for members side by side on the last axis. An `order` of 8 puts Dopri8 in the
        place of Tsit5.
        """
        own = TroughSafeController.of(model, size, getattr(controller, "rtol", rtol), span)
        layout, is_large = state_layout(model), size > LARGEST_DENSE
        is_adaptive = isinstance(controller, diffrax.AbstractAdaptiveStepSizeController)

        def matrix_free(increment: Callable[[Vector], Vector], y: Vector) -> Any:
            floor = own.floor(lax.stop_gradient(jnp.abs(y)), False)
            return krylov_solver(layout, floor, own.rtol, increment, y)

        rodas = TunedRodas5P(in_lanes, matrix_free if is_large else None)
        if type(solver) is Rodas5P or solver == "Rodas5P":
            solver = rodas
        elif solver in (AUTO, EXPLICIT):
            alone, few_arrays = (
                members_side_by_side() == 1,
                len(layout.names) <= _MOST_ARRAYS_UNROLLED,
            )
            unroll = in_lanes or not on_cpu() or (few_arrays and (is_large or not alone))
            explicit = ExplicitRungeKutta(
                diffrax.Dopri8() if order == 8 else diffrax.Tsit5(), unroll
            )
            times = (
                own.span,
                own.span / _USUAL_STEPS if is_adaptive or controller is None else own.span,
            )
            implicit = rodas if solver == AUTO else None
            solver = SwitchOnStiffness(
                explicit, implicit, own.rtol, *times, compartment_count(model), alone or in_lanes
            )
        else:
            solver = getattr(diffrax, solver)() if isinstance(solver, str) else solver
            solver = _prepared(solver, controller if is_adaptive else own)
        return cls(solver, own if controller is None else controller.wrap(1), own)

    @property
    def switches(self) -> bool:
        """Whether some of its steps may be implicit, and others not."""
        return isinstance(self.solver, SwitchOnStiffness) and self.solver.implicit is not None

    @property
    def may_give_up(self) -> bool:
        """Whether it is the default solver without its implicit method."""
        return isinstance(self.solver, SwitchOnStiffness) and self.solver.implicit is None

    @property
    def is_adaptive(self) -> bool:
        return isinstance(self.controller, diffrax.AbstractAdaptiveStepSizeController)

    def with_room(self, room: Time) -> "Stepper":
        """Return a copy that knows that no step will be longer than this."""
        if not isinstance(self.solver, SwitchOnStiffness):
            return self
        solver = dataclasses.replace(self.solver, room=lax.stop_gradient(room))
        return Stepper(solver, self.controller, self.default_controller)

    def off_zero(self, y: Vector) -> Vector:
        return self.default_controller.off_zero(y)

    def again(self, stiff: Flag, attempt: Callable[[TakeStep], Result], like: Result) -> Result:
        """Call `attempt` with a function that takes a recorded step again, as it was taken.

        The result is shaped as `like`. This lets a backward pass differentiate one step at a time.
        """

        def take(solver: Any, used: Any, field: Field, t: Time, h: Time, y: Vector) -> Step:
            end = t + jnp.where(used, h, 0.0)
            term = term_on_step(field, t, end)
            state = solver.init(term, t, end, y, None)
            return as_step(solver, t, end, y, solver.step(term, t, end, y, None, state, False))

        def by(solver: Any, used: Any) -> Result:
            return attempt(functools.partial(take, solver, used))

        if isinstance(self.solver, SwitchOnStiffness):
            return self.solver.either(stiff, by, like)
        return by(self.solver, True)


def _prepared(solver: Any, controller: Any) -> diffrax.AbstractSolver:
    """Do for a user's solver what `diffeqsolve` would, if it were not within one of ours."""
    unset = diffrax.with_stepsize_controller_tols(diffrax.VeryChord)().rtol

    def filled(path: Any, leaf: Array) -> Any:
        return getattr(controller, path[-1].name) if leaf is unset else leaf

    def is_runge_kutta(node: Any) -> bool:
        return diffrax.AbstractRungeKutta in type(node).__mro__

    def both_ways(node: Any) -> Any:  # by default its loop over stages has no forward derivative
        if not is_runge_kutta(node):
            return node
        return eqx.tree_at(lambda n: n.scan_kind, node, "bounded", is_leaf=lambda x: x is None)

    solver = jax.tree_util.tree_map_with_path(filled, solver)
    return jax.tree.map(both_ways, solver, is_leaf=is_runge_kutta)
