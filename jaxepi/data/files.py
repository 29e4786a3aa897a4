"""The bytes of a data file, unpacked if it is compressed."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO

from jaxepi.errors import ModelError
from jaxepi.limits import MAX_DATA_BYTES
from jaxepi.text.suggest import excerpt

ZIP = b"PK\x03\x04"
_STREAMS = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_TABLES = (".csv", ".tsv", ".txt", ".dat", ".xlsx")


def read_bytes(path: Path, label: str) -> bytes:
    """Its kind is told by its first bytes, whatever its name."""
    try:
        if not path.is_file():
            raise ModelError(f"there is no file '{label}'.")
        with path.open("rb") as stream:
            data = _limited(stream, label)
    except OSError as error:
        raise ModelError(f"cannot read '{label}': {error.strerror}.") from None
    try:
        return _unpacked(data, label)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
        raise unknown_format(label, " It is a damaged or encrypted archive.") from None


def unknown_format(label: str, cause: str = "") -> ModelError:
    return ModelError(
        f"{label} is not CSV, TSV or a readable xlsx workbook.{cause} Save it as one."
    )


def _limited(stream: IO[bytes] | io.BufferedIOBase, label: str) -> bytes:
    whole = io.BytesIO()
    while part := stream.read(2**24):
        if whole.write(part) and whole.tell() > MAX_DATA_BYTES:
            raise ModelError(f"{label} holds more than {MAX_DATA_BYTES:,} bytes, the limit.")
    return whole.getvalue()


def _unpacked(data: bytes, label: str) -> bytes:
    for start, opened in _STREAMS.items():
        if data.startswith(start) and (start != b"BZh" or data[4:10] == b"1AY&SY"):
            return _limited(opened(io.BytesIO(data)), label)  # type: ignore[operator]
    if not data.startswith(ZIP):
        return data
    archive = zipfile.ZipFile(io.BytesIO(data))
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):  # a workbook
        return data
    files = [PurePosixPath(name) for name in archive.namelist() if not name.endswith("/")]
    files = [file for file in files if not file.name.startswith(".")]  # macOS adds such
    tables = [file for file in files if file.suffix.lower() in _TABLES] or files
    tables = [file for file in tables if file.suffix.lower() != ".txt"] or tables  # a README
    if len(tables) != 1:
        listing = excerpt(", ".join(map(str, tables)), 300)
        raise ModelError(f"{label} holds {len(tables)} files ({listing}). Unpack the one to read.")
    return _limited(archive.open(str(tables[0])), label)
