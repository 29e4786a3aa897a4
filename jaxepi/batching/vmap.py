"""Makes a user's plain `vmap` fast on a CPU, and has each device of a mesh run its own members."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, ManualAxisType, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool

from jaxepi.batching.lanes import Lanes
from jaxepi.compiling.jit import split
from jaxepi.compiling.variants import (
    Batcher,
    Flat,
    Inputs,
    Result,
    batch,
    replaced,
    specialised,
    specialised_p,
)
from jaxepi.tracing.flow import on_cpu

# Enough to fill the vector units, and few enough to stay in the first-level cache.
_LANES = 32
# A matrix product, as in a neural network, is a call to a library, and gains from more.
_LANES_FOR_PRODUCTS = 256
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
    **derivatives: Any,
) -> Result:
    """`function(inputs)`, which `vmap` will run in blocks of so many members.

    `for_blocks` is an equivalent that suits blocks better. `derivatives` are as for `specialised`.
    On another device it gets JAX's own `vmap`, or `in_lockstep` one block of all the members.
    """

    def batched(program: Any, flat: Callable[[Callable], Flat]) -> Batcher:
        def members(flags: Sequence[bool], *arrays: Array) -> list[Array]:
            in_blocks = on_cpu() or in_lockstep
            count = len(arrays[flags.index(True)])
            most = (
                _LANES_FOR_PRODUCTS if lanes > 1 and _multiplies_matrices(program.jaxpr) else lanes
            )
            width = min(most, count) if on_cpu() else count
            one = program
            if in_blocks and width > 1 and for_blocks:
                one = _traced_like(program, flat(for_blocks))
            elif not mesh.empty:  # the program still has that mesh in its types
                one = _traced_like(program, flat(function))
            if in_blocks:
                return _in_turn(one, width, flags, arrays)
            return jax.vmap(jaxpr_as_fun(one), [0 if flag else None for flag in flags])(*arrays)

        return lambda flags: partial(members, flags)

    def run(inputs: Inputs) -> Result:
        return specialised(function, inputs, batched=batched, **derivatives)

    mesh = _mesh_of(split(inputs)[0])
    if mesh.empty:
        return run(inputs)
    if mesh.manual_axes:
        return _without_mesh(run, inputs)
    with jax.sharding.use_abstract_mesh(mesh):  # so that new arrays agree with the inputs
        # diffrax computes a little while it is traced, which a mesh with no devices does not allow.
        plain = partial(_without_mesh, function)
        return specialised(plain, inputs, batched=batched, **derivatives)


def unless_sure(
    sure: Bool[Array, ""], quick: Result, slow: Callable[[Inputs], Result], inputs: Inputs
) -> Result:
    """`quick` if sure, else `slow(inputs)`, which a block runs only if some member needs it."""

    def otherwise() -> Result:
        found = blockwise(slow, inputs, lanes=1)  # far less code to compile than in lanes
        return jax.tree.map(lambda a, b: jnp.where(sure, a, b), quick, found)

    return lax.cond(eqxi.unvmap_all(sure), lambda: quick, otherwise)


def _multiplies_matrices(jaxpr: Any) -> bool:
    return any(
        equation.primitive.name == "dot_general"
        or any(map(_multiplies_matrices, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def _traced_like(program: Any, function: Flat) -> Any:
    return jax.make_jaxpr(function)(
        *(jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in program.in_avals)
    )


def _in_turn(
    program: Any, width: int, flags: Sequence[bool], arrays: Sequence[Array]
) -> list[Array]:
    places = [k for k, flag in enumerate(flags) if flag]
    columns = [arrays[k] for k in places]
    count = len(columns[0])
    if width <= 1:
        return lax.map(lambda row: jaxpr_as_fun(program)(*replaced(arrays, places, row)), columns)
    run = Lanes(width).prepared(program, arrays, flags)
    blocks = lax.map(
        lambda block: [jnp.moveaxis(result, -1, 0) for result in run(block)],
        [_in_blocks(column, width) for column in columns],
    )
    return [b.reshape(len(b) * width, *b.shape[2:])[:count] for b in blocks]


def _in_blocks(column: Array, width: int) -> Array:
    """Blocks first and lanes last. The last member fills the last block."""
    whole = _padded(column, width)
    return jnp.moveaxis(whole.reshape(len(whole) // width, width, *column.shape[1:]), 1, -1)


def _padded(column: Array, multiple: int) -> Array:
    """Repeats the last member until the number of members is a multiple of this."""
    if len(column) % multiple == 0:
        return column
    spare = jnp.broadcast_to(column[-1:], (-len(column) % multiple, *column.shape[1:]))
    return jnp.concatenate([column, spare])


def _mesh_of(arrays: Sequence[Any]) -> AbstractMesh:
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    return next((mesh for mesh in meshes if not mesh.empty), jax.sharding.get_abstract_mesh())


def _on_each_device(
    function: Flat, flags: Sequence[bool], axes: tuple[str, ...], arrays: Sequence[Array]
) -> list[Array]:
    """Splits the members along these axes of the mesh, and gives each device its own."""
    specs = [PartitionSpec(axes) if flag else PartitionSpec() for flag in flags]
    with jax.sharding.use_abstract_mesh(mesh := _mesh_of(arrays)):
        if set(axes) <= set(mesh.explicit_axes):
            arrays = jax.sharding.reshard(list(arrays), specs)
        return jax.shard_map(
            lambda *own: _without_mesh(lambda own: list(function(*own)), own),
            in_specs=tuple(specs),
            out_specs=PartitionSpec(axes),
            check_vma=False,
        )(*arrays)


def _over_auto_axes(function: Flat, flags: Sequence[bool], *arrays: Array) -> Sequence[Array]:
    """Shares the members among the mesh's `Auto` axes, as far as there are members to share.

    Types do not say how arrays lie along such axes. This runs only when the program is lowered or
    differentiated, so the outermost `vmap` chooses first, and leaves the rest to those within.
    """
    mesh, count = _mesh_of(arrays), len(arrays[flags.index(True)])
    axes, devices = [], 1
    for axis in mesh.auto_axes:
        if devices * mesh.shape[axis] <= count:
            axes.append(axis)
            devices *= mesh.shape[axis]
    if devices == 1:
        return function(*arrays)
    whole = [_padded(a, devices) if flag else a for a, flag in zip(arrays, flags, strict=True)]
    return [result[:count] for result in _on_each_device(function, flags, tuple(axes), whole)]


def _batch(arrays: Sequence[Array], axes: Sequence[Any], *, variants: Any, **_: Any) -> Any:
    """The rule for `vmap`, which keeps members on the `Explicit` axes that their types name."""
    flags = [axis is not None for axis in axes]
    arrays = [a if k is None else jnp.moveaxis(a, k, 0) for a, k in zip(arrays, axes, strict=True)]

    def members(*arrays: Array) -> list[Array]:
        return batch(arrays, flags, variants, lambda f: partial(_over_auto_axes, f, flags))

    specs = (jax.typeof(a).sharding.spec[0] for a in itertools.compress(arrays, flags))
    explicit = tuple(jax.tree.leaves(next(filter(None, specs), None)))
    results = _on_each_device(members, flags, explicit, arrays) if explicit else members(*arrays)
    return results, [0] * len(results)


batching.primitive_batchers[specialised_p] = _batch


def _without_mesh(function: Callable[[Inputs], Result], inputs: Inputs) -> Result:
    """Traces one device's part of a `shard_map` as though there were no other device.

    Otherwise every loop would have to declare which of its values differ between devices, and
    diffrax's checkpointed loop fails when only some of its arrays have the mesh in their types.
    """
    arrays, static = split(inputs)
    varying = frozenset().union(*map(_varying_axes, arrays))
    # The transpose of JAX's own cast adds up the gradients of what the devices share.
    arrays = [lax.pcast(a, tuple(varying - _varying_axes(a)), to="varying") for a in arrays]
    outside, inside = (_mesh_of(arrays), varying), (AbstractMesh((), ()), frozenset[str]())

    @eqx.filter_checkpoint  # or values saved for a gradient would come back with the mesh
    def run(arrays: list[Array]) -> Result:
        bare = [_retype_p.bind(array, old=outside, new=inside) for array in arrays]
        with jax.sharding.use_abstract_mesh(inside[0]):
            results, rest = split(function(static.filled(bare)))
        return rest.filled(_retype_p.bind(result, old=inside, new=outside) for result in results)

    return run(arrays)


def _varying_axes(array: Array) -> frozenset[str]:
    return jax.typeof(array).manual_axis_type.varying


def _retyped(aval: Any, *, new: tuple[AbstractMesh, frozenset[str]], **_: Any) -> Any:
    sharding = NamedSharding(new[0], PartitionSpec())
    return aval.update(sharding=sharding, manual_axis_type=ManualAxisType(varying=new[1]))


# The identity, with a new type: a mesh, and the axes along which the value differs between devices.
_retype_p = Primitive("retype")
_retype_p.def_impl(lambda array, **_: array)
_retype_p.def_abstract_eval(_retyped)
mlir.register_lowering(_retype_p, lambda context, array, **_: [array])
ad.deflinear2(_retype_p, lambda dot, _, old, new: [_retype_p.bind(dot, old=new, new=old)])
batching.defvectorized(_retype_p)
