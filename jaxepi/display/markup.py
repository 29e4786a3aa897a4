"""HTML in which every string is text, unless it is already `Html`."""

import html
import math
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, TypeAlias

from jaxepi.display.rounding import rounded
from jaxepi.display.table import Cell, Table, cell_text

if TYPE_CHECKING:
    pass

Content: TypeAlias = str | Iterable["Content"] | None

_VOID = ("br", "img", "meta")
_PROSE = 30  # characters in the last column, beyond which a phone sets it beneath its row
_LONG_TABLE = 25  # rows, beyond which a table is folded away
# A terminal's formats, and the digits that a page keeps of them.
_DIGITS = {".6g": 4, ".8g": 6, ".4g": 4, ".3g": 3}


class Html(str):
    """Markup. String operations on it give plain strings, which are escaped again."""


def join(*content: Content) -> Html:
    """Lists are flattened, `None` is dropped, and text is escaped."""
    pieces: list[str] = []
    for item in content:
        if isinstance(item, Html):
            pieces.append(item)
        elif isinstance(item, str):
            pieces.append(html.escape(_visible(item)))
        elif item is not None:
            pieces.append(join(*item))
    return Html("".join(pieces))


def tag(name: str, /, *content: Content, **attributes: str | None) -> Html:
    """An element. `tag("p.note", ...)` has a class, and `http_equiv` stands for `http-equiv`."""
    name, *classes = name.split(".")
    given = {"class": " ".join(classes) or None, **attributes}
    listed = "".join(
        f' {key.replace("_", "-")}="{join(str(value))}"'
        for key, value in given.items()
        if value is not None
    )
    return Html(f"<{name}{listed}>" + ("" if name in _VOID else f"{join(*content)}</{name}>"))


def table(data: Table, caption: str = "", fold: bool = True) -> Html:
    """Words to the left and numbers, rounded, to the right. A cell may be `Html`."""
    columns = range(len(data.header))
    words = [any(isinstance(row[k], str | bool) for row in data.rows) for k in columns]
    kinds = ["" if word else ".number" for word in words]
    formats = [data.formats.get(title, ".6g") for title in data.header]
    head = tag("tr", (tag(f"th{kinds[k]}", data.header[k], scope="col") for k in columns))
    rows = [
        tag("tr", (tag(f"td{kinds[k]}", _cell(cell, formats[k])) for k, cell in enumerate(row)))
        for row in data.rows
    ]
    long = fold and len(rows) > _LONG_TABLE
    title = tag("caption", caption) if caption and not long else None
    prose = any(type(row[-1]) is str and len(row[-1]) > _PROSE for row in data.rows)
    shown = tag(
        "div.table", tag("table" + ".prose" * prose, title, tag("thead", head), tag("tbody", rows))
    )
    return folded(f"{caption or 'A table'}: {len(rows):,} rows", shown) if long else shown


def _cell(cell: Cell, number_format: str) -> Content:
    text = cell if isinstance(cell, str) else cell_text(cell, number_format)
    if isinstance(cell, float) and math.isfinite(cell) and number_format in _DIGITS:
        text = rounded(cell, _DIGITS[number_format], ",")
    if not (found := re.fullmatch(r"([-+]?[\d.]+)e([-+]\d+)", text)):
        return text
    return [found[1], "×10", tag("sup", str(int(found[2])).replace("-", "−"))]


def folded(label: str, *content: Content) -> Html:
    return tag("details", tag("summary", label), *content)


def note(*content: Content) -> Html:
    return tag("p.note", *content)


def badge(label: str, tone: str) -> Html:
    """The tone is "good", "bad", "caution" or "plain"."""
    return tag(f"span.badge.{tone}", label)


def _visible(text: str) -> str:
    """Control characters are spelled out, since some would reorder or hide the text around them."""
    if text.isprintable():
        return text
    return "".join(
        c if c.isprintable() or c in "\n\t\xa0" else ascii(c)[1:-1]
        for c in text.replace("\r\n", "\n")
    )
