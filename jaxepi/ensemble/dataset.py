"""An ensemble's results, labelled, with what is needed to repeat them."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxepi.ensemble.chunk import LIBRARIES, Outputs
from jaxepi.ensemble.dimensions import dimensions
from jaxepi.ensemble.kernel import Task
from jaxepi.ensemble.sampling import Draws
from jaxepi.ensemble.storage import FORMAT
from jaxepi.integrate.status import Code, Status
from jaxepi.model.base import Model
from jaxepi.model.file_model import FileModel
from jaxepi.model.layout import Layout
from jaxepi.versions import versions


def describe_workers(workers: Sequence[dict[str, Any]]) -> dict[str, object]:
    """Attributes for the kinds of worker that ran members. Where they differ, all are listed."""

    def listed(values: Iterable[str]) -> str:
        return ", ".join(sorted(set(values)))

    libraries = dict.fromkeys(name for worker in workers for name in worker["versions"])
    used = {
        name: listed(worker["versions"].get(name, "unknown") for worker in workers)
        for name in libraries
    }
    return {
        "backend": listed(worker["backend"] for worker in workers),
        "versions": json.dumps(used),
        "workers": json.dumps(workers),
    }


def _provenance(model: Model, task: Task) -> dict[str, object]:
    values = {**model.parameters, **model.initial_state(), **model.held}
    sources = model.origin.sources if isinstance(model, FileModel) else ()
    return {
        "jaxepi_format": FORMAT,
        "model": model.name,
        "model_sources": json.dumps([{"name": name, "text": text} for name, text in sources]),
        "model_values": json.dumps({name: np.asarray(v).tolist() for name, v in values.items()}),
        "task": getattr(task, "__qualname__", None) or " ".join(repr(task).split()),
        "client_versions": json.dumps(versions(LIBRARIES)),
    }


def to_dataset(
    model: Model, task: Task, draws: Draws, outputs: Outputs, about: dict[str, object]
) -> xr.Dataset:
    ranks = {name: values.ndim - 1 for name, values in outputs.items()}
    axes, coordinates = dimensions(task, model, ranks)
    codes = outputs["status"]
    variables: dict[str, tuple] = {
        name: (("member", *axes[name]), values) for name, values in outputs.items()
    }
    meanings = {
        "flag_values": np.array(list(Code), np.int8),
        "flag_meanings": " ".join(code.name.lower() for code in Code),
    }
    variables["status"] = ("member", codes, meanings)
    table = np.concatenate([column.reshape(len(codes), -1) for column in draws.values()], axis=1)
    variables["draws"] = (("member", "parameter"), table)
    coordinates["parameter"] = Layout.of(
        {name: column[0] for name, column in draws.items()}, model.axes
    ).labels
    outcome = {"failed": int(np.count_nonzero(codes)), "outcome": Status(codes).message}  # type: ignore[arg-type]
    coordinates["member"] = np.arange(len(codes))
    return xr.Dataset(variables, coordinates, _provenance(model, task) | about | outcome)
