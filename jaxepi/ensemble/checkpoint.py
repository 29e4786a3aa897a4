"""A folder of finished chunks, from which an interrupted run resumes."""

import hashlib
import json
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

from jaxepi.ensemble.kernel import Outputs, Task, one_member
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


def fingerprints(task: Task, model: Model, draws: Draws) -> dict[str, str]:
    """The program stands for the model's equations and the task, whatever code they are in."""
    first = {name: column[0, ...] for name, column in draws.items()}
    program = identify(trace(one_member, task, model, first)).digest
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves((task, model)) if eqx.is_array(leaf)]
    parts: dict[str, list] = {
        "draws": [json.dumps(list(draws)).encode(), *map(np.ascontiguousarray, draws.values())],
        "parameter values": [leaf.tobytes() for leaf in leaves],
        "equations, task or settings": [program.encode()],
    }
    digests = {}
    for label, pieces in parts.items():
        digest = hashlib.sha256()
        for piece in pieces:
            digest.update(piece)
        digests[label] = digest.hexdigest()
    return digests


class Checkpoint:
    """Opening it claims an empty folder, or checks that the folder holds this very run."""

    def __init__(self, folder: Path, inputs: dict[str, str], chunk_size: int) -> None:
        self.folder, self.chunk_size = folder, chunk_size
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
        changed = [label for label in inputs if stored.get(label) != inputs[label]]
        others = [f"{n} {v}" for n, v in dict(saved["versions"]).items() if now.get(n, v) != v]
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

    def _path(self, index: int) -> Path:
        return self.folder / f"chunk-{index:07d}.npz"

    def read(self, index: int) -> Outputs | None:
        """A chunk, or `None` if it is unfinished or damaged, and so has to be run."""
        try:
            with open(self._path(index), "rb") as file, np.load(file) as stored:
                return {name.removeprefix("_"): stored[name] for name in stored.files}
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def write(self, index: int, outputs: Outputs) -> None:
        with staged(self._path(index)) as path:
            # The prefix keeps an output's name from being taken for an option of savez.
            np.savez(path, **{f"_{name}": value for name, value in outputs.items()})  # type: ignore[arg-type]
