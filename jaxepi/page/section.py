"""What a section of the page is given, and what it hands back."""

import base64
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from matplotlib.figure import Figure

from jaxepi.display.markup import Content, Html, folded, join, note, tag
from jaxepi.drawing.style import image
from jaxepi.errors import ModelError, SolveError
from jaxepi.model.file_model import FileModel, from_spec
from jaxepi.model.spec import Spec
from jaxepi.notation import formula
from jaxepi.notation.latex_math import Notation
from jaxepi.notation.latex_page import typeset
from jaxepi.notation.mathml import Printer
from jaxepi.studies.questions import Questions
from jaxepi.symbolic.derivation import Derivation, derive

T = TypeVar("T")


class Unsupported(Exception):
    """The file lacks something. The message is a sentence on what would enable the section."""


@dataclass(frozen=True)
class Context:
    spec: Spec
    overrides: Mapping[str, str]
    until: float
    bifurcation: str | None = None
    progress: Callable[[str], None] = lambda message: None
    questions: Questions = field(default_factory=Questions)
    period: float | None = None
    _known: dict[Callable, Any] = field(default_factory=dict, repr=False)

    def once(self, compute: Callable[["Context"], T]) -> T:
        """`compute(self)`, shared between sections. If it fails, so does each later call."""
        if compute not in self._known:
            try:
                self._known[compute] = compute(self)
            except (ModelError, SolveError) as error:
                self._known[compute] = error
        if isinstance(known := self._known[compute], Exception):
            raise known
        return known

    @property
    def model(self) -> FileModel:
        return self.once(_model)

    @property
    def derivation(self) -> Derivation:
        return self.once(_derivation)


class Fact(NamedTuple):
    """A headline result, for the summary."""

    label: str
    value: str
    detail: str = ""


@dataclass(frozen=True)
class Part:
    """A section's content. With `failures` it is shown as failed, along with what it has."""

    body: Content = None
    facts: Sequence[Fact] = ()
    results: Mapping[str, object] | None = None  # for --json
    failures: Sequence[str] = ()
    warnings: Sequence[str] = ()
    omitted: str = ""

    def __post_init__(self) -> None:
        # Generators run now, so that an error in one fails only this section.
        object.__setattr__(self, "body", join(self.body))

    @property
    def status(self) -> str:
        return "failed" if self.failures else "omitted" if self.omitted else "done"


class Section(NamedTuple):
    key: str  # its anchor, and its key in JSON
    title: str
    build: Callable[[Context], Part]


def require_numbers(context: Context) -> None:
    if context.spec.structure.axes:
        raise Unsupported("Formulas are derived only for a model without [strata].")


def _model(context: Context) -> FileModel:
    return from_spec(context.spec)


def _derivation(context: Context) -> Derivation:
    require_numbers(context)
    return derive(context.model)


def figure(drawn: Figure, caption: str) -> Html:
    """As a vector image, inside which a browser runs and fetches nothing."""
    source = f"data:image/svg+xml;base64,{base64.b64encode(image(drawn, 'svg', dpi=100)).decode()}"
    inches = drawn.get_figwidth()
    least = f"--least: {inches * 55:.0f}px"
    picture = tag("img", src=source, alt=caption, width=f"{inches * 110:.0f}", style=least)
    return tag("figure", tag("div", picture), tag("figcaption", caption))


def mathematics(sections: Sequence[formula.Section], names: Sequence[str]) -> Content:
    """With their LaTeX, to paste."""
    printer, shown = Printer(names), Notation(names)
    body = [
        [
            tag("h3", title) if title != "Equations" else None,  # which its section is called
            printer.equations(rows),
            note(remark) if remark else None,
        ]
        for title, rows, remark in sections
    ]
    return [body, to_paste("\n\n".join(typeset(section, shown) for section in sections))]


def to_paste(latex: str) -> Html:
    return tag("div.latex", folded("LaTeX", tag("pre", latex)))
