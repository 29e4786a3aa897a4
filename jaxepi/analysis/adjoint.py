"""The gradient of R0 by the adjoint method, at the cost of a few evaluations of the model.

With F x = R0 V x, w F = R0 w V and w V x = 1, a change in the model changes R0 as it changes

    L = w (F - R0 V) x + z f + p x0,

where f is the rates at the disease-free state and x0 the initial state. The multipliers z and p
account for the shift of that state, and all of w, x, z, p and the state are held fixed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.analysis.disease_free import DiseaseFree, drift, drift_slopes
from jaxepi.analysis.flat import flat_infections, flat_transfers, scatter, select
from jaxepi.analysis.modes import Mode
from jaxepi.analysis.system import LARGEST_DENSE, HostSystem, System, on_host
from jaxepi.analysis.threshold import Threshold, host_mode, threshold_at
from jaxepi.analysis.timing import Instant, find_instant, time_at
from jaxepi.analysis.uninfect import Uninfection
from jaxepi.batching.vmap import blockwise
from jaxepi.compiling.jit import compiled
from jaxepi.errors import ModelError, SolveError
from jaxepi.integrate.steps import Vector
from jaxepi.model.base import Model, Scalar, detached
from jaxepi.model.layout import Values
from jaxepi.tracing.flow import fetch, xp


class Multipliers(NamedTuple):
    drift: Any  # z, over the uninfected
    start: Any  # p, over all states; NaN if a solve did not converge


def _lagrangian(system: System, y: Vector, mode: Mode, multipliers: Multipliers) -> Array:
    def gain(infected: Vector) -> Array:
        x = scatter(y, system.healthy) + scatter(infected, system.sick)
        new, other = (system.value(f, x, system.sick) for f in (flat_infections, flat_transfers))
        return (mode.left * (new + mode.value * other)).sum()

    growth = jax.jvp(gain, (jnp.zeros_like(mode.right),), (mode.right,))[1]
    return (
        growth
        + (multipliers.drift * drift(system, y)).sum()
        + (multipliers.start * system.start).sum()
    )


def _multipliers(system: System, state: DiseaseFree, worth: Vector) -> Multipliers:
    """For a function of the disease-free state whose gradient in the uninfected is `worth`."""
    healthy = system.healthy
    if not healthy.any():
        return Multipliers(worth, xp.zeros(len(healthy)))
    driving = 1.0 - select(state.inert, healthy)
    slopes = drift_slopes(system, select(state.x, healthy)).scale_rows(driving)
    lasting, response, relaxed = slopes.T.long_run(driving * worth)
    infected, solved = Uninfection(system).transposed(lasting)
    start = scatter(lasting, healthy) + scatter(infected, system.sick)
    return Multipliers(response, xp.where(relaxed & solved, start, np.nan))


@compiled
def _large_multipliers(model: Model, t: Scalar, state: DiseaseFree, worth: Vector) -> Multipliers:
    return _multipliers(System(model, t), state, worth)


def _host_multipliers(system: HostSystem, state: DiseaseFree, worth: Any) -> Multipliers:
    if system.dense:
        return _multipliers(system, state, worth)
    return fetch(_large_multipliers(system.model, system.t, state, worth))


def on_continuum(system: HostSystem, state: DiseaseFree) -> bool:
    """Whether the disease-free state depends on the initial one."""
    if state.continuum is not None:
        return bool(state.continuum)
    lasting = _host_multipliers(system, state, np.ones(system.healthy.sum())).start
    return not np.abs(lasting).max() < 1e-3


@compiled
def _slopes(
    model: Model, instant: Instant, values: Values, y: Vector, *fixed: Any
) -> tuple[Values, Vector]:
    def lagrangian(values: Values, y: Vector) -> Array:
        moved = model.replace(values)
        return _lagrangian(System(moved, time_at(moved, instant)), y, *fixed)

    return jax.grad(lagrangian, (0, 1))(values, y)


@on_host
def host_gradient(system: HostSystem, found: Threshold, values: Values) -> Values:
    """dR0/dp for each of the values."""
    y, mode = found.disease_free.x[system.healthy], host_mode(system, found)

    def slopes(multipliers: Multipliers) -> tuple[Values, Vector]:
        return fetch(_slopes(system.model, system.timing.instant, values, y, mode, multipliers))

    _, worth = slopes(Multipliers(np.zeros_like(y), np.zeros_like(system.start)))
    multipliers = _host_multipliers(system, found.disease_free, worth)
    if not system.dense and np.isnan(multipliers.start).any():
        raise SolveError(f"The iteration for the slopes of R0 of {system.model.name} failed.")
    return slopes(multipliers)[0]


def large_value_and_code(model: Model) -> tuple[Array, Array]:
    """For a traced program. Unless it is differentiated, the compiler drops the multipliers."""

    def adjoint(inputs: tuple[Model, Instant, DiseaseFree, Mode]) -> Multipliers:
        model, instant, state, mode = inputs
        system = System(model, time_at(model, instant))
        y, none = select(state.x, system.healthy), Multipliers(0.0, 0.0)
        return _multipliers(system, state, jax.grad(_lagrangian, 1)(system, y, mode, none))

    fixed, instant = detached(model), find_instant(model)
    found = blockwise(lambda inputs: threshold_at(*inputs), (fixed, instant), 1)
    multipliers = blockwise(adjoint, (fixed, instant, found.disease_free, found.mode), 1)
    system = System(model, time_at(model, instant))
    y = select(found.disease_free.x, system.healthy)
    return with_slope_of(found.value, _lagrangian(system, y, found.mode, multipliers)), found.code


@jax.custom_jvp
def with_slope_of(value: Float[Array, ""], lagrangian: Float[Array, ""]) -> Float[Array, ""]:
    """`value`, with the first derivative of `lagrangian`. Its second would be wrong."""
    return value


@with_slope_of.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return primals[0], tangents[1] * jnp.where(jnp.isnan(primals[0]), jnp.nan, _one(primals[1]))


@jax.custom_jvp
def _one(x: Array) -> Array:
    return jnp.ones_like(x)


@_one.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    raise ModelError(
        f"Over a period, or beyond {LARGEST_DENSE} states, a reproduction number has only first "
        "derivatives. For second ones, take finite differences of `jax.grad`."
    )
