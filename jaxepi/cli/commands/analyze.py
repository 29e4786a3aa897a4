"""Find R0, its elasticities, the equilibria and their stability."""

from argparse import ArgumentParser, Namespace
from collections.abc import Collection

from jaxepi.cli.arguments import add_model_arguments, name_range, positive_number
from jaxepi.cli.console import Console
from jaxepi.cli.job import Job
from jaxepi.cli.outcome import Outcome
from jaxepi.cli.until import add_until, last_time, warn_without_horizon
from jaxepi.errors import ModelError
from jaxepi.model.overview import labels_of, numbers_of
from jaxepi.model.spec import Spec, Structure
from jaxepi.modelfile.reader import read_spec
from jaxepi.studies.file_names import analysis_files
from jaxepi.text.spelling import normalize
from jaxepi.text.suggest import excerpt, suggest


def add_arguments(parser: ArgumentParser) -> None:
    add_model_arguments(parser)
    parser.add_argument(
        "--bifurcation",
        type=normalize,
        metavar="PARAMETER",
        help="follow the equilibria as this parameter or held control changes",
    )
    parser.add_argument(
        "--vary",
        type=name_range,
        action="append",
        default=[],
        metavar="NAME=LOW:HIGH",
        help="once: an R0 curve and a family of trajectories; twice: an R0 surface",
    )
    parser.add_argument(
        "--wavelet", type=normalize, metavar="COMPARTMENT", help="the spectrum of its trajectory"
    )
    add_until(parser, "the last time of trajectories")
    add_period(parser)
    parser.add_argument(
        "--theorems", action="store_true", help="search for counterexamples to the usual theorems"
    )


def add_period(parser: ArgumentParser) -> None:
    words = "R0 over this period, after which the rates and events repeat"
    parser.add_argument("--period", type=positive_number, metavar="T", help=words)


def check_period(arguments: Namespace) -> None:
    for flag in ("bifurcation", "vary", "wavelet", "theorems") if arguments.period else ():
        if getattr(arguments, flag, None):
            raise ModelError(f"--period cannot be combined with --{flag}: run them apart.")


def run(arguments: Namespace, console: Console) -> Outcome:
    job = Job(arguments, console)
    spec, parameter, wavelet = job.spec, arguments.bifurcation, arguments.wavelet
    check_analysable(spec.structure)
    check_period(arguments)
    check_bifurcation(spec, parameter)
    check_name(
        "--wavelet", wavelet, labels_of(spec.structure, spec.structure.compartments), "compartment"
    )
    ranges = _ranges(job)
    if wavelet:
        from jaxepi.studies.wavelet import require_pywavelets

        require_pywavelets()
    runs = bool(arguments.out or arguments.until or wavelet or len(ranges) == 1)
    options = {
        "parameter": parameter,
        "ranges": ranges,
        "wavelet": wavelet,
        "until": last_time(job) if runs else None,
        "theorems": arguments.theorems,
    }
    files = analysis_files(bool(parameter), len(ranges), bool(wavelet), arguments.theorems)
    # A list, since the order of the ranges decides the axes.
    period = {"period": arguments.period} if arguments.period else {}
    job.plan(options | {"ranges": list(ranges.items())} | period, files)
    if runs:
        warn_without_horizon(job)

    from jaxepi.studies.analysis import periodic_study, study

    if period:
        found, failures = periodic_study(spec, arguments.period, options["until"])
    else:
        found, failures = study(spec, progress=console.progress, **options)
    return job.deliver("analysis", found, "\n".join(failures) or None)


def check_analysable(structure: Structure) -> None:
    if not structure.infected:
        raise ModelError(
            f"{structure.name} does not say which compartments are infected: list them at the top "
            'of its file, as in infected = ["E", "I"], or of a file that extends it.'
        )
    if structure.equations and not structure.new_infections:
        raise ModelError(
            f"{structure.name} has [equations], which do not say which terms are new infections: "
            'add [new_infections], as in E = "beta * S * I".'
        )


def check_bifurcation(spec: Spec, parameter: str | None) -> None:
    known = labels_of(spec.structure, [*spec.parameters, *spec.held])
    check_name("--bifurcation", parameter, known, "parameter or control")


def check_name(flag: str, name: str | None, known: Collection[str], kind: str) -> None:
    if name is not None and name not in known:
        if group := next((label for label in known if label.startswith(f"{name}[")), None):
            raise ModelError(f"{flag}: '{name}' is an array. Name one group, as in '{group}'.")
        raise ModelError(f"{flag}: '{excerpt(name)}' is not a {kind}.{suggest(name, known)}")


def _ranges(job: Job) -> dict[str, tuple[float, float]]:
    """The ends of each range, read and checked as --set would."""
    spec, ranges = job.spec, {}
    if len(job.arguments.vary) > 2:
        raise ModelError("--vary may be given once, for a curve, or twice, for a surface.")
    for name, *texts in job.arguments.vary:
        known = labels_of(
            spec.structure, [*spec.parameters, *spec.structure.compartments, *spec.held]
        )
        check_name("--vary", name, known, "parameter, compartment or control")
        if name in ranges:
            raise ModelError(f"--vary names {name} twice; a surface needs two different names.")
        try:
            ends = [read_spec(job.arguments.model, job.overrides | {name: end}) for end in texts]
        except ModelError as error:
            raise ModelError(f"--vary: {error}") from None
        low, high = (numbers_of(end).get(name) for end in ends)
        if low is None or high is None or not low < high:
            raise ModelError(f"--vary {name} needs two numbers, the lower first.")
        ranges[name] = (low, high)
    return ranges
