"""Named values as one flat vector, for the linear algebra that needs one."""

import math
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxepi.strata import Axes, element_names

Values = dict[str, Array]
# Reverse mode turns each slice into a whole padded vector, but a split into one concatenation.
_LARGEST_SLICED = 128


@dataclass(frozen=True)
class Layout:
    """The order and shape of each entry. Dictionaries alone will not do: JAX sorts their keys."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    axes: Mapping[str, Axes] = field(default_factory=dict, compare=False)

    @classmethod
    def of(
        cls, values: Mapping[str, ArrayLike], axes: Mapping[str, Axes] | None = None
    ) -> "Layout":
        return cls(tuple(values), tuple(np.shape(value) for value in values.values()), axes or {})

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def labels(self) -> list[str]:
        """A name for each entry of the flat vector."""
        return [
            label
            for name, shape in zip(self.names, self.shapes, strict=True)
            for label in element_names(name, shape, self.axes.get(name, ()))
        ]

    def mask(self, names: Container[str]) -> Bool[np.ndarray, " size"]:
        chosen = np.array([name in names for name in self.names], bool)
        return np.repeat(chosen, [math.prod(shape) for shape in self.shapes])

    def pieces(self, values: Mapping[str, ArrayLike], xp: Any = jnp) -> list[Array]:
        arrays = (xp.asarray(values[name], float) for name in self.names)
        return [
            (array if array.shape == shape else xp.broadcast_to(array, shape)).reshape(-1)
            for array, shape in zip(arrays, self.shapes, strict=True)
        ]

    def flatten(self, values: Mapping[str, ArrayLike], xp: Any = jnp) -> Float[Array, " size"]:
        """With `xp=numpy`, on the host."""
        return xp.concatenate(self.pieces(values, xp)) if self.names else xp.zeros(0)

    def unflatten(self, flat: Float[Array, "*batch size"]) -> Values:
        values, start = {}, 0
        if isinstance(flat, jax.core.Tracer) and self.size > _LARGEST_SLICED:
            ends = np.cumsum([math.prod(shape) for shape in self.shapes])
            pieces = zip(self.names, jnp.split(flat, ends, -1), self.shapes, strict=False)
            return {name: x.reshape(flat.shape[:-1] + shape) for name, x, shape in pieces}
        for name, shape in zip(self.names, self.shapes, strict=True):
            stop = start + math.prod(shape)
            values[name] = flat[..., start:stop].reshape(flat.shape[:-1] + shape)
            start = stop
        return values
