"""Run a model with its controls held."""

from argparse import ArgumentParser, Namespace

from jaxepi.cli.arguments import add_model_arguments, positive_number, whole_number
from jaxepi.cli.console import Console
from jaxepi.cli.job import Job
from jaxepi.cli.outcome import Outcome
from jaxepi.cli.until import add_until, last_time, warn_without_horizon
from jaxepi.studies.file_names import SIMULATION_FILES

MAX_POINTS = 100_001


def add_arguments(parser: ArgumentParser) -> None:
    add_model_arguments(parser)
    add_until(parser)
    parser.add_argument(
        "--points",
        type=whole_number(2, MAX_POINTS),
        default=501,
        metavar="N",
        help="how many evenly spaced times to report (default: %(default)s)",
    )
    parser.add_argument(
        "--max-step",
        type=positive_number,
        metavar="H",
        help="the longest step, for a smooth pulse narrower than 1/5,000 of the run",
    )


def run(arguments: Namespace, console: Console) -> Outcome:
    job = Job(arguments, console)
    capped = {"max_step": arguments.max_step} if arguments.max_step else {}
    job.plan(
        {"until": last_time(job), "points": arguments.points, **capped},
        [*SIMULATION_FILES, *["events.csv"] * bool(job.spec.structure.events)],
    )
    warn_without_horizon(job)

    from jaxepi.studies.simulation import study

    found = study(job.spec, last_time(job), arguments.points, arguments.max_step)
    return job.deliver("simulation", found, found.failure)
