"""`jit` for functions of models, keyed by what each model computes.

File models that differ only in numbers or descriptions share compiled code. A subclass whose
methods read a global or a closure is compiled again when that has changed.
"""

import functools
import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent import futures
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

from jaxepi.compiling import location, store
from jaxepi.compiling.behaviour import behaviour, remember
from jaxepi.model.base import Model, Tree
from jaxepi.model.file_model import FileModel
from jaxepi.model.latched import Latched
from jaxepi.tracing.flow import is_double, tracing

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_ARRAYS = (np.ndarray, np.generic, jax.Array, jax.ShapeDtypeStruct)


class _Static(NamedTuple):
    tree: Any
    leaves: tuple[Any, ...]  # None in place of each array; a `_Static` in place of a subtree
    behaviours: tuple[Hashable, ...] = ()

    def filled(self, arrays: Iterable[Any]) -> Any:
        rest = iter(arrays)
        return self.tree.unflatten(
            next(rest) if x is None else x.filled(rest) if isinstance(x, _Static) else x
            for x in self.leaves
        )


def split(tree: Any) -> tuple[list[Any], _Static]:
    """The arrays of a tree, and the rest, which can be `filled` with others."""
    leaves, structure = jax.tree.flatten(tree)
    static = _Static(structure, tuple(None if isinstance(x, _ARRAYS) else x for x in leaves))
    return [x for x in leaves if isinstance(x, _ARRAYS)], static


class Kernel(Generic[Arguments, Result]):
    """A function that traces the arrays among its arguments, and holds the rest fixed."""

    def __init__(self, function: Callable[Arguments, Result], whole_models: bool) -> None:
        def flat(static: _Static, *arrays: Any) -> Result:
            self._traces += 1
            positional, named = static.filled(arrays)
            return function(*positional, **named)

        flat.__name__ = function.__name__  # which names its compiled code
        functools.update_wrapper(self, function)
        self._function, self._whole_models = function, whole_models
        self._jitted, self._traces = jax.jit(flat, static_argnums=0), 0
        self._lock = threading.RLock()
        self._seen: set[int] = set()
        self._executables: dict[Hashable, futures.Future] = {}  # when they are stored
        self._compiling: list[futures.Future] = []

    def __get__(self, owner: Any, _: Any = None) -> Callable[..., Result]:
        return self if owner is None else functools.partial(self, owner)

    def __reduce__(self) -> str:
        return self._function.__qualname__

    def __call__(self, *positional: Arguments.args, **named: Arguments.kwargs) -> Result:
        return self.overlapping(None, *positional, **named)

    def overlapping(
        self, meanwhile: Callable[[Result], None] | None, *positional: Any, **named: Any
    ) -> Result:
        """A call. If it must compile, `meanwhile` gets the shapes of its result, so as to start
        compiling what comes next."""
        arrays, static, coded = _flattened((positional, named), self._whole_models)
        if None in static.behaviours:
            return self._function(*positional, **named)
        traces = self._traces
        if not tracing() and (location.folder or (meanwhile and hash(static) not in self._seen)):
            self._seen.add(hash(static))
            with self._lock:
                pending, shapes = self._start(static, arrays)
            if meanwhile and shapes is not None:
                meanwhile(shapes)
            if location.folder and not coded:
                return pending.result()(*arrays)
        while self._compiling:
            self._compiling.pop().exception()  # `jit` then finds the code, or raises for itself
        result = self._jitted(static, *arrays)
        if self._traces > traces:
            for pair in zip(coded, static.behaviours, strict=True):
                remember(*pair)
        return result

    def ahead(self, *positional: Any, **named: Any) -> None:
        """Start compiling on another core, for arrays or their shapes."""
        arrays, static, _ = _flattened((positional, named), self._whole_models)
        self._start(static, arrays)

    def _start(self, static: _Static, arrays: Sequence[Any]) -> tuple[futures.Future, Any]:
        """The executable to come, and the shapes of its result if it has to be compiled."""
        call = static, tuple((x.shape, x.dtype) for x in arrays), is_double()
        if call in self._executables:
            return self._executables[call], None
        name = self._function.__module__, self._function.__qualname__
        path = None if static.behaviours else store.path_for(name, *call)
        if path and (stored := store.load(path)):
            pending, shapes = futures.Future[Any](), None
            pending.set_result(stored)
        else:
            traced = self._jitted.trace(static, *arrays)
            lowered = traced.lower()
            build = (
                functools.partial(store.compile_into, path, lowered, self._function.__name__)
                if path
                else lowered.compile
            )
            pending = _compilers().submit(build)
            shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), traced.out_info)
            self._compiling.append(pending)
        if location.folder:
            self._executables[call] = pending
        return pending, shapes


class Pinned:
    """An argument that many calls will take, flattened once."""

    def __init__(self, tree: Any) -> None:
        self.arrays, self.static, self.coded = _flattened(tree, whole_models=False)


def pinned(tree: Tree) -> Tree:
    """It stands for the tree as an argument of a kernel, and as nothing else."""
    return tree if tracing() else Pinned(tree)  # type: ignore[return-value]


def _flattened(tree: Any, whole_models: bool) -> tuple[list[Any], _Static, list[Model]]:
    """Also gives the models whose equations are code."""
    arrays: list[Any] = []
    coded: list[Model] = []
    behaviours: list[Hashable] = []
    leaves, structure = jax.tree.flatten(tree, _is_model)
    for k, leaf in enumerate(leaves):
        if isinstance(leaf, _ARRAYS):
            arrays.append(leaf)
            leaves[k] = None
        elif isinstance(leaf, Pinned):
            arrays, coded, leaves[k] = arrays + leaf.arrays, coded + leaf.coded, leaf.static
            behaviours += leaf.static.behaviours
        elif _is_model(leaf):
            if not isinstance(leaf, FileModel):
                coded.append(leaf)
                behaviours.append(behaviour(leaf))
            elif not whole_models:
                leaf = FileModel.bare(leaf)  # equinox takes long to bind a method
            own, leaves[k] = split(leaf)
            arrays += own
    return arrays, _Static(structure, tuple(leaves), tuple(behaviours)), coded


def _is_model(node: Any) -> bool:
    # Several times as quick as isinstance of an abstract class. A view is keyed by what it holds.
    return Model in type(node).__mro__ and type(node) is not Latched


@functools.cache
def _compilers() -> futures.Executor:
    """XLA compiles without Python's lock. Kernels that share a core end sooner than in a queue."""
    return futures.ThreadPoolExecutor(4, "jaxepi-compile")


def compiled(
    function: Callable[Arguments, Result], *, whole_models: bool = False
) -> Kernel[Arguments, Result]:
    """Its results must be arrays. Unless `whole_models`, a file model arrives with its equations
    and values but no horizon, bounds, strategies or other description."""
    return Kernel(function, whole_models)
