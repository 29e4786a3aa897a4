"""HTML in which every string is text, unless it is already `Html`."""

import base64
import html
from collections.abc import Iterable
from typing import TYPE_CHECKING, TypeAlias

from jaxepi.report.tables import Table, cell_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Content: TypeAlias = str | Iterable["Content"] | None

_VOID = ("img", "meta")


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


def table(data: Table, caption: str = "") -> Html:
    """Words to the left and numbers to the right. A cell may be `Html`."""
    columns = range(len(data.header))
    words = [any(isinstance(row[k], str | bool) for row in data.rows) for k in columns]
    kinds = ["" if word else ".number" for word in words]
    formats = [data.formats.get(title, ".6g") for title in data.header]
    head = tag("tr", (tag(f"th{kinds[k]}", data.header[k], scope="col") for k in columns))
    rows = [
        tag(
            "tr",
            (
                tag(f"td{kinds[k]}", cell if isinstance(cell, str) else cell_text(cell, formats[k]))
                for k, cell in enumerate(row)
            ),
        )
        for row in data.rows
    ]
    title = tag("caption", caption) if caption else None
    return tag("div.table", tag("table", title, tag("thead", head), tag("tbody", rows)))


def figure(drawn: "Figure", caption: str) -> Html:
    """As a vector image, inside which a browser runs and fetches nothing."""
    from jaxepi.report.style import image

    source = f"data:image/svg+xml;base64,{base64.b64encode(image(drawn, 'svg', dpi=100)).decode()}"
    picture = tag("img", src=source, alt=caption, width=f"{drawn.get_figwidth() * 110:.0f}")
    return tag("figure", picture, tag("figcaption", caption))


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
