"""The start and the end of every command on a model: checked inputs, and saved results."""

from argparse import Namespace
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from jaxepi.cli.console import Console
from jaxepi.cli.folder import Folder, digest
from jaxepi.cli.outcome import Outcome
from jaxepi.errors import ModelError
from jaxepi.model.overview import assignments, assumed_names, heading, strategies_of
from jaxepi.modelfile.reader import read_spec
from jaxepi.tables.strict_json import to_json
from jaxepi.versions import versions


class Job:
    """Construct it, check what else the command needs, `plan`, compute, then `finish`."""

    def __init__(self, arguments: Namespace, console: Console) -> None:
        self.arguments = arguments
        self.console = console
        self.overrides: dict[str, str] = dict(arguments.set)
        self.spec = read_spec(arguments.model, self.overrides)
        self._inputs: dict[str, object] = {}
        self._folder: Folder | None = None

    def plan(self, options: Mapping[str, object], files: Iterable[str]) -> None:
        """Check --out. `options` is all that decides the results, besides the model and --set."""
        arguments = self.arguments
        if arguments.out is None:
            return
        if not arguments.out.strip():
            raise ModelError("--out needs the name of a folder.")
        self._inputs = {"model": arguments.model, "set": self.overrides, "options": options}
        # The model counts by its text, so that another path to the same file is the same input.
        texts = [text for _, text in self.spec.sources]
        identity = [self.spec.structure.name, texts, sorted(self.overrides.items()), options]
        fingerprint = digest(to_json(identity).encode())
        self._folder = Folder(Path(arguments.out), arguments.command, fingerprint, arguments.force)
        self._folder.check(files)

    def warn_of_overrides(self, strategies: Container[str]) -> None:
        """Warn of each --set that one of these strategies replaces with a value of its own."""
        for label, strategy in strategies_of(self.spec.structure).items():
            for name, value in strategy.set.items():
                if label in strategies and name in self.overrides:
                    shown = assignments({name: value}).replace("=", " = ")
                    self.console.warn(f"strategy {label} sets {shown}, overriding --set {name}.")

    def deliver(self, subject: str, found: object, failure: str | None, **more: object) -> Outcome:
        """`finish` with a study, by the files named `subject` in `tables` and in `figures`."""
        tables = import_module(f"jaxepi.tables.{subject}")

        def render() -> dict[str, bytes]:
            from jaxepi.drawing.style import rendered  # Matplotlib is slow to import

            figures = import_module(f"jaxepi.figures.{subject}").figures(found)
            return rendered(figures) | tables.files(found)

        outcome = Outcome(tables.results(found) | more, tables.text(found), failure)
        return self.finish(outcome, render)

    def finish(self, outcome: Outcome, render: Callable[[], Mapping[str, bytes]]) -> Outcome:
        """Add what describes the model, and with --out save the files that `render` makes."""
        spec = self.spec
        about = {"model": spec.structure.name, "assumed": assumed_names(spec), "held": spec.held}
        text = f"{heading(spec, self.overrides)}\n\n{outcome.text}"
        outcome = Outcome({**about, **outcome.results}, text, outcome.error)
        if self._folder is None:
            return outcome
        folder = self._folder
        self.console.progress(f"Writing to {folder.path} ...")
        try:
            paths = folder.write(render(), self._record(outcome))
        except (OSError, ModelError) as error:
            cause = f"{error.strerror}." if isinstance(error, OSError) else error
            failure = f"the results were not saved in '{folder.path}': {cause}"
            return replace(outcome, error="\n".join(filter(None, [outcome.error, failure])))
        listing = "".join(f"\n  {path}" for path in paths)
        results = {**outcome.results, "files": [str(path) for path in paths]}
        return Outcome(results, f"{text}\n\nWrote{listing}", outcome.error)

    def _record(self, outcome: Outcome) -> dict[str, object]:
        return {
            "inputs": self._inputs,
            "sources": [{"name": name, "text": text} for name, text in self.spec.sources],
            "versions": versions(),
            "results": outcome.as_object(self.console.warnings),
        }
