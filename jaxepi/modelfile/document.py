"""A file laid over those it extends: one set of keys, and what their comments say."""

import re
from collections import Counter
from dataclasses import replace

from jaxepi.limits import MAX_STRATEGIES, MAX_TABLE_KEYS
from jaxepi.modelfile.entries import Entry
from jaxepi.modelfile.files import FLOW_KEYS, TABLES, TOP_KEYS, File
from jaxepi.modelfile.flow_text import changed
from jaxepi.modelfile.locations import Place
from jaxepi.text.spelling import normalize

# A name in the first table takes the place of an inherited one in the others, so that a
# scenario can turn a constant into a function of time or a control, and back.
_SUPERSEDES = {
    "definitions": ("parameters", "uncertainty", "decisions"),
    "controls": ("parameters", "decisions"),
    "parameters": ("definitions",),
}
_ASSUMED = re.compile(r"(?<!not )\bassumed\b|\bnot printed\b", re.IGNORECASE)
_ONLY_ASSUMED = re.compile(r"(^|[;,])\s*assumed(, as (are|is) [^:;(]*)?\s*$", re.IGNORECASE)
_LIKEWISE = re.compile(r"\bas (?:are|is)\b([^:;(.]*)", re.IGNORECASE)


class Document:
    def __init__(self, files: list[File]) -> None:
        self.files = files
        self.place = Place(files[0].label)
        self.keys: dict[str, Entry] = {}
        self.tables: dict[str, dict[str, Entry]] = {table: {} for table in TABLES}
        self.overridden: dict[tuple[str, str], list[Entry]] = {}  # by table and name, oldest first
        self.assumed: set[str] = set()
        self.descriptions: dict[str, str] = {}
        for file in reversed(files):
            self._drop_superseded(file)
            self._overlay(file)
            self._mark_assumed(file)
            self._describe(file)

    def _drop_superseded(self, file: File) -> None:
        if "equations" in file.entries:
            self.keys.pop("flows", None)
        if "flows" in file.entries and self.tables["equations"]:
            self.tables["equations"], self.tables["new_infections"] = {}, {}
        self.keys.pop("name", None)
        for name in list(drawn := self.tables["uncertainty"]):
            # A whole array's distribution replaces those inherited by its groups.
            if "[" in name and name.partition("[")[0].strip() in file.table("uncertainty"):
                del drawn[name]
        for table, others in _SUPERSEDES.items():
            for name in file.table(table):
                for other in others:
                    self.tables[other].pop(name, None)
                    self.overridden.pop((other, name), None)

    def _overlay(self, file: File) -> None:
        self.keys |= {key: file.entries[key] for key in TOP_KEYS if key in file.entries}
        replacing, adding = map(file.entries.get, FLOW_KEYS[1:])
        author = next(
            (f for f in self.files[self.files.index(file) :] if "flows" in f.entries), file
        )
        if flows := changed(self.keys.get("flows"), replacing, adding, author.is_sbml):
            self.keys["flows"] = flows
        for table, merged in self.tables.items():
            for name, entry in file.table(table).items():
                inherited = merged[name].value if name in merged else None
                # A new claim of R0 must not keep the old one's source.
                keyed = table == "controls" or (table == "claims" and name != "R0")
                if keyed and isinstance(entry.value, dict) and isinstance(inherited, dict):
                    entry = replace(entry, value=inherited | entry.table())
                if name in merged:
                    self.overridden.setdefault((table, name), []).append(merged[name])
                merged[name] = entry
                limit = MAX_STRATEGIES if table == "strategies" else MAX_TABLE_KEYS
                if len(merged) > limit:
                    raise entry.error(f"[{table}] has more than {limit:,} entries.")

    def _describe(self, file: File) -> None:
        """By the comment at the end of a name's first line, unless it shares that line."""
        tables = ("initial", "parameters", "definitions", "controls")
        entries = [entry for table in tables for entry in file.table(table).values()]
        on_line = Counter(entry.place.first for entry in entries)
        for entry in entries:
            comment = file.comments.get(entry.place.first, "")
            words = " ".join(_ONLY_ASSUMED.sub("", comment.lstrip("#")).split())
            if words and on_line[entry.place.first] == 1:
                self.descriptions[entry.key] = words

    def _mark_assumed(self, file: File) -> None:
        marks = {line: _assumed_with(comment) for line, comment in file.comments.items()}
        lines: set[int] = set()
        marked: set[str] = set()
        for table in ("initial", "parameters", "objective"):
            for name, entry in file.table(table).items():
                if table == "objective" and name != "horizon":
                    continue
                self.assumed.discard(name)
                for line in (entry.place.first, _header_line(file.entries[table].place)):
                    if marks.get(line) is not None:
                        marked.add(name)
                        lines.add(line)
        marked.update(*(marks[line] or () for line in lines))
        markable = {*self.tables["initial"], *self.tables["parameters"]}
        markable |= {"horizon"} & self.tables["objective"].keys()
        self.assumed = (self.assumed | marked) & markable


def _header_line(table: Place) -> int:
    """0 for a table that is written inline or as dotted keys, and so has no header."""
    return table.first if table.lines[table.first - 1].lstrip().startswith("[") else 0


def _assumed_with(comment: str) -> list[str] | None:
    """None unless the comment marks its line as assumed; then the other names it marks."""
    comment = normalize(comment)
    if not _ASSUMED.search(comment):
        return None
    return re.findall(r"\w+", " ".join(_LIKEWISE.findall(comment)))
