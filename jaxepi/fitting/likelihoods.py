"""Scatter about a prediction. `noise` is a normal's sd, or a negative binomial's dispersion."""

from typing import Literal, get_args

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array

from jaxepi.errors import ModelError
from jaxepi.text.suggest import suggest

Likelihood = Literal["normal", "poisson", "negbin"]

# NumPy draws no Poisson count above this, where the noise is a billionth of the mean.
_LARGEST_POISSON = 1e18


def check_likelihood(name: str) -> None:
    if name not in (known := get_args(Likelihood)):
        raise ModelError(
            f"The likelihood is {', '.join(known)}, not {name!r}.{suggest(name, known)}"
        )


def log_density(name: Likelihood, values: Array, mean: Array, noise: Array) -> Array:
    """A count above zero is impossible, -inf, unless its mean is above zero."""
    if name == "normal":
        return -(((values - mean) / noise) ** 2) / 2 - jnp.log(noise * np.sqrt(2 * np.pi))
    mean = jnp.maximum(mean, 0.0)
    # The `where` keeps the slope finite at a count of zero with a mean of zero.
    shared = values * jnp.log(jnp.where(values > 0, mean, 1.0)) - gammaln(values + 1)
    if name == "poisson":
        return shared - mean
    spread = gammaln(values + noise) - gammaln(noise) - values * jnp.log(noise)
    return shared + spread - (values + noise) * jnp.log1p(mean / noise)


def variance(name: Likelihood, mean: Array, noise: Array) -> Array:
    if name == "normal":
        return jnp.broadcast_to(noise**2, mean.shape)
    return mean if name == "poisson" else mean + mean**2 / noise


def replicate(
    name: Likelihood, mean: np.ndarray, noise: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Data that the model might have produced."""
    if name == "normal":
        return rng.normal(mean, noise)
    mean = np.maximum(mean, 0.0)
    rate = mean if name == "poisson" else rng.gamma(noise, mean / noise)
    return np.where(rate < _LARGEST_POISSON, rng.poisson(np.minimum(rate, _LARGEST_POISSON)), rate)
