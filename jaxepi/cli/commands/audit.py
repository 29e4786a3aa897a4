"""Check a manuscript's printed formulas against autodiff, and derive the right ones."""

from argparse import ArgumentParser, Namespace

from jaxepi.cli.arguments import add_model_arguments, whole_number
from jaxepi.cli.console import Console
from jaxepi.cli.job import Job
from jaxepi.cli.outcome import Outcome
from jaxepi.errors import ModelError


def add_arguments(parser: ArgumentParser) -> None:
    add_model_arguments(parser)
    add = parser.add_argument
    add("--cost", action="store_true", help="also run the sweep with the printed adjoints")
    add("--seed", type=whole_number(0, 2**32 - 1), default=0, metavar="K", help="default: 0")


def run(arguments: Namespace, console: Console) -> Outcome:
    job = Job(arguments, console)
    structure = job.spec.structure
    if arguments.cost and structure.constraints:
        raise ModelError(f"{structure.name} has [constraints], which the sweep of --cost ignores.")
    options = {"cost": arguments.cost, "seed": arguments.seed}
    job.plan(options, ["claims.csv", "derivation.tex", *["cost.csv"] * arguments.cost])

    from jaxepi.model.file_model import from_spec
    from jaxepi.symbolic.audit import audit
    from jaxepi.tables.audit import files, results

    report = audit(from_spec(job.spec), progress=console.progress, **options)
    return job.finish(Outcome(results(report), report.text()), lambda: files(report))
