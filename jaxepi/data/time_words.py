"""The words for times and their units, in the names of columns and in cells."""

import re

from jaxepi.data.dates import month_number
from jaxepi.data.seasons import CYCLES

WORDS = {
    "date": "date|datum|data|fecha",
    "year": "year|yr|jahr|anno|año|ano|année|annee|jaar",
    "season": "season|saison|temporada|stagione|seizoen",
    "quarter": "quarter|qtr|quartal|trimestre|kwartaal",
    "month": "month|monat|mese|mes|mês|mois|maand",
    "week": "week|wk|woche|kw|settimana|semana|semaine",
    "day": "day|tag|giorno|día|dia|jour|dag",
    "time": "t|time|zeit|tempo|tiempo|temps",
}
_PREFIX = "(?:epi|iso|mmwr|melde|kalender|year)?"
_LETTERS = {"w": "week", "q": "quarter"}


def is_named(kind: str, name: str) -> bool:
    word = rf"(?<![^\W_]){_PREFIX}({WORDS[kind]})s?(?![^\W_])"
    return bool(re.search(word, name.casefold()))


def unit_named(name: str) -> str | None:
    """The part of a year that a name speaks of; of several, the longest."""
    return next((unit for unit in CYCLES if is_named(unit, name)), None)


def named_part(text: str) -> tuple[str, int] | None:
    """The unit and the number of W50, Week 50, Q3, Nov or Day 3."""
    if text.rstrip(".").isalpha() and (month := month_number(text)):
        return "month", month
    if not (match := re.fullmatch(r"([^\W\d_]+)[ ._]*(\d+)", text)):
        return None
    unit = _LETTERS.get(match[1].casefold()) or unit_named(match[1])
    return (unit, int(match[2])) if unit else None
