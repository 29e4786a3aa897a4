"""R0 and trajectories over given values of parameters, initial values or held controls."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxepi.analysis.flat import check_infected
from jaxepi.analysis.reproduction import reproduction_number
from jaxepi.compiling.jit import compiled
from jaxepi.errors import ModelError
from jaxepi.integrate.simulate import simulate
from jaxepi.integrate.trajectory import Trajectory
from jaxepi.model.base import Model
from jaxepi.model.validate import value_of


@dataclass(frozen=True)
class Sweep:
    """`R0` has an axis for each entry of `values`, and is NaN where it is undefined."""

    values: dict[str, np.ndarray]
    R0: np.ndarray
    current: dict[str, float]


def sweep(model: Model, values: Mapping[str, ArrayLike]) -> Sweep:
    check_infected(model)
    if len(values) not in (1, 2):
        raise ModelError(f"R0 is plotted over one or two names, not {len(values)}.")
    axes = {name: np.unique(_checked(model, name, given)) for name, given in values.items()}
    if min(map(len, axes.values())) < 2:
        raise ModelError("R0 is plotted over two or more different values of each name.")
    grid = np.meshgrid(*axes.values(), indexing="ij")
    r0 = _each(model, {name: x.ravel() for name, x in zip(axes, grid, strict=True)})
    current = {name: float(value_of(model, name)) for name in axes}
    return Sweep(axes, np.asarray(r0).reshape(grid[0].shape), current)


@compiled
def _each(model: Model, points: dict[str, np.ndarray]) -> Array:
    return jax.lax.map(lambda point: reproduction_number(model.replace(point)), points)


def family(
    model: Model, name: str, values: ArrayLike, until: float | None = None
) -> dict[str, Trajectory]:
    """A run for each value, by label. One that fails is kept as far as it got."""
    levels = list(dict.fromkeys(_checked(model, name, values).tolist()))
    digits = next(n for n in range(4, 18) if len({f"{v:.{n}g}" for v in levels}) == len(levels))
    subject = f"{name}(0)" if name in model.compartments else name
    return {
        f"{subject} = {v:.{digits}g}": simulate(model.replace({name: v}), until, throw=False)
        for v in levels
    }


def _checked(model: Model, name: str, values: ArrayLike) -> np.ndarray:
    if value_of(model, name).ndim:
        raise ModelError(f"{name} is an array; only a single number can be varied.")
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 1 or not len(array) or not np.isfinite(array).all():
        raise ModelError(f"The values of {name} must be a list of finite numbers.")
    return array
