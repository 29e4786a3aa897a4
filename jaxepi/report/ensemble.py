"""An ensemble as data, as text and as files."""

import tempfile
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import xarray as xr

from jaxepi.analysis.reproduction import reproduction_number
from jaxepi.ensemble.sensitivity import prcc, sobol_indices
from jaxepi.ensemble.storage import save_ensemble
from jaxepi.errors import ModelError, SolveError
from jaxepi.integrate.status import Code, Status
from jaxepi.model.base import Model
from jaxepi.model.spec import Spec
from jaxepi.report import ensemble_tables as tabulate
from jaxepi.report import members
from jaxepi.report.inputs import MOST_GROUPS, has_cost, labels_of, size_of, strategies_of
from jaxepi.report.tables import Table
from jaxepi.report.totals import total_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)

MOST_ROWS = 100_000
_MOST_PEAKS = 6
_DESIGNS = {
    "lhs": "a Latin hypercube",
    "sobol": "a Sobol sequence",
    "random": "random draws",
    "saltelli": "Saltelli's design",
    "table": "a table of draws",
}


def without_r0(model: Model) -> str | None:
    """Why an ensemble should not ask for R0, which would only fail every member."""
    try:
        reproduction_number(model)
    except (ModelError, SolveError) as error:
        return f"R0 is left out, since the model has none at its own values. {error}"
    return None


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
        try:
            ranks = prcc(sample, sampled)
        except ModelError as error:
            notes.append(str(error))
        try:
            indices = sobol_indices(data, outputs) if saltelli else None
        except ModelError as error:
            notes.append(str(error))
        if (ranks or indices) and data.sizes["parameter"] > tabulate.MOST_PARAMETERS:
            notes.append(
                f"Tables list the {tabulate.MOST_PARAMETERS} drawn values with the largest effect "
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
        """The outputs to print and draw: of the peaks, only the infected."""
        structure, peaks = self.spec.structure, list[str]()
        for name in structure.infected or structure.compartments:
            groups = (f"peak_{label}" for label in labels_of(structure, [name]))
            peaks += [self.pooled[name]] if name in self.pooled else groups
        scalars = [name for name in self.quantiles if not name.startswith("peak_")]
        return [*scalars, *peaks[:_MOST_PEAKS]]

    def _saved(self, found: Labelled) -> Labelled:
        return found.drop_sel(output=list(self.pooled.values()))

    @property
    def _saved_quantiles(self) -> dict[str, np.ndarray]:
        return {k: v for k, v in self.quantiles.items() if k not in self.pooled.values()}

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
        """The quantiles of each compartment and optimal control, along level and time."""
        sample, found = members.independent(self.data), {}
        for variable in ("states", "controls"):
            if variable in sample:
                values = members.series(sample, variable)
                levels = np.moveaxis(members.quantiles(sample, values), -1, 0)
                names = members.labels(values, str(values.dims[2]))
                found[variable] = dict(zip(names, levels, strict=True))
        return found

    def results(self) -> dict[str, object]:
        data, series = self.data, None
        ranks, indices = (x if x is None else self._saved(x) for x in (self.prcc, self.sobol))
        if bands := self.bands:
            series = {"t": data["time"].values} | {k: _by_level(v) for k, v in bands.items()}
        sobol = {
            "first": _nested(indices, "first"),
            "total": _nested(indices, "total"),
            "first_intervals": _nested(indices, "first_low", "first_high"),
            "total_intervals": _nested(indices, "total_low", "total_high"),
        }
        by_output = {name: {k: v[name] for k, v in sobol.items()} for name in sobol["total"]}
        return {
            "held": self.spec.held,
            "members": data.sizes["member"],
            "failed": data.attrs["failed"],
            "failures": self.failures(),
            "design": data.attrs["design"],
            "seed": data.attrs.get("seed"),
            "strategy": self.strategy,
            "quantiles": _by_level(self._saved_quantiles),
            "prcc": _nested(ranks, "prcc"),
            "prcc_intervals": _nested(ranks, "low", "high"),
            "prcc_p_values": _nested(ranks, "p_value"),
            "sobol": by_output or None,
            "series": series,
            "notes": list(self.notes),
        }

    def summary(self) -> str:
        about = self.data.attrs
        seed = f" with seed {about['seed']}" if "seed" in about else ""
        source = f"{_DESIGNS[about['design']]}{seed}"
        return f"{self.data.sizes['member']:,} members from {source}; {about['failed']:,} failed."

    def tables(self) -> dict[str, Table]:
        """The tables that are short enough to read, by title."""
        shown = self.headlines
        tables = {"Quantiles": tabulate.quantiles({name: self.quantiles[name] for name in shown})}
        if self.prcc is not None:
            title = "Partial rank correlations (PRCC)"
            tables[title] = tabulate.matrix(self.prcc["prcc"].sel(output=shown))
        if self.sobol is not None:
            for name, title in (("first", "First-order"), ("total", "Total")):
                indices = self.sobol[name].sel(output=shown)
                tables[f"{title} Sobol indices"] = tabulate.matrix(indices)
        return tables

    def text(self) -> str:
        tables = [f"{title}\n{table.text()}" for title, table in self.tables().items()]
        notes = [textwrap.fill(f"Note: {n}", 100, subsequent_indent="  ") for n in self.notes]
        return "\n\n".join(filter(None, [self.summary(), *tables, "\n".join(notes)]))

    def figures(self) -> dict[str, "Figure"]:
        """By file stem."""
        # Matplotlib is slow to import, and only files need it.
        from jaxepi import plot
        from jaxepi.report.ensemble_plots import plot_fan

        sample, structure = members.independent(self.data), self.spec.structure
        shown, strata, figures = self.headlines, dict(structure.axes), {}
        if self.sobol is not None:
            figures["sobol"] = plot.tornado(self.sobol.sel(output=shown))
        if sample["status"].values.all():
            return figures
        if "states" in sample:
            figures["states"] = plot_fan(sample, members.series(sample, "states"), strata=strata)
        if self.strategy is not None and "controls" in sample:
            free = strategies_of(structure)[self.strategy].optimize
            controls = members.series(sample, "controls", free or None)
            figures["controls"] = plot_fan(sample, controls, examples=True, strata=strata)
        if self.prcc is not None:
            figures["prcc"] = plot.tornado(self.prcc.sel(output=shown))
            if "states" in sample:
                figures["prcc-time"] = plot.prcc_over_time(sample, structure.infected or None)
        name = shown[0] if self.strategy is None else "optimal_cost"
        output = self.outputs.sel(output=name, drop=True)[: sample.sizes["member"]]
        figures["scatter"] = plot.scatter(sample, output.rename(name))
        return figures

    def files(self) -> dict[str, bytes]:
        from jaxepi.report.style import render

        tables = {"quantiles": tabulate.quantiles(self._saved_quantiles)}
        for stem, indices in (("prcc", self.prcc), ("sobol", self.sobol)):
            if indices is not None:
                tables[stem] = tabulate.indices(self._saved(indices))
        files = {f"{stem}.csv": table.csv() for stem, table in tables.items()}
        for stem, bands in self.bands.items():
            files[f"{stem}.csv"] = tabulate.bands_csv(self.data["time"].values, bands)
        if self.data.sizes["member"] <= MOST_ROWS:
            files["members.csv"] = tabulate.members_csv(self.data, self._saved(self.outputs))
        for stem, figure in self.figures().items():
            files |= render(stem, figure)
        with tempfile.TemporaryDirectory() as folder:
            save_ensemble(self.data, path := Path(folder, "results.nc"))
            return {path.name: path.read_bytes()} | files


def _outputs(spec: Spec, data: xr.Dataset) -> tuple[xr.DataArray, dict[str, str]]:
    """All in one array, since ranking the draws is most of the work; and `Ensemble.pooled`."""
    structure, pooled = spec.structure, {}
    names = ["R0", *(["cost"] if has_cost(structure) else []), "optimal_cost"]
    columns = {name: data[name].values for name in names if name in data}
    peaks = data["peak"].transpose("member", "compartment")
    columns |= zip(
        [f"peak_{x}" for x in members.labels(data, "compartment")], peaks.values.T, strict=True
    )
    for name in structure.infected or structure.compartments:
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
        columns[pooled[name]] = values.max(1)
    table = np.column_stack(list(columns.values()))
    return xr.DataArray(table, {"output": list(columns)}, ("member", "output")), pooled


def _nested(indices: xr.Dataset | None, *variables: str) -> dict[str, dict[str, object]]:
    """By output, then parameter: one variable's value, or a list of several."""
    if indices is None:
        return {}
    values = np.stack([indices[name].values.T for name in variables], axis=-1)
    names = members.labels(indices, "parameter")
    return {
        output: dict(zip(names, rows if len(variables) > 1 else rows[:, 0], strict=True))
        for output, rows in zip(members.labels(indices, "output"), values, strict=True)
    }


def _by_level(quantiles: Mapping[str, np.ndarray]) -> dict[str, dict[str, object]]:
    levels = [str(level) for level in members.LEVELS]
    return {name: dict(zip(levels, values, strict=True)) for name, values in quantiles.items()}
