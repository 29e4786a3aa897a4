"""What a section of the page is given, and what it hands back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from jaxepi.model.base import Model
from jaxepi.model.file_model import from_spec
from jaxepi.model.spec import Spec
from jaxepi.report.page.markup import Content, join
from jaxepi.report.page.mathml import Printer
from jaxepi.report.questions import Questions
from jaxepi.symbolic.derivation import Derivation, derive
from jaxepi.symbolic.manuscript import symbol_names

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
    _known: dict[Callable, Any] = field(default_factory=dict, repr=False)

    def once(self, compute: Callable[["Context"], T]) -> T:
        """`compute(self)`, shared between sections."""
        if compute not in self._known:
            self._known[compute] = compute(self)
        return self._known[compute]

    @property
    def model(self) -> Model:
        return self.once(_model)

    @property
    def derivation(self) -> Derivation:
        return self.once(_derivation)

    @property
    def printer(self) -> Printer:
        return Printer(symbol_names(self.derivation))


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


def _model(context: Context) -> Model:
    return from_spec(context.spec)


def _derivation(context: Context) -> Derivation:
    require_numbers(context)
    return derive(context.model)
