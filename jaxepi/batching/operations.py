"""Array operations on values that have a last axis of lanes, one lane for each member.

A value has that axis only if it differs between members, which shows in its rank.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from jaxepi.tracing.flow import on_cpu
from jaxepi.tracing.program import bind

_ELEMENTWISE = """
    abs add add_any and convert_element_type copy cos div eq exp ge gt integer_pow is_finite le log
    lt max min mul ne neg nextafter not or pow rem select_n sign sin sqrt stop_gradient sub tanh
""".split()  # noqa: SIM905
# Their parameters count axes from the front, so a further axis at the back changes nothing.
_AXES_FROM_FRONT = ("concatenate", "rev", "squeeze", "stack", "unstack")
_FOLDS = {"reduce_sum": lax.add, "reduce_max": lax.max, "reduce_min": lax.min}
_FOLDS |= {"reduce_and": lax.bitwise_and, "reduce_or": lax.bitwise_or}
_LONGEST_FOLD = 32
# Fused with its neighbours, a sum of slices would have them computed again for each term.
_apart = lax.optimization_barrier


def shape_of(variable: Any) -> tuple[int, ...]:
    return variable.aval.shape


def varies(value: Array, variable: Any) -> bool:
    return jnp.ndim(value) > len(shape_of(variable))


def spread(value: Array, variable: Any, lanes: int) -> Array:
    """The value with its axis of lanes, whether it had one or not."""
    if varies(value, variable):
        return value
    return lax.broadcast_in_dim(value, (*shape_of(variable), lanes), range(jnp.ndim(value)))


def apply(equation: JaxprEqn, values: Sequence[Array], lanes: int) -> Any:
    """One operation, of which some operand varies. Every result has the axis of lanes."""
    name, inputs = equation.primitive.name, equation.invars
    varying = [varies(*pair) for pair in zip(values, inputs, strict=True)]
    if name in _ELEMENTWISE:
        shape = (*shape_of(equation.outvars[0]), lanes)
        full = (spread(*pair, lanes) for pair in zip(values, inputs, strict=True))
        return bind(equation, *(jnp.broadcast_to(value, shape) for value in full))
    if name in _FOLDS:
        return _folded(_FOLDS[name], values[0], equation.params["axes"], equation)
    if name in _AXES_FROM_FRONT:
        return bind(equation, *(spread(*pair, lanes) for pair in zip(values, inputs, strict=True)))
    if name == "dynamic_update_slice":
        table, rows = (spread(values[k], inputs[k], lanes) for k in (0, 1))
        return _update(table, rows, values[2:])
    if name in _REARRANGEMENTS and not any(varying[1:]):
        return _REARRANGEMENTS[name](lanes, *values, **equation.params)
    # Always right, though XLA may be left with transposes.
    axes = [-1 if flag else None for flag in varying]
    return jax.vmap(lambda *values: bind(equation, *values), axes, -1)(*values)


def _folded(
    combine: Callable[..., Array], x: Array, axes: Sequence[int], equation: JaxprEqn
) -> Array:
    """A reduction over short axes, term by term. XLA's own leaves the lanes unvectorised."""
    if not 0 < math.prod(x.shape[axis] for axis in axes) <= _LONGEST_FOLD:
        return bind(equation, x)
    x = _apart(x)
    for axis in sorted(axes, reverse=True):
        terms = (lax.index_in_dim(x, k, axis, keepdims=False) for k in range(x.shape[axis]))
        x = functools.reduce(combine, terms)
    return _apart(x)


def is_contraction(equation: JaxprEqn, source: JaxprEqn | None) -> bool:
    """Whether this sums the products that `source` makes, along one short axis."""
    if equation.primitive.name != "reduce_sum" or source is None or source.primitive.name != "mul":
        return False
    axes, shape = equation.params["axes"], shape_of(equation.invars[0])
    ranks = {len(shape_of(factor)) for factor in source.invars}
    return len(axes) == 1 and 0 < shape[axes[0]] <= _LONGEST_FOLD and ranks == {len(shape)}


def contract(equation: JaxprEqn, source: JaxprEqn, factors: Sequence[Array]) -> Array:
    """A small matrix product, term by term, without forming all the products first."""
    [axis], shape = equation.params["axes"], shape_of(equation.invars[0])
    a, b = (
        x if varies(x, variable) else jnp.expand_dims(x, -1)
        for x, variable in zip(_apart(factors), source.invars, strict=True)
    )

    def term(k: int) -> Array:
        return lax.mul(*(lax.index_in_dim(x, k % x.shape[axis], axis, False) for x in (a, b)))

    return _apart(functools.reduce(lax.add, map(term, range(shape[axis]))))


def _update(table: Array, rows: Array, start: Sequence[Array]) -> Array:
    def write(table: Array, rows: Array, corner: Sequence[Array], lane: Array | int) -> Array:
        corner = [*corner, jnp.asarray(lane, jnp.result_type(start[0]))]
        return lax.dynamic_update_slice(table, rows, corner, allow_negative_indices=False)

    def one_lane(lane: Array, table: Array) -> Array:
        def pick(x: Array, keepdims: bool) -> Array:
            return lax.dynamic_index_in_dim(x, lane, -1, keepdims, allow_negative_indices=False)

        corner = [pick(index, False) if jnp.ndim(index) else index for index in start]
        return write(table, pick(rows, True), corner, lane)

    if not any(map(jnp.ndim, start)):
        return write(table, rows, start, 0)
    if not on_cpu():
        axes = -1, -1, [0 if jnp.ndim(index) else None for index in start]
        return jax.vmap(lax.dynamic_update_slice, axes, -1)(table, rows, list(start))
    # A CPU's scatter would copy the whole table.
    return lax.fori_loop(0, table.shape[-1], one_lane, table)


def _broadcast(lanes: int, x: Array, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Array:
    return lax.broadcast_in_dim(x, (*shape, lanes), (*broadcast_dimensions, len(shape)))


def _reshape(lanes: int, x: Array, *, new_sizes: Any, dimensions: Any, **_: Any) -> Array:
    order = None if dimensions is None else (*dimensions, x.ndim - 1)
    return lax.reshape(x, (*new_sizes, lanes), order)


def _transpose(lanes: int, x: Array, *, permutation: Any) -> Array:
    return lax.transpose(x, (*permutation, x.ndim - 1))


def _slice(lanes: int, x: Array, *, start_indices: Any, limit_indices: Any, strides: Any) -> Array:
    return lax.slice(x, (*start_indices, 0), (*limit_indices, lanes), strides and (*strides, 1))


def _dynamic_slice(lanes: int, x: Array, *start: Array, slice_sizes: Any) -> Array:
    corner = (*start, jnp.zeros_like(start[0]))
    return lax.dynamic_slice(x, corner, (*slice_sizes, lanes), allow_negative_indices=False)


def _pad(lanes: int, x: Array, value: Array, *, padding_config: Any) -> Array:
    return lax.pad(x, value, (*padding_config, (0, 0, 0)))


_REARRANGEMENTS: dict[str, Callable[..., Array]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "transpose": _transpose,
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "pad": _pad,
}
