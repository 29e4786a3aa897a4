"""A model as functions of one flat state."""

import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxepi.errors import ModelError
from jaxepi.integrate.steps import Vector
from jaxepi.model.base import Model, Scalar, rates, state_layout
from jaxepi.model.file_model import FileModel
from jaxepi.model.flows import moved
from jaxepi.model.layout import Values
from jaxepi.model.populations import flow_links
from jaxepi.model.validate import check_model
from jaxepi.tracing.flow import precision, xp

Matrix = Float[Array, "n n"]
Mask = Bool[np.ndarray, " n"]
Term = Callable[[Model, Vector, Scalar, Values | None], Vector]

EPS = float(np.finfo(np.float64).eps)  # for work on the host, which is always in double precision


def eps() -> float:
    """Of the precision in use, for code that may be traced."""
    return float(precision().eps)


def check_infected(model: Model) -> None:
    check_model(model)
    if not model.infected:
        raise ModelError(
            f"{model.name} does not say which compartments are infected: list them in `infected`."
        )


def infected_mask(model: Model) -> Mask:
    return state_layout(model).mask(model.infected)


def _runs(mask: Mask) -> list[tuple[int, int]]:
    edges = [0, *(np.flatnonzero(np.diff(mask)) + 1).tolist(), len(mask)]
    return list(itertools.pairwise(edges))


def select(x: Array, mask: Mask) -> Array:
    """`x[mask]`; in compiled code by slices, which unlike a gather fuse with their neighbours."""
    if isinstance(x, np.ndarray):
        return x[mask]
    return jnp.concatenate([x[:0], *(x[a:b] for a, b in _runs(mask) if mask[a])])


def scatter(values: Array, mask: Mask) -> Vector:
    """The values where the mask is true, and zeros elsewhere."""
    if isinstance(values, np.ndarray):
        whole = np.zeros(len(mask))
        whole[mask] = values
        return whole  # type: ignore[return-value]
    before = np.concatenate([[0], np.cumsum(mask)])
    return jnp.concatenate(
        [values[before[a] : before[b]] if mask[a] else jnp.zeros(b - a) for a, b in _runs(mask)]
    )


def flat_start(model: Model) -> Vector:
    return state_layout(model).flatten(model.initial_state())


def flat_rates(model: Model, x: Vector, t: Scalar, u: Values | None = None) -> Vector:
    layout = state_layout(model)
    return layout.flatten(rates(model, jnp.asarray(t), layout.unflatten(x), u or model.held))


def flat_infections(model: Model, x: Vector, t: Scalar, u: Values | None = None) -> Vector:
    layout = state_layout(model)
    new = model.new_infections(jnp.asarray(t), layout.unflatten(x), u or model.held)
    if wrong := [name for name in new if name not in model.infected]:
        raise ModelError(f"New infections enter {wrong[0]}, which is not listed as infected.")
    return layout.flatten({name: new.get(name, 0.0) for name in layout.names})


def flat_transfers(model: Model, x: Vector, t: Scalar, u: Values | None = None) -> Vector:
    """The rates of the infected, other than by new infection."""
    kind = type(model)
    if isinstance(model, FileModel):
        by_flows = not model.structure.new_infections
    else:
        by_flows = (kind.new_infections, kind.vector_field) == (
            Model.new_infections,
            Model.vector_field,
        )
    if not by_flows:
        return flat_rates(model, x, t, u) - flat_infections(model, x, t, u)
    # Adding up the other flows keeps the digits that the difference loses when R0 is huge.
    layout = state_layout(model)
    change = dict.fromkeys(layout.names, jnp.zeros(()))
    for flow in model._flows(jnp.asarray(t), layout.unflatten(x), u or model.held):
        # Of a move between uninfected compartments, the arrival is no transfer of the infected.
        links = (k for k in flow.links if not set(k.names).isdisjoint([None, *model.infected]))
        kept = (link.target for link in links if not link.infects(model.infected))
        change = moved(change, [flow._replace(targets=tuple(filter(None, kept)))])
    return layout.flatten(change)


def flow_ends(model: Model) -> list[tuple[str | None, str | None]]:
    """Return the source and target of each part of a flow. A by-product comes from outside."""
    return [(None, k.names[1]) if k.by_product else k.names for k in flow_links(model)]


def population(x: Vector) -> Float[Array, ""]:
    """A positive scale for the state."""
    largest = abs(x).max()
    return xp.where(largest > 0, largest, 1.0)


def generic_state(x: Vector) -> Vector:
    """A state of the size of `x` with no compartment empty, and no two alike."""
    return x + population(x) * (0.02 + 0.01 * np.cos(2.4 * np.arange(len(x))))
