"""The values to estimate, mapped from their valid ranges onto the whole line."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.special import logit

from jaxepi.errors import ModelError
from jaxepi.expressions.tree import Apply, Name, Number, walk
from jaxepi.model.base import Model, as_float
from jaxepi.model.file_model import FileModel
from jaxepi.model.layout import Layout, Values
from jaxepi.model.validate import value_of
from jaxepi.strata import find_element

Bounds = Mapping[str, tuple[ArrayLike, ArrayLike]]


def _is_share(model: Model, name: str) -> bool:
    """Whether the model takes this from one, as in (1 - p)."""
    if not isinstance(model, FileModel):
        return False
    complement = Apply("+", (Number(1.0), Apply("neg", (Name(name),))))
    trees = [*model.structure.expressions, *(tree for _, tree in model.structure.derived_initial)]
    return any(node == complement for tree in trees for node in walk(tree))


def valid_range(model: Model, name: str) -> tuple[ArrayLike, ArrayLike]:
    value, (array, index) = value_of(model, name), find_element(name, model.axes)
    if array in model.controls:
        shape = np.shape(model.held[array])
        low, high = (np.broadcast_to(end, shape)[index] for end in model.controls[array].bounds)
        return np.minimum(low, value), np.maximum(high, value)
    if value.min() < 0:
        return -np.inf, np.inf
    return (0.0, 1.0) if value.max() <= 1 and _is_share(model, array) else (0.0, np.inf)


def _checked_range(model: Model, name: str, bounds: Bounds) -> list[np.ndarray]:
    """The low and the high end of each entry."""
    given, shape = bounds.get(name), value_of(model, name).shape
    ends = valid_range(model, name) if given is None else given
    try:
        low, high = (np.broadcast_to(np.asarray(end, float), shape) for end in ends)
    except (TypeError, ValueError):
        arrays = f", or arrays of the shape {shape}" if shape else ""
        raise ModelError(
            f"The bounds of {name} must be (low, high): two numbers{arrays}."
        ) from None
    is_initial = find_element(name, model.axes)[0] in model.compartments
    if (wrong := ~(low < high) | (is_initial & (low < 0))).any():
        raise ModelError(
            f"The bounds of {name} must be lower first, and keep an initial value from "
            f"going negative, not {low[wrong][0]:g} to {high[wrong][0]:g}."
        )
    return [low, high]


class Unknowns(eqx.Module):
    low: Float[Array, " size"]
    high: Float[Array, " size"]
    unit: Float[Array, " size"]  # the scale of a value that has no bound
    layout: Layout = eqx.field(static=True)

    def flat_values(self, free: Array) -> Array:
        below, above = jnp.isfinite(self.low), jnp.isfinite(self.high)
        low, high = jnp.where(below, self.low, 0.0), jnp.where(above, self.high, 0.0)
        grown = jnp.exp(jnp.where(below ^ above, jnp.where(below, free, -free), 0.0))
        between = low + (high - low) * jax.nn.sigmoid(free)
        return jnp.where(
            below & above,
            between,
            jnp.where(below, low + grown, jnp.where(above, high - grown, self.unit * free)),
        )

    def values(self, free: Array) -> Values:
        return self.layout.unflatten(self.flat_values(free))

    def free(self, values: np.ndarray) -> np.ndarray:
        """The inverse. A value on its bound moves a little inside."""
        low, high, unit = map(np.asarray, (self.low, self.high, self.unit))
        below, above = np.isfinite(low), np.isfinite(high)
        with np.errstate(all="ignore"):
            share = (values - low) / (high - low)
            between = logit(np.where(share <= 0, 0.05, np.where(share >= 1, 0.95, share)))
            room = np.where(below, values - low, high - values)
            one_sided = np.log(np.where(room > 0, room, 0.01 * unit)) * np.where(below, 1, -1)
        return np.where(below & above, between, np.where(below | above, one_sided, values / unit))


def unknowns(model: Model, estimate: Sequence[str], bounds: Bounds) -> tuple[Unknowns, np.ndarray]:
    """Also gives the model's present values, as a flat vector."""
    names = [estimate] if isinstance(estimate, str) else list(estimate)
    if not names or len(set(names)) < len(names):
        raise ModelError("Name each value to estimate once, and at least one.")
    if extra := set(bounds) - set(names):
        raise ModelError(f"{extra.pop()!r} has bounds, but is not among the values to estimate.")
    values = {name: value_of(model, name) for name in names}
    ranges = {name: _checked_range(model, name, bounds) for name in names}
    layout = Layout.of(values, model.axes)
    sides = (layout.flatten({name: ranges[name][side] for name in names}) for side in (0, 1))
    present = np.asarray(layout.flatten(values))
    people = min(
        (float(v.min()) for v in model.initial_state().values() if v.min() > 0), default=1.0
    )
    unit = np.where(
        present != 0, np.abs(present), np.where(layout.mask(model.compartments), 100 * people, 1.0)
    )
    lows, highs = sides
    return Unknowns(lows, highs, as_float(unit), layout), present
