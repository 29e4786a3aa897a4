"""Write a commented model file to start from."""

import re
import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path

from jaxepi.cli import interrupt
from jaxepi.cli.console import Console
from jaxepi.cli.outcome import Outcome
from jaxepi.errors import ModelError
from jaxepi.model.overview import chooses
from jaxepi.modelfile.reader import read_spec


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "file", nargs="?", default="model.toml", metavar="FILE", help="default: %(default)s"
    )
    parser.add_argument(
        "--from",
        dest="template",
        default="seir",
        metavar="MODEL",
        help="the built-in model to copy, or an SBML file to translate (default: %(default)s)",
    )


def run(arguments: Namespace, console: Console) -> Outcome:
    path = Path(arguments.file)
    if not path.name.strip(". "):
        raise ModelError("give the new file a name, such as model.toml.")
    path = path if path.suffix else path.with_suffix(".toml")
    spec = read_spec(arguments.template)
    _, template = spec.sources[0]
    if len(spec.sources) > 1:
        raise ModelError(
            f"'{arguments.template}' names other files, so extend it and do not copy it."
        )
    command = "optimize" if chooses(spec.structure) else "simulate"
    # With no `name`, a model is called after its file.
    text = re.sub(r"^name = .*\n", "", template, count=1, flags=re.MULTILINE)
    try:
        _create(path, text)
    except OSError as error:
        raise ModelError(f"cannot write '{path}': {error.strerror}.") from None
    return Outcome(
        {"files": [str(path)]},
        f"Wrote {path}, a copy of {arguments.template}. Edit it, then run:\n"
        f"  jaxepi {command} {shlex.quote(str(path))} --out results",
    )


def _create(path: Path, text: str) -> None:
    if not path.parent.exists():
        path.parent.mkdir(parents=True)
    with interrupt.deferred():
        try:
            path.touch(exist_ok=False)
        except FileExistsError:
            raise ModelError(f"'{path}' already exists. Choose another name.") from None
        try:
            path.write_text(text, encoding="utf-8")
        except OSError:
            path.unlink()
            raise
