"""The section with all that is needed to repeat the report."""

from pathlib import PurePath

from jaxepi.display.markup import folded, note, tag
from jaxepi.page.section import Context, Part
from jaxepi.versions import versions


def build(context: Context) -> Part:
    used = versions()
    listed = ", ".join(f"{name} {number}" for name, number in used.items())
    # A page is passed around, so it does not name its author's folders.
    files = [folded(PurePath(name).name, tag("pre", text)) for name, text in context.spec.sources]
    return Part([note(f"Made with {listed}."), files], results={"versions": used})
