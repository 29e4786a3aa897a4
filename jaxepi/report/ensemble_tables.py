"""The tables of an ensemble."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from jaxepi.integrate.status import Code
from jaxepi.report.members import LEVELS, labels
from jaxepi.report.tables import Cell, Table, numbers_csv

MOST_PARAMETERS = 100  # in a table that is read
_PERCENTS = [f"{100 * level:g}%" for level in LEVELS]


def quantiles(values: Mapping[str, np.ndarray]) -> Table:
    return Table(("output", *_PERCENTS), [[name, *row.tolist()] for name, row in values.items()])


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
    return numbers_csv(("name", "t", *_PERCENTS), blocks)


def members_csv(data: xr.Dataset, outputs: xr.DataArray) -> bytes:
    # The prefix keeps a parameter named R0 or cost apart from the output.
    drawn = [f"draw_{name}" for name in labels(data, "parameter")]
    numbers = np.column_stack([data["draws"].values, outputs.values])
    codes = enumerate(data["status"].values.tolist())
    blocks = (((k, Code(code).name.lower()), numbers[k : k + 1]) for k, code in codes)
    return numbers_csv(("member", "status", *drawn, *labels(outputs, "output")), blocks)
