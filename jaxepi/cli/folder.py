"""A command's files in an output folder: written whole, and never over other results."""

import hashlib
import json
import os
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from jaxepi.cli import interrupt
from jaxepi.errors import ModelError
from jaxepi.tables.strict_json import to_json

RECORD_FORMAT = 1


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


@dataclass(frozen=True)
class Folder:
    """The record is `COMMAND.json` and each other file `COMMAND-NAME`, so commands can share."""

    path: Path
    command: str
    fingerprint: str  # equal for equal inputs
    force: bool = False

    @property
    def record_path(self) -> Path:
        return self.path / f"{self.command}.json"

    def file_path(self, name: str) -> Path:
        return self.path / f"{self.command}-{name}"

    def check(self, names: Iterable[str]) -> None:
        """Raise `ModelError` unless these files can be written. Leaves nothing behind."""
        try:
            nearest = next(p for p in (self.path, *self.path.parents) if is_present(p))
            if not nearest.is_dir():
                raise ModelError(f"cannot write to '{self.path}': '{nearest}' is not a folder.")
            tempfile.TemporaryFile(dir=nearest).close()
            self._refuse_overwriting(map(self.file_path, names))
        except OSError as error:
            raise ModelError(f"cannot write to '{self.path}': {error.strerror}.") from None

    def write(self, files: Mapping[str, bytes], record: Mapping[str, object]) -> list[Path]:
        """Write the files, and the record last. Returns their paths."""
        contents = {self.file_path(name): data for name, data in files.items()}
        header = {"format": RECORD_FORMAT, "command": self.command, "fingerprint": self.fingerprint}
        digests = {path.name: digest(data) for path, data in contents.items()}
        contents[self.record_path] = f"{to_json({**header, **record, 'files': digests})}\n".encode()
        self.path.mkdir(parents=True, exist_ok=True)
        with locked(self.path), interrupt.deferred():
            # Again, since another run may have finished here during the computation.
            self._refuse_overwriting(contents)
            stale = self._recorded_files() - set(contents)
            with tempfile.TemporaryDirectory(prefix=".jaxepi-", dir=self.path) as stage:
                for path, data in contents.items():
                    Path(stage, path.name).write_bytes(data)
                for path in contents:
                    os.replace(Path(stage, path.name), path)
            for path in stale:
                path.unlink(missing_ok=True)
        return list(contents)

    def _refuse_overwriting(self, paths: Iterable[Path]) -> None:
        existing = [path for path in (self.record_path, *paths) if is_present(path)]
        for path in existing:
            if path.is_dir():
                raise ModelError(f"cannot write '{path}': a folder has that name.")
        if self.force or not existing:
            return
        remedy = "Choose another --out, or add --force to replace"
        record = self._record()
        if record and record.get("fingerprint") != self.fingerprint:
            raise ModelError(
                f"'{self.path}' holds results of '{self.command}' for other inputs. {remedy} them."
            )
        own = {self.record_path, *self._recorded_files()} if record else set()
        for path in existing:
            if path not in own:
                raise ModelError(f"'{path}' was edited, or is not from this command. {remedy} it.")

    def _record(self) -> dict:
        """The record of an earlier run; empty if there is none that can be read."""
        with suppress(OSError, ValueError, RecursionError):
            record = json.loads(self.record_path.read_bytes()) if self.record_path.is_file() else 0
            if isinstance(record, dict) and record.get("format") == RECORD_FORMAT:
                return record if isinstance(record.get("files"), dict) else {}
        return {}

    def _recorded_files(self) -> set[Path]:
        """The files of an earlier run that are still as it wrote them."""
        digests = self._record().get("files", {})
        return {
            path
            for path in self.path.glob(f"{self.command}-*")
            if path.name in digests
            and path.is_file()
            and digest(path.read_bytes()) == digests[path.name]
        }


def is_present(path: Path) -> bool:
    """Unlike `exists`, this counts a broken link, and raises for a name that is unusable."""
    try:
        path.lstat()
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """One writer at a time, where the file system has locks."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)
