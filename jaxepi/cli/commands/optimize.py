"""Find the optimal controls and decisions of each strategy."""

from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from jaxepi.cli.arguments import (
    add_model_arguments,
    add_solver,
    solver_option,
    tolerance,
    whole_number,
)
from jaxepi.cli.console import Console
from jaxepi.cli.job import Job
from jaxepi.cli.outcome import Outcome
from jaxepi.cli.policy import (
    add_policy_arguments,
    check_constraints,
    check_problem,
    checked_weights,
    read_policy,
)
from jaxepi.errors import ModelError
from jaxepi.limits import MAX_INTERVALS, MAX_ITERATIONS
from jaxepi.model.overview import strategies_of
from jaxepi.model.spec import Spec, Strategy, Structure
from jaxepi.studies.file_names import optimization_files, policy_files
from jaxepi.studies.questions import Questions, names_infections
from jaxepi.text.spelling import normalize
from jaxepi.text.suggest import excerpt, suggest

TEXTBOOK_STEPS = 1000


def add_arguments(parser: ArgumentParser) -> None:
    add_model_arguments(parser)
    add_solver(parser)
    add = parser.add_argument
    intervals, iterations = whole_number(1, MAX_INTERVALS), whole_number(1, MAX_ITERATIONS)
    add("--strategy", action="append", metavar="NAME", help="may be repeated (default: each)")
    add("--method", choices=("auto", "sweep", "gradient"), help="default: auto")
    add("--tolerance", type=tolerance, metavar="X", help="relative, in the cost (default: 5e-5)")
    add("--max-intervals", type=intervals, metavar="N", help="the finest mesh (default: 8192)")
    add("--max-iterations", type=iterations, metavar="N", help="the limit, over all meshes")
    add("--textbook", action="store_true", help="the classical sweep, with no safeguard")
    add("--steps", type=intervals, metavar="N", help=f"of --textbook (default: {TEXTBOOK_STEPS})")
    add_policy_arguments(parser)
    add("--compare", action="store_true", help="cost-effectiveness, even of a single strategy")
    add(
        "--trade-off",
        action="append",
        nargs="?",
        const="",
        type=normalize,
        metavar="WEIGHT",
        help="burden against effort as a parameter varies (default: all that price the controls)",
    )


def run(arguments: Namespace, console: Console) -> Outcome:
    options = _options(arguments)
    job = Job(arguments, console)
    spec = job.spec
    check_problem(spec.structure)
    strategies = _chosen_strategies(spec.structure, arguments.strategy)
    check_constraints(spec, strategies, options["method"])
    questions = _questions(arguments, spec, strategies)
    extra = policy_files(strategies, questions, spec.structure)
    job.plan(
        {"strategies": list(strategies), **options, **asdict(questions)},
        [*optimization_files(strategies), *extra],
    )
    job.warn_of_overrides(strategies)
    return _compute(job, strategies, questions, options)


def _options(arguments: Namespace) -> dict[str, Any]:
    textbook = arguments.textbook
    if textbook and arguments.method not in (None, "sweep"):
        raise ModelError(f"--textbook is a sweep, so it cannot take --method {arguments.method}.")
    if textbook and arguments.max_intervals:
        raise ModelError("--textbook has a fixed mesh: give --steps, not --max-intervals.")
    if arguments.steps and not textbook:
        raise ModelError("--steps needs --textbook. Other methods choose their own mesh.")
    if textbook and arguments.hold:
        raise ModelError("--textbook cannot hold controls: leave out one of it and --hold.")
    if arguments.trade_off and solver_option(arguments):
        raise ModelError("--trade-off uses the default solver, so it cannot take --solver.")
    if arguments.robust:
        for name in ("textbook", "method", "max_intervals", "max_iterations", "solver"):
            if getattr(arguments, name) not in (None, False, "auto"):
                flag = name.replace("_", "-")
                raise ModelError(f"--robust has a search of its own, so it cannot take --{flag}.")
    return {
        "method": arguments.method or ("sweep" if textbook else "auto"),
        "textbook_steps": (arguments.steps or TEXTBOOK_STEPS) if textbook else None,
        "tolerance": arguments.tolerance,
        "max_intervals": arguments.max_intervals,
        "max_iterations": arguments.max_iterations,
        **solver_option(arguments),
    }


def _questions(arguments: Namespace, spec: Spec, strategies: Mapping[str, Strategy]) -> Questions:
    countable, weights = names_infections(spec.structure), arguments.trade_off
    if spec.structure.decisions and (arguments.compare or weights):
        raise ModelError(
            "--compare and --trade-off count the cost of controls only, so they cannot take "
            "a model with [decisions]."
        )
    countable &= not spec.structure.decisions
    if arguments.compare and not countable:
        raise ModelError(
            f"--compare counts infections, so {spec.structure.name} needs 'infected', and "
            "[new_infections] if it has [equations]."
        )
    return replace(
        read_policy(arguments, spec, strategies),
        compare=arguments.compare or (countable and len(strategies) > 1),
        trade_off=None if weights is None else checked_weights(weights, spec),
    )


def _chosen_strategies(structure: Structure, names: list[str] | None) -> dict[str, Strategy]:
    known = strategies_of(structure)
    chosen = [name if name in known else normalize(name) for name in names or known]
    for name in chosen:
        if name not in known:
            raise ModelError(
                f"{structure.name} has no strategy '{excerpt(name)}', only {', '.join(known)}."
                + suggest(name, known)
            )
    return {name: strategy for name, strategy in known.items() if name in chosen}


def _compute(
    job: Job, strategies: Mapping[str, Strategy], questions: Questions, options: dict[str, Any]
) -> Outcome:
    console = job.console
    console.progress("Starting (the first run of a model also compiles it) ...")

    from jaxepi.control.textbook import TextbookSweep
    from jaxepi.studies.optimization import study

    settings = dict(options)
    if steps := settings.pop("textbook_steps"):
        settings["method"] = TextbookSweep(steps=steps)
    found = study(job.spec, strategies, questions, settings, console.progress)
    return job.deliver("optimization", found, "\n".join(found.failures) or None)
