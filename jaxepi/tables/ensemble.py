"""An ensemble as JSON, as tables, as text and as files."""

import tempfile
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

import numpy as np
import xarray as xr

from jaxepi.display.quantiles import LEVELS, PERCENTS
from jaxepi.display.table import Cell, Table, numbers_csv
from jaxepi.ensemble.storage import save_ensemble
from jaxepi.integrate.status import Code
from jaxepi.studies.ensemble import MOST_PARAMETERS, MOST_ROWS, Ensemble
from jaxepi.studies.members import labels

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)
_DESIGNS = {
    "lhs": "a Latin hypercube",
    "sobol": "a Sobol sequence",
    "random": "random draws",
    "saltelli": "Saltelli's design",
    "table": "a table of draws",
}


def results(found: Ensemble) -> dict[str, object]:
    data, series = found.data, None
    ranks, indices = (x if x is None else _saved(found, x) for x in (found.prcc, found.sobol))
    if bands := found.bands:
        series = {"t": data["time"].values} | {k: _by_level(v) for k, v in bands.items()}
    sobol = {
        "first": _nested(indices, "first"),
        "total": _nested(indices, "total"),
        "first_intervals": _nested(indices, "first_low", "first_high"),
        "total_intervals": _nested(indices, "total_low", "total_high"),
    }
    by_output = {name: {k: v[name] for k, v in sobol.items()} for name in sobol["total"]}
    return {
        "held": found.spec.held,
        "members": data.sizes["member"],
        "failed": data.attrs["failed"],
        "failures": found.failures(),
        "design": data.attrs["design"],
        "seed": data.attrs.get("seed"),
        "strategy": found.strategy,
        "quantiles": _by_level(_saved_quantiles(found)),
        "prcc": _nested(ranks, "prcc"),
        "prcc_intervals": _nested(ranks, "low", "high"),
        "prcc_p_values": _nested(ranks, "p_value"),
        "sobol": by_output or None,
        "series": series,
        "notes": list(found.notes),
    }


def summary(found: Ensemble) -> str:
    about = found.data.attrs
    seed = f" with seed {about['seed']}" if "seed" in about else ""
    source = f"{_DESIGNS[about['design']]}{seed}"
    return f"{found.data.sizes['member']:,} members from {source}; {about['failed']:,} failed."


def tables(found: Ensemble) -> dict[str, Table]:
    """The tables that are short enough to read, by title."""
    shown = found.headlines
    made = {"Quantiles": quantiles({name: found.quantiles[name] for name in shown})}
    if found.prcc is not None:
        title = "Partial rank correlations (PRCC)"
        made[title] = matrix(found.prcc["prcc"].sel(output=shown))
    if found.sobol is not None:
        for name, title in (("first", "First-order"), ("total", "Total")):
            indices = found.sobol[name].sel(output=shown)
            made[f"{title} Sobol indices"] = matrix(indices)
    return made


def text(found: Ensemble) -> str:
    made = [f"{title}\n{table.text()}" for title, table in tables(found).items()]
    notes = [textwrap.fill(f"Note: {n}", 100, subsequent_indent="  ") for n in found.notes]
    return "\n\n".join(filter(None, [summary(found), *made, "\n".join(notes)]))


def files(found: Ensemble) -> dict[str, bytes]:
    made = {"quantiles": quantiles(_saved_quantiles(found))}
    for stem, ranked in (("prcc", found.prcc), ("sobol", found.sobol)):
        if ranked is not None:
            made[stem] = indices(_saved(found, ranked))
    written = {f"{stem}.csv": table.csv() for stem, table in made.items()}
    for stem, bands in found.bands.items():
        written[f"{stem}.csv"] = bands_csv(found.data["time"].values, bands)
    if found.data.sizes["member"] <= MOST_ROWS:
        written["members.csv"] = members_csv(found.data, _saved(found, found.outputs))
    with tempfile.TemporaryDirectory() as folder:
        save_ensemble(found.data, path := Path(folder, "results.nc"))
        return {path.name: path.read_bytes()} | written


def _saved(found: Ensemble, values: Labelled) -> Labelled:
    return values.drop_sel(output=list(found.pooled.values()))


def _saved_quantiles(found: Ensemble) -> dict[str, np.ndarray]:
    return {k: v for k, v in found.quantiles.items() if k not in found.pooled.values()}


def quantiles(values: Mapping[str, np.ndarray]) -> Table:
    return Table(("output", *PERCENTS), [[name, *row.tolist()] for name, row in values.items()])


def matrix(values: xr.DataArray) -> Table:
    """A row for each parameter and a column for each output, in order of the first's size."""
    outputs, names = labels(values, "output"), labels(values, "parameter")
    order = np.argsort(-np.abs(values.values[:, 0]), kind="stable")[:MOST_PARAMETERS]
    rows = [[names[index], *values.values[index].tolist()] for index in order]
    return Table(("parameter", *outputs), rows, dict.fromkeys(outputs, "z.3f"))


def indices(found: xr.Dataset) -> Table:
    """A row for each output and parameter, and a column for each variable."""
    columns = {str(name): values.values for name, values in found.data_vars.items()}
    rows: list[list[Cell]] = [
        [output, name, *(float(values[row, column]) for values in columns.values())]
        for column, output in enumerate(labels(found, "output"))
        for row, name in enumerate(labels(found, "parameter"))
    ]
    return Table(("output", "parameter", *columns), rows)


def bands_csv(t: np.ndarray, levels: Mapping[str, np.ndarray]) -> bytes:
    blocks = (([name], np.column_stack([t, values.T])) for name, values in levels.items())
    return numbers_csv(("name", "t", *PERCENTS), blocks)


def members_csv(data: xr.Dataset, outputs: xr.DataArray) -> bytes:
    # The prefix keeps a parameter named R0 or cost apart from the output.
    drawn = [f"draw_{name}" for name in labels(data, "parameter")]
    numbers = np.column_stack([data["draws"].values, outputs.values])
    codes = enumerate(data["status"].values.tolist())
    blocks = (((k, Code(code).name.lower()), numbers[k : k + 1]) for k, code in codes)
    return numbers_csv(("member", "status", *drawn, *labels(outputs, "output")), blocks)


def _nested(indices: xr.Dataset | None, *variables: str) -> dict[str, dict[str, object]]:
    """By output, then parameter: one variable's value, or a list of several."""
    if indices is None:
        return {}
    values = np.stack([indices[name].values.T for name in variables], axis=-1)
    names = labels(indices, "parameter")
    return {
        output: dict(zip(names, rows if len(variables) > 1 else rows[:, 0], strict=True))
        for output, rows in zip(labels(indices, "output"), values, strict=True)
    }


def _by_level(quantiles: Mapping[str, np.ndarray]) -> dict[str, dict[str, object]]:
    levels = [str(level) for level in LEVELS]
    return {name: dict(zip(levels, values, strict=True)) for name, values in quantiles.items()}
