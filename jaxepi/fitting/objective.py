"""The negative log-likelihood of a point: the unknowns' free coordinates, then the noise's."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.compiling.jit import compiled
from jaxepi.fitting.likelihoods import Likelihood, log_density, variance
from jaxepi.fitting.observations import Observations, Table
from jaxepi.fitting.unknowns import Unknowns
from jaxepi.model.base import Model, as_float, state_layout

# Added to the means of counts where that only steers a search; never in a reported likelihood.
BACKGROUND = 1e-9
# The least sd of a normal, as a share of its column's largest value: the solver's own error is
# not far below. It lets data with no noise in them be fitted.
LEAST_SD = 1e-7


class Local(NamedTuple):
    value: np.ndarray
    gradient: np.ndarray
    information: np.ndarray  # Fisher's, of the unknowns
    mean: np.ndarray
    noise: np.ndarray
    slopes: np.ndarray  # of the mean in the unknowns
    weights: np.ndarray  # the inverse variance of each observation


class Objective(eqx.Module):
    """A normal's sd is found in closed form, so only a dispersion is part of the point."""

    model: Model
    observations: Observations
    unknowns: Unknowns
    likelihood: Likelihood = eqx.field(static=True)
    background: Float[Array, ""] = eqx.field(default=0.0, converter=as_float)

    def relaxed(self) -> "Objective":
        """With a background under which no count is impossible. It shares the compiled code."""
        return eqx.tree_at(lambda objective: objective.background, self, as_float(BACKGROUND))

    @property
    def size(self) -> int:
        return self.unknowns.layout.size

    @property
    def dispersions(self) -> int:
        return len(self.observations.columns) * (self.likelihood == "negbin")

    def mean(self, free: Array) -> Table:
        model = self.model.replace(self.unknowns.values(free))
        possible = (state_layout(model).flatten(model.initial_state()) >= 0).all()
        return jnp.where(possible, self.observations.predict(model), jnp.nan)

    def noise(self, mean: Table, log_dispersion: Array) -> Float[Array, " series"]:
        seen = self.observations
        if self.likelihood != "normal":
            return jnp.exp(log_dispersion) if self.dispersions else jnp.ones(len(seen.columns))
        squares = jnp.where(seen.present, seen.values - mean, 0.0) ** 2
        return jnp.sqrt(jnp.maximum(squares.sum(0) / seen.present.sum(0), self.least_sd() ** 2))

    def least_sd(self) -> Float[Array, " series"]:
        return jnp.maximum(LEAST_SD * jnp.abs(self.observations.values).max(0), 1e-100)

    def log_likelihood(self, mean: Table, noise: Array) -> Float[Array, ""]:
        seen = self.observations
        if self.likelihood != "normal":
            mean = jnp.where(mean < 0, 0.0, mean) + self.background
        return jnp.where(
            seen.present, log_density(self.likelihood, seen.values, mean, noise), 0.0
        ).sum()

    @functools.partial(compiled, whole_models=True)
    def _local(self, point: Array) -> tuple:
        free, rest = point[: self.size], point[self.size :]
        slopes, mean = jax.jacfwd(lambda free: (self.mean(free),) * 2, has_aux=True)(free)
        value, (by_mean, by_rest) = jax.value_and_grad(
            lambda mean, rest: -self.log_likelihood(mean, self.noise(mean, rest)), (0, 1)
        )(mean, rest)
        noise, present = self.noise(mean, rest), self.observations.present
        slopes = jnp.where(present[..., None], slopes, 0.0)
        spread = variance(self.likelihood, jnp.maximum(mean, BACKGROUND), noise)
        # A count's likelihood does not follow its mean below zero.
        informative = present & ((mean > 0) | (self.likelihood == "normal"))
        weights = jnp.where(informative, 1 / spread, 0.0)
        gradient = jnp.append(jnp.einsum("ts,tsi->i", by_mean, slopes), by_rest)
        information = jnp.einsum("tsi,ts,tsj->ij", slopes, weights, slopes)
        return value, gradient, information, mean, noise, slopes, weights

    def at(self, point: np.ndarray) -> Local:
        local = Local(*jax.device_get(self._local(as_float(point))))
        if all(
            np.isfinite(part).all() for part in (local.value, local.gradient, local.information)
        ):
            return local
        return local._replace(value=np.array(np.inf), gradient=np.full_like(local.gradient, np.nan))
