"""Finished executables on disk, for the command line. Any trouble with one costs only time.

JAX's own cache is keyed by the traced program, so it spares compiling but not tracing. These are
keyed by a kernel's arguments. That is sound only while all the code is jaxepi's own, and all the
numbers are inputs or are in the key.
"""

import functools
import hashlib
import os
import pickle
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from jaxepi.compiling import location
from jaxepi.compiling.fingerprint import UnknownCodeError, fingerprint
from jaxepi.staging import staged

Executable = Callable[..., Any]
_DIGEST_SIZE = 32
_thread = threading.local()


def path_for(*call: Any) -> Path | None:
    """Where the executable for this call belongs, if it is of a kind to be stored."""
    if location.folder is None or jax.default_backend() != "cpu":
        return None
    try:
        return location.folder / f"{fingerprint(*call)}.entry"
    except UnknownCodeError:
        return None


def load(path: Path) -> Executable | None:
    with suppress(Exception):
        content = path.read_bytes()
        digest, payload = content[:_DIGEST_SIZE], content[_DIGEST_SIZE:]
        if hashlib.sha256(payload).digest() == digest:
            with suppress(OSError):
                os.utime(path)  # so that it is the last to be dropped
            code, *examples = pickle.loads(payload)
            if b"lapack_" in code:
                _link_lapack()
            inputs, outputs = map(jax.tree.structure, examples)
            return deserialize_and_load(code, inputs, outputs, execution_devices=jax.devices()[:1])
    return None


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call. Until then, a call crashes."""
    jax.jit(jax.lax.linalg.lu).lower(np.eye(2, dtype=np.float32))


def compile_into(path: Path, lowered: Any, name: str) -> Executable:
    _thread.from_jax_cache = False
    executable = lowered.compile()
    # One that came from JAX's cache would lose its machine code. A host callback cannot be stored.
    if not _thread.from_jax_cache:
        with suppress(Exception), staged(path) as draft:
            code, *trees = serialize(executable)
            # The structure of an equinox module does not survive pickling, but a module does.
            payload = pickle.dumps((code, *(t.unflatten(range(t.num_leaves)) for t in trees)))
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            # JAX's copy is now of no use, and would keep an equal program from being stored.
            for twin in path.parent.glob(f"jit_{name}-*-cache"):
                twin.unlink(missing_ok=True)
    return executable


def _note(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _thread.from_jax_cache = True


jax.monitoring.register_event_listener(_note)
