"""R0 of a periodic model (Bacaer and Guernaoui 2006; Wang and Zhao 2008).

It is the number by which new infections must be divided for a few cases, about the periodic
disease-free solution, neither to grow nor to shrink over a period.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.analysis.adjoint import with_slope_of
from jaxepi.analysis.disease_free import idle_compartments
from jaxepi.analysis.flat import (
    eps,
    flat_start,
    generic_state,
    infected_mask,
    population,
    scatter,
    select,
)
from jaxepi.analysis.over_a_period import (
    Passage,
    passage,
    passed,
    return_slopes,
)
from jaxepi.analysis.repeating import following, period_slopes, repeating_events, repeats_after
from jaxepi.analysis.spectral import spectral_radius
from jaxepi.analysis.system import HostSystem, System, on_host
from jaxepi.analysis.timing import find_instant, time_at
from jaxepi.analysis.uninfect import Uninfection
from jaxepi.compiling.jit import compiled
from jaxepi.errors import ModelError, SolveError
from jaxepi.integrate.effects import Effects
from jaxepi.integrate.options import AUTO, Solver, kernel_explicit_first
from jaxepi.integrate.status import Code, Status
from jaxepi.integrate.steps import Number, Time, Vector, first_probe
from jaxepi.model.base import Model, as_float, detached
from jaxepi.model.event import events_of
from jaxepi.model.latched import latched
from jaxepi.model.layout import Values
from jaxepi.tracing.flow import choose, cond, first_of, while_loop, xp

MOST_CARRIED = 48  # infected states, up to which a column of cases is carried for each
_MOST_UNSETTLED = 2000  # uninfected states that Newton's method takes on
_PLAIN_PERIODS, _NEWTON_STEPS, _ROOT_STEPS = 3, 50, 80
_STRIDE, _LEAST = np.log(4), np.log(1e-9)  # in the logarithm of R0; below the least it is zero


class Periodic(NamedTuple):
    value: Number
    state: Vector  # the disease-free solution at the start of a period
    idle: Array  # the uninfected that nothing depends on, which may grow for ever
    code: Array


def _longest() -> float:
    """In periods. An implicit step this long is Newton's, but keeps what is conserved."""
    return eps() ** -0.5


def _uninfected(system: System) -> Vector:
    """The start, with the parameters that events set."""
    people = scatter(Uninfection(system)(system.start)[0], system.healthy)
    return xp.append(people, xp.asarray(flat_start(latched(system.model)))[len(people) :])


def _step(returns: Array, idle: Array, length: Any, change: Vector) -> Vector:
    """Of the uninfected: a linearly implicit step of so many periods, from the change in one and
    the Jacobian of where it leads."""
    slopes = xp.where(idle[:, None] | idle, 0.0, returns)
    return xp.linalg.solve(
        (1 + 1 / length) * xp.eye(len(idle)) - slopes, xp.where(idle, 0.0, change)
    )


def _disease_free(model: Model, period: Time, start: Vector, idle: Array) -> tuple[Vector, Any]:
    """By a few periods, which leave an unstable solution, and then ever longer steps."""
    healthy = ~infected_mask(latched(model))

    def advance(carry: tuple) -> tuple:
        x, count, before, _ = carry
        later = passed(model, period, x)
        change = xp.where(idle, 0.0, select(later.state - x, healthy))
        size = xp.abs(select(x, healthy)) + 1e-6 * population(start)
        error = (xp.abs(change) / size).max(initial=0.0) / max(2e-9, 300 * eps())
        imported = ~(xp.abs(select(later.state, ~healthy)).max() <= 1e-9 * population(start))
        faults = [(later.code != Code.OK, later.code), (imported, Code.NO_DISEASE_FREE_STATE)]
        code = first_of(faults, Code.OK)
        if healthy.sum() <= _MOST_UNSETTLED:
            length = xp.minimum(10.0 ** (count - _PLAIN_PERIODS + 1), _longest())
            # Jacobians of many states are dear, so those wait until periods make little headway.
            slow = (error > before / 2) | (healthy.sum() <= MOST_CARRIED)
            change = cond(
                (count >= _PLAIN_PERIODS) & (error > 1) & slow & (code == Code.OK),
                lambda: _step(return_slopes(model, period, x), idle, length, change),
                lambda: xp.asarray(change),
            )
        moved = x + scatter(change, healthy)
        return xp.where((moved < 0) & (x > 0), x / 10, moved), count + 1, error, code

    steps = _NEWTON_STEPS * (1 if healthy.sum() <= _MOST_UNSETTLED else 20)
    x, _, error, code = while_loop(
        lambda carry: ~(carry[2] <= 1) & (carry[3] == Code.OK) & (carry[1] < steps),
        advance,
        (start, xp.zeros(()), xp.array(np.inf, float), xp.zeros((), np.int32)),
    )
    return x, first_of(
        [(code != Code.OK, code), (~(error <= 1), Code.NO_DISEASE_FREE_STATE)], Code.OK
    )


def _log_radius(later: Passage) -> Number:
    return later.growth + xp.log(spectral_radius(xp.abs(later.cases)))


def _log_growth(model: Model, period: Time, x: Vector, log_r0: Any) -> Number:
    """The logarithm of the monodromy matrix's spectral radius, with infections divided so."""
    count, factor = int(infected_mask(model).sum()), xp.asarray(xp.exp(-log_r0))
    if count <= MOST_CARRIED:
        return _log_radius(passed(model, period, x, xp.eye(count), factor))
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    first = passed(model, period, x, np.full((count, 1), count**-0.5), factor)  # type: ignore[arg-type]

    def product(cases: np.ndarray) -> np.ndarray:
        later = passed(model, period, x, cases.reshape(count, 1), factor)  # type: ignore[arg-type]
        return np.ravel(later.cases) * np.exp(later.growth - first.growth)  # type: ignore[arg-type]

    start = np.ravel(first.cases)  # type: ignore[arg-type]
    if first.code != Code.OK:
        return first.growth
    # After a long period one mode is mostly all that is left.
    ratio = start @ (image := product(start)) / (start @ start)
    if np.linalg.norm(image - ratio * start) > 1e-8 * np.linalg.norm(image):
        try:
            operator = LinearOperator((count, count), product, dtype=float)
            ratio = abs(eigs(operator, 1, v0=image, ncv=8, tol=1e-8, maxiter=100)[0][0])
        except ArpackError:
            ratio = np.nan
    return first.growth + np.log(ratio)


def _root(growth: Any) -> Number:
    """Of a falling function: by strides until it is bracketed, then by the Illinois method."""

    def step(carry: tuple) -> tuple:
        s, low, high, side, count = carry
        here = xp.stack([s, growth(s)])
        rises = here[1] > 0
        halved = xp.where(rises == (side > 0), np.array([1, 0.5]), 1.0)
        low, high = choose(rises, (here, high * halved), (low * halved, here))
        secant = low[0] + (high[0] - low[0]) * low[1] / (low[1] - high[1])
        bracketed = xp.isfinite(low[0]) & xp.isfinite(high[0])
        following = xp.where(bracketed, secant, s + xp.where(rises, _STRIDE, -_STRIDE))
        following = xp.where(xp.isnan(here[1]), np.nan, following)
        done = ~(xp.abs(following - s) > max(1e-10, 10 * eps())) | (xp.abs(following) > -_LEAST)
        return following, low, high, xp.where(rises, 1.0, -1.0), xp.where(done, -1.0, count + 1)

    zero, ends = xp.zeros(()), xp.array([[-np.inf, np.inf], [np.inf, -np.inf]])
    s, *_, count = while_loop(
        lambda carry: (carry[4] >= 0) & (carry[4] < _ROOT_STEPS), step, (zero, *ends, zero, zero)
    )
    return xp.where(count < 0, s, np.nan)


@compiled
def _slopes_of_events(model: Model) -> Vector:
    """Of the uninfected: not zero where an event makes another compartment depend on one."""
    own, healthy = latched(model), ~infected_mask(model)
    effects, x = Effects(own, jnp.ones(())), generic_state(flat_start(own))
    fired, weights = jnp.ones(len(effects.owner), bool), 2 + first_probe(len(x))

    def change(x: Vector) -> Number:
        after = (effects.applied(name, jnp.ones(()), x, fired) for name in repeating_events(model))
        return sum(weights @ (y - x) for y in after)  # type: ignore[return-value]

    return select(jax.grad(change)(x)[: len(healthy)], healthy)


def _read_by_events(model: Model) -> Any:
    return xp.asarray(_slopes_of_events(model)) != 0 if repeating_events(model) else np.False_


def _threshold(system: System, period: Time) -> Periodic:
    model, start = system.model, _uninfected(system)
    still = xp.append(
        idle_compartments(system) & ~_read_by_events(model),
        xp.zeros(len(start) - len(system.sick), bool),
    )
    x, code = _disease_free(model, period, start, still)
    s = cond(
        code == Code.OK,
        lambda: _root(functools.partial(_log_growth, model, period, x)),
        lambda: xp.asarray(np.nan, float),
    )
    faults = [(code != Code.OK, code), (xp.isnan(s), Code.NOT_FINITE)]
    code = first_of([*faults, (s > -_LEAST, Code.ASSUMPTION_FAILS)], Code.OK)
    value = xp.where(code == Code.OK, xp.where(s < _LEAST, 0.0, xp.exp(s)), np.nan)
    return Periodic(value, x, still, code)


def _with_slope(
    model: Model, period: Time, found: Periodic, solver: Solver
) -> tuple[Number, Array]:
    """By the implicit function theorem, for the disease-free solution and then for the root.

    The status code of the run is returned beside it.
    """
    healthy, cases = ~infected_mask(latched(model)), jnp.eye(int(infected_mask(model).sum()))

    def onward(model: Model, period: Time, y: Vector, s: Number) -> tuple[Any, Array]:
        later, code = passage(model, period, scatter(y, healthy), cases, jnp.exp(-s), solver)
        return (select(later.state, healthy), _log_radius(later)), code

    root = select(found.state, healthy), jnp.log(jnp.where(found.value > 0, found.value, 1.0))
    slopes = jax.jacfwd(onward, (2, 3), has_aux=True)(*detached((model, period)), *root)[0]
    (returns, _), (by_state, by_log_r0) = slopes
    (later, growth), code = onward(model, period, *root)
    start = _uninfected(System(model, time_at(model, find_instant(model))))
    push = later + select(start, healthy) / _longest()
    moved = _step(returns, found.idle, _longest(), push - jax.lax.stop_gradient(push))
    change = -found.value * (growth + by_state @ moved) / by_log_r0
    return with_slope_of(found.value, change), code


@compiled
def traced_value(model: Model, period: Time) -> Number:
    """NaN where it is undefined."""
    if (count := int(infected_mask(model).sum())) > MOST_CARRIED:
        raise ModelError(
            f"Under jit, vmap or grad, a periodic R0 takes at most {MOST_CARRIED} infected states, "
            f"and {model.name} has {count:,}. A plain call has no such limit."
        )

    def solved(model: Model, period: Time) -> Periodic:
        found = _threshold(System(model, time_at(model, find_instant(model))), period)
        return found._replace(value=jnp.where(repeats_after(model, period), found.value, jnp.nan))

    found = solved(*detached((model, period)))
    return _with_slope(model, following(model, period), found, AUTO)[0]


@on_host
def plain_threshold(model: Model, period: float) -> Periodic:
    span: Any = np.asarray(period, float)
    if not repeats_after(model, span):
        raise ModelError(
            f"{model.name} does not repeat after a time of {period:g}. Every rate must, and it "
            "must be a multiple of each event's `every`."
        )
    found = _threshold(HostSystem(model), span)
    if found.code != Code.OK:
        cause = {
            Code.NO_DISEASE_FREE_STATE: "no periodic solution without infection was found",
            Code.ASSUMPTION_FAILS: "infection does not die out even without new infections",
        }.get(Code(int(found.code)), Status(found.code).message)
        raise SolveError(f"The periodic R0 of {model.name} is undefined: {cause}.")
    return found


def left_out(model: Model) -> list[str]:
    """A note on the events that a periodic R0 ignores."""
    names = [name for name in events_of(model) if name not in repeating_events(model)]
    return [f"Events that do not repeat are left out: {', '.join(names)}."] if names else []


@compiled
def _gradient(model: Model, period: Time, found: Periodic, solver: Solver) -> tuple[Values, Array]:
    def value(parameters: Values, period: Time) -> tuple[Number, Array]:
        return _with_slope(model.replace(parameters), period, found, solver)

    few = sum(x.size for x in model.parameters.values()) <= MOST_CARRIED
    differentiated = (jax.jacfwd if few else jax.grad)(value, (0, 1), has_aux=True)
    (slopes, by_period), code = differentiated(model.parameters, period)
    # Not by `following`: in forward mode, one parameter's NaN would spread to all the others.
    moves = period_slopes(model, period, tuple(slopes))
    return {name: slopes[name] + by_period * moves[name] for name in slopes}, code


def periodic_elasticities(model: Model, period: float, found: Periodic) -> Values:
    span = as_float(period)
    slopes = kernel_explicit_first(_gradient, model, span, found)
    return {
        name: np.where(p == 0, 0.0, np.asarray(p) * slopes[name]) / (found.value or np.nan) + 0.0  # type: ignore[misc]
        for name, p in model.parameters.items()
    }
