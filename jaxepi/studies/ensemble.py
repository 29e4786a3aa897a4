"""The spread of an ensemble's outputs, and what drives it."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from jaxepi.analysis.reproduction import reproduction_number
from jaxepi.display.totals import total_name
from jaxepi.ensemble.sensitivity import prcc, sobol_indices
from jaxepi.ensemble.summaries import Summaries
from jaxepi.errors import ModelError, SolveError
from jaxepi.integrate.status import Code, Status
from jaxepi.model.base import Model
from jaxepi.model.overview import has_cost, labels_of, size_of
from jaxepi.model.spec import Spec
from jaxepi.strata import MOST_GROUPS
from jaxepi.studies import members
from jaxepi.text.suggest import excerpt

MOST_ROWS = 100_000
MOST_PARAMETERS = 100  # in a table that is read
_MOST_PEAKS = 6


def without_r0(model: Model) -> str | None:
    """Why an ensemble should not ask for R0, which would only fail every member."""
    try:
        reproduction_number(model)
    except (ModelError, SolveError) as error:
        return f"R0 is left out, since the model has none at its own values. {error}"
    return None


def summaries_for(model: Model, **settings: Any) -> Summaries:
    """The usual task. If the model has no R0, warn and leave it out."""
    if reason := without_r0(model):
        warnings.warn(reason, stacklevel=2)
    return Summaries(r0=not reason, **settings)


@dataclass(frozen=True)
class Ensemble:
    """Outputs are by their public names. Indices that could not be computed are `None`."""

    spec: Spec
    data: xr.Dataset
    strategy: str | None
    outputs: xr.DataArray  # along member and output
    pooled: Mapping[str, str]  # the output that is shown for each large array, and is not saved
    quantiles: Mapping[str, np.ndarray]
    prcc: xr.Dataset | None  # along parameter and output
    sobol: xr.Dataset | None
    notes: Sequence[str]

    @classmethod
    def of(cls, spec: Spec, data: xr.Dataset, strategy: str | None = None) -> "Ensemble":
        """From the results of `Summaries`."""
        notes, sample = [], members.independent(data)
        saltelli = data.attrs["design"] == "saltelli"
        ranks, indices = None, None
        outputs, pooled = _outputs(spec, data)
        sampled = outputs.isel(member=slice(sample.sizes["member"]))
        # Ranking drops a member with any value that is not finite, so such a column is blanked.
        finite = (abs(members.successful(data, outputs)) < np.inf).all("member")
        ranked = outputs if finite.all() else outputs.where(finite, 0.0)
        if undefined := ", ".join(members.labels(finite[~finite], "output")):
            notes.append(
                f"Not finite in some members, and so not ranked: {excerpt(undefined, 200)}."
            )
        try:
            ranks = prcc(sample, ranked.isel(member=slice(sample.sizes["member"])))
        except ModelError as error:
            notes.append(str(error))
        try:
            indices = sobol_indices(data, ranked) if saltelli else None
        except ModelError as error:
            notes.append(str(error))
        if (ranks or indices) and data.sizes["parameter"] > MOST_PARAMETERS:
            notes.append(
                f"Tables list the {MOST_PARAMETERS} drawn values with the largest effect "
                "on their first output."
            )
        if saltelli:
            count = sample.sizes["member"]
            notes.append(
                f"Quantiles and PRCC use the first {count:,} members; the rest reuse them."
            )
        if strategy is not None:
            notes.append(f"optimal_cost is under strategy {strategy}; the rest is without control.")
        if data.sizes["member"] > MOST_ROWS:
            notes.append(f"Beyond {MOST_ROWS:,} members, single ones are saved only as NetCDF.")
        if pooled and "states" in data:
            notes.append(f"A total's peak is its greatest at the {data.sizes['time']} saved times.")
        levels = members.quantiles(sample, sampled).T
        spread = dict(zip(members.labels(outputs, "output"), levels, strict=True))
        return cls(spec, data, strategy, outputs, pooled, spread, ranks, indices, notes)

    @property
    def headlines(self) -> list[str]:
        """The outputs to print and draw: of the peaks, the infected and the model's outputs."""
        structure = self.spec.structure
        shown = [name for name in self.quantiles if not name.startswith("peak_")]
        smallest_first = sorted(structure.outputs, key=lambda name: size_of(structure, [name]))
        for names in (structure.infected or structure.compartments, smallest_first):
            peaks: list[str] = []
            for name in names:
                groups = (f"peak_{label}" for label in labels_of(structure, [name]))
                peaks += [self.pooled[name]] if name in self.pooled else groups
            shown += peaks[:_MOST_PEAKS]
        return shown

    def failures(self) -> list[dict[str, object]]:
        codes, counts = np.unique(self.data["status"].values, return_counts=True)
        return [
            {"status": Code(code).name.lower(), "message": Status(code).message, "members": count}
            for code, count in zip(codes, counts.tolist(), strict=True)
            if code
        ]

    def failure(self) -> str | None:
        failed, total = self.data.attrs["failed"], self.data.sizes["member"]
        reasons = "".join(f"\n  {why['members']:,}: {why['message']}" for why in self.failures())
        return f"{failed:,} of {total:,} members failed.{reasons}" if failed else None

    @cached_property
    def bands(self) -> dict[str, dict[str, np.ndarray]]:
        """The quantiles of each compartment, output and optimal control, along level and time."""
        sample, found = members.independent(self.data), {}
        for variable in ("states", "controls"):
            if variable in sample:
                values = members.series(sample, variable)
                levels = np.moveaxis(members.quantiles(sample, values), -1, 0)
                names = members.labels(values, str(values.dims[2]))
                found[variable] = dict(zip(names, levels, strict=True))
        return found


def _outputs(spec: Spec, data: xr.Dataset) -> tuple[xr.DataArray, dict[str, str]]:
    """All in one array, since ranking the draws is most of the work; and `Ensemble.pooled`."""
    structure, pooled = spec.structure, {}
    names = ["R0", *(["cost"] if has_cost(structure) else []), "optimal_cost"]
    columns = {name: data[name].values for name in names if name in data}
    peaks = members.with_outputs(data, "peak").transpose("member", "compartment")
    columns |= zip(
        [f"peak_{x}" for x in members.labels(peaks, "compartment")], peaks.values.T, strict=True
    )
    for name in (*(structure.infected or structure.compartments), *structure.outputs):
        if size_of(structure, [name]) <= MOST_GROUPS:
            continue
        # Groups peak at different times, so their peaks do not give the total's.
        if "states" in data:
            label, values = total_name(name), members.series(data, "states", name).values.sum(-1)
        else:
            label, values = (
                f"{name} (highest group)",
                members.select(peaks, "compartment", name).values,
            )
        pooled[name] = f"peak_{label}"
        columns[pooled[name]] = np.fmax.reduce(values, 1)
    table = np.column_stack(list(columns.values()))
    return xr.DataArray(table, {"output": list(columns)}, ("member", "output")), pooled
