"""`fit_bayes`: the posterior, by NumPyro's No-U-Turn sampler."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxepi.fitting.cautions import on_prior_edges
from jaxepi.fitting.derived import from_draws
from jaxepi.fitting.fit import best_tops
from jaxepi.fitting.likelihoods import Likelihood
from jaxepi.fitting.observations import Observe
from jaxepi.fitting.priors import Prior, find_priors, import_numpyro
from jaxepi.fitting.problem import set_up
from jaxepi.fitting.result import Fit
from jaxepi.fitting.summary import conclude
from jaxepi.fitting.unknowns import Unknowns
from jaxepi.limits import MAX_DRAWS
from jaxepi.model.base import Model, as_float
from jaxepi.model.spec import Distribution
from jaxepi.model.validate import check_count

if TYPE_CHECKING:
    import diffrax

_WORST_R_HAT, _LEAST_EFFECTIVE = 1.05, 100
_RETREATS = 30


def _values(
    unknowns: Unknowns, priors: Sequence[Prior], point: Array
) -> tuple[Float[Array, " size"], Float[Array, ""]]:
    """The values at a point of the sampler, and the log of the prior density of that point.

    A point is the unknowns' free coordinates, except where a prior has a bijection of its own.
    """
    values, stretch = jax.jvp(unknowns.flat_values, (point,), (jnp.ones_like(point),))
    density = jnp.zeros(())
    for prior in priors:
        if prior.bijection is None:
            density += jnp.log(stretch[prior.places]).sum()
        else:
            tied, log_stretch = prior.constrained(point)
            values, density = values.at[prior.places].set(tied), density + log_stretch
        density += prior.log_density(values[prior.places])
    return values, density


def _within_priors(
    unknowns: Unknowns, priors: Sequence[Prior], top: np.ndarray, seed: int
) -> np.ndarray:
    """The sampler's point for the best fit. What a prior rules out is drawn from it instead."""
    point, values = top.copy(), np.array(unknowns.flat_values(as_float(top)))
    for prior in priors:
        if isinstance(prior.distribution, Distribution):
            continue
        if not np.isfinite(jax.jit(prior.log_density)(values[prior.places])):
            values[prior.places] = prior.draw(seed)
            point[prior.places] = unknowns.free(values)[prior.places]
        if prior.bijection is not None:
            used = np.ravel(prior.bijection.inv(as_float(values[prior.places])))
            point[prior.places.ravel()] = np.pad(used, (0, prior.places.size - len(used)))
    return point


def fit_bayes(
    model: Model,
    data: pd.DataFrame,
    observe: Observe,
    estimate: Sequence[str],
    *,
    likelihood: Likelihood = "normal",
    priors: Mapping[str, Any] | None = None,
    draws: int = 1000,
    warmup: int = 400,
    chains: int = 4,
    seed: int = 0,
    level: float = 0.95,
    throw: bool = True,
    forecast: float = 0.0,
    holdout: float = 0.0,
    solver: "diffrax.AbstractSolver | str | None" = None,
) -> Fit:
    """Sample the posterior, with the model's [uncertainty] as priors. It needs the extra `bayes`.

    Arguments are as for `fit`, besides `priors` (NumPyro distributions by name, in place of the
    model's), and `warmup` and `chains`; `draws` is the total over all chains. It has converged
    if no transition diverged, R-hat is below 1.05 and each effective sample is above 100.
    """
    numpyro = import_numpyro()
    check_count("chains", chains, 64)
    check_count("warmup", warmup, MAX_DRAWS)
    names = [estimate] if isinstance(estimate, str) else list(estimate)
    known, ranges, notes = find_priors(model, names, priors or {})
    problem = set_up(
        model,
        data,
        observe,
        names,
        likelihood,
        ranges,
        level,
        draws,
        seed,
        forecast,
        holdout,
        solver,
    )
    objective = problem.objective
    size, unknowns, seen = objective.size, objective.unknowns, objective.observations
    typical = jnp.log(jnp.abs(seen.values).max(0) + 1e-300)

    def potential(point: Array) -> Array:
        (values, density), log_noise = _values(unknowns, known, point[:size]), point[size:]
        if likelihood == "normal":  # half-normal on the sd, with the largest value as its scale
            density += (log_noise - jnp.exp(2 * (log_noise - typical)) / 2).sum()
        if likelihood == "negbin":  # half-normal on 1 / sqrt(dispersion)
            density += (-log_noise / 2 - jnp.exp(-log_noise) / 2).sum()
        noise = jnp.exp(log_noise) if len(log_noise) else jnp.ones(len(seen.columns))
        density += objective.log_likelihood(objective.mean_at(values)[0], noise)
        return jnp.where(jnp.isfinite(density), -density, jnp.inf)

    @jax.jit
    def values_at(points: Array) -> tuple[Array, Array]:
        return jax.vmap(lambda point: _values(unknowns, known, point))(points[:, :size])

    tied = np.zeros(size, bool)
    for prior in known:
        tied[prior.places] = prior.bijection is not None

    def as_free(points: np.ndarray) -> np.ndarray:
        return np.where(tied, unknowns.free(np.asarray(values_at(points)[0])), points[:, :size])

    def possible(point: np.ndarray) -> bool:
        fit = objective.value_at(np.append(as_free(point[None]), top[size:]))
        return bool(np.isfinite(fit.value + values_at(point[None])[1][0]))

    # Chains start scattered about the greatest likelihood, as a solver is slow far from it.
    top = best_tops(problem, 4, seed)[1][0][0]
    local = objective.at(top)
    bounded = np.isfinite(unknowns.low) & np.isfinite(unknowns.high)
    best = _within_priors(unknowns, known, top[:size], seed)
    information = np.where(tied | tied[:, None], 0.0, local.information)
    centre = np.where(bounded & ~tied, np.clip(best, -4, 4), best)
    log_noise = np.minimum(np.log(local.noise), 5 if likelihood == "negbin" else np.inf)
    centre = np.append(centre, log_noise[: len(log_noise) * (likelihood != "poisson")])
    spread = np.append(1 / np.sqrt(np.diag(information) + 4), np.full(len(centre) - size, 0.3))
    firsts = centre + 2 * spread * np.random.default_rng(seed).standard_normal(
        (chains, len(centre))
    )
    for first in firsts:  # a chain cannot leave a point where the data are impossible
        for _ in range(_RETREATS):
            if possible(first):
                break
            first[:size] = (first[:size] + best) / 2
    # Warm-up is too short to learn a dense mass matrix of many unknowns, so Fisher's stands in.
    frame = np.eye(len(centre))
    if objective.is_wide:
        strength, directions = np.linalg.eigh(information)
        frame[:size, :size] = directions / np.sqrt(np.maximum(strength, 0) + 1) @ directions.T
    kernel = numpyro.infer.NUTS(
        potential_fn=jax.jit(lambda z: potential(frame @ z)),
        dense_mass=not objective.is_wide,
        target_accept_prob=0.9,
        forward_mode_differentiation=not objective.is_wide,
    )
    each = max(4, -(-draws // chains))

    def chain(inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        def advance(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
            state = kernel.sample(state, (), {})
            return state, (frame @ state.z, state.diverging)

        state = kernel.init(inputs[0], warmup, inputs[1], (), {})
        return jax.lax.scan(advance, state, length=warmup + each)[1]

    firsts = np.linalg.solve(frame, firsts.T).T
    keys = jax.random.split(jax.random.PRNGKey(seed), chains)
    points, diverged = (
        np.asarray(a)[:, warmup:] for a in jax.lax.map(chain, (keys, as_float(firsts)))
    )
    # The median of tied values is taken in the sampler's coordinates, so that it keeps the tie.
    middle = np.median(points.swapaxes(0, 1).reshape(-1, len(centre))[:draws], axis=0)
    points = np.stack([np.hstack([as_free(each), each[:, size:]]) for each in points])
    labels = [*unknowns.layout.labels, *(f"noise({column})" for column in seen.columns)]
    r_hat, effective = (
        numpyro.diagnostics.split_gelman_rubin(points),
        numpyro.diagnostics.effective_sample_size(points),
    )
    sound = r_hat.max() < _WORST_R_HAT and effective.min() > _LEAST_EFFECTIVE and not diverged.any()
    failure = (
        f"The sampler did not converge: R-hat is up to {r_hat.max():.3f}, the least effective "
        f"sample is {effective.min():.0f}, and {diverged.sum()} transitions diverged. Take more "
        "draws, or firmer priors."
    )
    points = points.swapaxes(0, 1).reshape(-1, len(centre))[:draws]
    free = points[:, :size]
    noise = (
        np.exp(points[:, size:])
        if likelihood != "poisson"
        else np.ones((len(free), len(seen.columns)))
    )
    median = as_free(middle[None])[0]
    notes += on_prior_edges(unknowns, np.where(tied, median, top[:size]), median)
    return conclude(
        problem,
        median,
        np.quantile(free, [(1 - level) / 2, (1 + level) / 2], axis=0),
        free,
        noise,
        derived=from_draws(objective, free, level),
        level=level,
        failure=None if sound else failure,
        warnings=problem.notes + notes,
        diagnostics={
            "intervals": "posterior",
            "observations": int(seen.present.sum()),
            "r_hat": dict(zip(labels, r_hat.tolist(), strict=False)),
            "effective_draws": dict(zip(labels, effective.tolist(), strict=False)),
            "divergences": int(diverged.sum()),
        },
        throw=throw,
    )
