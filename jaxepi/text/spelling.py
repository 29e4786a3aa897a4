"""From symbols, as PDFs print them, to plain text."""

import re
import unicodedata
from itertools import groupby

INVISIBLE = "\u200b\u200c\u200d\u200e\u200f\u202a\u202c\u2060\u2061\ufeff"
_LOOKALIKES = {
    "": INVISIBLE,
    "-": "\u2010\u2011\u2012\u2013\u2014\u2015\u2212\u02d7\ufe63\uff0d",
    "*": "×·⋅∙•∗✕⨯\u2062",
    "/": "÷∕⁄",
    "^": "ˆ",
    "->": "→⟶⇒⟹➔➜➝➞⭢↦",
    "<=": "≤⩽≦",
    ">=": "≥⩾≧",
    ":": "∶",
    "Δ": "\u2206",
    "ε": "\u025b",
    "φ": "\u0278",
}
_PLAIN = {ord(symbol): plain for plain, symbols in _LOOKALIKES.items() for symbol in symbols}
# Some journals print 0·5 for a half; others print 2·3 for six.
_DOT_BETWEEN_DIGITS = re.compile(r"(?<![\w.])[0-9]+[·⋅∙][0-9]+")
_POWER_OF_TEN = re.compile(r"[0-9]+.10(\^|\*\*|[⁻⁺⁰¹²³⁴-⁹])")


def normalize(text: str) -> str:
    """One spelling for each name and operator, however it was typeset."""
    if text.isascii():
        return text
    pieces = []
    # NFKC alone would turn x² into the name x2, and 1/½ into 1/1/2.
    for form, characters in groupby(text, _compatibility_form):
        run = "".join(characters)
        if form == "<super>":
            run = f"^({run})"
        elif form == "<fraction>":
            run = "".join(f"({fraction})" for fraction in run)
        pieces.append(run)
    return unicodedata.normalize("NFKC", "".join(pieces).translate(_PLAIN)).translate(_PLAIN)


def _compatibility_form(character: str) -> str:
    return unicodedata.decomposition(character).partition(" ")[0]


def ambiguous_dot(text: str) -> str | None:
    """The first raised dot, with its digits, that could be a decimal point or a product."""
    for match in _DOT_BETWEEN_DIGITS.finditer(text):
        if not _POWER_OF_TEN.match(text, match.start()):
            return match.group()
    return None


def latin_spelling(name: str) -> str:
    """`β1` as `beta1`, so that either can be suggested for the other."""
    if name.isascii():
        return name
    return "".join(
        unicodedata.name(c).split()[-1].lower().replace("lamda", "lambda") if "α" <= c <= "ω" else c
        for c in (letter.lower() for letter in name)
    )
