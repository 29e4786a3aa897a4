"""Flows at one instant, in the general form that files, subclasses and events share.

Each time that a flow happens, it takes a count from every source and adds a count to every target.
If its rate is an array, each entry is a flow of its own, and an index says which groups it joins.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxepi.errors import ModelError
from jaxepi.model.layout import Values
from jaxepi.model.sides import Link, links, net_counts, split_side
from jaxepi.text.suggest import suggest

Side = str | Sequence[str] | Mapping[str, ArrayLike] | None
Shape = tuple[int, ...]
_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class End:
    """A source or a target of a flow.

    Attributes:
        name: the compartment.
        shape: the shape of that compartment.
        count: how many the flow takes or adds each time that it happens.
        index: a NumPy index that lines the compartment's groups up with the entries of the rate.
    """

    name: str
    shape: Shape
    count: Any = 1
    index: tuple = ()

    @classmethod
    def pooling(cls, name: str, shape: Shape, axes: Sequence[int], count: Any = 1) -> "End":
        """Make an end that lacks these axes of the rate, and so takes the sum over them."""
        places = range(len(shape) + len(axes)) if axes else ()
        return cls(name, shape, count, tuple(None if k in axes else _ALL for k in places))

    @property
    def is_single(self) -> bool:
        """Whether its count is known to be one, without computing anything."""
        return isinstance(self.count, int | float) and self.count == 1

    @functools.cached_property
    def lined_up_shape(self) -> Shape:
        return np.broadcast_to(0, self.shape)[self.index].shape

    def lined_up(self, values: Array) -> Array:
        """Arrange the compartment's values so that they broadcast against the rate."""
        return jnp.asarray(values)[self.index] if self.index else values

    def pooled_axes(self, rate_shape: Shape) -> Shape:
        """Return the axes of a rate along which all entries meet the same group."""
        own = (1,) * (len(rate_shape) - len(self.lined_up_shape)) + self.lined_up_shape
        return tuple(k for k, size in enumerate(rate_shape) if own[k - len(rate_shape)] < size)

    def in_place(self, values: Array) -> Array:
        """Undo `lined_up`, with zeros for the groups that the index leaves out."""
        if all(part is None or part == _ALL for part in self.index):
            return values.reshape(self.shape)
        whole = jax.ShapeDtypeStruct(self.shape, values.dtype)
        return jax.linear_transpose(self.lined_up, whole)(values.reshape(self.lined_up_shape))[0]

    def total(self, amount: Any) -> Any:
        """Return what each group loses or gains when the flow happens `amount` times."""
        amount = amount if self.is_single else self.count * amount
        if not self.index and np.shape(amount) in ((), self.shape):
            return amount
        shape = np.broadcast_shapes(np.shape(amount), self.lined_up_shape)
        amount = jnp.broadcast_to(jnp.asarray(amount, float), shape)
        return self.in_place(amount.sum(self.pooled_axes(shape)))


class Flow(NamedTuple):
    sources: tuple[End, ...]
    targets: tuple[End, ...]
    rate: Any  # or, for an event's move, its amount

    @property
    def links(self) -> list[Link[End]]:
        return links(self.sources, self.targets)

    @property
    def label(self) -> str:
        def written(end: End) -> str:
            known = isinstance(end.count, int | float) and not end.is_single
            return f"{end.count:g} {end.name}" if known else end.name

        sides = (" + ".join(map(written, side)) for side in (self.sources, self.targets))
        return " -> ".join(sides).strip()


def moved(x: Values, flows: Sequence[Flow]) -> Values:
    """Return `x` less what the flows take, and plus what they add."""
    x = dict(x)
    for sources, targets, amount in flows:
        for end in sources:
            x[end.name] = x[end.name] - end.total(amount)
        for end in targets:
            x[end.name] = x[end.name] + end.total(amount)
    return x


def declared(
    flow: tuple[Side, Side, Any], x: Values, parameters: Mapping[str, Any], subject: str
) -> Flow:
    """Read a `(source, target, rate)` of a subclass. `subject` begins the message of an error."""
    *sides, rate = flow
    signed = [
        (sign, end)
        for sign, side in zip((-1, 1), sides, strict=True)
        for end in _ends(side, x, parameters, subject)
    ]
    numbers = [
        ((end.name, str(end.index)), sign * end.count if type(end.count) in (int, float) else None)
        for sign, end in signed
    ]
    kept: dict[int, tuple[End, ...]] = {-1: (), 1: ()}
    for (sign, end), net in zip(signed, net_counts(numbers), strict=True):
        if net is None or net:
            kept[sign] += (end if net is None else replace(end, count=abs(net)),)
    found = Flow(kept[-1], kept[1], rate)
    shapes = [end.lined_up_shape for _, end in signed]
    try:
        joint = np.broadcast_shapes(*shapes, np.shape(rate))
        fits = not shapes or math.prod(joint) == math.prod(np.broadcast_shapes(*shapes))
        # A rate is repeated for each group only where that takes as many as it adds.
        if max(map(len, kept.values())) > 1 or any(end.index for _, end in signed):
            fits &= len(set(shapes)) == 1 or math.prod(joint) == np.size(rate)
    except ValueError:
        fits = False
    if not fits:
        raise ModelError(
            f"{subject}, {found.label}, has the shape {np.shape(rate)}, which does not fit the "
            f"shapes of its compartments: {', '.join(map(str, shapes))}."
        )
    return found


def _ends(side: Side, x: Values, parameters: Mapping[str, Any], subject: str) -> list[End]:
    if side is None:
        return []
    if isinstance(side, Mapping):
        ends = ((e, n) for text, n in side.items() for e in _ends(text, x, parameters, subject))
        return [replace(end, count=_checked(end.count * n, end.name, subject)) for end, n in ends]
    if isinstance(side, list | tuple):
        return [end for text in side for end in _ends(text, x, parameters, subject)]
    if not isinstance(side, str):
        raise ModelError(f'{subject} has the side {side!r}. Write it as "S", "S + Dose" or None.')
    if side in x:
        return [End(side, np.shape(x[side]))]
    found = []
    for number, name, groups in split_side(side):
        if name not in x:
            raise ModelError(
                f"{subject} names {name!r}, which is not in `initial`." + suggest(name, x)
            )
        try:
            count = parameters[number] if number in parameters else float(number or 1)
            end = End(name, np.shape(x[name]), _checked(count, name, subject), _index(groups))
            end.lined_up_shape  # noqa: B018
        except (ValueError, IndexError, TypeError) as error:
            if isinstance(error, ModelError):
                raise
            raise ModelError(
                f"{subject} has the side {side!r}. A count must be a number or a parameter's name, "
                f"and an index must be numbers, slices or None that fit the compartment: {error}."
            ) from None
        found.append(end)
    return found


def _checked(count: Any, name: str, subject: str) -> Any:
    if np.ndim(count) or (isinstance(count, int | float) and not 0 <= count < math.inf):
        raise ModelError(f"{subject} has a count of {name} that is not one number of at least 0.")
    return count


def _index(text: str) -> tuple:
    def part(text: str) -> Any:
        if ":" in text:
            return slice(*(int(bound) if bound.strip() else None for bound in text.split(":")))
        return {"None": None, "...": ...}[text] if text in ("None", "...") else int(text)

    return tuple(part(each.strip()) for each in text.split(",")) if text else ()
