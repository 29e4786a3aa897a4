"""From bytes, as editors save them, to text."""

import codecs
import re

from jaxepi.errors import ModelError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


def decode(data: bytes, label: str, kind: str = "a TOML model file") -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with `\\n` for every kind of line end."""
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding == "utf-8" and b"\0" in data:
            raise ModelError(f"{label}: this is a binary file, not {kind}.") from None
        line = _unix_line_ends(data[: error.start].decode(encoding)).count("\n") + 1
        raise ModelError(
            f"{label}, line {line}: byte 0x{data[error.start]:02X} is not valid "
            f"{encoding.upper()}, and a legacy code page cannot be guessed safely. "
            "Save the file as UTF-8."
        ) from None
    if "\0" in text:
        raise ModelError(f"{label}: this is a binary file, not {kind}.")
    return _unix_line_ends(text.lstrip("\ufeff").removesuffix("\x1a"))


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    if b"\0" in data:
        # Without a mark, only the right width and byte order give mostly ASCII.
        for encoding in _BYTE_ORDER_MARKS.values():
            text = data.decode(encoding, errors="replace")
            if "\0" not in text and 2 * len(text.encode("ascii", errors="ignore")) > len(text):
                return encoding
    return "utf-8"


def _unix_line_ends(text: str) -> str:
    return re.sub(r"\r\r?\n|\r", "\n", text)
