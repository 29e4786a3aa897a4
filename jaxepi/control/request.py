"""From what the user asks for to a `Problem`, by a first look at the model."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxepi.compiling.jit import compiled
from jaxepi.control.box import Box, SteepBounds
from jaxepi.control.constraints import Constraints
from jaxepi.control.problem import Problem
from jaxepi.control.stops import USUAL_ROOM, all_jumps
from jaxepi.control.unbounded import OpenSides
from jaxepi.integrate.options import AUTO, Result, Solver, explicit_first
from jaxepi.integrate.policy import Policy
from jaxepi.integrate.schedule import dissect, schedule
from jaxepi.integrate.steps import LARGEST_DENSE, Flag, Number, Vector, fastest_rate, first_probe
from jaxepi.model.base import Model, control_layout
from jaxepi.model.latched import compartment_count, latched
from jaxepi.tracing.flow import fetch, is_double

# The fastest rate times the horizon, beyond which explicit steps are not worth a try.
_STIFF, _STIFF_IF_LARGE = 3e3, 1e5


class Request(NamedTuple):
    """The inputs that can change without compiling again."""

    model: Model
    bounds: Box  # finite
    free: dict[str, Bool[Array, ""]]
    horizon: Number
    tolerance: Number
    guess: Policy | None
    hold: Number | None
    open_sides: OpenSides | None = None
    room: int = USUAL_ROOM  # for the times of events and repeating switches
    solver: Solver = AUTO

    def box(self) -> Box:
        return self.bounds.holding(self.model, self.free)

    def constraints(self) -> Constraints:
        middle = control_layout(self.model).unflatten(self.box().at(0.5))
        return Constraints.of(self.model, self.horizon, middle)

    def problem(self) -> Problem:
        return self._surveyed()[0]

    def attempted(self, attempt: Callable[[Problem], Result]) -> Result:
        """As `explicit_first`, but a problem that looks stiff is spared the explicit attempt."""
        problem, looks_stiff = self._surveyed()
        if looks_stiff:
            return attempt(problem)
        return explicit_first(lambda solver: attempt(problem._replace(solver=solver)), self.solver)

    def _surveyed(self) -> tuple[Problem, Flag]:
        *parts, stiff = fetch(_survey(self._replace(guess=None, hold=None, solver=AUTO)))
        return Problem(latched(self.model), self.horizon, *parts)._replace(
            solver=self.solver
        ), stiff


@compiled
def _survey(request: Request) -> tuple:
    model, horizon, box = latched(request.model), request.horizon, request.box()
    code, constraints = dissect(model), request.constraints()
    times = schedule(code, all_jumps(model, code, horizon, request.room), horizon, horizon)
    smooth = SteepBounds(*jnp.zeros((2, len(box.lower)), bool))
    problem = Problem(model, horizon, box, constraints, smooth, times)
    z0 = problem.start()
    places = np.arange(len(z0))
    is_set = (places >= compartment_count(model)) & (places < problem.compartments)
    state = z0 + np.where(is_set, 0.0, 0.01) * jnp.abs(z0).max()
    steep = _steep_bounds(problem, state) if code.outline.steep else smooth
    box = box if is_double() else steep.cleared(box)
    return box, constraints, steep, times, _looks_stiff(problem, state)


def _steep_bounds(problem: Problem, state: Vector) -> SteepBounds:
    """A slope that goes on growing, a millionth of the range from a bound, is infinite there."""
    box, costate = problem.box, 1 + first_probe(len(state)) / 2
    offsets = np.finfo(state.dtype).eps ** np.array([0.8, 0.4])[:, None]

    def slopes(t: Array) -> Array:
        points = jnp.concatenate([box.at(offsets), box.at(1 - offsets)])
        return jax.vmap(jax.grad(lambda u: problem.hamiltonian(t, state, u, costate)))(points)

    size = jnp.abs(jax.vmap(slopes)(problem.horizon * np.array([0.07, 0.31, 0.61, 0.93])))
    return SteepBounds(*(size[:, ::2] > 1.2 * size[:, 1::2]).any(0))


def _looks_stiff(problem: Problem, state: Vector) -> Flag:
    field, n = problem.field(problem.box.at(0.5)), compartment_count(problem.model)

    def iterate(_: Array, carry: tuple[Number, Vector]) -> tuple[Number, Vector]:
        return fastest_rate(field, problem.horizon / 2, state, carry[1], n)

    rate, _ = lax.fori_loop(0, 4, iterate, (jnp.zeros(()), first_probe(len(state))))
    return rate * problem.horizon > (_STIFF if len(state) <= LARGEST_DENSE else _STIFF_IF_LARGE)
