"""A model's rates and their slopes, with time and the controls held.

`System` builds them into the program that is being traced. `HostSystem` gets them as NumPy arrays
from one small kernel, so that a plain call on a small model compiles nothing else.
"""

import functools
import math
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.analysis.flat import (
    Mask,
    Term,
    flat_infections,
    flat_rates,
    flat_start,
    flat_transfers,
    flow_ends,
    scatter,
    select,
)
from jaxepi.analysis.operators import Dense, Operator, products
from jaxepi.analysis.timing import Timing, find_timing
from jaxepi.compiling.jit import compiled, pinned
from jaxepi.errors import ModelError
from jaxepi.integrate.steps import Vector
from jaxepi.model.base import Model, Scalar, start_of, state_layout
from jaxepi.model.layout import Layout, Values
from jaxepi.tracing.flow import fetch, is_double

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

LARGEST_DENSE = 600  # states
_TERMS = (flat_rates, flat_infections, flat_transfers)
_asked: ContextVar[Any] = ContextVar("precision", default=None)


def is_large(model: Model) -> bool:
    return state_layout(model).size > LARGEST_DENSE


def check_small(model: Model, what: str) -> None:
    if is_large(model):
        raise ModelError(
            f"The limit for {what} is {LARGEST_DENSE} states, and {model.name} has "
            f"{state_layout(model).size:,}. R0, its elasticities, the effective reproduction "
            "number and the disease-free equilibrium have no such limit."
        )


def on_host(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function that looks at values, even if its caller is being transformed.

    It works in double precision whatever the setting: this is little work, and it must tell slow
    rates from none.
    """

    @functools.wraps(function)
    def call(*positional: Arguments.args, **named: Arguments.kwargs) -> Result:
        with jax.core.eval_context(), np.errstate(all="ignore"):
            if is_double():
                return function(*positional, **named)
            token = _asked.set(np.float32)
            try:
                with jax.enable_x64(True):
                    positional, named = jax.tree.map(_doubled, (positional, named))
                    return function(*positional, **named)
            finally:
                _asked.reset(token)

    return call


def _doubled(leaf: Any) -> Any:
    is_float = isinstance(leaf, jax.Array) and leaf.dtype == np.float32
    return jax.device_put(np.asarray(leaf, np.float64)) if is_float else leaf


def as_asked(value: Any) -> Any:
    """In the precision of the call that led to `on_host`."""
    return value if _asked.get() is None else np.asarray(value, _asked.get())


class System:
    def __init__(self, model: Model, t: Scalar, u: Values | None = None) -> None:
        self.model, self.t, self.u = model, t, u
        self.initial = start_of(model)
        self.layout = Layout.of(self.initial, model.axes)
        self.sick = self.layout.mask(model.infected)
        self.healthy, self.every = ~self.sick, np.ones_like(self.sick)
        self.dense = len(self.sick) <= LARGEST_DENSE

    @property
    def start(self) -> Any:
        return flat_start(self.model)

    @functools.cached_property
    def entered(self) -> Mask | None:
        return _entered(self.model)

    def expect(self, *states: Vector) -> None:
        """Says which states are about to be asked for."""

    def value(self, term: Term, x: Vector, rows: Mask) -> Vector:
        return select(term(self.model, x, self.t, self.u), rows)

    def slopes(self, term: Term, x: Vector, rows: Mask, columns: Mask) -> Operator:
        def block(part: Vector) -> Vector:
            return self.value(term, jnp.where(columns, scatter(part, columns), x), rows)

        if self.dense:
            return Dense(jax.jacfwd(block)(select(x, columns)))
        found = products(block, select(x, columns), self.sizes(rows), self.sizes(columns))
        return found.with_diagonal() if rows is columns else found

    def sizes(self, mask: Mask) -> list[int]:
        """Of the compartments in the mask."""
        sizes = np.array([math.prod(shape) for shape in self.layout.shapes])
        return sizes[mask[np.cumsum(sizes) - 1]].tolist()


@compiled
def _linearise(model: Model, t: Scalar, states: Any, count: Any) -> Array:
    """For the first `count` states, each term's Jacobian with its value as a further column."""

    def terms(x: Vector) -> tuple[Array, Array]:
        found = [flat_rates(model, x, t)]
        with suppress(ModelError):  # equations that do not name their new infections
            found += [term(model, x, t) for term in _TERMS[1:]]
        return jnp.stack(found), jnp.stack(found)

    @jax.jit  # so that it is traced once, for its shape and for the loop
    def row(x: Vector) -> Array:
        slopes, values = jax.jacfwd(terms, has_aux=True)(x)
        return jnp.concatenate([slopes, values[..., None]], -1)

    empty = jnp.zeros((len(states), *row.eval_shape(states[0]).shape))
    return jax.lax.fori_loop(0, count, lambda k, table: table.at[k].set(row(states[k])), empty)


def _entered(model: Model) -> Mask | None:
    """The states that people enter from another compartment, or `None` if there are no flows."""
    ends = flow_ends(model)
    entered = {target for source, target in ends if source and target}
    return state_layout(model).mask(entered) if ends else None


@compiled
def _survey(model: Model) -> tuple[Timing, Mask | None]:
    return find_timing(model), _entered(model)


class HostSystem(System):
    def __init__(self, model: Model) -> None:
        self.pinned = pinned(model)
        self.timing, self.entered = fetch(_survey(self.pinned))
        super().__init__(model, self.timing.t)
        self._known: dict[bytes, np.ndarray] = {}

    @functools.cached_property
    def start(self) -> Any:
        return self.layout.flatten(self.initial, np)

    def _tables(self, states: np.ndarray, terms: int) -> Float[np.ndarray, "states terms n n+1"]:
        rows = int(np.clip(2**13 // states.shape[1] ** 2, 1, 512))
        block, parts = np.zeros((rows, states.shape[1])), []
        for first in range(0, len(states), rows):
            count = min(rows, len(states) - first)
            block[:count] = states[first : first + count]
            table = _linearise(self.pinned, self.t, block, np.int32(count))
            parts.append(np.asarray(table)[:count, :terms])
        return np.concatenate(parts, dtype=float)

    def linearise(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates and their Jacobian at each of many states."""
        tables = self._tables(states, 1)[:, 0]
        return tables[..., -1], tables[..., :-1]

    def jacobian(self, x: Any) -> np.ndarray:
        return self._table(flat_rates, x)[:, :-1]

    def expect(self, *states: Vector) -> None:
        if new := {x.tobytes(): x for x in states if x.tobytes() not in self._known}:
            tables = self._tables(np.array(list(new.values())), len(_TERMS))
            self._known = dict([*list(self._known.items())[-4:], *zip(new, tables, strict=True)])

    def _table(self, term: Term, x: Vector) -> Any:
        self.expect(x)
        tables = self._known[x.tobytes()]
        if _TERMS.index(term) >= len(tables):
            flat_infections(self.model, x, self.t)  # which raises what the kernel passed over
        return tables[_TERMS.index(term)]

    def value(self, term: Term, x: Vector, rows: Mask) -> Vector:
        return self._table(term, x)[rows, -1]

    def slopes(self, term: Term, x: Vector, rows: Mask, columns: Mask) -> Dense:
        return Dense(self._table(term, x)[rows, :-1][:, columns])
