"""Disease-free and endemic equilibria."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi.analysis.adjoint import on_continuum
from jaxepi.analysis.assumptions import describe_fault
from jaxepi.analysis.disease_free import (
    CLOSED_NOTE,
    DiseaseFree,
    drift_slopes,
    host_disease_free,
    missing_message,
    on_device,
)
from jaxepi.analysis.flat import EPS, check_infected, eps, flat_rates, generic_state, select
from jaxepi.analysis.krylov import rightmost
from jaxepi.analysis.modes import growth_rate
from jaxepi.analysis.operators import speed
from jaxepi.analysis.reduction import Reduction, reduce
from jaxepi.analysis.roots import endemic_roots
from jaxepi.analysis.stability import Equilibrium, describe, spectrum
from jaxepi.analysis.system import LARGEST_DENSE, HostSystem, System, check_small, on_host
from jaxepi.analysis.threshold import host_threshold
from jaxepi.compiling.jit import compiled
from jaxepi.errors import ModelError, SolveError
from jaxepi.integrate.steps import Vector
from jaxepi.model.base import Model, Scalar, detached
from jaxepi.model.layout import Layout, Values
from jaxepi.model.validate import is_traced
from jaxepi.tracing.flow import fetch, tracing

_ZERO = EPS**0.85
_ENDEMIC = "the search for endemic equilibria"


def eigenvalues_at(system: HostSystem, reduction: Reduction, x: np.ndarray) -> np.ndarray:
    slopes = system.jacobian(x)[np.ix_(reduction.active, reduction.active)]
    if not np.isfinite(slopes).all():
        raise SolveError(f"The Jacobian of {system.model.name} is not finite at an equilibrium.")
    return spectrum(slopes, reduction.laws)


def _neutral(eigenvalues: np.ndarray) -> np.ndarray:
    return np.abs(eigenvalues) <= _ZERO * np.abs(eigenvalues).max(initial=0)


def named(layout: Layout, reduction: Reduction, y: Any) -> Values:
    """Active compartments by name, along the last axis."""
    if isinstance(y, np.ndarray):
        x: Any = reduction.embed(np.full(layout.size, np.nan), y)
    else:
        x = jnp.full(layout.size, jnp.nan).at[reduction.active].set(y)
    return on_device(
        {n: v for n, v in layout.unflatten(x).items() if layout.mask([n])[reduction.active].any()}
    )


def _idle_notes(system: HostSystem, idle: np.ndarray) -> list[str]:
    layout = system.layout
    whole = [name for name in layout.names if idle[layout.mask([name])].all()]
    names = [*whole, *np.array(layout.labels)[idle & ~layout.mask(whole)]]
    listed = ", ".join(names if len(names) <= 12 else [*names[:12], "..."])
    return [f"Nothing depends on {listed}, so stability leaves it out."] if names else []


def _notes(system: HostSystem, reduction: Reduction) -> list[str]:
    idle = ~np.isin(np.arange(system.layout.size), reduction.active)
    notes = system.timing.notes + _idle_notes(system, idle)
    if len(reduction.laws):
        notes.append(f"Conserved totals ({len(reduction.laws)}) keep their initial values.")
    return notes


def _settled_state(system: HostSystem, found: DiseaseFree) -> Values:
    if not found.found:
        raise SolveError(missing_message(system, found))
    layout = system.layout
    return on_device(
        {
            n: v
            for n, v in layout.unflatten(found.x).items()
            if found.settled[layout.mask([n])].all()
        }
    )


@on_host
def disease_free_equilibrium(model: Model) -> Equilibrium:
    """The state at which the population settles without infection, and its stability.

    In a closed population, neutral directions along the continuum of such states do not count.
    """
    check_infected(model)
    system = HostSystem(model)
    if not system.dense:
        return _large_disease_free(system)
    found = host_disease_free(system)
    state, reduction = _settled_state(system, found), reduce(system)
    eigenvalues, notes = eigenvalues_at(system, reduction, found.x), _notes(system, reduction)
    if found.continuum:
        notes.append(CLOSED_NOTE)
        # Infection that neither grows nor fades is no part of the continuum, and does count.
        slopes = system.jacobian(found.x)[:, system.sick]
        growth = np.linalg.eigvals(slopes[system.sick])
        lasting = np.zeros((np.abs(growth) <= _ZERO * np.abs(slopes).max()).sum())
        eigenvalues = np.sort_complex([*eigenvalues[~_neutral(eigenvalues)], *lasting])[::-1]
    return describe(state, eigenvalues, notes)


@compiled
def _leading(model: Model, t: Scalar, state: DiseaseFree, stay: Vector) -> tuple[Array, Array]:
    """The growth rate of infection, and an eigenvalue of the uninfected that is seen to grow."""
    system, units = System(model, t), jnp.where((stay > 0).all(), stay, 1.0)
    infection = growth_rate(system.slopes(flat_rates, state.x, system.sick, system.sick), units)
    if not system.healthy.any():
        return infection, jnp.array(jnp.nan)
    driving = 1.0 - select(state.inert, system.healthy)
    slopes = drift_slopes(system, select(state.x, system.healthy)).scale_rows(driving)
    found = rightmost(slopes.__matmul__, driving * generic_state(0 * driving), restarts=4)
    grows = found.converged & (found.value.real > EPS**0.45 * speed(slopes))
    return infection, jnp.where(grows, found.value, jnp.nan)


def _large_disease_free(system: HostSystem) -> Equilibrium:
    """Infection dies out just if R0 < 1 (van den Driessche and Watmough 2002, Theorem 2)."""
    threshold = host_threshold(system)
    found = threshold.disease_free
    state = _settled_state(system, found)
    growth, upset = fetch(_leading(system.model, system.t, found, threshold.stay))
    if threshold.faults.imported.any() or threshold.faults.hidden.any():
        raise SolveError(describe_fault(system, threshold.faults))
    if np.isnan(growth) and np.isnan(threshold.value):
        raise SolveError(f"Neither R0 of {system.model.name} nor its growth rate converged.")
    fades = threshold.value < 1 if np.isfinite(threshold.value) else growth < -_ZERO
    notes = [
        *system.timing.notes,
        *_idle_notes(system, np.asarray(found.inert)),
        *[CLOSED_NOTE] * on_continuum(system, found),
        f"Beyond {LARGEST_DENSE} states the whole spectrum is left out. Stability is judged by R0 "
        "and by a search for growth among the uninfected, which can miss a slow one. "
        + (
            "The growth rate of infection did not converge."
            if np.isnan(growth)
            else "The growth rate of infection is given as an eigenvalue."
        ),
    ]
    eigenvalues = np.sort_complex([value for value in (growth, upset) if not np.isnan(value)])[::-1]
    return Equilibrium(
        state, bool(fades and np.isnan(upset)), eigenvalues, None, None, tuple(notes)
    )


def _sustained(system: HostSystem, reduction: Reduction, root: np.ndarray) -> bool:
    """Whether infection is there because of the dynamics, and not merely left where it was."""
    sick, x = system.sick, reduction.embed(system.start, root)
    held = np.abs(system.jacobian(x))[sick & (x > _ZERO * x[sick].max())]
    if (held @ x).sum() > _ZERO * held.max() * x[sick].sum():
        return True
    # With no turnover, only an isolated state counts, as when everyone is infected for life.
    return bool(held.any()) and not _neutral(eigenvalues_at(system, reduction, x)).any()


def search(system: HostSystem, reduction: Reduction) -> np.ndarray:
    """Endemic roots. A model with imported infection has them without a disease-free state."""
    try:
        free = host_disease_free(system)
    except ModelError:  # equations that do not name their new infections
        free = None
    roots = endemic_roots(system, reduction, free.x if free and free.found else None)
    return roots[[_sustained(system, reduction, root) for root in roots]]


@on_host
def endemic_equilibria(model: Model) -> list[Equilibrium]:
    """Every equilibrium with infection that a seeded search finds, the most infected first."""
    check_infected(model)
    check_small(model, _ENDEMIC)
    system = HostSystem(model)
    reduction = reduce(system)
    notes, found, seen_continuum = _notes(system, reduction), [], False
    for root in search(system, reduction):
        eigenvalues = eigenvalues_at(system, reduction, reduction.embed(system.start, root))
        neutral = _neutral(eigenvalues)
        if neutral.any() and seen_continuum:
            continue
        seen_continuum |= bool(neutral.any())
        extra = ["This is one of a continuum of equilibria."] if neutral.any() else []
        state = named(system.layout, reduction, root)
        found.append(describe(state, np.where(neutral, 0, eigenvalues), notes + extra))
    return found


def endemic_state(model: Model, guess: Mapping[str, ArrayLike] | None = None) -> Values:
    """The endemic state nearest to `guess`, by default the most infected stable one.

    `jax.grad` and `elasticities` differentiate it implicitly. The search looks at values, so it
    does not run under `jit` or `vmap`.
    """
    check_infected(model)
    check_small(model, _ENDEMIC)
    plain = detached(model) if tracing() else model
    if is_traced(plain):
        raise ModelError("`endemic_state` works under `grad`, but not under `jit` or `vmap`.")
    system, reduction, root = _nearest(plain, guess)
    return named(system.layout, reduction, _implicit(model, reduction, root) if tracing() else root)


@on_host
def _nearest(
    model: Model, guess: Mapping[str, ArrayLike] | None
) -> tuple[HostSystem, Reduction, Any]:
    system = HostSystem(model)
    reduction = reduce(system)
    roots = search(system, reduction)
    if not len(roots):
        missing = f"No endemic equilibrium of {model.name} was found."
        raise SolveError(" ".join([missing, *system.timing.notes]))

    def remoteness(root: np.ndarray) -> float:
        if guess is None:
            x = reduction.embed(system.start, root)
            return float((eigenvalues_at(system, reduction, x).real >= 0).any())
        state = named(system.layout, reduction, root)
        if unknown := set(guess) - set(state):
            raise ModelError(f"The guess names {unknown.pop()!r}, which has no endemic level.")
        return sum(np.abs(np.subtract(state[name], value)).sum() for name, value in guess.items())

    return system, reduction, min(roots, key=remoteness)


@compiled
def _implicit(model: Model, reduction: Reduction, root: Vector) -> Vector:
    """The root, with its derivatives by the implicit function theorem."""
    size = root + eps() ** 0.5 * root.max()

    def solve(linear: Any, b: Vector) -> Vector:
        matrix = jax.jacfwd(linear)(root) * size
        rows = detached(jnp.abs(matrix).max(1))
        return size * jnp.linalg.solve(matrix / rows[:, None], b / rows)

    return jax.lax.custom_root(lambda y: reduction.residual(model, y), root, lambda _, y: y, solve)
