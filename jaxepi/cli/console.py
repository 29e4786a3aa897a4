"""Results on stdout; progress, warnings and errors on stderr. Printing never raises."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from jaxepi.text.suggest import excerpt


class Console:
    def __init__(self) -> None:
        self.warnings: list[str] = []

    def print(self, text: str) -> bool:
        """Print results, and say whether that worked. A reader may stop early, as `head` does."""
        failure = _write(sys.stdout, text)
        if failure is None or isinstance(failure, BrokenPipeError):
            return True
        self.error(f"cannot print the results: {failure.strerror}.")
        return False

    def progress(self, message: str) -> None:
        _write(sys.stderr, message)

    def warn(self, message: str) -> None:
        """Print a warning and keep it for the JSON, unless it has been given already."""
        if message not in self.warnings:
            self.warnings.append(message)
            _write(sys.stderr, f"warning: {message}")

    @contextmanager
    def showing(self, category: type[Warning] = UserWarning) -> Iterator[None]:
        """Pass Python's warnings to `warn`. Those of `category` pass whatever the filters say."""
        with warnings.catch_warnings():
            warnings.simplefilter("always", category)
            warnings.showwarning = lambda message, *_, **__: self.warn(str(message))
            yield

    def error(self, message: str) -> None:
        _write(sys.stderr, f"error: {message}")


def _write(stream: TextIO | None, text: str) -> OSError | None:
    if stream is None:
        return None
    # Text from a model file must not reach the terminal as control codes.
    lines = (line if line.isprintable() else excerpt(line, len(line)) for line in text.splitlines())
    encoding = stream.encoding or "utf-8"
    encoded = "".join(f"{line}\n" for line in lines).encode(encoding, "backslashreplace")
    try:
        stream.write(encoded.decode(encoding))
        stream.flush()
    except OSError as error:
        # Python flushes again on exit, and would report the failure then.
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        return error
    return None
