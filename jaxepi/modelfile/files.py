"""Finds a model file, and the files that it extends."""

import os
import stat
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from jaxepi.errors import ModelError
from jaxepi.limits import MAX_EXTENDS_DEPTH, MAX_FILE_BYTES, MAX_SBML_BYTES
from jaxepi.modelfile.entries import Entry, read_entries
from jaxepi.modelfile.locations import Layout
from jaxepi.text.decoding import decode
from jaxepi.text.suggest import excerpt, suggest

FORMAT = 1
FLOW_KEYS = ("flows", "replace_flows", "add_flows")
TOP_KEYS = ("format", "name", "title", "extends", "infected", "outputs", *FLOW_KEYS)
TABLES = (
    "strata",
    "initial",
    "volumes",
    "parameters",
    "definitions",
    "equations",
    "new_infections",
    "events",
    "controls",
    "decisions",
    "objective",
    "strategies",
    "constraints",
    "uncertainty",
    "claims",
)
_BUILTIN = Path(__file__).parent / "builtin"


@dataclass(frozen=True)
class File:
    label: str  # the built-in name, or the path
    path: Path
    text: str
    entries: dict[str, Entry]
    comments: dict[int, str]
    is_sbml: bool

    def table(self, name: str) -> dict[str, Entry]:
        return self.entries[name].table() if name in self.entries else {}


def builtin_names() -> list[str]:
    return sorted(path.stem for path in _BUILTIN.glob("*.toml"))


def read_files(source: str | os.PathLike[str]) -> list[File]:
    """The file itself, then the one it extends, and so on."""
    label, path = _locate(source, Path())
    files = [_parse(label, path, _read_bytes(path, os.fspath(source)))]
    while extends := files[-1].entries.get("extends"):
        parent = extends.text("a built-in name or a path, in quotes")
        label, path = _locate(parent, files[-1].path.parent)
        with extends.blamed():
            data = _read_bytes(path, parent)
        if any(path.samefile(file.path) for file in files):
            cycle = " -> ".join([*(file.label for file in files), label])
            raise extends.error(f"the files extend each other in a cycle: {cycle}.")
        if len(files) > MAX_EXTENDS_DEPTH:
            raise extends.error(f"'extends' goes more than {MAX_EXTENDS_DEPTH} files deep.")
        files.append(_parse(label, path, data))
    return files


def is_xml(data: bytes) -> bool:
    return data[:200].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"<")


def as_toml(data: bytes, label: str) -> str:
    from jaxepi.sbml.toml_file import written  # only now, as it needs an extra

    try:
        return written(data)
    except ModelError as error:
        raise ModelError(f"{excerpt(label, 300)}: {error}") from None


def _locate(source: str | os.PathLike[str], folder: Path) -> tuple[str, Path]:
    if isinstance(source, str) and source in builtin_names():
        return source, _BUILTIN / f"{source}.toml"
    path = folder / source
    return str(path), path


def _read_bytes(path: Path, written: str) -> bytes:
    shown = excerpt(str(path), 300)
    if not written.strip():
        raise ModelError("the model's name is empty: give a built-in name or a path.")
    try:
        mode = path.stat().st_mode
        # Checked before opening, because a pipe or a terminal would block.
        if stat.S_ISREG(mode):
            with path.open("rb") as stream:
                most = MAX_SBML_BYTES if is_xml(start := stream.read(200)) else MAX_FILE_BYTES
                data = start + stream.read(most)
    except (FileNotFoundError, NotADirectoryError):
        raise ModelError(f"no model file or built-in model '{shown}'.{_near(path)}") from None
    except OSError as error:
        raise ModelError(f"cannot read '{shown}': {error.strerror}.") from None
    except ValueError:
        raise ModelError(f"'{shown}' is not a valid path.") from None
    if not stat.S_ISREG(mode):
        kind = "a directory" if stat.S_ISDIR(mode) else "a device or pipe"
        raise ModelError(f"'{shown}' is {kind}, not a model file.")
    if len(data) > most:
        raise ModelError(f"'{shown}' is larger than a model file may be: {most:,} bytes.")
    return data


def _near(missing: Path) -> str:
    neighbours: dict[str, str] = {}
    with suppress(OSError):
        neighbours = {file.stem: file.name for file in missing.parent.glob("*.toml")}
    options = {name: name for name in builtin_names()} | neighbours
    if missing.stem in options and options[missing.stem] != missing.name:
        return f" Did you mean '{options[missing.stem]}'?"
    # Stems are compared, since a shared '.toml' makes any two short names look alike.
    hint = suggest(missing.stem, options)
    for stem, name in neighbours.items():
        if f"'{stem}'" in hint:
            return hint.replace(f"'{stem}'", f"'{name}'")
    return hint or f" The built-in models are {', '.join(builtin_names())}."


def _parse(label: str, path: Path, data: bytes) -> File:
    text = as_toml(data, label) if is_xml(data) else decode(data, label)
    layout = Layout(text, f"{label}, as `jaxepi new --from` writes it" if is_xml(data) else label)
    root = read_entries(layout)
    # First, since a newer format may well have keys that are unknown here.
    _check_format(root.table().get("format"))
    file = File(
        label, path, text, root.table(keys=TOP_KEYS + TABLES), layout.comments, is_xml(data)
    )
    for table in TABLES:
        _check_misplaced_keys(table, file.table(table))
    if "flows" in file.entries and "equations" in file.entries:
        raise file.entries["equations"].error("give either 'flows' or [equations], not both.")
    return file


def _check_format(entry: Entry | None) -> None:
    if entry is None:
        return
    if type(entry.value) is int and entry.value > FORMAT:
        raise entry.error(
            f"this file has a newer format than this version of jaxepi reads (format {FORMAT}). "
            "Upgrade jaxepi."
        )
    if isinstance(entry.value, bool) or entry.value not in (FORMAT, str(FORMAT)):
        raise entry.error(f"'format' must be the number {FORMAT}.")


def _check_misplaced_keys(table: str, entries: dict[str, Entry]) -> None:
    """In TOML a key below a header belongs to that table, however far below it is."""
    for key in (*FLOW_KEYS, "infected", "extends"):
        value = entries[key].value if key in entries else None
        # Judged by the value too, since these are also valid names for the user's own things.
        if key == "extends":
            misplaced = isinstance(value, str) and (
                value.endswith((".toml", ".xml", ".sbml")) or value in builtin_names()
            )
        else:
            misplaced = isinstance(value, list) and table not in ("strategies", "strata")
        if misplaced:
            raise entries[key].error(
                f"'{key}' has ended up in [{table}]. Move it above the first table."
            )
