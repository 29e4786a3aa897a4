"""R0 with its status: on the host, in a traced program, and in a block of members."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi.analysis.assumptions import Faults, describe_fault, find_faults
from jaxepi.analysis.disease_free import (
    DiseaseFree,
    find_disease_free,
    host_disease_free,
    linear_disease_free,
    missing_message,
)
from jaxepi.analysis.flat import Matrix, flat_infections, flat_transfers
from jaxepi.analysis.modes import Mode, accuracy, generation_mode
from jaxepi.analysis.operators import Operator, inverse, range_of_rates
from jaxepi.analysis.spectral import perron_root, perron_vectors, spectral_radius
from jaxepi.analysis.system import HostSystem, System
from jaxepi.analysis.timing import Instant, find_instant, time_at
from jaxepi.batching.vmap import unless_sure
from jaxepi.compiling.jit import compiled
from jaxepi.errors import SolveError
from jaxepi.integrate.linear import matmul
from jaxepi.integrate.status import Code
from jaxepi.integrate.steps import Vector
from jaxepi.model.base import Model, Scalar
from jaxepi.tracing.flow import fetch, xp


class Threshold(NamedTuple):
    value: Float[Array, ""]  # R0, or NaN
    code: Int[Array, ""]
    disease_free: DiseaseFree
    faults: Faults
    mode: Any = None  # in a large model, the `Mode` that gave R0
    stay: Any = None  # and the sums of the rows of the inverse of V


def transmission(system: System, x: Vector) -> tuple[Operator, Operator]:
    """F and -V."""
    sick = system.sick
    return system.slopes(flat_infections, x, sick, sick), system.slopes(
        flat_transfers, x, sick, sick
    )


def _generation(system: System, x: Vector) -> tuple[Matrix, Faults]:
    new, transfers = transmission(system, x)
    stay = inverse(-transfers.columns())
    visits = -transfers.diagonal * xp.diag(stay)
    lingering = ~((visits > 0) & (visits < range_of_rates()))  # more count as having no exit
    return matmul(new.columns(), stay), find_faults(system, x, new, transfers, lingering)


def _judged(radius: Array, found: Array, faults: Faults) -> tuple[Array, Array]:
    code = xp.where(found, faults.any() * Code.ASSUMPTION_FAILS, Code.NO_DISEASE_FREE_STATE)
    # A product, unlike `where`, makes the gradient NaN too.
    return radius * xp.where(code == Code.OK, 1.0, np.nan), code.astype(np.int32)


def _large_threshold(system: System) -> Threshold:
    state = find_disease_free(system)
    new, transfers = transmission(system, state.x)
    # Infection dies out without transmission just if V x > 0 for some x > 0.
    stay, solved = transfers.resolvent(0.0)(jnp.ones(system.sick.sum()), 0.0)
    lingering = ~((stay > 0) & (transfers @ stay < -0.5))
    faults = find_faults(system, state.x, new, transfers, lingering & solved)
    usable = state.found & ~faults.any() & ~lingering.any()
    mode = generation_mode(new.scale_rows(jnp.full(len(stay), 1.0 * usable)), transfers)
    value, code = _judged(jnp.where(usable, mode.value, jnp.nan), state.found, faults)
    code = jnp.where((code == Code.OK) & jnp.isnan(value), Code.ITERATION_LIMIT, code)
    return Threshold(value, code.astype(jnp.int32), state, faults, mode, stay)


def threshold_at(model: Model, instant: Instant) -> Threshold:
    """For a traced program. Only in a small model does it have derivatives."""
    system = System(model, time_at(model, instant))
    if not system.dense:
        return _large_threshold(system)
    state = find_disease_free(system)
    generation, faults = _generation(system, state.x)
    return Threshold(*_judged(spectral_radius(generation), state.found, faults), state, faults)


def with_shortcuts(model: Model) -> tuple[Array, Array]:
    """A small model's R0 and status, by steps that few members of a block need go beyond."""

    def settle(inputs: tuple[Model, Scalar]) -> tuple[Vector, Array]:
        state = find_disease_free(System(*inputs))
        return state.x, state.found

    system = System(model, time_at(model, find_instant(model)))
    state, sure = linear_disease_free(system)
    x, found = unless_sure(sure, (state.x, sure), settle, (model, system.t))
    generation, faults = _generation(system, x)
    value, sure = perron_root(generation)
    return _judged(unless_sure(sure, value, spectral_radius, generation), found, faults)


_compiled_threshold = compiled(threshold_at)


def host_threshold(system: HostSystem) -> Threshold:
    if not system.dense:
        return fetch(_compiled_threshold(system.model, system.timing.instant))
    state = host_disease_free(system)
    generation, faults = _generation(system, state.x)
    value, sure = perron_root(generation)
    radius = value if sure else spectral_radius(generation)
    return Threshold(*_judged(radius, state.found, faults), state, faults)


def require_threshold(system: HostSystem) -> Threshold:
    found = host_threshold(system)
    if found.code == Code.NO_DISEASE_FREE_STATE:
        raise SolveError(missing_message(system, found.disease_free))
    if found.code == Code.ASSUMPTION_FAILS:
        raise SolveError(describe_fault(system, found.faults))
    if found.code == Code.ITERATION_LIMIT:
        raise SolveError(
            f"The iteration for R0 of {system.model.name} did not converge to {accuracy():.0e}. "
            "Some infection may have no way out, a rate may be negative, or infection may pass "
            "only one way along a chain of like groups."
        )
    return found


def host_mode(system: HostSystem, found: Threshold) -> Mode:
    """F x = R0 V x and w F = R0 w V. Where R0 is zero, so are they."""
    if not system.dense:
        return found.mode
    if found.value == 0:
        return Mode(found.value, *np.zeros((2, system.sick.sum())))
    new, transfers = transmission(system, found.disease_free.x)
    stay = inverse(-transfers.columns())
    cases, left = perron_vectors(np.abs(new.columns() @ stay), float(found.value))
    return Mode(found.value, stay @ cases, left / (left @ cases))
