"""The flags for held and robust policies, and the checks that need no computation."""

import math
from argparse import ArgumentParser, Namespace
from collections.abc import Mapping

from jaxepi.cli.arguments import positive_number, share, whole_number
from jaxepi.errors import ModelError
from jaxepi.limits import MAX_INTERVALS, MAX_ROBUST_MEMBERS
from jaxepi.model.overview import chooses, has_cost
from jaxepi.model.path_limits import broken_at_start
from jaxepi.model.spec import Spec, Strategy, Structure
from jaxepi.studies.questions import Questions, Robustness
from jaxepi.text.suggest import excerpt, suggest


def add_policy_arguments(parser: ArgumentParser) -> None:
    add, usual = parser.add_argument, Robustness("mean")
    members, seed = whole_number(2, MAX_ROBUST_MEMBERS), whole_number(0, 2**53 - 2)
    add("--hold", type=positive_number, metavar="DAYS", help="change controls only this often")
    add("--robust", choices=("mean", "cvar"), help="one policy for all of [uncertainty]")
    add("--members", type=members, metavar="N", help=f"of --robust (default: {usual.members})")
    add("--seed", type=seed, metavar="K", help=f"of the members (default: {usual.seed})")
    add("--level", type=share, metavar="X", help=f"of the CVaR (default: {usual.level})")


def read_policy(arguments: Namespace, spec: Spec, strategies: Mapping[str, Strategy]) -> Questions:
    """What the flags of `add_policy_arguments` ask, once they are known to suit the model."""
    structure, hold = spec.structure, arguments.hold
    given = {
        name: value
        for name in ("members", "seed", "level")
        if (value := getattr(arguments, name)) is not None
    }
    if given and not arguments.robust:
        raise ModelError(f"--{next(iter(given))} needs --robust mean or --robust cvar.")
    if hold or arguments.robust:
        check_problem(structure)
    if hold:
        _check_hold(hold, structure, getattr(arguments, "max_intervals", None) or MAX_INTERVALS)
    if not arguments.robust:
        return Questions(hold)
    _check_uncertain(structure, strategies)
    return Questions(hold, Robustness(arguments.robust, **given))


def check_problem(structure: Structure) -> None:
    name = structure.name
    if not chooses(structure):
        raise ModelError(
            f"{name} has no controls to optimise: list them in [controls], or in [decisions]."
        )
    if not has_cost(structure):
        raise ModelError(
            f"{name} has no cost to minimise: give [objective] a 'horizon', and a 'running' or "
            "'terminal' cost."
        )


def check_constraints(spec: Spec, strategies: Mapping[str, Strategy], method: str) -> None:
    structure = spec.structure
    if structure.constraints and method != "auto":
        raise ModelError(
            f"{structure.name} has [constraints] ({', '.join(dict(structure.constraints))}), which "
            f"the method '{method}' cannot honour: leave out --method and --textbook."
        )
    if structure.decisions or structure.events:  # either may mend a broken start
        return
    reasons = {name: broken_at_start(spec, strategy) for name, strategy in strategies.items()}
    for name, reason in reasons.items():
        if reason:
            raise ModelError(reason if all(reasons.values()) else f"in strategy {name}, {reason}")


def checked_weights(names: list[str], spec: Spec) -> tuple[str, ...]:
    """The parameters named by --trade-off, which gives an empty name when it stands alone."""
    weights = tuple(dict.fromkeys(filter(None, names)))
    for name in weights:
        if name not in spec.parameters:
            raise ModelError(
                f"--trade-off needs a parameter, and {spec.structure.name} has none named "
                f"'{excerpt(name)}'." + suggest(name, spec.parameters)
            )
        if spec.parameters[name] == 0:
            raise ModelError(f"--trade-off multiplies '{name}', which is 0: give it a value.")
    return weights


def _check_hold(hold: float, structure: Structure, most: int) -> None:
    if 2 * math.ceil(min((structure.horizon or 0) / hold, most)) > most:
        raise ModelError(
            f"--hold {hold:g} is too short: each period needs two intervals, and the mesh may "
            f"have {most:,}."
        )


def _check_uncertain(structure: Structure, strategies: Mapping[str, Strategy]) -> None:
    if not structure.uncertainty:
        raise ModelError(
            f"--robust needs [uncertainty] in {structure.name}, with a line such as "
            "beta = { uniform = [0.2, 0.4] }."
        )
    for name, strategy in strategies.items():
        if all(drawn in strategy.set for drawn, _ in structure.uncertainty):
            raise ModelError(
                f"strategy {name} sets every uncertain value, so it needs no --robust."
            )
