"""Estimate parameters and initial values from data."""

import math
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxepi.cli.arguments import (
    add_model_arguments,
    add_solver,
    name_range,
    positive_number,
    solver_option,
    whole_number,
)
from jaxepi.cli.console import Console
from jaxepi.cli.data_file import add_data_arguments, read_observed, reader_options
from jaxepi.cli.folder import digest
from jaxepi.cli.job import Job
from jaxepi.cli.outcome import Outcome
from jaxepi.errors import ModelError
from jaxepi.fitting.observe_text import parse_observation
from jaxepi.limits import MAX_DRAWS, MAX_STARTS
from jaxepi.model.overview import day_zero_of
from jaxepi.model.spec import Spec
from jaxepi.modelfile.reader import read_spec
from jaxepi.strata import INDEX, find_element
from jaxepi.studies.file_names import FIT_FILES
from jaxepi.text.spelling import normalize
from jaxepi.text.suggest import excerpt, suggest

if TYPE_CHECKING:
    import pandas as pd

_STARTS = 8
_INFINITIES = {"inf": math.inf, "+inf": math.inf, "-inf": -math.inf}


def add_arguments(parser: ArgumentParser) -> None:
    add_model_arguments(parser)
    add_solver(parser)
    add_data_arguments(parser)
    add = parser.add_argument
    add(
        "--observe",
        type=_observation,
        action="append",
        required=True,
        metavar="COLUMN=EXPRESSION",
        help="what a column counts: I, 'cumulative(rate)' or 'incidence(rate)'; may be repeated",
    )
    add(
        "--estimate",
        type=_names,
        action="extend",
        required=True,
        metavar="A,B",
        help="parameters, compartments (their initial values) and held controls",
    )
    add(
        "--likelihood",
        choices=("normal", "poisson", "negbin"),
        default="normal",
        help="the noise in the data (default: %(default)s)",
    )
    add(
        "--bounds",
        type=name_range,
        action="append",
        default=[],
        metavar="NAME=LOW:HIGH",
        help="the range of an estimated value; may be repeated",
    )
    starts, draws = whole_number(1, MAX_STARTS), whole_number(10, MAX_DRAWS)
    add("--starts", type=starts, metavar="N", help=f"searches to run (default: {_STARTS})")
    add("--seed", type=whole_number(0, 2**32 - 1), default=0, metavar="K", help="(default: 0)")
    span: dict[str, Any] = {"type": positive_number, "default": None, "metavar": "T"}
    add("--forecast", help="predict for this long past the data", **span)
    add("--holdout", help="leave the last T of time out of the fit, and score on it", **span)
    add("--profile", action="store_true", help="take intervals from the profile likelihood")
    add("--bayes", action="store_true", help="sample the posterior, with [uncertainty] as priors")
    add("--draws", type=draws, default=1000, metavar="N", help="joint draws (default: %(default)s)")


def _observation(text: str) -> tuple[str, str]:
    # A column's name may hold "=", and an expression cannot.
    column, _, expression = (part.strip() for part in text.rpartition("="))
    if not (column and expression):
        raise ArgumentTypeError(f"expected COLUMN=EXPRESSION, such as ill=I, not '{excerpt(text)}'")
    return column, expression


def _names(text: str) -> list[str]:
    names = [name.strip() for name in re.findall(rf"((?:{INDEX}|[^,])*),", f"{normalize(text)},")]
    if not all(names):
        raise ArgumentTypeError(f"expected names, such as beta,gamma, not '{excerpt(text)}'")
    return names


def run(arguments: Namespace, console: Console) -> Outcome:
    job = Job(arguments, console)
    _check_observations(job.spec, arguments.observe)
    _check_estimates(job.spec, arguments.estimate)
    options: dict[str, Any] = {
        "observe": dict(arguments.observe),
        "estimate": arguments.estimate,
        "likelihood": arguments.likelihood,
        "seed": arguments.seed,
        "draws": arguments.draws,
    }
    options |= solver_option(arguments)
    options |= {
        name: span for name in ("forecast", "holdout") if (span := getattr(arguments, name))
    }
    if arguments.bayes:
        _check_bayes(job)
    else:
        options["bounds"] = _bounds(job)
        options |= {"starts": arguments.starts or _STARTS, "profile": arguments.profile}
    data = read_observed(arguments, options["observe"], day_zero_of(job.spec.structure))
    _check_data(arguments, data[data.index >= 0])
    # The data count by their bytes, so that another path to the same file is the same input.
    source = {"sha256": digest(Path(arguments.data).read_bytes()), **reader_options(arguments)}
    job.plan({**options, "bayes": arguments.bayes, "data": source}, FIT_FILES)
    return _compute(job, data, options)


def _check_observations(spec: Spec, observe: list[tuple[str, str]]) -> None:
    names = {*spec.structure.compartments, *spec.parameters, *spec.held}
    columns = [column for column, _ in observe]
    for column, text in observe:
        if columns.count(column) > 1:
            raise ModelError(f"--observe names the column '{excerpt(column)}' twice.")
        parse_observation(column, text, names, spec.structure)


def _check_estimates(spec: Spec, names: list[str]) -> None:
    known = [*spec.parameters, *spec.initial, *spec.held]
    for name in names:
        if name in dict(spec.structure.derived_initial) | dict(spec.structure.definitions):
            raise ModelError(f"--estimate: {name} is an expression; estimate a parameter in it.")
        if find_element(name, dict(spec.structure.axes))[0] not in known:
            raise ModelError(
                f"--estimate: '{excerpt(name)}' is not a parameter, compartment or control."
                + suggest(name, known)
            )
        if names.count(name) > 1:
            raise ModelError(f"--estimate names {name} twice.")


def _bounds(job: Job) -> dict[str, tuple[float, float]]:
    """The ends of each range, read and checked as --set would."""
    import numpy as np

    def end(name: str, text: str) -> float:
        if text.lower() in _INFINITIES:
            return _INFINITIES[text.lower()]
        try:
            spec = read_spec(job.arguments.model, job.overrides | {name: text})
        except ModelError as error:
            raise ModelError(f"--bounds: {error}") from None
        value = {**spec.parameters, **spec.initial, **spec.held}.get(name, math.nan)
        return float(np.min(value))  # with groups, the number is repeated for each

    bounds, estimated = {}, job.arguments.estimate
    for name, *texts in job.arguments.bounds:
        if name not in estimated:
            hint = suggest(name, estimated)
            raise ModelError(f"--bounds: '{excerpt(name)}' is not in --estimate.{hint}")
        if name in bounds:
            raise ModelError(f"--bounds names {name} twice.")
        low, high = (end(name, text) for text in texts)
        if not low < high:
            raise ModelError(f"--bounds {name} needs two numbers, the lower first.")
        bounds[name] = (low, high)
    return bounds


def _check_bayes(job: Job) -> None:
    for flag in ("starts", "profile", "bounds"):
        if getattr(job.arguments, flag):
            raise ModelError(f"--bayes samples within its priors, so it cannot take --{flag}.")
    priors = dict(job.spec.structure.uncertainty)
    for name in job.arguments.estimate:
        prior = priors.get(name) or priors.get(name.partition("[")[0])
        # Whether every group has its own is for the library to say.
        prior = prior or next((priors[key] for key in priors if key.startswith(f"{name}[")), None)
        if prior is None or prior.kind == "draws":
            raise ModelError(
                f"--bayes: {name} has no prior. Give it a distribution in [uncertainty], as in "
                f"{name} = {{ uniform = [0, 1] }}."
            )
    if find_spec("numpyro") is None:
        raise ModelError("--bayes needs NumPyro: pip install 'jaxepi[bayes]'.")


def _check_data(arguments: Namespace, data: "pd.DataFrame") -> None:
    count, size = int(data.count().sum()), len(arguments.estimate)
    if count <= size and not arguments.bayes:
        raise ModelError(f"{count} observations are too few to estimate {size} values.")
    if arguments.likelihood != "normal" and (data < 0).any(axis=None):
        raise ModelError("--negative keep needs --likelihood normal: a count cannot be negative.")


def _compute(job: Job, data: "pd.DataFrame", options: dict[str, Any]) -> Outcome:
    from jaxepi.fitting.bayes import fit_bayes
    from jaxepi.fitting.fit import fit
    from jaxepi.model.file_model import from_spec
    from jaxepi.studies.fit import Estimation

    arguments = job.arguments
    job.console.progress("Sampling the posterior ..." if arguments.bayes else "Fitting ...")
    result = (fit_bayes if arguments.bayes else fit)(
        from_spec(job.spec), data, **options, throw=False
    )
    warnings = list(result.warnings)
    failure = None if result.converged else warnings.pop()
    for message in warnings:
        job.console.warn(message)
    asked = options["observe"], arguments.likelihood, arguments.out or "."
    return job.deliver("fit", Estimation(job.spec, result, data, *asked), failure)
