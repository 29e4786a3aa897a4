"""The cells that an xlsx workbook stores, in time that follows their number and not their place."""

import io
import warnings
from collections.abc import Iterator
from typing import Any

import openpyxl

# openpyxl's public readers fill in every absent row and column, up to 1,048,576 by 16,384.
from openpyxl.worksheet._reader import WorkSheetParser

Stored = dict[int, dict[int, object]]  # by row, then column


def stored_cells(data: bytes) -> dict[str, Stored]:
    """By sheet. A cell that has only a style is None."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles, which are not read
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
        return {sheet.title: _stored(sheet) for sheet in book.worksheets}


def _stored(sheet: Any) -> Stored:
    rows: Stored = {}
    pairs = zip(_cells(sheet, data_only=True), _cells(sheet, data_only=False), strict=True)
    for cell, formula in pairs:
        # A formula that was never calculated must not pass for a blank.
        unsaved = cell["value"] is None and cell["data_type"] == "n"
        rows.setdefault(cell["row"], {})[cell["column"]] = (formula if unsaved else cell)["value"]
    return rows


def _cells(sheet: Any, data_only: bool) -> Iterator[dict[str, Any]]:
    book = sheet.parent
    with sheet._get_source() as source:
        parser = WorkSheetParser(
            source,
            sheet._shared_strings,
            data_only=data_only,
            epoch=book.epoch,
            date_formats=book._date_formats,
            timedelta_formats=book._timedelta_formats,
        )
        for _, cells in parser.parse():
            yield from cells
