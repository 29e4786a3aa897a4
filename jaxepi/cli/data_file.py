"""The data file of a command: the reader's flags, and the rows that a model can be fitted to."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from typing import TYPE_CHECKING

from jaxepi.cli.console import Console
from jaxepi.data.options import CHOICES
from jaxepi.errors import ModelError
from jaxepi.text.suggest import excerpt

if TYPE_CHECKING:
    import pandas as pd

_OPTIONS = ("time", "day_zero", "encoding", "sheet", *CHOICES)


def add_data_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help="a CSV, TSV or xlsx file")
    add = parser.add_argument_group("reading the data").add_argument
    add("--time", metavar="COLUMN", help="the column of times or dates, or YEAR,WEEK")
    add("--day-zero", metavar="DATE", help="the date of t = 0, as 2020-02-24 (default: the first)")
    add("--date-order", choices=CHOICES["date_order"], help="of dates such as 01/02/2020")
    add("--weeks", choices=CHOICES["weeks"], help="how weeks are numbered (default: iso)")
    add("--decimal", choices=CHOICES["decimal"], metavar="point|comma", help="the decimal mark")
    add("--encoding", metavar="NAME", help="a legacy code page, such as cp1252")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--negative", choices=CHOICES["negative"], default="error", help="for a negative count")
    add("--repeated", choices=CHOICES["repeated"], default="error", help="for a repeated time")


def reader_options(arguments: Namespace) -> dict[str, str]:
    return {name: getattr(arguments, name) for name in _OPTIONS}


def read_observed(arguments: Namespace, columns: Iterable[str], console: Console) -> "pd.DataFrame":
    from jaxepi.data.read import read_data  # pandas is slow to import

    data = read_data(arguments.data, columns, **reader_options(arguments))
    if not (data.index > 0).any():
        raise ModelError("the data have no row after time zero, where the model starts.")
    if early := int((data.index < 0).sum()):
        console.warn(f"rows before time zero, where the model starts, are left out: {early}.")
        data = data[data.index >= 0]
    first, last = data.index[0], data.index[-1]
    if first > 10 * (last - first) > 0:
        console.warn(
            f"the model starts at t = 0, but the data run from t = {first:g} to {last:g}. "
            "Times must count from the start, in the unit of the model's rates."
        )
    for column in data:
        if data[column].isna().all():
            raise ModelError(f"'{excerpt(column)}' has no value to fit.")
    return data
