"""Write all that the model's file supports as one self-contained HTML page."""

import os
import tempfile
from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from jaxepi.cli import interrupt
from jaxepi.cli.arguments import add_model_arguments
from jaxepi.cli.commands.analyze import (
    add_period,
    check_analysable,
    check_bifurcation,
    check_period,
)
from jaxepi.cli.console import Console
from jaxepi.cli.folder import digest, is_present, locked
from jaxepi.cli.job import Job
from jaxepi.cli.outcome import Outcome
from jaxepi.cli.policy import add_policy_arguments, read_policy
from jaxepi.cli.until import add_until, last_time, warn_without_horizon
from jaxepi.errors import ModelError
from jaxepi.model.overview import strategies_of
from jaxepi.page.stamp import fingerprint_of, stamped
from jaxepi.studies.file_names import safe_stems
from jaxepi.tables.strict_json import to_json
from jaxepi.text.spelling import normalize

if TYPE_CHECKING:
    from jaxepi.page.section import Part, Section


def add_arguments(parser: ArgumentParser) -> None:
    add_model_arguments(parser)
    add = parser.add_argument
    add("--bifurcation", type=normalize, metavar="PARAMETER", help="add its bifurcation diagram")
    add_until(parser, "the last time of the simulation")
    add_period(parser)
    add_policy_arguments(parser)


def run(arguments: Namespace, console: Console) -> Outcome:
    job = Job(arguments, console)
    spec, parameter = job.spec, arguments.bifurcation
    if parameter is not None:
        check_analysable(spec.structure)
        check_bifurcation(spec, parameter)
    check_period(arguments)
    options = {"until": last_time(job), "bifurcation": parameter}
    options |= {"period": arguments.period} if arguments.period else {}
    questions = read_policy(arguments, spec, strategies_of(spec.structure))
    inputs = {**options, **asdict(questions)}
    (stem,) = safe_stems([spec.structure.name]).values()
    job.plan(inputs, [f"{stem}.html"])
    identity = [[text for _, text in spec.sources], sorted(job.overrides.items()), inputs]
    alone = _Page(Path(f"{stem}-report.html"), digest(to_json(identity).encode()), arguments.force)
    if arguments.out is None:
        alone.check()
    warn_without_horizon(job)
    job.warn_of_overrides(strategies_of(spec.structure))

    from jaxepi.page.build import build_parts
    from jaxepi.page.document import document
    from jaxepi.page.section import Context

    context = Context(
        spec, job.overrides, progress=console.progress, questions=questions, **options
    )
    general = list(console.warnings)
    parts = build_parts(context, console.warnings)
    page = document(context, parts, general).encode()
    outcome = job.finish(_outcome(parts), lambda: {f"{stem}.html": page})
    return alone.save(page, outcome) if arguments.out is None else outcome


def _outcome(parts: Mapping["Section", "Part"]) -> Outcome:
    facts = [fact for part in parts.values() for fact in part.facts]
    lines = [f"{f.label}: {f.value}" + (f" ({f.detail})" if f.detail else "") for f in facts]
    lines += [f"{s.title}: omitted. {part.omitted}" for s, part in parts.items() if part.omitted]
    failures = [f"{s.title}: {message}" for s, part in parts.items() for message in part.failures]
    sections = {
        section.key: {
            "status": part.status,
            "message": "\n".join(part.failures) or part.omitted or None,
            "results": part.results,
        }
        for section, part in parts.items()
    }
    results = {"summary": [fact._asdict() for fact in facts], "sections": sections}
    return Outcome(results, "\n".join(lines), "\n".join(failures) or None)


@dataclass(frozen=True)
class _Page:
    """A page outside an output folder. Its stamp does the work of the folder's record."""

    path: Path
    fingerprint: str
    force: bool

    def check(self) -> None:
        try:
            tempfile.TemporaryFile(dir=self.path.parent).close()
            if self.path.is_dir():
                raise ModelError(f"cannot write '{self.path}': a folder has that name.")
            if self.force or not is_present(self.path):
                return
            found = fingerprint_of(self.path.read_bytes()) if self.path.is_file() else None
        except OSError as error:
            raise ModelError(f"cannot write '{self.path}': {error.strerror}.") from None
        if found != self.fingerprint:
            why = "is a report for other inputs" if found else "was edited, or is not a report"
            raise ModelError(f"'{self.path}' {why}. Give --out DIR, or add --force to replace it.")

    def save(self, page: bytes, outcome: Outcome) -> Outcome:
        folder = self.path.parent
        try:
            with locked(folder), interrupt.deferred():
                self.check()  # again, since another run may have finished meanwhile
                with tempfile.TemporaryDirectory(prefix=".jaxepi-", dir=folder) as stage:
                    staged = Path(stage, self.path.name)
                    staged.write_bytes(stamped(page, self.fingerprint))
                    os.replace(staged, self.path)
        except (OSError, ModelError) as error:
            cause = f"{error.strerror}." if isinstance(error, OSError) else error
            failure = f"the report was not saved: {cause}"
            return replace(outcome, error="\n".join(filter(None, [outcome.error, failure])))
        results = {**outcome.results, "files": [str(self.path)]}
        return Outcome(results, f"{outcome.text}\n\nWrote\n  {self.path}", outcome.error)
