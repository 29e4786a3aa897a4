"""Disease-free and endemic equilibria."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import ArrayLike

from jaxepi.analysis.disease_free import CLOSED_NOTE, compiled_disease_free, require_disease_free
from jaxepi.analysis.flat import (
    check_infected,
    infected_mask,
    jacobian,
    time_notes,
)
from jaxepi.analysis.reduction import Reduction, reduce
from jaxepi.analysis.roots import endemic_roots
from jaxepi.analysis.stability import Equilibrium, describe, spectrum
from jaxepi.compiling.jit import compiled
from jaxepi.errors import ModelError, SolveError
from jaxepi.integrate.solve import spoil
from jaxepi.integrate.steps import Vector
from jaxepi.model.base import Model, as_float, detached, state_layout
from jaxepi.model.layout import Values
from jaxepi.model.validate import is_traced

_jacobian = compiled(jacobian)
_ZERO = float(jnp.finfo(float).eps) ** 0.85


def eigenvalues_at(model: Model, reduction: Reduction, x: np.ndarray) -> np.ndarray:
    slopes = np.asarray(_jacobian(model, as_float(x)))[np.ix_(reduction.active, reduction.active)]
    if not np.isfinite(slopes).all():
        raise SolveError(f"The Jacobian of {model.name} is not finite at an equilibrium.")
    return spectrum(slopes, reduction.laws)


def _neutral(eigenvalues: np.ndarray) -> np.ndarray:
    return np.abs(eigenvalues) <= _ZERO * np.abs(eigenvalues).max(initial=0)


def _sustained(model: Model, reduction: Reduction, root: np.ndarray) -> bool:
    """Whether infection is there because of the dynamics, and not merely left where it was."""
    x = np.zeros(len(sick := infected_mask(model)))
    x[reduction.active] = root
    slopes = np.abs(_jacobian(model, reduction.embed(model, root)))
    held = slopes[sick & (x > _ZERO * x[sick].max())]
    if (held @ x).sum() > _ZERO * held.max() * x[sick].sum():
        return True
    # With no turnover, only an isolated state counts, as when everyone is infected for life.
    eigenvalues = eigenvalues_at(model, reduction, np.asarray(reduction.embed(model, root)))
    return bool(held.any()) and not _neutral(eigenvalues).any()


def named(model: Model, reduction: Reduction, y: np.ndarray | Vector) -> Values:
    """Active compartments by name, along the last axis."""
    layout = state_layout(model)
    x = jnp.full((*y.shape[:-1], layout.size), jnp.nan).at[..., reduction.active].set(y)
    return {
        n: v for n, v in layout.unflatten(x).items() if layout.mask([n])[reduction.active].any()
    }


def _notes(model: Model, reduction: Reduction) -> list[str]:
    labels = np.array(state_layout(model).labels)
    notes = time_notes(model)
    if len(idle := np.delete(labels, reduction.active)):
        notes.append(f"Nothing depends on {', '.join(idle)}, so stability leaves it out.")
    if len(reduction.laws):
        notes.append(f"Conserved totals ({len(reduction.laws)}) keep their initial values.")
    return notes


def disease_free_equilibrium(model: Model) -> Equilibrium:
    """The state at which the population settles without infection, and its stability.

    In a closed population, neutral directions along the continuum of such states do not count.
    """
    found = require_disease_free(model)
    reduction, layout = reduce(model), state_layout(model)
    eigenvalues = eigenvalues_at(model, reduction, np.asarray(found.x))
    notes = _notes(model, reduction)
    if found.continuum:
        notes.append(CLOSED_NOTE)
        # Infection that neither grows nor fades is no part of the continuum, and does count.
        sick, slopes = infected_mask(model), np.asarray(_jacobian(model, found.x))
        growth = np.linalg.eigvals(slopes[np.ix_(sick, sick)])
        lasting = np.zeros((np.abs(growth) <= _ZERO * np.abs(slopes[:, sick]).max()).sum())
        eigenvalues = np.sort_complex([*eigenvalues[~_neutral(eigenvalues)], *lasting])[::-1]
    settled = np.asarray(found.settled)
    state = {n: v for n, v in layout.unflatten(found.x).items() if settled[layout.mask([n])].all()}
    return describe(state, eigenvalues, notes)


def search(model: Model, reduction: Reduction) -> np.ndarray:
    """Endemic roots. A model with imported infection has them without a disease-free state."""
    try:
        free = compiled_disease_free(model)
    except ModelError:  # equations that do not name their new infections
        free = None
    roots = endemic_roots(model, reduction, np.asarray(free.x) if free and free.found else None)
    return roots[[_sustained(model, reduction, root) for root in roots]]


def endemic_equilibria(model: Model) -> list[Equilibrium]:
    """Every equilibrium with infection that a seeded search finds, the most infected first."""
    check_infected(model)
    reduction = reduce(model)
    notes, found, seen_continuum = _notes(model, reduction), [], False
    for root in search(model, reduction):
        eigenvalues = eigenvalues_at(model, reduction, np.asarray(reduction.embed(model, root)))
        neutral = _neutral(eigenvalues)
        if neutral.any() and seen_continuum:
            continue
        seen_continuum |= bool(neutral.any())
        extra = ["This is one of a continuum of equilibria."] if neutral.any() else []
        found.append(
            describe(
                named(model, reduction, root), np.where(neutral, 0, eigenvalues), notes + extra
            )
        )
    return found


def endemic_state(model: Model, guess: Mapping[str, ArrayLike] | None = None) -> Values:
    """The endemic state nearest to `guess`, by default the most infected stable one.

    `jax.grad` and `elasticities` differentiate it implicitly. The search looks at values, so it
    does not run under `jit` or `vmap`.
    """
    check_infected(model)
    plain = detached(model)
    if is_traced(plain):
        raise ModelError("`endemic_state` works under `grad`, but not under `jit` or `vmap`.")
    reduction = reduce(plain)
    roots = search(plain, reduction)
    if not len(roots):
        raise SolveError(f"No endemic equilibrium of {model.name} was found.")

    def remoteness(root: np.ndarray) -> float:
        if guess is None:
            x = np.asarray(reduction.embed(plain, root))
            return float((eigenvalues_at(plain, reduction, x).real >= 0).any())
        state = named(plain, reduction, root)
        if unknown := set(guess) - set(state):
            raise ModelError(f"The guess names {unknown.pop()!r}, which has no endemic level.")
        return sum(float(jnp.abs(state[name] - value).sum()) for name, value in guess.items())

    root = min(roots, key=remoteness)
    weight = np.where(root > 0, root, root[infected_mask(model)[reduction.active]].max())
    return named(model, reduction, _polish(model, reduction, root, weight))


@compiled
def _polish(model: Model, reduction: Reduction, root: Vector, weight: Vector) -> Vector:
    tolerance = float(jnp.finfo(float).eps) ** 0.5
    slopes = jax.jacfwd(lambda y: reduction.residual(detached(model), y))(root)
    turnover = jnp.abs(slopes) @ weight
    solution: optx.Solution = optx.root_find(
        lambda y, model: reduction.residual(model, y * weight) / turnover,
        optx.Newton(tolerance, tolerance),
        root / weight,
        model,
        throw=False,
    )
    value = solution.value * weight
    value -= jnp.where(root == 0, jax.lax.stop_gradient(value), 0.0)
    return spoil(value, jnp.asarray(solution.result == optx.RESULTS.successful))
