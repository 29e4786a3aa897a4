"""Every Python value that an object's code can read, if that can be known without running it.

Tracing a model anew is the sure way to notice a changed global, but costs more than a short run.
An unchanged snapshot shows that there is no need.
"""

import dis
import functools
import types
from collections import OrderedDict
from dataclasses import is_dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxepi.compiling.fingerprint import UnknownCodeError

# Libraries whose functions depend on their arguments alone, apart from the names that follow.
PURE_LIBRARIES = {"jax", "jaxlib", "equinox", "jaxtyping", "jaxepi", "numpy", "math", "builtins"}
PURE_LIBRARIES |= {"abc", "collections", "functools", "itertools", "operator"}
READ_ELSEWHERE = {"open", "input", "eval", "exec", "globals", "getattr", "vars", "__import__"}
READ_ELSEWHERE |= {"load", "loadtxt", "genfromtxt", "fromfile", "memmap", "random", "config"}
_PLAIN = (type(None), bool, int, float, complex, str, bytes, slice, range)
_NEVER_TRACED = {"__init__", "__check_init__", "__post_init__", "__repr__", "__replace__"}


class _Same:
    """An immutable value, compared by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def snapshot(module: eqx.Module) -> Any:
    """`None` if it cannot be known. The module's own arrays are arguments, and are left out."""
    try:
        return _described(module, set(), own=True)
    except (UnknownCodeError, RecursionError, ValueError):  # ValueError: an empty cell
        return None


def _is_library(name: Any) -> bool:
    return isinstance(name, str) and name.partition(".")[0] in PURE_LIBRARIES


def _described(value: Any, seen: set[int], own: bool = False) -> Any:
    kind = type(value)
    if kind in _PLAIN:
        return kind, value
    if eqx.is_array(value):
        return None if own else _described_array(value)
    if kind in (dict, OrderedDict):
        return [(_described(k, seen), _described(v, seen, own)) for k, v in value.items()]
    if kind in (list, set, frozenset) or isinstance(value, tuple):
        return kind, [_described(item, seen, own) for item in value]
    if isinstance(value, type | types.FunctionType):
        if id(value) in seen:
            return _Same(value)
        seen.add(id(value))
    return _Same(kind), _parts(value, seen, own)


def _described_array(value: Any) -> Any:
    if isinstance(value, jax.core.Tracer) or value.dtype == object:
        raise UnknownCodeError
    if isinstance(value, jax.Array):
        return _Same(value)
    return np.dtype(value.dtype).str, value.shape, value.tobytes()


def _parts(value: Any, seen: set[int], own: bool) -> Any:
    match value:
        case types.FunctionType():
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            scope = value.__globals__
            names = () if _is_library(scope.get("__name__")) else names_read(value.__code__)
            read = [scope[name] for name in names if name in scope]
            defaults = value.__defaults__, value.__kwdefaults__, value.__dict__
            return _Same(value.__code__), _described([cells, read, defaults], seen)
        case type():
            users = (base for base in value.__mro__ if not _is_library(base.__module__))
            return _Same(value), _described([class_members(base) for base in users], seen)
        case property():
            return _described(value.fget, seen)
        case staticmethod() | classmethod():
            return _described(value.__func__, seen)
        case functools.partial():
            return _described([value.func, value.args, value.keywords], seen)
        case types.MethodType():
            return _described([value.__func__, value.__self__], seen)
        case types.ModuleType() if _is_library(value.__name__):
            return value.__name__
    if is_dataclass(value) or type(value).__module__.startswith("equinox."):
        fields = getattr(value, "__dict__", None) or getattr(value, "method", None)
        own &= isinstance(value, eqx.Module)
        return _described(type(value), seen), _described(fields, seen, own)
    if callable(value) and _is_library(getattr(value, "__module__", None)):
        return _Same(value)
    raise UnknownCodeError


def class_members(kind: type) -> dict[str, Any]:
    def counts(name: str, member: Any) -> bool:
        if not name.startswith(("__", "_abc_")):
            return name != "uncertainty"
        method = isinstance(getattr(member, "method", member), types.FunctionType)
        generated = name in ("__eq__", "__hash__", "__setattr__", "__delattr__")
        return method and not generated and name not in _NEVER_TRACED

    return {name: member for name, member in vars(kind).items() if counts(name, member)}


@functools.lru_cache(maxsize=1024)
def names_read(code: types.CodeType) -> tuple[str, ...]:
    """The names that this code, and code within it, may look up."""
    imports = any(step.opname == "IMPORT_NAME" for step in dis.get_instructions(code))
    if imports or READ_ELSEWHERE & set(code.co_names):
        raise UnknownCodeError
    inner = (names_read(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return tuple(dict.fromkeys(code.co_names + sum(inner, ())))
