"""A folder of finished chunks, from which an interrupted run resumes."""

import functools
import hashlib
import json
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxepi.compiling.callbacks import digest_of_callbacks
from jaxepi.compiling.fingerprint import UnknownCodeError
from jaxepi.compiling.variants import deferred_derivatives
from jaxepi.ensemble.chunk import Chunk, layout_of
from jaxepi.ensemble.kernel import Task, first_member, one_member
from jaxepi.ensemble.sampling import Draws
from jaxepi.errors import ModelError
from jaxepi.model.base import Model
from jaxepi.staging import staged
from jaxepi.tracing.program import identify, trace
from jaxepi.versions import versions

FORMAT = 1
_MANIFEST = "checkpoint.json"
# Each of these can change the draws or the program, and so the fingerprints.
_LIBRARIES = ("jax", "diffrax", "equinox", "numpy", "scipy")
# Checkpoints of versions 0.1 and 0.2 lack these fingerprints.
_CALLBACKS = "host callbacks, or values that they read"
_DERIVATIVES, _RANDOM = "rules of differentiation", "jax_threefry_partitionable"


class UnverifiableError(Exception):
    """Nothing could show whether a checkpoint is of this run. The message says why."""


def fingerprints(task: Task, model: Model, draws: Draws) -> dict[str, str]:
    """The program stands for the model's equations and the task, whatever code they are in."""
    traced = trace(one_member, task, model, first_member(draws))
    program, derivatives = identify(traced), [*map(identify, deferred_derivatives(traced.jaxpr))]
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves((task, model)) if eqx.is_array(leaf)]
    parts: dict[str, list] = {
        "draws": [json.dumps(list(draws)).encode(), *map(np.ascontiguousarray, draws.values())],
        "parameter values": [leaf.tobytes() for leaf in leaves],
        "equations, task or settings": [program.digest.encode()],
        _DERIVATIVES: [derivative.digest.encode() for derivative in derivatives],
    }
    digests = {}
    for label, pieces in parts.items():
        digest = hashlib.sha256()
        for piece in pieces:
            digest.update(piece)
        digests[label] = digest.hexdigest()
    digests[_RANDOM] = str(jax.config.values["jax_threefry_partitionable"])
    if callbacks := [each for part in (program, *derivatives) for each in part.answering]:
        try:
            digests[_CALLBACKS] = digest_of_callbacks(callbacks)
        except UnknownCodeError:
            raise UnverifiableError(
                "a host callback may read something whose changes cannot be seen, such as a file, "
                "random numbers or a library other than JAX, NumPy, SciPy and pandas"
            ) from None
    return digests


class Checkpoint:
    """Opening it claims an empty folder, or checks that the folder holds this very run.

    `member()` gives the shape and type of each output of one member, of which there are `count`.
    """

    def __init__(
        self,
        folder: Path,
        inputs: dict[str, str],
        chunk_size: int,
        member: Callable[[], Mapping[str, Any]],
        count: int,
    ) -> None:
        self.folder, self.chunk_size = folder, chunk_size
        self._layout, self._count = functools.cache(lambda: layout_of(member())), count
        manifest = folder / _MANIFEST
        try:
            if manifest.exists():
                self._resume(json.loads(manifest.read_text()), inputs)
                return
            folder.mkdir(parents=True, exist_ok=True)
            if any(not path.name.startswith(".") for path in folder.iterdir()):
                raise ModelError(f"'{folder}' holds other files: checkpoint to an empty folder.")
            run = {"inputs": inputs, "chunk_size": chunk_size, "versions": versions(_LIBRARIES)}
            with staged(manifest) as path:
                path.write_text(json.dumps({"format": FORMAT, **run}))
        except ModelError:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise ModelError(f"'{folder}' cannot serve as a checkpoint: {error}.") from None

    def _resume(self, saved: dict, inputs: dict[str, str]) -> None:
        where = f"The checkpoint in '{self.folder}'"
        if saved["format"] != FORMAT:
            raise ModelError(f"{where} is from a newer jaxepi: upgrade, or use another folder.")
        stored, now = dict(saved["inputs"]), versions(_LIBRARIES)
        stored = {label: inputs.get(label) for label in (_DERIVATIVES, _RANDOM)} | stored
        changed = [label for label in inputs if stored.get(label) != inputs[label]]
        others = [f"{n} {v}" for n, v in dict(saved["versions"]).items() if now.get(n, v) != v]
        if changed == [_CALLBACKS] and _CALLBACKS not in stored:
            raise UnverifiableError("the jaxepi that wrote it did not record host callbacks")
        if changed and others:
            raise ModelError(
                f"{where} was written with {', '.join(others)}, and does not match this run. "
                "Resume it with those versions and the same inputs, or use another folder."
            )
        if changed:
            raise ModelError(
                f"{where} is of a run with other {changed[0]}. Restore those inputs to resume it, "
                "or use another folder."
            )
        self.chunk_size = saved["chunk_size"]
        if type(self.chunk_size) is not int or self.chunk_size < 1:
            raise ValueError(f"its chunk size is {self.chunk_size!r}")

    def _path(self, index: int) -> Path:
        return self.folder / f"chunk-{index:07d}.npz"

    def read(self, index: int) -> Chunk | None:
        """A chunk, or `None` if it is unfinished or damaged, and so has to be run."""
        try:
            with open(self._path(index), "rb") as file, np.load(file) as stored:
                arrays = {name.removeprefix("_"): stored[name] for name in stored.files}
            chunk = Chunk.from_arrays(arrays)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None
        members = min(self.chunk_size, self._count - index * self.chunk_size)
        if {values.shape[:1] for values in chunk.outputs.values()} != {(members,)}:
            return None
        if chunk.layout != self._layout():
            raise ModelError(
                f"The checkpoint in '{self.folder}' is of a run with other outputs: "
                f"{chunk.layout}, where this run has {self._layout()}. Restore that task to "
                "resume it, or use another folder."
            )
        return chunk

    def write(self, index: int, chunk: Chunk) -> None:
        arrays = {f"_{name}": values for name, values in chunk.to_arrays().items()}
        with staged(self._path(index)) as path:
            # The prefix keeps an output's name from being taken for an option of savez.
            np.savez(path, **arrays)  # type: ignore[arg-type]
