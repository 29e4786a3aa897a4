"""All that decides a compiled program, as a digest that is the same in every process."""

import dataclasses
import functools
import hashlib
import os
import platform
import types
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxepi.model.spec import Structure
from jaxepi.versions import versions

_PLAIN = (type(None), bool, int, float, str)


class UnknownCodeError(Exception):
    """Some code, or something that it reads, could change unnoticed."""


def fingerprint(*values: Any) -> str:
    return hashlib.sha256(repr((_surroundings(), _described(values))).encode()).hexdigest()


def _described(value: Any) -> Any:
    if type(value) in _PLAIN:
        return value
    if isinstance(value, tuple | list):
        return [type(value).__name__, *map(_described, value)]
    if isinstance(value, type | types.FunctionType):
        known = value.__module__.partition(".")[0] in ("jaxepi", "builtins", "collections")
        if known and "<" not in value.__qualname__:  # a closure holds values of its own
            return value.__module__, value.__qualname__
    elif dataclasses.is_dataclass(value):
        if isinstance(value, Structure):  # whose name is only for messages
            value = dataclasses.replace(value, name="")
        fields = [getattr(value, f.name) for f in dataclasses.fields(value) if f.compare]
        return _described((type(value), *fields))
    elif isinstance(value, jax.tree_util.PyTreeDef):
        return _described((value.node_data(), value.children()))
    elif isinstance(value, Mapping):
        return _described(list(value.items()))
    elif isinstance(value, frozenset):
        return sorted(repr(_described(item)) for item in value)
    elif isinstance(value, np.dtype):
        return value.str
    elif isinstance(value, np.ndarray | np.generic):
        return str(value.dtype), value.shape, value.tobytes()
    elif type(value).__module__.startswith("equinox.") and not callable(value):
        return repr(value)  # its marker of an absent field
    raise UnknownCodeError


@functools.cache
def _surroundings() -> tuple[Any, ...]:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    settings = sorted(
        item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_", "EQX_"))
    )
    libraries = versions(("jax", "jaxlib", "diffrax", "equinox", "optax", "numpy", "scipy"))
    return code, libraries, settings, _file_of_flags(), _processor()


def _file_of_flags() -> bytes | None:
    """XLA reads a value of XLA_FLAGS that does not start with a dash as the name of a file."""
    flags = os.environ.get("XLA_FLAGS", "")
    if flags.strip()[:1] in ("", "-"):
        return None
    with suppress(OSError):
        if Path(flags).is_file():  # a pipe can be read only once
            return Path(flags).read_bytes()
    raise UnknownCodeError


def _processor() -> str:
    """Its instruction set, as the nodes of a cluster may differ and yet share a home folder."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return platform.node() + platform.machine()
