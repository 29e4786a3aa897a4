"""The data file of a command: the reader's flags, and the rows that a model can be fitted to."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from jaxepi.data.options import CHOICES
from jaxepi.errors import ModelError
from jaxepi.text.suggest import excerpt

if TYPE_CHECKING:
    import pandas as pd

_OPTIONS = (
    "time",
    "day_zero",
    "encoding",
    "sheet",
    "date_order",
    "decimal",
    "negative",
    "repeated",
    "weeks",
)
# These count among a run's inputs only if they are given, so that earlier records still match.
_SELECTING = ("since", "until", "count", "missing", "difference", "group", "absent")


def add_data_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "data", metavar="DATA", help="a CSV, TSV or xlsx file, which may be compressed"
    )
    add = parser.add_argument_group("reading the data").add_argument
    add("--time", metavar="COLUMN", help="the column of times or dates, or YEAR,WEEK")
    add("--day-zero", metavar="DATE", help="the date or number of t = 0 (default: the first date)")
    several: dict[str, Any] = {"action": "append", "default": []}
    add("--where", type=_condition, metavar="COLUMN=VALUE", help="keep these rows", **several)
    add("--since", metavar="DATE", help="the first date or time kept")
    add("--until", metavar="DATE", help="the last")
    add("--group", metavar="COLUMN", help="gives each row's group of a stratum", **several)
    add("--difference", metavar="COLUMN", help="turn this running total into counts", **several)
    add("--count", metavar="NAME", help="count the rows of a line list, as this column")
    add("--missing", metavar="MARKER", help="a further mark of a missing value", **several)
    add("--absent", choices=CHOICES["absent"], help="for a group with no row (default: missing)")
    add("--date-order", choices=CHOICES["date_order"], help="of dates such as 01/02/2020")
    add("--weeks", choices=CHOICES["weeks"], help="how weeks are numbered (default: iso)")
    add("--decimal", choices=CHOICES["decimal"], metavar="point|comma", help="the decimal mark")
    add("--encoding", metavar="NAME", help="a legacy code page, such as cp1252")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--negative", choices=CHOICES["negative"], default="error", help="for a negative count")
    add("--repeated", choices=CHOICES["repeated"], default="error", help="for a repeated time")


def _condition(text: str) -> tuple[str, str]:
    column, equals, value = (part.strip() for part in text.partition("="))
    if not (column and equals):
        raise ArgumentTypeError(f"expected COLUMN=VALUE, such as state=Ohio, not '{excerpt(text)}'")
    return column, value


def reader_options(arguments: Namespace) -> dict[str, Any]:
    where: dict[str, list[str]] = {}
    for column, value in arguments.where:
        where.setdefault(column, []).append(value)
    given = {name: getattr(arguments, name) for name in _SELECTING} | {"where": where}
    usual = {name: getattr(arguments, name) for name in _OPTIONS}
    return usual | {name: value for name, value in given.items() if value}


def read_observed(
    arguments: Namespace, columns: Iterable[str], day_zero: str | None
) -> "pd.DataFrame":
    """`day_zero` is the model's own, if it has one."""
    from jaxepi.data.read import read_data  # pandas is slow to import

    options = reader_options(arguments)
    options["day_zero"] = options["day_zero"] or day_zero
    names = dict.fromkeys(name.partition("[")[0] if arguments.group else name for name in columns)
    data = read_data(arguments.data, names, **options)
    if not (data.index > 0).any():
        raise ModelError("the data have no row after time zero, where the model starts.")
    blank = data[data.index >= 0].isna().all()
    if blank.all() or (blank.any() and not arguments.group):
        column = excerpt(str(blank.idxmax()))
        raise ModelError(" ".join([f"'{column}' has no value to fit.", *data.attrs["notes"][1:]]))
    return data
