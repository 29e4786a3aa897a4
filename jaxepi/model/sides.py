"""The two sides of a flow: how they are written, and which source feeds which target.

A side lists compartments, each with a count, as in "S + Dose -> V" and "I -> 10 W". Files and
subclasses share these rules. Nothing here imports JAX.
"""

import re
from collections.abc import Sequence
from itertools import zip_longest
from typing import Generic, NamedTuple, Protocol, TypeVar

_TERM = re.compile(r"(.*?)[\s*]*([^\W\d]\w*)\s*(?:\[([^\[\]]*)\])?", re.DOTALL)
_BRACKET_OR_PLUS = re.compile(r"\b\d[\d.]*[eE]\+\d+(?=[\s*])|[()\[\]+]")  # 1e+3 is one number


class Term(NamedTuple):
    """One compartment of a side, as text. The count and the index may be empty."""

    number: str
    name: str
    groups: str


def split_side(side: str) -> list[Term]:
    """Split a side at each `+` outside brackets. What is no term is returned as a name."""
    cuts, depth = [-1], 0
    for mark in _BRACKET_OR_PLUS.finditer(side):
        depth += (mark[0] in "([") - (mark[0] in ")]")
        if mark[0] == "+" and depth == 0:
            cuts.append(mark.start())
    texts = [side[a + 1 : b].strip() for a, b in zip(cuts, [*cuts[1:], len(side)], strict=True)]
    return [
        Term(*found.groups("")) if (found := _TERM.fullmatch(text)) else Term("", text, "")
        for text in (texts if side.strip() else ())
    ]


def net_counts(signed: Sequence[tuple[object, float | None]]) -> list[float | None]:
    """Add up the counts of a compartment that is listed twice, so that "S + I -> 2 I" is "S -> I".

    Each entry is a compartment and its count, which is negative for a source, and `None` if it is
    not a plain number. The sum is returned at the first entry that has its sign, and 0 at the rest.
    """
    totals: dict[object, float] = {}
    for key, count in signed:
        totals[key] = totals.get(key, 0) + (count or 0)
    return [
        None if count is None else totals.pop(key) if totals.get(key, 0) * count > 0 else 0
        for key, count in signed
    ]


class Named(Protocol):
    @property
    def name(self) -> str: ...


E = TypeVar("E", bound=Named)


class Link(NamedTuple, Generic[E]):
    """A part of a flow, from one source to one target. `None` is outside the system."""

    source: E | None
    target: E | None
    by_product: bool = False  # the source makes the target, and loses nothing by this link

    @property
    def names(self) -> tuple[str | None, str | None]:
        source, target = (None if end is None else end.name for end in (self.source, self.target))
        return source, target

    def infects(self, infected: Sequence[str]) -> bool:
        """Whether it is a new infection: one that leads from the uninfected to the infected."""
        source, target = self.names
        return source is not None and source not in infected and target in infected


def links(sources: Sequence[E], targets: Sequence[E]) -> list[Link[E]]:
    """Pair the first source with the first target, the second with the second, and so on.

    A source that is left over leaves the system. A target that is left over is a by-product of the
    first source.
    """
    return [
        Link(sources[0], target, True) if source is None and sources else Link(source, target)
        for source, target in zip_longest(sources, targets)
    ]
