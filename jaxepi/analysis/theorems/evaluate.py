"""A model at many points, with the size of the terms that set each result's rounding error."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.analysis.flat import EPS, flat_rates
from jaxepi.analysis.system import HostSystem
from jaxepi.compiling.jit import compiled
from jaxepi.model.base import Model, control_layout, state_layout
from jaxepi.model.layout import Layout

ROUNDING = EPS**0.7  # also covers the error of a computed equilibrium
_CHUNK = 256


class Evaluated(NamedTuple):
    rates: np.ndarray
    turnover: np.ndarray
    cost: np.ndarray
    cost_size: np.ndarray


def in_chunks(function: Callable[..., Any], *arrays: np.ndarray) -> list[np.ndarray]:
    """Chunks of one size compile once, and bound the memory."""
    count = len(arrays[0])
    rows = np.arange(-(-count // _CHUNK) * _CHUNK).reshape(-1, _CHUNK) % count
    parts = [function(*(array[chunk] for array in arrays)) for chunk in rows]
    return [np.concatenate(part)[:count] for part in zip(*parts, strict=True)]


@compiled
def _evaluate(model: Model, x: Array, t: Array, u: Array) -> tuple[Array, ...]:
    def values(x: Array, u: Array, t: Array) -> Array:
        controls = control_layout(model).unflatten(u)
        cost = model.running_cost(t, state_layout(model).unflatten(x), controls)
        return jnp.append(flat_rates(model, x, t, controls), cost)

    def one(x: Array, u: Array, t: Array) -> tuple[Array, ...]:
        slopes, value = jax.jacfwd(lambda x, u: (values(x, u, t),) * 2, (0, 1), True)(x, u)
        terms = jnp.hstack(slopes) * jnp.append(x, u)
        size = jnp.abs(value) + jnp.where(jnp.isfinite(terms), jnp.abs(terms), 0.0).sum(1)
        return value[:-1], size[:-1], value[-1], size[-1]

    # One by one in a larger model, or the Jacobians would fill the memory.
    return jax.vmap(one)(x, u, t) if x.shape[1] <= 48 else jax.lax.map(lambda p: one(*p), (x, u, t))


def held(model: Model) -> np.ndarray:
    return np.asarray(control_layout(model).flatten(model.held, np))


def evaluate(
    system: HostSystem, x: np.ndarray, t: np.ndarray | None = None, u: np.ndarray | None = None
) -> Evaluated:
    model = system.model
    t = np.full(len(x), system.t) if t is None else t
    u = np.tile(held(model), (len(x), 1)) if u is None else u
    return Evaluated(*in_chunks(lambda *chunk: _evaluate(system.pinned, *chunk), x, t, u))


def by_name(layout: Layout, flat: np.ndarray) -> dict[str, Any]:
    values = layout.unflatten(flat)  # type: ignore[arg-type]
    return {name: np.array(v) if v.ndim else float(v) for name, v in values.items()}
