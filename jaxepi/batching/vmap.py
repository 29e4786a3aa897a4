"""Makes a user's plain `vmap` fast on a CPU. Other devices take all members at once."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Bool

from jaxepi.batching.lanes import Lanes
from jaxepi.compiling.variants import Batcher, Flat, Inputs, Result, replaced, specialised
from jaxepi.tracing.flow import on_cpu

# Enough to fill the vector units, and few enough to stay in the first-level cache.
_LANES = 32
# Beyond this many compartments, one member's own arrays fill them.
_LARGEST_IN_LANES = 48


def lanes_for(compartments: int) -> int:
    return _LANES if compartments <= _LARGEST_IN_LANES else 1


def blockwise(
    function: Callable[[Inputs], Result],
    inputs: Inputs,
    lanes: int,
    for_blocks: Callable[[Inputs], Result] | None = None,
    in_lockstep: bool = False,
    **derivatives: Callable[[Inputs], Result],
) -> Result:
    """`function(inputs)`, which `vmap` will run in blocks of so many members.

    `for_blocks` is an equivalent that suits blocks better. `derivatives` are as for `specialised`.
    On another device it gets JAX's own `vmap`, or `in_lockstep` one block of all the members.
    """

    def batched(program: Any, flat: Callable[[Callable], Flat]) -> Batcher:
        other = flat(for_blocks) if for_blocks else None
        width = lanes if on_cpu() else sys.maxsize
        return lambda flags: lambda *arrays: _in_turn(program, other, width, flags, arrays)

    rule = batched if on_cpu() or in_lockstep else None
    return specialised(function, inputs, batched=rule, **derivatives)


def unless_sure(
    sure: Bool[Array, ""], quick: Result, slow: Callable[[Inputs], Result], inputs: Inputs
) -> Result:
    """`quick` if sure, else `slow(inputs)`, which a block runs only if some member needs it."""

    def otherwise() -> Result:
        found = blockwise(slow, inputs, lanes=1)  # far less code to compile than in lanes
        return jax.tree.map(lambda a, b: jnp.where(sure, a, b), quick, found)

    return lax.cond(eqxi.unvmap_all(sure), lambda: quick, otherwise)


def _in_turn(
    program: Any, other: Flat | None, lanes: int, flags: Sequence[bool], arrays: Sequence[Array]
) -> list[Array]:
    places = [k for k, flag in enumerate(flags) if flag]
    columns = [arrays[k] for k in places]
    count = len(columns[0])
    width = min(lanes, count)
    if width <= 1:
        return lax.map(lambda row: jaxpr_as_fun(program)(*replaced(arrays, places, row)), columns)
    if other is not None:
        shapes = (
            jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in program.in_avals
        )
        program = jax.make_jaxpr(other)(*shapes)
    blocks = lax.map(
        lambda block: [
            jnp.moveaxis(result, -1, 0)
            for result in Lanes(width)(program, replaced(arrays, places, block))
        ],
        [_in_blocks(column, width) for column in columns],
    )
    return [b.reshape(len(b) * width, *b.shape[2:])[:count] for b in blocks]


def _in_blocks(column: Array, width: int) -> Array:
    """Blocks first and lanes last. The last member fills the last block."""
    spare = jnp.broadcast_to(column[-1:], (-len(column) % width, *column.shape[1:]))
    whole = jnp.concatenate([column, spare])
    return jnp.moveaxis(whole.reshape(len(whole) // width, width, *column.shape[1:]), 1, -1)
