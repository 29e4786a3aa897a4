"""The limits of the envelope theorem, which gives the first derivative of the optimal cost only.

Any other derivative would leave out how the optimal controls move, so it is refused.
"""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxepi.control.optimum import Optimum
from jaxepi.errors import ModelError
from jaxepi.model.base import Tree, detached, with_fields

_ONLY_COST = "Of the result of `optimize`, only `cost` can be differentiated."


@jax.custom_jvp
def _refusing(x: Array) -> Array:
    return x


@functools.partial(_refusing.defjvp, symbolic_zeros=True)
def _refuse(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Any]:
    if isinstance(tangents[0], SymbolicZero):
        return _refusing(primals[0]), tangents[0]
    raise ModelError(
        "The optimal cost has a first derivative only: a second would leave out how the optimal "
        "controls move. Take finite differences of `jax.grad`, with a small `tolerance`."
    )


@jax.custom_jvp
def _once(x: Array) -> Array:
    return x


@functools.partial(_once.defjvp, symbolic_zeros=True)
def _first(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Any]:
    return _refusing(primals[0]), tangents[0]


def first_derivative_only(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: _once(x) if eqx.is_inexact_array(x) else x, tree)


@jax.custom_jvp
def _undefined(link: Array) -> Array:
    """Zero, with a derivative that is NaN."""
    return jnp.where(False, link, 0.0)  # `vmap` must batch it as it does the derivative


_undefined.defjvps(lambda tangent, *_: tangent * jnp.nan)


def without_derivative(best: Optimum) -> Optimum:
    """All but the cost raise in reverse mode. Forward mode computes the derivative of every
    result, wanted or not, so there they are NaN."""
    zero = _undefined(best.cost)

    def guarded(x: Array) -> Array:
        return eqxi.nondifferentiable_backward(detached(x) + zero, msg=_ONLY_COST)

    kept = ("cost", "status", "method", "interpolation", "axes")
    fields = {name: value for name, value in vars(best).items() if name not in kept}
    return with_fields(best, jax.tree.map(guarded, fields))
