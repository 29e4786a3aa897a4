"""The state at which the population settles when there is no infection."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool

from jaxepi.analysis.flat import eps, flat_rates, generic_state, population, scatter, select
from jaxepi.analysis.operators import Dense, Operator, inverse, range_of_rates, speed
from jaxepi.analysis.system import HostSystem, System, as_asked, on_host
from jaxepi.analysis.uninfect import Uninfection
from jaxepi.integrate.linear import matmul, matvec
from jaxepi.integrate.steps import Vector
from jaxepi.model.base import Model, detached
from jaxepi.model.layout import Values
from jaxepi.model.validate import undefined_at_start
from jaxepi.tracing.flow import is_double, tracing, while_loop, xp

CLOSED_NOTE = (
    "The disease-free states form a continuum, as in a closed population. The one used is that of "
    "the initial population, with the infected put back where they came from."
)


class DiseaseFree(NamedTuple):
    x: Any
    settled: Bool[Array, " n"]  # false for a compartment that goes on changing
    inert: Bool[Array, " n"]  # nothing depends on these
    continuum: Any  # None for a large model, where it takes more work to tell

    @property
    def found(self) -> Bool[Array, ""]:
        return (self.settled | self.inert).all()


def drift(system: System, y: Vector) -> Vector:
    """The rates of the uninfected, when nobody is infected."""
    return system.value(flat_rates, scatter(y, system.healthy), system.healthy)


def drift_slopes(system: System, y: Vector) -> Operator:
    return system.slopes(flat_rates, scatter(y, system.healthy), system.healthy, system.healthy)


def idle_compartments(system: System) -> Bool[Array, " healthy"]:
    """The uninfected compartments on which nothing depends."""
    x = generic_state(system.start)
    system.expect(x, xp.where(system.sick, 0.0, system.start))
    return system.slopes(flat_rates, x, system.every, system.healthy).empty_columns()


@dataclass(frozen=True)
class PseudoTransient:
    """Pseudo-transient continuation (Kelley and Keyes 1998): implicit Euler steps that lengthen
    into Newton's.

    They keep to the basin of the start, and to its conservation laws, which make Newton's own
    matrix singular. Lengths are in units of the fastest time scale.
    """

    first_length: float = 0.3
    tolerance: float = 0.05  # of the relative error of a step, from the curvature of the rates
    rest: float = 50.0  # a rate is zero below so many roundings of its terms
    # A step that cuts the rates by this factor is long enough. Longer ones let totals drift.
    quick: float = 1e-3
    most_steps: int = 400
    failure_cost: int = 40  # the steps that a failed linear solve counts as

    def settle(self, system: System, start: Vector, idle: Array) -> tuple[Vector, Array]:
        """The last state, and which of its compartments are at rest."""
        scale = population(start)

        def linearise(y: Vector) -> tuple[Vector, Operator, Vector]:
            slopes = drift_slopes(system, y)
            turnover = slopes.turnover(xp.where(idle, 0.0, abs(y) + 1e-6 * scale))
            return drift(system, y), slopes, self.rest * eps() * turnover

        def step(carry: tuple) -> tuple:
            y, length, _, count = carry
            rate, slopes, noise = linearise(y)
            settled = abs(rate) <= noise
            # Idle compartments are solved for afterwards, as they may grow without bound.
            driving = xp.where(idle | (settled | idle).all(), 0.0, 1.0)
            shift = speed(slopes) / length
            solve = slopes.scale_rows(driving).resolvent(shift)
            # A solver need not go far below the rounding of the rates themselves.
            floor = xp.minimum(0.1 * noise.max(), 1e-6 * abs(driving * rate).max())
            change, solved = solve(driving * rate, floor)
            predicted = rate + slopes @ change
            change = xp.where(idle, predicted / shift, change)
            bend, _ = solve(driving * (drift(system, y + change) - predicted), noise.sum())
            size = abs(y) + abs(y + change) + 1e-9 * scale
            error = xp.where(idle, 0.0, abs(bend) / size).max()
            good = solved & (error < self.tolerance) & (idle | (y + change > -1e-9 * scale)).all()
            before, after = (
                xp.where(noise > 0, driving * abs(r) / noise, 0.0).max() for r in (rate, predicted)
            )
            growth = xp.where(after < self.quick * before, 1.0, xp.where(error < 1e-6, 100.0, 2.0))
            length *= xp.where(good, growth, 0.25)
            return (
                xp.where(good & driving.any(), y + change, y),
                xp.minimum(length, range_of_rates()),
                settled,
                count + xp.where(solved, 1, self.failure_cost),
            )

        y, _, settled, _ = while_loop(
            lambda carry: ~(carry[2] | idle).all() & (carry[3] < self.most_steps),
            step,
            (start, xp.full((), self.first_length, float), xp.zeros(len(start), bool), 0),
        )
        y = xp.where(abs(y) < 1e-3 * eps() * scale, 0.0, y)
        # With more slack than the loop's test, which this evaluation may round differently.
        rate, _, noise = linearise(y)
        return y, (abs(rate) <= 10 * noise) & (settled | idle) & xp.isfinite(y)


def find_disease_free(system: System) -> DiseaseFree:
    """In a small model it has derivatives of every order, by the implicit function theorem."""
    healthy = system.healthy
    if not healthy.any():
        return DiseaseFree(xp.zeros(len(healthy)), xp.asarray(~healthy), xp.asarray(healthy), False)
    fixed = System(*detached((system.model, system.t))) if tracing() else system
    idle = idle_compartments(fixed)
    start, traced_back = Uninfection(fixed)(system.start)
    y, settled = PseudoTransient().settle(fixed, detached(start) if tracing() else start, idle)
    slopes, continuum = drift_slopes(fixed, y).scale_rows(1.0 - idle), None
    if isinstance(slopes, Dense):
        neutral, response = slopes.projectors()
        continuum = xp.trace(neutral) - idle.sum() > 0.5
        y = y + matvec(response, xp.where(idle, 0.0, drift(fixed, y)))
        if not is_double():
            inflow = xp.where(idle, 0.0, xp.nan_to_num(drift(fixed, 0 * y)))
            settled &= _resolved(slopes, neutral, response, y, inflow) | idle
        if tracing():
            y = _implicit(system, y, start, idle, neutral, speed(slopes))
    unsettled = scatter(1.0 * ~(settled & traced_back), healthy)
    return DiseaseFree(
        scatter(y, healthy), unsettled == 0, scatter(1.0 * idle, healthy) > 0, continuum
    )


def _resolved(
    slopes: Dense, neutral: Array, response: Array, y: Vector, inflow: Vector
) -> Bool[Array, " healthy"]:
    """Where single precision finds the state to about 1e-3. Beside a fast exchange it loses a slow
    rate to rounding, and may take it for a conservation law."""
    error = eps() * matvec(abs(response), slopes.turnover(abs(y)))
    noise = 16 * eps() * (abs(neutral).max(1) + 1e-3)
    leaks = abs(matmul(neutral, slopes.matrix)).max(1) > noise * speed(slopes)
    leaks |= abs(matvec(neutral, inflow)) > 1e-3 * abs(inflow).max()
    return (error <= 3e-3 * abs(y) + eps() * population(y)) & ~leaks


def _implicit(
    system: System, root: Vector, start: Vector, idle: Array, neutral: Array, fastest: Array
) -> Vector:
    """The root with its derivatives: rates stay zero, and conserved totals follow the start."""
    moved = start - detached(start)

    def residual(y: Vector) -> Vector:
        rate = xp.where(idle, 0.0, drift(system, y))
        return rate - matvec(neutral, rate + fastest * (y - root - moved))

    def solve(linear: Any, b: Vector) -> Vector:
        return matvec(inverse(jax.jacfwd(linear)(root)), b)

    return jax.lax.custom_root(residual, root, lambda _, y: y, solve)


def linear_disease_free(system: System) -> tuple[DiseaseFree, Bool[Array, ""]]:
    """A small model's state by one step of Newton's method, and whether that is sure to be it.

    It is if the uninfected move at rates that are linear, as with constant births, and all leave
    in the end. Then no start leads anywhere else. Idle compartments keep their initial values.
    """
    healthy = system.healthy
    if not healthy.any():
        return find_disease_free(system), xp.array(True)
    start, idle = select(system.start, healthy), idle_compartments(system)
    slopes = drift_slopes(system, start)
    fastest, matrix = speed(slopes), slopes.columns()
    stay = inverse(xp.where(idle[:, None], np.eye(len(start)) * fastest, -matrix))
    y = start + matvec(stay, xp.where(idle, 0.0, drift(system, start)))
    y = xp.where(abs(y) < 8 * eps() * population(start), 0.0, y)
    at_rest = abs(drift(system, y)) <= PseudoTransient.rest * eps() * slopes.turnover(abs(y))
    linear = (drift_slopes(system, y).columns() == matrix).all()
    drains = (xp.diag(stay) * fastest < range_of_rates() ** 0.5).all() & (stay >= 0).all()
    untouched = at_rest & (matrix == 0).all(1)
    unsettled = scatter(1.0 * (idle & ~untouched), healthy)
    state = DiseaseFree(
        scatter(y, healthy), unsettled == 0, scatter(1.0 * idle, healthy) > 0, False
    )
    return state, (at_rest | idle).all() & linear & drains & (y >= 0).all() & (y > 0).any()


def host_disease_free(system: HostSystem) -> DiseaseFree:
    state, sure = linear_disease_free(system)
    return state if sure and state.settled.all() else find_disease_free(system)


@on_host
def disease_free_of(model: Model) -> DiseaseFree:
    return host_disease_free(HostSystem(model))


def missing_message(system: HostSystem, found: DiseaseFree) -> str:
    if undefined := undefined_at_start(system.model):
        return f"{system.model.name} has no disease-free state. {undefined}"
    labels = np.array(system.layout.labels)[~np.asarray(found.settled | found.inert)]
    causes = "Births and deaths may be out of balance, or the population may die out."
    if not system.dense:
        causes += " In a model this large, the iterative solver may also have failed."
    return " ".join(
        [
            f"{system.model.name} has no disease-free state: without infection, "
            f"{', '.join(labels[:6])} does not settle. {causes}",
            *system.timing.notes,
        ]
    )


def named_state(system: HostSystem, found: DiseaseFree) -> Values:
    """By compartment, with NaN for one that accumulates for ever."""
    return on_device(system.layout.unflatten(xp.where(found.settled, found.x, np.nan)))


def on_device(values: dict[str, Any]) -> Values:
    return {name: jax.device_put(as_asked(value)) for name, value in values.items()}
