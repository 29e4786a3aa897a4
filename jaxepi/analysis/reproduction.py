"""Reproduction numbers from the next-generation matrix."""

import warnings
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi.analysis.adjoint import large_value_and_code, on_continuum, with_slope_of
from jaxepi.analysis.disease_free import CLOSED_NOTE, named_state
from jaxepi.analysis.flat import check_infected, flat_infections, select
from jaxepi.analysis.modes import Mode, generation_mode
from jaxepi.analysis.operators import Operator, inverse
from jaxepi.analysis.periodic import left_out, plain_threshold, traced_value
from jaxepi.analysis.repeating import repeating_events
from jaxepi.analysis.spectral import spectral_radius
from jaxepi.analysis.system import HostSystem, System, check_small, is_large, on_host
from jaxepi.analysis.threshold import (
    Threshold,
    host_mode,
    require_threshold,
    threshold_at,
    transmission,
    with_shortcuts,
)
from jaxepi.analysis.timing import find_instant
from jaxepi.batching.vmap import blockwise, lanes_for
from jaxepi.compiling.jit import compiled
from jaxepi.display.rounding import listed
from jaxepi.display.summary import Summarised, Summary
from jaxepi.display.table import Table
from jaxepi.errors import ModelError
from jaxepi.integrate.linear import matmul
from jaxepi.integrate.steps import Vector
from jaxepi.integrate.trajectory import Trajectory
from jaxepi.model.base import Model, Scalar, as_float, detached, state_layout
from jaxepi.model.event import events_of
from jaxepi.model.layout import Values
from jaxepi.model.validate import end_time, is_traced
from jaxepi.tracing.flow import tracing


@dataclass(frozen=True, repr=False)
class NextGeneration(Summarised):
    """R0 and what it is made of.

    Attributes:
        R0: the spectral radius of F V^-1.
        F: the Jacobian of new infections.
        V: the Jacobian of all other losses.
        infected: the order of their rows and columns.
        contributions: the part of R0 due to transmission from each infected compartment.
        state: the disease-free state; NaN for a compartment that accumulates for ever.
        notes: what had to be assumed.
    """

    R0: float
    F: Float[np.ndarray, "infected infected"]
    V: Float[np.ndarray, "infected infected"]
    infected: tuple[str, ...]
    contributions: dict[str, float]
    state: Values
    notes: tuple[str, ...]

    def _summary(self) -> Summary:
        parts = sorted(self.contributions.items(), key=lambda part: -part[1])
        table = Table(("infected", "part of R0"), [part for part in parts if part[1]])
        facts = {"disease-free state": listed(self.state)}
        return Summary(f"NextGeneration with R0 = {self.R0:.6g}", facts, [table], self.notes)


def threshold(model: Model) -> Threshold:
    return threshold_at(model, find_instant(model))


@compiled
def value_and_code(model: Model) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """R0 and its status, as one program that is quick under `vmap`."""
    if is_large(model):
        return large_value_and_code(model)
    lanes = lanes_for(state_layout(model).size)
    return blockwise(lambda model: threshold(model)[:2], model, lanes, with_shortcuts)


def _on_events(model: Model) -> list[str]:
    seasons = " For those that repeat, give the period: --period T, or period=T in Python."
    note = "Events are left out." + seasons * bool(repeating_events(model))
    return [note] if events_of(model) else []


@on_host
def announced_threshold(model: Model) -> tuple[HostSystem, Threshold]:
    """For a result that has no notes, so that what was done about time must be a warning."""
    system = HostSystem(model)
    found = require_threshold(system)
    for note in (*system.timing.notes, *_on_events(model)):
        warnings.warn(f"R0 of {model.name}: {note}", stacklevel=4)
    return system, found


def reproduction_number(model: Model, *, period: float | None = None) -> Float[Array, ""]:
    """R0: the spectral radius of the next-generation matrix at the disease-free state.

    With a `period`, after which the rates and events repeat, it is the threshold about the periodic
    disease-free solution. Where R0 is undefined this raises `SolveError`, or under `jit`, `vmap` or
    `grad` gives NaN.
    """
    check_infected(model)
    if period is not None:
        period = end_time(model, period, "period")
        if tracing():
            return traced_value(model, as_float(period))
        for note in left_out(model):
            warnings.warn(f"R0 of {model.name}: {note}", stacklevel=2)
        return as_float(plain_threshold(model, period).value)
    if tracing():
        return value_and_code(model)[0]
    return as_float(announced_threshold(model)[1].value)


def next_generation(model: Model) -> NextGeneration:
    """R0 with its matrices, the contribution of each infected compartment, and any assumptions."""
    check_infected(model)
    check_small(model, "the matrices F and V")
    return generation_summary(model)


@on_host
def generation_summary(model: Model) -> NextGeneration:
    """As `next_generation`, but for a large model with `None` in place of F and V."""
    system = HostSystem(model)
    found = require_threshold(system)
    state, mode = found.disease_free, host_mode(system, found)
    matrices: list[Any] = [None, None]
    if system.dense:
        new, transfers = transmission(system, state.x)
        matrices = [new.columns() + 0.0, 0.0 - transfers.columns()]
        parts = _contributions(system, state.x, mode)
    else:
        parts = _large_contributions(model, system.t, state.x, mode)
    labels = np.array(system.layout.labels)[system.sick].tolist()
    return NextGeneration(
        float(found.value),
        matrices[0],
        matrices[1],
        tuple(labels),
        dict(zip(labels, parts.tolist(), strict=True)),
        named_state(system, state),
        (*[CLOSED_NOTE] * on_continuum(system, state), *system.timing.notes, *_on_events(model)),
    )


def _contributions(system: System, x: Vector, mode: Mode) -> Vector:
    """The terms of R0 = w F x, by column of F."""
    new = system.slopes(flat_infections, x, system.sick, system.sick)
    return (new.T @ mode.left) * mode.right + 0.0


@compiled
def _large_contributions(model: Model, t: Scalar, x: Vector, mode: Mode) -> Vector:
    return _contributions(System(model, t), x, mode)


def effective_reproduction_number(model: Model, path: Trajectory) -> Float[Array, " times"]:
    """The reproduction number at each time of a trajectory, under its controls.

    It is the number of infections that one case would cause if conditions stayed as they are. For
    incidence beta S I / N, that is R0 S / N.
    """
    check_infected(model)
    if set(path.states) != set(model.compartments):
        raise ModelError(f"The trajectory is not one of {model.name}: its compartments differ.")
    values, converged = _effective(model, path.t, path.states, path.controls, path.parameters)
    if not is_traced(converged) and (failed := np.count_nonzero(~np.asarray(converged))):
        warnings.warn(
            f"The effective reproduction number of {model.name} did not converge at {failed} of "
            f"{len(values)} times, and is NaN there.",
            stacklevel=2,
        )
    return values


def _current(
    model: Model, t: Scalar, state: Values, u: Values, set_by_events: Values
) -> tuple[Operator, Operator]:
    """F and -V among those who are uninfected now."""
    system = System(model.replace(set_by_events), t, u)
    x = system.layout.flatten(state)
    new, transfers = transmission(system, jnp.where(system.sick, 0.0, x))
    # Scaled to the true incidence, as the infected also count in N and saturate contacts.
    linear, actual = new @ select(x, system.sick), system.value(flat_infections, x, system.sick)
    ratio = jnp.where(linear > 0, actual / jnp.where(linear > 0, linear, 1.0), 1.0)
    return new.scale_rows(ratio), transfers


@compiled
def _effective(model: Model, *course: Any) -> tuple[Array, Array]:
    def small(now: tuple) -> tuple[Array, Array]:
        new, transfers = (block.columns() for block in _current(model, *now))
        # Without transmission a case infects nobody, however long it lasts.
        moves = jnp.where((new == 0).all(), jnp.eye(len(new)), -transfers)
        return spectral_radius(matmul(new, inverse(moves))), jnp.array(True)

    def large(now: tuple) -> tuple[Array, Array]:
        value, right, left = generation_mode(*_current(detached(model), *detached(now)))
        new, transfers = _current(model, *now)
        lagrangian = left @ (new @ right + value * (transfers @ right))
        return with_slope_of(value, lagrangian), ~jnp.isnan(value)

    if lanes_for(state_layout(model).size) > 1:
        return jax.vmap(small)(course)
    return jax.lax.map(large if is_large(model) else small, course)
