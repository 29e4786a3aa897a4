"""A finished chunk of members, and a description of what computed it."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple, Self
from urllib.parse import quote, unquote

import jax
import numpy as np

from jaxepi.tracing.flow import is_double
from jaxepi.versions import versions

Outputs = dict[str, np.ndarray]
LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "numpy", "scipy")
_WORKER = "@worker"  # no quoted name has an @
_UNRECORDED = {"backend": "unknown", "precision": "unknown", "versions": {}}


def this_worker() -> dict[str, Any]:
    return {
        "backend": jax.default_backend(),
        "precision": "double" if is_double() else "single",
        "versions": versions(LIBRARIES),
    }


def layout_of(member: Mapping[str, Any]) -> str:
    """The name, type and shape of each output of one member, in order."""
    return ", ".join(f"{name!r} {x.dtype.name}{list(x.shape)}" for name, x in member.items())


class Chunk(NamedTuple):
    outputs: Outputs
    worker: dict[str, Any]

    @property
    def layout(self) -> str:
        return layout_of({name: values[0] for name, values in self.outputs.items()})

    def to_arrays(self) -> Outputs:
        """For a checkpoint. A zip file alters some names, and NumPy takes `a.npy` for `a`."""
        arrays = {
            quote(name, safe="", errors="surrogatepass").replace(".", "%2E"): values
            for name, values in self.outputs.items()
        }
        return arrays | {_WORKER: np.array(json.dumps(self.worker))}

    @classmethod
    def from_arrays(cls, arrays: Outputs) -> Self:
        if _WORKER not in arrays:  # written by the first release, with names as they are
            return cls(arrays, _UNRECORDED)
        outputs = {
            unquote(name, errors="surrogatepass"): values
            for name, values in arrays.items()
            if name != _WORKER
        }
        return cls(outputs, json.loads(arrays[_WORKER].item()))
