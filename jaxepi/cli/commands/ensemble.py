"""Run many members under parameter uncertainty, and rank what matters."""

import functools
import json
import time
import warnings
from argparse import ArgumentParser, Namespace
from array import array
from collections import deque
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from jaxepi.cli import resume
from jaxepi.cli.arguments import add_model_arguments, add_solver, solver_option, whole_number
from jaxepi.cli.cluster import connected
from jaxepi.cli.console import Console
from jaxepi.cli.folder import digest
from jaxepi.cli.job import Job
from jaxepi.cli.outcome import Outcome
from jaxepi.cli.until import add_until, last_time, warn_without_horizon
from jaxepi.data.draws import read_draws
from jaxepi.ensemble.memory import in_words, require_memory, results_bytes
from jaxepi.errors import ModelError, SolveError
from jaxepi.limits import MAX_MEMBERS
from jaxepi.model.overview import assignments, has_cost, labels_of, size_of, strategies_of
from jaxepi.model.spec import Structure
from jaxepi.studies.file_names import ensemble_files
from jaxepi.text.spelling import normalize
from jaxepi.text.suggest import excerpt, suggest

DEFAULT_MEMBERS = 1000
SERIES_BYTES = 100_000_000  # ranking the series takes about ten times as much
_SECONDS_BETWEEN_LINES = 2
_BYTES_WORTH_SAYING = 500_000_000
_RANKING_COPIES = 7  # of each ranked column, at the peak of PRCC
_BOOTSTRAP_BYTES = 4800  # for each base point of Sobol indices


def add_arguments(parser: ArgumentParser) -> None:
    add_model_arguments(parser)
    add_solver(parser)
    add = parser.add_argument
    members, seed = whole_number(1, MAX_MEMBERS), whole_number(0, 2**53 - 1)
    add("--members", type=members, metavar="N", help=f"to draw (default: {DEFAULT_MEMBERS})")
    add("--seed", type=seed, metavar="K", help="of the draws (default: 0)")
    add("--design", choices=("lhs", "sobol", "random"), help="default: lhs, a Latin hypercube")
    add("--draws", metavar="TABLE.csv", help="your own: a column a name, and a row a member")
    add("--optimize", metavar="STRATEGY", help="also find each member's optimal controls")
    add("--sobol", action="store_true", help="add Sobol indices: N (d + 2) members for d values")
    add_until(parser)
    add(
        "--points",
        type=whole_number(0, 100_000),
        default=101,
        metavar="N",
        help=f"times in each member's series, which are dropped beyond {SERIES_BYTES // 10**6} MB; "
        "0 keeps none (default: %(default)s)",
    )
    add("--chunk-size", type=members, metavar="N", help="members in one call (default: by device)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def run(arguments: Namespace, console: Console) -> Outcome:
    _check_flags(arguments)
    job = Job(arguments, console)
    structure = job.spec.structure
    strategy = _strategy(structure, arguments.optimize)
    members, drawn, count = _members(job)
    design = "saltelli" if arguments.sobol else arguments.design or "lhs"
    sampling = {"seed": arguments.seed or 0, "design": design}
    points = _points(job, count)
    memory = _memory(job, drawn, count, points)
    task = {"until": last_time(job), "points": points, "optimize": strategy}
    task |= solver_option(arguments)
    if isinstance(members, Mapping):
        inputs: dict = {
            "draws": {name: digest(array("d", row).tobytes()) for name, row in members.items()}
        }
    else:
        inputs = {"members": members, **sampling}
    job.plan(inputs | task, ensemble_files(bool(points), strategy is not None, arguments.sobol))
    warn_without_horizon(job)
    _warn_of_overridden(job, drawn, strategy)
    with console.showing(UserWarning):
        warnings.filterwarnings("ignore", "Some members failed")  # it becomes the command's error
        with connected(arguments.scheduler, console) as client:
            size = f" in about {in_words(memory)} of memory" * (memory >= _BYTES_WORTH_SAYING)
            console.progress(f"Running {count:,} members{size} (the first run also compiles) ...")
            report = _compute(job, members, task, client=client, **sampling)
        more = (
            {"workers": json.loads(report.data.attrs["workers"])}
            if arguments.scheduler is not None
            else {}
        )
        outcome = job.deliver("ensemble", report, report.failure(), **more)
    if "files" in outcome.results:
        resume.discard(Path(arguments.out, resume.NAME))
    return outcome


def _check_flags(arguments: Namespace) -> None:
    if arguments.draws is not None:
        given = [f for f in ("members", "seed", "design") if getattr(arguments, f) is not None]
        if given := given + ["sobol"] * arguments.sobol:
            raise ModelError(f"--draws gives every member, so it cannot take --{given[0]}.")
    if arguments.sobol and arguments.design:
        raise ModelError("--sobol has a design of its own, so it cannot take --design.")
    if arguments.points == 1:
        raise ModelError("--points must be 0, to keep no series, or at least 2.")


def _strategy(structure: Structure, name: str | None) -> str | None:
    if name is None:
        return None
    known = strategies_of(structure)
    if not (known and has_cost(structure)):
        raise ModelError(f"--optimize needs [controls] and a cost, which {structure.name} lacks.")
    name = name if name in known else normalize(name)
    if name not in known:
        raise ModelError(
            f"{structure.name} has no strategy '{excerpt(name)}', only {', '.join(known)}."
            + suggest(name, known)
        )
    return name


def _members(job: Job) -> tuple[Any, list[str], int]:
    """A number to draw or a table, the names that vary, and how many members will run."""
    arguments, spec = job.arguments, job.spec
    if arguments.draws is not None:
        known = [*spec.parameters, *spec.structure.compartments, *spec.held]
        table, notes = read_draws(arguments.draws, labels_of(spec.structure, known))
        for note in notes:
            job.console.warn(note)
        return table, list(table), len(next(iter(table.values())))
    drawn = [name for name, _ in spec.structure.uncertainty]
    if not drawn:
        example = next(iter(spec.parameters), spec.structure.compartments[0])
        raise ModelError(
            f"{spec.structure.name} has no [uncertainty] to draw from: add that table, with lines "
            f"such as {example} = {{ uniform = [0.1, 0.5] }}, or give --draws TABLE.csv."
        )
    joint = [name for name, given in spec.structure.uncertainty if given.kind == "draws"]
    if joint and arguments.sobol:
        raise ModelError(f"--sobol needs independent values, not joint draws: {', '.join(joint)}.")
    members = arguments.members or DEFAULT_MEMBERS
    count = members * (size_of(spec.structure, drawn) + 2 if arguments.sobol else 1)
    if count > MAX_MEMBERS:
        raise ModelError(f"--sobol would run {count:,} members, and the limit is {MAX_MEMBERS:,}.")
    return members, drawn, count


def _series(structure: Structure) -> int:
    return size_of(structure, [*structure.compartments, *structure.outputs])


def _points(job: Job, count: int) -> int:
    structure, points = job.spec.structure, job.arguments.points
    controls = 0 if job.arguments.optimize is None else size_of(structure, dict(structure.controls))
    each = 8 * count * (_series(structure) + controls)
    if points * each <= SERIES_BYTES:
        return points
    most = SERIES_BYTES // each
    job.console.warn(
        f"series and their figures are dropped: they would take {points * each / 1e6:,.0f} MB, "
        f"and the budget is {SERIES_BYTES // 10**6} MB. Peaks are still found. "
        + (f"--points {most} would fit." if most >= 2 else "Fewer members would fit.")
    )
    return 0


def _memory(job: Job, drawn: Collection[str], count: int, points: int) -> int:
    """The bytes that the members take at the peak, which is while they are ranked."""
    structure = job.spec.structure
    states = _series(structure)
    varied = size_of(structure, drawn)
    outputs = 3 + (3 + points) * states
    ranking = 8 * _RANKING_COPIES * (2 + states + varied)
    bootstrap = _BOOTSTRAP_BYTES // (varied + 2) if job.arguments.sobol else 0
    each = results_bytes(varied, 8 * outputs) + max(ranking, bootstrap)
    require_memory(count, each)
    return count * each


def _warn_of_overridden(job: Job, drawn: Collection[str], strategy: str | None) -> None:
    for name in job.overrides:
        if name in drawn:
            job.console.warn(f"{name} is drawn for each member, overriding --set {name}.")
    fixed = {} if strategy is None else strategies_of(job.spec.structure)[strategy].set
    for name, value in fixed.items():
        if name in job.overrides and name not in drawn:  # `run_ensemble` warns of those drawn
            shown = assignments({name: value}).replace("=", " = ")
            job.console.warn(f"strategy {strategy} sets {shown} in every optimum.")


def _compute(job: Job, members: Any, task: Mapping[str, Any], **options: Any) -> Any:
    from jaxepi.ensemble.runner import run_ensemble
    from jaxepi.model.file_model import from_spec
    from jaxepi.studies.ensemble import Ensemble, summaries_for

    arguments, console, model = job.arguments, job.console, from_spec(job.spec)
    folder = None if arguments.out is None else Path(arguments.out, resume.NAME)
    options |= {"checkpoint": folder, "progress": _progress(console)}
    options |= {"chunk_size": arguments.chunk_size}
    summaries = summaries_for(model, **task)
    start = functools.partial(run_ensemble, model, members, summaries, **options)
    try:
        results = resume.resumed(start, folder, arguments.force, console)
    except OSError as error:
        if folder is None or error.filename is None:
            raise
        raise SolveError(f"cannot write the checkpoint in '{folder}': {error.strerror}.") from None
    console.progress("Ranking the drawn values ...")
    return Ensemble.of(job.spec, results, task["optimize"])


def _progress(console: Console) -> Callable[[int, int], None]:
    recent: deque[tuple[float, int]] = deque(maxlen=5)  # so that compiling is soon forgotten

    def show(done: int, total: int) -> None:
        now, left = time.monotonic(), ""
        if recent and done < total:
            if now < recent[-1][0] + _SECONDS_BETWEEN_LINES:
                return
            then, before = recent[0]
            left = f", about {_duration((total - done) * (now - then) / (done - before))} left"
        recent.append((now, done))
        console.progress(f"{done:,} of {total:,} members{left}")

    return show


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(1, seconds):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"
