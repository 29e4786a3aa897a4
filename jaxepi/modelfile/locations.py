"""One pass over TOML text that finds the line of every value, which `tomllib` does not give.

The same pass respells what TOML refuses although its meaning is plain: Greek keys, curly quotes,
typographic minus signs and spaces. Line numbers are kept, and `tomllib` remains the judge.
"""

import json
import re
import tomllib
from dataclasses import dataclass, field

from jaxepi.errors import ModelError
from jaxepi.limits import MAX_TOML_NESTING
from jaxepi.text.spelling import INVISIBLE, normalize
from jaxepi.text.suggest import excerpt

KeyPath = tuple[str | int, ...]

_DOUBLE, _SINGLE = "“”„‟«»″", "‘’‚‛"
_TOKEN = re.compile(
    rf"""(?P<newline>\n)
    |(?P<space>(?:[^\S\n]|[{INVISIBLE}])++)
    |(?P<comment>\#[^\n]*+)
    |(?P<string>\"\"\"(?:[^"\\]|\\.|"(?!""))*+(?:"{{3,5}})?
        |'''(?:[^']|'(?!''))*+(?:'{{3,5}})?
        |"(?:[^"\\\n]|\\[^\n])*+"
        |'[^'\n]*+')
    |(?P<curly>["{_DOUBLE}][^"{_DOUBLE}\n]*+["{_DOUBLE}]|['{_SINGLE}][^'{_SINGLE}\n]*+['{_SINGLE}])
    |(?P<unclosed>["'{_DOUBLE}{_SINGLE}][^\n]*+)
    |(?P<mark>[][{{}}=,.])
    |(?P<word>[^][{{}}=,.\s\#"'{_DOUBLE}{_SINGLE}]++)""",
    re.VERBOSE | re.DOTALL,
)


@dataclass(frozen=True)
class Place:
    """Lines `first` to `last` of a file; without lines, the whole file or an option."""

    label: str
    lines: tuple[str, ...] = field(default=(), repr=False, compare=False)
    first: int = 0
    last: int = 0

    def error(self, message: str, token: str = "") -> ModelError:
        if not self.first:
            return ModelError(f"{self.label}: {message}")
        pattern = re.compile(rf"(?<!\w){re.escape(token)}(?!\w)")
        span = range(self.first, self.last + 1) if token else ()
        line = next((n for n in span if pattern.search(normalize(self.lines[n - 1]))), self.first)
        shown = excerpt(self.lines[line - 1].strip(), 160)
        return ModelError(f"{self.label}, line {line}: {message}\n  {line} | {shown}")


@dataclass
class _Bracket:
    """An open array, with the index of its next element, or an open inline table."""

    path: KeyPath
    index: int | None


class Layout:
    """`toml` is the respelt text, `places` its keys and elements, `comments` are by line."""

    def __init__(self, text: str, label: str) -> None:
        self.label = label
        self.lines = tuple(text.split("\n"))
        self.places: dict[KeyPath, Place] = {}
        self.comments: dict[int, str] = {}
        self._line = 1
        self._table: KeyPath = ()
        self._key: list[str] = []
        self._target: KeyPath | None = None  # where the value after '=' goes
        self._brackets: list[_Bracket] = []
        self.toml = "".join(
            self._take(match.lastgroup or "", match.group()) for match in _TOKEN.finditer(text)
        )

    def place(self, line: int, extra_lines: int = 0) -> Place:
        return Place(self.label, self.lines, line, line + extra_lines)

    def _take(self, kind: str, token: str) -> str:
        if kind == "space":
            return " "
        if kind == "comment":
            self.comments[self._line] = token
            return ""
        if kind == "unclosed":
            raise self.place(self._line).error("a quotation mark is never closed.")
        if kind == "curly":
            token = f'"{token[1:-1]}"'
        if kind == "newline":
            if not self._brackets:
                self._key, self._target = [], None
        elif self._target is None and not self._in_array():
            token = self._take_key(kind, token)
        else:
            token = self._take_value(kind, token)
        if len(self._key) + len(self._brackets) > MAX_TOML_NESTING:
            raise self.place(self._line).error(
                f"expected 'key = value', with at most {MAX_TOML_NESTING} levels of nesting."
            )
        self._line += token.count("\n")
        return token

    def _in_array(self) -> bool:
        return bool(self._brackets) and self._brackets[-1].index is not None

    def _take_key(self, kind: str, token: str) -> str:
        if kind == "word":
            self._key.append(token)
            return token if token.isascii() else json.dumps(token, ensure_ascii=False)
        if kind != "mark":
            self._key.append(_unquoted(token))
        elif token == "=":
            self._target = self._record_key(
                self._brackets[-1].path if self._brackets else self._table
            )
        elif token == "]" and self._key:
            self._table = self._record_key(())
        elif token == "}":
            self._close()
        return token

    def _record_key(self, path: KeyPath) -> KeyPath:
        for part in self._key:
            path = (*path, part)
            self.places.setdefault(path, self.place(self._line))
        self._key = []
        return path

    def _take_value(self, kind: str, token: str) -> str:
        bracket = self._brackets[-1] if self._brackets else None
        if token in ("]", "}"):
            self._close()
        elif token == "," and bracket:
            self._target = None
            if bracket.index is not None:
                bracket.index += 1
        else:
            path = self._target or ()
            if bracket and bracket.index is not None:
                path = (*bracket.path, bracket.index)
            self.places[path] = self.place(self._line, token.count("\n"))
            if token in ("[", "{"):
                self._brackets.append(_Bracket(path, 0 if token == "[" else None))
                self._target = None
        return normalize(token) if kind == "word" else token

    def _close(self) -> None:
        if self._brackets:
            self._target = self._brackets.pop().path


def _unquoted(key: str) -> str:
    try:
        return str(tomllib.loads(f"key = {key}")["key"])
    except tomllib.TOMLDecodeError:
        return key  # reported, with its line, when the whole text is parsed
