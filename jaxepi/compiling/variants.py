"""One computation, with the program that suits each of JAX's transformations.

A loop of unknown length is quickest as `lax.while_loop`, which has forward derivatives only. A
checkpointed loop has one reverse derivative, and a bounded one has both but is slow. Which is
needed shows only once the transformation is applied, perhaps from outside a `jit`, so the choice
is made by the rules of a primitive. A program is not even traced until it is needed.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, jaxpr_as_fun, jaxprs_in_params
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, mlir
from jaxtyping import Array

from jaxepi.compiling.jit import split
from jaxepi.tracing.program import closes_over_tracers

Inputs = TypeVar("Inputs")
Result = TypeVar("Result")
Flat = Callable[..., Sequence[Array]]
# Makes a batched function, given which inputs have a leading axis of members.
Batcher = Callable[[Sequence[bool]], Flat]

# Inputs, up to which a reverse derivative is quicker as a forward one in each: a gradient, and any
# higher derivative.
_FEW, _FEW_FOR_HIGHER = 3, 48
_members: ContextVar[int] = ContextVar("members", default=1)


def members_side_by_side() -> int:
    """Return the size of the batch for which a variant is being traced."""
    return _members.get()


@dataclass(frozen=True, eq=False)
class _Variants:
    """Equivalent functions of flat arrays."""

    name: str
    origin: Any = field(repr=False)  # the traced program that all of them derive from
    outputs: Sequence[Any] = field(repr=False)
    plain: Flat = field(repr=False)
    forward: Flat = field(repr=False)  # has forward derivatives
    general: Flat = field(repr=False)  # has every derivative
    # It has one reverse derivative, and is told which outputs are `wanted`.
    reverse: Flat | None = field(default=None, repr=False)
    batcher: Batcher | None = field(default=None, repr=False)
    # For a tangent map: a function whose reverse derivative in the tangents is its transpose.
    displaced: Flat | None = field(default=None, repr=False)
    few: float = _FEW

    def bind(self, *arrays: Any) -> list[Array]:
        """The program is a parameter too, so that whatever reads a jaxpr finds it."""
        return specialised_p.bind(*arrays, variants=self, origin=self.origin)


def specialised(
    plain: Callable[[Inputs], Result],
    inputs: Inputs,
    *,
    forward: Callable[[Inputs], Result] | None = None,
    reverse: Callable[[Inputs, Any], Result] | None = None,
    general: Callable[[Inputs], Result] | None = None,
    batched: Callable[[Any, Callable[[Callable], Flat]], Batcher] | None = None,
    by_columns: bool | None = None,
) -> Result:
    """`plain(inputs)`, differentiated by way of equivalent functions.

    `forward` serves forward mode, `reverse` a gradient, and `general` higher derivatives in
    many inputs. Each defaults to the one before. `batched` makes the rule for
    `vmap`, from the traced program and a way to turn functions of `inputs` into flat ones.

    `reverse` also gets a result of flags, for the outputs whose derivatives are wanted, or `None`
    for all. `by_columns` says whether a gradient is taken in forward mode instead; by default it
    is if the inputs are few.
    """
    arrays, static = split(inputs)

    def flat(function: Callable) -> Flat:
        return lambda *arrays: jax.tree.leaves(function(static.filled(arrays)))

    forward = forward or plain
    reverse = reverse or (lambda inputs, _: forward(inputs))
    program, shapes = jax.make_jaxpr(lambda *a: plain(static.filled(a)), return_shape=True)(*arrays)
    if closes_over_tracers(program):  # the rules would not see those values
        return reverse(inputs, None)

    def told(*arrays: Array, wanted: Sequence[int] | None = None) -> Sequence[Array]:
        tree: Any = jax.tree.structure(shapes)
        flags = wanted and tree.unflatten(k in wanted for k in range(tree.num_leaves))
        return jax.tree.leaves(reverse(static.filled(arrays), flags))

    variants = _Variants(
        "value",
        program,
        program.out_avals,
        plain=jaxpr_as_fun(program),
        forward=flat(forward),
        general=flat(general) if general else told,
        reverse=told,
        few=_FEW if by_columns is None else math.inf if by_columns else 0,
        batcher=batched(program, flat) if batched else None,
    )
    results = variants.bind(*arrays)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def deferred_derivatives(program: Jaxpr) -> Iterator[ClosedJaxpr]:
    """Trace the derivatives that a program leaves until it is compiled. Only they show what a
    user's own rules of differentiation compute."""
    for equation in program.eqns:
        inner = list(jaxprs_in_params(equation.params))
        if equation.primitive is specialised_p and "jvp" in equation.params["variants"].name:
            shapes = (jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars)  # type: ignore[attr-defined]
            derivative = jax.make_jaxpr(equation.params["variants"].plain)(*shapes)
            yield derivative
            inner = [derivative.jaxpr]
        for part in inner:
            yield from deferred_derivatives(part)


def replaced(items: Sequence[Any], places: Sequence[int], values: Sequence[Any]) -> list[Any]:
    changed = dict(zip(places, values, strict=True))
    return [changed.get(k, item) for k, item in enumerate(items)]


def _restricted(
    function: Flat, arrays: Sequence[Any], inputs: list[int], outputs: list[int]
) -> Flat:
    def restricted(*moved: Array) -> list[Array]:
        results = function(*replaced(arrays, inputs, moved))
        return [results[k] for k in outputs]

    return restricted


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Any], *, variants: _Variants, **_: Any
) -> Any:
    count = len(primals)
    moving = [k for k, dot in enumerate(tangents) if not isinstance(dot, ad.Zero)]
    real = [k for k, aval in enumerate(variants.outputs) if jnp.issubdtype(aval.dtype, jnp.inexact)]

    def tangent_map(function: Flat) -> Flat:
        def push(*arrays: Array) -> Sequence[Array]:
            point, dots = [arrays[k] for k in moving], list(arrays[count:])
            return jax.jvp(_restricted(function, arrays[:count], moving, real), point, dots)[1]

        return push

    def displaced(*arrays: Array, wanted: Sequence[int]) -> Sequence[Array]:
        assert variants.reverse is not None
        moved = [arrays[k] + dot for k, dot in zip(moving, arrays[count:], strict=True)]
        reverse = functools.partial(variants.reverse, wanted=[real[k] for k in wanted])
        return _restricted(reverse, arrays[:count], moving, real)(*moved)

    quick, general = tangent_map(variants.forward), tangent_map(variants.general)
    outputs = [variants.outputs[k] for k in real]
    name = f"jvp{moving}({variants.name})"
    linear = _Variants(
        name,
        variants.origin,
        outputs,
        quick,
        quick,
        general,
        displaced=variants.reverse and displaced,
        few=variants.few,
    )
    results = variants.bind(*primals)
    dots = linear.bind(*primals, *(tangents[k] for k in moving))
    return results, replaced([ad.Zero(a.to_tangent_aval()) for a in variants.outputs], real, dots)


def _transpose(
    cotangents: Sequence[Any], *arguments: Any, variants: _Variants, **_: Any
) -> list[Any]:
    sought = [k for k, argument in enumerate(arguments) if ad.is_undefined_primal(argument)]
    given = [k for k in range(len(arguments)) if k not in sought]
    live = [k for k, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    outputs, blank = [arguments[k].aval for k in sought], [None] * len(arguments)
    if not live:
        return blank

    def pullback(function: Flat) -> Flat:
        def pull(*arrays: Array) -> Sequence[Array]:
            known = replaced(blank, given, arrays[: len(given)])
            zeros = (jnp.zeros(aval.shape, aval.dtype) for aval in outputs)
            back = jax.vjp(_restricted(function, known, sought, live), *zeros)[1]
            return back(list(arrays[len(given) :]))

        return pull

    def by_columns(*arrays: Array) -> Sequence[Array]:
        known, weights = replaced(blank, given, arrays[: len(given)]), arrays[len(given) :]
        _, unravel = ravel_pytree([jnp.zeros(aval.shape, aval.dtype) for aval in outputs])

        def entry(direction: Array) -> Array:
            column = _restricted(variants.forward, known, sought, live)(*unravel(direction))
            return sum(jnp.sum(w * c) for w, c in zip(weights, column, strict=True))  # type: ignore[return-value]

        return unravel(jax.vmap(entry)(jnp.eye(size)))

    size, general = sum(aval.size for aval in outputs), pullback(variants.general)
    forward = by_columns if size <= _FEW_FOR_HIGHER else general
    plain = forward
    if variants.displaced:
        backward_pass = pullback(functools.partial(variants.displaced, wanted=live))
        plain = backward_pass if size > variants.few else by_columns
    backward = _Variants(
        f"vjp{live}({variants.name})", variants.origin, outputs, plain, forward, general
    )
    inputs = [arguments[k] for k in given] + [cotangents[k] for k in live]
    return replaced(blank, sought, backward.bind(*inputs))


def batch(
    arrays: Sequence[Array],
    flags: Sequence[bool],
    variants: _Variants,
    placed: Callable[[Flat], Flat],
) -> list[Array]:
    """Maps over the first axis of the flagged arrays. `placed` shares the members among devices."""
    count = len(arrays[flags.index(True)])

    def each(function: Flat) -> Flat:
        def batched(*arrays: Array, **named: Any) -> Sequence[Array]:
            token, in_axes = _members.set(_members.get() * count), [0 if f else None for f in flags]
            try:
                return placed(jax.vmap(lambda *a: list(function(*a, **named)), in_axes))(*arrays)
            finally:
                _members.reset(token)

        return batched

    members = _Variants(
        f"vmap{flags}({variants.name})",
        variants.origin,
        [jax.core.ShapedArray((count, *a.shape), a.dtype) for a in variants.outputs],
        placed(variants.batcher(flags)) if variants.batcher else each(variants.plain),
        each(variants.forward),
        each(variants.general),
        variants.reverse and each(variants.reverse),
        displaced=variants.displaced and each(variants.displaced),
        few=variants.few,
    )
    return members.bind(*arrays)


def _run(*arrays: Array, variants: _Variants, **_: Any) -> list[Array]:
    return list(variants.plain(*arrays))


specialised_p = Primitive("specialised")
specialised_p.multiple_results = True
# Lowering traces its variant anew, so JAX need not first expand what is in `origin`.
specialised_p.is_high = lambda *_, **__: False  # type: ignore[method-assign]
specialised_p.def_impl(_run)
specialised_p.def_effectful_abstract_eval(
    lambda *_, variants, origin: (list(variants.outputs), origin.effects)
)
mlir.register_lowering(specialised_p, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[specialised_p] = _jvp
ad.primitive_transposes[specialised_p] = _transpose
