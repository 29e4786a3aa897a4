"""The negative log-likelihood of a point: the unknowns' free coordinates, then the noise's."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi.compiling.jit import compiled
from jaxepi.fitting.likelihoods import Likelihood, log_density, variance
from jaxepi.fitting.observations import Observations, Table
from jaxepi.fitting.unknowns import Unknowns
from jaxepi.integrate.options import AUTO, EXPLICIT, Solver
from jaxepi.integrate.status import Code
from jaxepi.model.base import Model, as_float, state_layout, with_fields

# Added to the means of counts where that only steers a search; never in a reported likelihood.
BACKGROUND = 1e-9
# The least sd of a normal, as a share of its column's largest value: the solver's own error is
# not far below. It lets data with no noise in them be fitted.
LEAST_SD = 1e-7
# Up to this many unknowns, the Jacobian is worth having with every gradient.
MOST_BY_FORWARD_MODE = 24
# A direction of the Jacobian holds the state at each time, and this many more while it steps.
_WORKING_STATES, _NUMBERS_AT_ONCE = 50, 2_000_000


class Local(NamedTuple):
    value: np.ndarray
    gradient: np.ndarray
    mean: np.ndarray
    noise: np.ndarray
    dispersion_curvature: Any = None  # only where the unknowns are many
    # Only with the Jacobian:
    information: Any = None  # Fisher's, of the unknowns
    slopes: Any = None  # of the mean in the unknowns
    weights: Any = None  # the inverse variance of each observation


@dataclass
class _Method:
    """The implicit method is compiled once some point needs it, and kept from then on."""

    implicit: bool = False


jax.tree_util.register_pytree_node(_Method, lambda _: ((), None), lambda *_: _Method())


class Objective(eqx.Module):
    """A normal's sd is found in closed form, so only a dispersion is part of the point."""

    model: Model
    observations: Observations
    unknowns: Unknowns
    likelihood: Likelihood = eqx.field(static=True)
    solver: Solver = AUTO
    background: Float[Array, ""] = eqx.field(default=0.0, converter=as_float)
    method: _Method = eqx.field(default_factory=_Method)

    def relaxed(self) -> "Objective":
        """With a background under which no count is impossible. It shares the compiled code."""
        return with_fields(self, {"background": as_float(BACKGROUND)})

    def seeing(self, observations: Observations) -> "Objective":
        """With others of the same shape, which shares the compiled code too."""
        return with_fields(self, {"observations": observations})

    def curves(self, free: np.ndarray) -> np.ndarray:
        """The mean of each cell, by the compiled code."""
        return self.value_at(np.append(free, np.zeros(self.dispersions))).mean

    @property
    def size(self) -> int:
        return self.unknowns.layout.size

    @property
    def is_wide(self) -> bool:
        """Whether the unknowns are so many that gradients come from reverse mode."""
        return self.size > MOST_BY_FORWARD_MODE

    @property
    def dispersions(self) -> int:
        return len(self.observations.columns) * (self.likelihood == "negbin")

    def mean(self, free: Array, solver: "Solver | None" = None) -> tuple[Table, Array]:
        return self.mean_at(self.unknowns.flat_values(free), solver)

    def mean_at(self, values: Array, solver: "Solver | None" = None) -> tuple[Table, Array]:
        model = self.model.replace(self.unknowns.layout.unflatten(values))
        possible = (state_layout(model).flatten(model.initial_state()) >= 0).all()
        mean, code = self.observations.predict(model, self.solver if solver is None else solver)
        return jnp.where(possible, mean, jnp.nan), jnp.where(possible, code, Code.INVALID_INPUT)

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

    def value_at(self, point: np.ndarray) -> Local:
        """Without derivatives, for the cost of one run."""
        return self.gradient_at(point, -np.inf)

    def gradient_at(self, point: np.ndarray, ceiling: float = np.inf) -> Local:
        """With the gradient, unless the value reaches the ceiling."""
        return self._evaluated(
            _by_reverse_mode if self.is_wide else _by_forward_mode, point, ceiling
        )

    def at(self, point: np.ndarray, ceiling: float = np.inf) -> Local:
        """With the Jacobian and Fisher's information too, for about one run an unknown."""
        return self._evaluated(_by_forward_mode, point, ceiling)

    def _evaluated(self, kernel: Callable, point: np.ndarray, ceiling: float) -> Local:
        arguments = np.asarray(point, float), np.asarray(ceiling, float)
        spared = self.solver == AUTO and not self.method.implicit
        local, code = jax.device_get(kernel(self, EXPLICIT if spared else self.solver, *arguments))
        if code == Code.STIFF:
            self.method.implicit = True
            return self._evaluated(kernel, point, ceiling)
        parts = local.value, local.gradient, local.information
        if all(part is None or np.isfinite(part).all() for part in parts):
            return local
        return local._replace(value=np.array(np.inf), gradient=np.full_like(local.gradient, np.nan))


def _scored(objective: Objective, mean: Table, rest: Array) -> tuple[Local, Table]:
    """All that needs no derivative of the model, and the value's derivative in the mean."""

    def slopes(rest: Array) -> tuple[Array, tuple[Table, Array]]:
        return jax.value_and_grad(
            lambda mean, rest: -objective.log_likelihood(mean, objective.noise(mean, rest)), (0, 1)
        )(mean, rest)

    value, (by_mean, by_rest) = slopes(rest)
    local = Local(value, by_rest, mean, objective.noise(mean, rest))  # type: ignore[arg-type]
    if objective.is_wide:  # each dispersion has its own column, so one product gives the diagonal
        bend = jax.jvp(lambda rest: slopes(rest)[1][1], (rest,), (jnp.ones_like(rest),))[1]
        local = local._replace(dispersion_curvature=bend)
    return local, by_mean


@functools.partial(compiled, whole_models=True)
def _by_reverse_mode(
    objective: Objective, solver: Solver, point: Array, ceiling: Array
) -> tuple[Local, Array]:
    free, rest = point[: objective.size], point[objective.size :]
    mean, pull, code = jax.vjp(lambda x: objective.mean(x, solver), free, has_aux=True)
    local, by_mean = _scored(objective, mean, rest)
    gradient = lax.cond(local.value < ceiling, lambda: pull(by_mean)[0], lambda: 0 * free)
    return local._replace(gradient=jnp.append(gradient, local.gradient)), code  # type: ignore[arg-type]


@functools.partial(compiled, whole_models=True)
def _by_forward_mode(
    objective: Objective, solver: Solver, point: Array, ceiling: Array
) -> tuple[Local, Array]:
    size, seen = objective.size, objective.observations
    free, rest = point[:size], point[size:]
    mean, push, code = jax.linearize(lambda x: objective.mean(x, solver), free, has_aux=True)
    local, by_mean = _scored(objective, mean, rest)

    def jacobian() -> Array:
        each = state_layout(objective.model).size * (len(seen.times) + _WORKING_STATES)
        batches = min(size, math.ceil(size * each / _NUMBERS_AT_ONCE))
        directions = jnp.eye(batches * math.ceil(size / batches), size).reshape(batches, -1, size)
        return lax.map(jax.vmap(push), directions).reshape(-1, *mean.shape)[:size]

    slopes = lax.cond(local.value < ceiling, jacobian, lambda: jnp.zeros((size, *mean.shape)))
    slopes = jnp.where(seen.present[..., None], jnp.moveaxis(slopes, 0, -1), 0.0)
    spread = variance(objective.likelihood, jnp.maximum(mean, BACKGROUND), jnp.asarray(local.noise))
    # A count's likelihood does not follow its mean below zero.
    informative = seen.present & ((mean > 0) | (objective.likelihood == "normal"))
    weights = jnp.where(informative, 1 / spread, 0.0)
    found: dict[str, Any] = {
        "gradient": jnp.append(jnp.einsum("ts,tsi->i", by_mean, slopes), local.gradient),
        "information": jnp.einsum("tsi,ts,tsj->ij", slopes, weights, slopes),
    }
    return local._replace(**found, slopes=slopes, weights=weights), code
