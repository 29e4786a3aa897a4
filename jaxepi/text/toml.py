"""Text as a string, a key or a comment of a TOML file."""

import re

from jaxepi.errors import ModelError

# Python stands these in for the bytes of a file's name that are not UTF-8. TOML has no way to.
SURROGATE = re.compile("[\ud800-\udfff]")


def string(text: str) -> str:
    if SURROGATE.search(text):
        raise ModelError(f"{text!a} is not valid Unicode, so a TOML file cannot hold it.")
    return '"' + _visible(re.sub(r'["\\]', r"\\\g<0>", text)) + '"'


def key(name: str) -> str:
    return name if re.fullmatch("[A-Za-z0-9_-]+", name) else string(name)


def comment(text: str) -> str:
    return "# " + _visible(" ".join(text.split()))


def _visible(text: str) -> str:
    return "".join(
        c if c.isprintable() else f"\\u{ord(c):04X}" if c <= "\uffff" else f"\\U{ord(c):08X}"
        for c in text
    )
