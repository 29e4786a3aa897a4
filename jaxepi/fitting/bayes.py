"""`fit_bayes`: the posterior, by NumPyro's No-U-Turn sampler."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxepi.ensemble.sampling import frozen, is_listed
from jaxepi.errors import ModelError
from jaxepi.fitting.derived import from_draws
from jaxepi.fitting.fit import best_tops
from jaxepi.fitting.likelihoods import Likelihood
from jaxepi.fitting.observations import Observe
from jaxepi.fitting.problem import set_up
from jaxepi.fitting.result import Fit
from jaxepi.fitting.summary import conclude
from jaxepi.limits import MAX_DRAWS
from jaxepi.model.base import Model, as_float
from jaxepi.model.spec import Distribution
from jaxepi.model.validate import check_count
from jaxepi.strata import find_element

_WORST_R_HAT, _LEAST_EFFECTIVE = 1.05, 100
_RETREATS = 30


def _numpyro() -> Any:
    try:
        import numpyro
    except ImportError as error:
        raise ModelError(
            f"A Bayesian fit needs the extra 'bayes': pip install 'jaxepi[bayes]' ({error})."
        ) from None
    return numpyro


def _log_prior(prior: Distribution, x: Array) -> Array:
    if prior.kind == "triangular":
        low, mode, high = prior.arguments
        rising, falling = (x - low) / ((mode - low) or 1), (high - x) / ((high - mode) or 1)
        return jnp.log(jnp.where(x < mode, rising, falling))
    first, second = prior.arguments
    family = {"loguniform": "LogUniform", "lognormal": "LogNormal"}.get(
        prior.kind, prior.kind.title()
    )
    second = 1 / second if prior.kind == "gamma" else second  # NumPyro takes a rate, not a scale
    return getattr(_numpyro().distributions, family)(first, second, validate_args=False).log_prob(x)


def _priors(model: Model, names: Sequence[str], given: Mapping[str, Any]) -> tuple[dict, dict]:
    """Each value's log density, and its range."""
    densities, ranges = {}, {}
    for name in names:
        array, _ = find_element(name, model.axes)
        prior: Any = given.get(name) or model.uncertainty.get(name) or model.uncertainty.get(array)
        if isinstance(prior, Distribution) and not is_listed(prior):
            densities[name] = lambda x, prior=prior: _log_prior(prior, x)
            low, high = frozen(name, prior).support()
        elif hasattr(prior, "log_prob"):
            densities[name] = prior.log_prob
            low, high = (
                getattr(prior.support, "lower_bound", -np.inf),
                getattr(prior.support, "upper_bound", np.inf),
            )
        else:
            raise ModelError(
                f"{name} has no prior: give it a distribution in [uncertainty], or a NumPyro one "
                "in `priors`."
            )
        ranges[name] = (max(low, 0.0) if name in model.compartments else float(low), float(high))
    return densities, ranges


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
) -> Fit:
    """Sample the posterior, with the model's [uncertainty] as priors. It needs the extra `bayes`.

    Arguments are as for `fit`, besides `priors` (NumPyro distributions by name, in place of the
    model's), and `warmup` and `chains`; `draws` is the total over all chains. It has converged
    if no transition diverged, R-hat is below 1.05 and each effective sample is above 100.
    """
    numpyro = _numpyro()
    check_count("chains", chains, 64)
    check_count("warmup", warmup, MAX_DRAWS)
    names = [estimate] if isinstance(estimate, str) else list(estimate)
    densities, ranges = _priors(model, names, priors or {})
    problem = set_up(
        model, data, observe, names, likelihood, ranges, level, draws, seed, forecast, holdout
    )
    objective = problem.objective
    size, unknowns, seen = objective.size, objective.unknowns, objective.observations
    typical = jnp.log(jnp.abs(seen.values).max(0) + 1e-300)

    def potential(point: Array) -> Array:
        free, log_noise = point[:size], point[size:]
        values, stretch = jax.jvp(unknowns.flat_values, (free,), (jnp.ones(size),))
        named = unknowns.layout.unflatten(values)
        density = jnp.log(stretch).sum() + sum(densities[n](named[n]).sum() for n in names)
        if likelihood == "normal":  # half-normal on the sd, with the largest value as its scale
            density += (log_noise - jnp.exp(2 * (log_noise - typical)) / 2).sum()
        if likelihood == "negbin":  # half-normal on 1 / sqrt(dispersion)
            density += (-log_noise / 2 - jnp.exp(-log_noise) / 2).sum()
        noise = jnp.exp(log_noise) if len(log_noise) else jnp.ones(len(seen.columns))
        density += objective.log_likelihood(objective.mean(free)[0], noise)
        return jnp.where(jnp.isfinite(density), -density, jnp.inf)

    # Chains start scattered about the greatest likelihood, as a solver is slow far from it.
    top = best_tops(problem, 4, seed)[1][0][0]
    local = objective.at(top)
    bounded = np.isfinite(unknowns.low) & np.isfinite(unknowns.high)
    centre = np.where(bounded, np.clip(top[:size], -4, 4), top[:size])
    log_noise = np.minimum(np.log(local.noise), 5 if likelihood == "negbin" else np.inf)
    centre = np.append(centre, log_noise[: len(log_noise) * (likelihood != "poisson")])
    spread = np.append(
        1 / np.sqrt(np.diag(local.information) + 4), np.full(len(centre) - size, 0.3)
    )
    firsts = centre + 2 * spread * np.random.default_rng(seed).standard_normal(
        (chains, len(centre))
    )
    for first in firsts:  # a chain cannot leave a point where the data are impossible
        for _ in range(_RETREATS):
            if np.isfinite(objective.value_at(np.append(first[:size], top[size:])).value):
                break
            first[:size] = (first[:size] + top[:size]) / 2
    # Warm-up is too short to learn a dense mass matrix of many unknowns, so Fisher's stands in.
    frame = np.eye(len(centre))
    if objective.is_wide:
        strength, directions = np.linalg.eigh(local.information)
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
    return conclude(
        problem,
        np.median(free, axis=0),
        np.quantile(free, [(1 - level) / 2, (1 + level) / 2], axis=0),
        free,
        noise,
        derived=from_draws(objective, free, level),
        level=level,
        failure=None if sound else failure,
        warnings=problem.notes,
        diagnostics={
            "intervals": "posterior",
            "observations": int(seen.present.sum()),
            "r_hat": dict(zip(labels, r_hat.tolist(), strict=False)),
            "effective_draws": dict(zip(labels, effective.tolist(), strict=False)),
            "divergences": int(diverged.sum()),
        },
        throw=throw,
    )
