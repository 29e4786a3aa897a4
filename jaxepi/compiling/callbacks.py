"""A digest of the Python functions that a program calls on the host, the same in every process.

A traced program names its callbacks but does not show what they compute. Pickle visits every value
that they hold. It would record a function or class only by name, so a user's are recorded here by
their code and the values that the code reads.
"""

import hashlib
import io
import pickle
import re
import sys
import types
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxepi.compiling.fingerprint import UnknownCodeError
from jaxepi.compiling.snapshot import PURE_LIBRARIES, READ_ELSEWHERE, class_members, names_read
from jaxepi.versions import versions

_LIBRARIES = PURE_LIBRARIES | {"scipy", "pandas", "cmath", "types", "copyreg", "_operator"}
_FILES_AND_CHANCE = re.compile(r"read(_\w+)?|io|loadmat|mmread|rvs|sample|\w*random\w*")
_CONSTRUCTORS = ("__init__", "__post_init__")


def digest_of_callbacks(callbacks: Sequence[Any]) -> str:
    """Raise `UnknownCodeError` if they may read what cannot be seen, such as a file."""
    record = io.BytesIO()
    try:
        functions = [getattr(callback, "callback_func", callback) for callback in callbacks]
        _Recorder(record).dump((functions, versions(("jax", "numpy", "scipy", "pandas"))))
    except Exception as error:  # an object that cannot be pickled may raise anything
        raise UnknownCodeError from error
    return hashlib.sha256(record.getvalue()).hexdigest()


def _is_library(module: Any) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in _LIBRARIES


def _require_pure(names: Sequence[str]) -> None:
    if any(name in READ_ELSEWHERE or _FILES_AND_CHANCE.fullmatch(name) for name in names):
        raise UnknownCodeError


def _library_name(value: Any) -> str | None:
    """The name under which a library offers this very object, if one does."""
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
    if isinstance(value, types.ModuleType) and _is_library(name):
        return name
    offered = _is_library(module) and getattr(sys.modules.get(module), str(name), None) is value  # type: ignore[arg-type]
    return f"{module}.{name}" if offered else None


def _as_read(value: Any, names: Sequence[str]) -> Any:
    """A user's module stands for those of its attributes that the code names."""
    if not isinstance(value, types.ModuleType) or _library_name(value):
        return value
    return {name: _as_read(getattr(value, name), names) for name in names if hasattr(value, name)}


class _Recorder(pickle.Pickler):
    def __init__(self, record: io.BytesIO) -> None:
        super().__init__(record, protocol=4)
        self.fast = True  # or the record would depend on which equal values are one object
        self._seen: dict[Any, int] = {}

    def persistent_id(self, value: Any) -> Any:
        """What is recorded in place of a value, or `None` to record the value itself."""
        if name := _library_name(value):
            _require_pure(name.split("."))
            return name
        if isinstance(value, type | types.FunctionType):
            if value in self._seen:
                return self._seen[value]
            self._seen[value] = len(self._seen)
        match value:
            case types.FunctionType():
                own = not _is_library(value.__globals__.get("__name__"))
                _require_pure(names := names_read(value.__code__) if own else ())
                read = [value.__globals__[name] for name in names if name in value.__globals__]
                read += [cell.cell_contents for cell in value.__closure__ or ()]
                defaults = value.__defaults__, value.__kwdefaults__, vars(value)
                return value.__code__, [_as_read(item, names) for item in read], defaults
            case types.CodeType():
                steps = value.co_code, value.co_exceptiontable
                return steps, value.co_consts, value.co_names, value.co_varnames, value.co_argcount
            case type() if _is_library(value.__module__):
                return value.__module__, value.__qualname__
            case type():
                constructors = [vars(value).get(name) for name in _CONSTRUCTORS]
                return value.__name__, value.__bases__, class_members(value), constructors
            case types.MethodType():
                return value.__func__, value.__self__
            case property():
                return (value.fget,)
            case set() | frozenset():  # whose order differs between processes
                return sorted(value, key=repr)
            case jax.Array():
                return (np.asarray(value),)
            case np.random.RandomState() if value is np.random.mtrand._rand:
                return "shared"  # by SciPy's distributions, which use it only in `rvs`
            case types.BuiltinFunctionType() if not _is_library(value.__module__):
                raise UnknownCodeError
        if callable(value) and hasattr(value, "__wrapped__"):  # as by `jit` or `functools.cache`
            return value.__wrapped__, None if _is_library(type(value).__module__) else vars(value)
        return None
