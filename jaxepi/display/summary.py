"""How a model or a result shows itself: briefly at a prompt, and as tables in a notebook."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import equinox as eqx
import jax

from jaxepi.display.markup import Content, Html, table, tag
from jaxepi.display.table import Table

_MOST_ROWS, _WIDTH = 20, 100
_STYLE = """
.jaxepi-summary table { margin: .6em 0; }
.jaxepi-summary :is(th, td, caption) { text-align: left; }
.jaxepi-summary .number { text-align: right; }
.jaxepi-summary summary { cursor: pointer; }
"""


@dataclass(frozen=True)
class Summary:
    title: str
    facts: Mapping[str, str] = field(default_factory=dict)  # an empty one is left out
    tables: Sequence[Table] = ()
    notes: Sequence[str] = ()

    def text(self) -> str:
        facts = [f"{label}: {value}" for label, value in self.facts.items() if value]
        lines = [self.title, *map(_wrapped, facts)]
        for data in self.tables:
            more = len(data.rows) - _MOST_ROWS
            cut = replace(data, rows=data.rows[:_MOST_ROWS]).text()
            lines.append(textwrap.indent(cut + f"\n... and {more:,} more" * (more > 0), "  "))
        return "\n".join([*lines, *(_wrapped(f"Note: {note}") for note in self.notes if note)])

    def html(self, *lead: Content) -> str:
        facts = ([tag("b", f"{k}: "), v, tag("br")] for k, v in self.facts.items() if v)
        return tag(
            "div.jaxepi-summary",
            tag("style", Html(_STYLE)),
            tag("p", tag("strong", self.title)),
            lead,
            tag("p", facts),
            map(table, self.tables),
            (tag("p", tag("small", note)) for note in self.notes if note),
        )


class Summarised:
    """Gives a `repr` and a notebook's display from `_summary`.

    A tree that is being traced, or whose leaves are no numbers, is printed field by field.
    """

    def _summary(self) -> Summary:
        raise NotImplementedError

    def _html(self) -> str:
        return self._summary().html()

    def __repr__(self) -> str:
        return self._if_readable(lambda: self._summary().text()) or eqx.tree_pformat(self)

    def _repr_html_(self) -> str | None:
        return self._if_readable(self._html)

    def _if_readable(self, show: Callable[[], str]) -> str | None:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self)):
            return None
        try:
            return show()
        except (TypeError, ValueError, AttributeError, LookupError):  # as after `eqx.partition`
            return None


def _wrapped(line: str) -> str:
    return textwrap.fill(line, _WIDTH, initial_indent="  ", subsequent_indent="    ")
