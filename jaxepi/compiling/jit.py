"""`jit` for functions of models, keyed by what each model computes.

File models that differ only in numbers or descriptions share compiled code. A subclass whose
methods read a global or a closure is compiled again when that has changed.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

from jaxepi.compiling.behaviour import behaviour, remember
from jaxepi.model.base import Model
from jaxepi.model.file_model import FileModel

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_ARRAYS = (jax.Array, np.ndarray, np.generic)


class _Static(NamedTuple):
    tree: Any
    leaves: tuple[Any, ...]  # None in place of each array
    behaviours: tuple[Hashable, ...] = ()

    def filled(self, arrays: Sequence[Any]) -> Any:
        rest = iter(arrays)
        return self.tree.unflatten([next(rest) if x is None else x for x in self.leaves])


def split(tree: Any) -> tuple[list[Any], _Static]:
    """The arrays of a tree, and the rest, which can be `filled` with others."""
    leaves, structure = jax.tree.flatten(tree)
    static = _Static(structure, tuple(None if isinstance(x, _ARRAYS) else x for x in leaves))
    return [x for x in leaves if isinstance(x, _ARRAYS)], static


def compiled(
    function: Callable[Arguments, Result], *, whole_models: bool = False
) -> Callable[Arguments, Result]:
    """Trace the arrays among the arguments, and hold the rest fixed. Results must be arrays.

    Unless `whole_models`, a file model arrives with its equations and values but no horizon,
    bounds, strategies or other description.
    """
    traces = 0

    def flat(static: _Static, *arrays: Any) -> Result:
        nonlocal traces
        traces += 1
        positional, named = static.filled(arrays)
        return function(*positional, **named)

    flat.__name__ = function.__name__  # which names its compiled code
    jitted = jax.jit(flat, static_argnums=0)

    @functools.wraps(function)
    def call(*positional: Arguments.args, **named: Arguments.kwargs) -> Result:
        parts, tree = jax.tree.flatten((positional, named), lambda x: isinstance(x, Model))
        coded = [x for x in parts if isinstance(x, Model) and not isinstance(x, FileModel)]
        if not whole_models:
            parts = [x.bare() if isinstance(x, FileModel) else x for x in parts]
        behaviours = tuple(map(behaviour, coded))
        if None in behaviours:
            return function(*positional, **named)
        arrays, static = split(jax.tree.unflatten(tree, parts))
        before, result = traces, jitted(static._replace(behaviours=behaviours), *arrays)
        if traces > before:
            for pair in zip(coded, behaviours, strict=True):
                remember(*pair)
        return result

    return call
