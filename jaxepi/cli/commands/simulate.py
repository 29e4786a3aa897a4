"""Run a model with its controls held, as an ODE or under chance."""

import time
from argparse import ArgumentParser, Namespace

from jaxepi.cli.arguments import (
    add_model_arguments,
    add_solver,
    positive_number,
    solver_option,
    whole_number,
)
from jaxepi.cli.console import Console
from jaxepi.cli.job import Job
from jaxepi.cli.outcome import Outcome
from jaxepi.cli.until import add_until, last_time, warn_without_horizon
from jaxepi.errors import ModelError
from jaxepi.limits import MAX_MEMBERS
from jaxepi.studies.file_names import CHANCE_FILES, SIMULATION_FILES

MAX_POINTS = 100_001
_RUNS, _SECONDS_BETWEEN_LINES = 1000, 5


def add_arguments(parser: ArgumentParser) -> None:
    add_model_arguments(parser)
    add_solver(parser)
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
    add = parser.add_argument
    add("--stochastic", choices=("exact", "steps"), help="run the flows as a Markov chain")
    add("--runs", type=whole_number(1, MAX_MEMBERS), metavar="N", help=f"default: {_RUNS}")
    add("--seed", type=whole_number(0, 2**53 - 2), metavar="K", help="of the runs (default: 0)")
    add("--step", type=positive_number, metavar="H", help="of --stochastic steps")
    add("--check-step", action="store_true", help="compare with runs at half the step")
    add("--strategy", metavar="NAME", help="make the runs under this strategy's optimum")


def _check_flags(arguments: Namespace) -> None:
    needs = dict.fromkeys(("runs", "seed", "strategy"), ("exact", "steps"))
    for flag, methods in (needs | dict.fromkeys(("step", "check_step"), ("steps",))).items():
        given = getattr(arguments, flag)
        if given is not None and given is not False and arguments.stochastic not in methods:
            raise ModelError(
                f"--{flag.replace('_', '-')} needs --stochastic {' or '.join(methods)}."
            )
    if arguments.stochastic and arguments.max_step:
        raise ModelError("--max-step is for the deterministic run. With --stochastic, give --step.")
    if arguments.stochastic and solver_option(arguments):
        raise ModelError(
            "--solver is for the deterministic run, so it cannot go with --stochastic."
        )
    if arguments.strategy and arguments.until:
        raise ModelError("--strategy runs to the horizon: give --set horizon=T, not --until.")


def _stochastic(job: Job) -> Outcome:
    arguments, console, until = job.arguments, job.console, last_time(job)
    runs, strategy = arguments.runs or _RUNS, arguments.strategy
    given = arguments.stochastic, runs, arguments.seed or 0, arguments.step, arguments.check_step
    options = {"until": until, "points": arguments.points, "stochastic": [*given, strategy]}
    job.plan(options, CHANCE_FILES)
    warn_without_horizon(job)
    job.warn_of_overrides([strategy])
    import numpy as np

    from jaxepi.control.optimize import optimize
    from jaxepi.control.prepare import under_strategy
    from jaxepi.model.file_model import from_spec
    from jaxepi.model.goal import decided
    from jaxepi.stochastic.plan import check_people
    from jaxepi.studies.chance import Settings, study

    model, policy, last = from_spec(job.spec), None, time.monotonic()
    if strategy:
        check_people(model)
        console.progress(f"Optimising strategy {strategy} ...")
        best = optimize(model, strategy)
        model = decided(under_strategy(model, strategy)[0], best.decisions)  # type: ignore[assignment]
        policy, until = best.policy if model.held else None, float(best.t[-1])

    def progress(done: int) -> None:
        nonlocal last
        if time.monotonic() > last + _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            console.progress(f"{min(done, runs):,} of {runs:,} runs ...")

    times = np.linspace(0, until, arguments.points)
    found = study(job.spec, model, times, Settings(*given), policy, progress)
    found.strategy = strategy
    return job.deliver("chance", found, found.failure)


def run(arguments: Namespace, console: Console) -> Outcome:
    _check_flags(arguments)
    job = Job(arguments, console)
    if arguments.stochastic:
        return _stochastic(job)
    options = {"max_step": arguments.max_step} if arguments.max_step else {}
    options |= solver_option(arguments)
    job.plan(
        {"until": last_time(job), "points": arguments.points, **options},
        [*SIMULATION_FILES, *["events.csv"] * bool(job.spec.structure.events)],
    )
    warn_without_horizon(job)

    from jaxepi.studies.simulation import study

    found = study(job.spec, last_time(job), arguments.points, **options)
    return job.deliver("simulation", found, found.failure)
