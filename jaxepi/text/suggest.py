"""Wording shared by messages about bad input."""

from collections.abc import Iterable
from difflib import get_close_matches

from jaxepi.text.spelling import latin_spelling

_LONGEST_COMPARED = 100


def suggest(name: str, options: Iterable[str]) -> str:
    """`" Did you mean 'x'?"` for the option nearest to `name`, or `""` if none is near."""
    if len(name) > _LONGEST_COMPARED:
        return ""
    candidates = [option for option in options if option != name]
    spellings = {latin_spelling(option).casefold(): option for option in reversed(candidates)}
    spelling = latin_spelling(name).casefold()
    if spelling in spellings:
        return f" Did you mean '{spellings[spelling]}'?"
    # Two-letter names such as u1 and u3 can be no more than half alike.
    cutoff = 0.5 if len(spelling) <= 2 else 0.6
    close = get_close_matches(spelling, spellings, n=1, cutoff=cutoff)
    return f" Did you mean '{spellings[close[0]]}'?" if close else ""


def excerpt(text: str, width: int = 60) -> str:
    """`text` cut to `width`, and safe to print on one line of a terminal."""
    if len(text) > width:
        text = text[: width - 3] + "..."
    return "".join(c if c.isprintable() else " " if c.isspace() else ascii(c)[1:-1] for c in text)
