"""Computes each part of an analysis, and goes on if one fails."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from jaxepi.analysis.bifurcation import bifurcation
from jaxepi.analysis.elasticities import elasticities
from jaxepi.analysis.equilibria import disease_free_equilibrium, endemic_equilibria
from jaxepi.analysis.reproduction import effective_reproduction_number, generation_summary
from jaxepi.analysis.system import LARGEST_DENSE, is_large
from jaxepi.errors import SolveError
from jaxepi.integrate.simulate import simulate
from jaxepi.integrate.trajectory import Trajectory
from jaxepi.model.base import Model, with_fields
from jaxepi.model.file_model import from_spec
from jaxepi.model.spec import Spec
from jaxepi.report.analysis import Analysis
from jaxepi.report.series import columns, elements
from jaxepi.report.sweeps import family, sweep
from jaxepi.report.wavelet import spectrum

T = TypeVar("T")

_CURVE, _SURFACE, _RUNS, _TIMES = 201, 41, 5, 2001
_STRIDE = 40  # a large model's effective reproduction number is found at fewer times


def analyze(
    spec: Spec,
    *,
    parameter: str | None = None,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    wavelet: str | None = None,
    until: float | None = None,
    theorems: bool = False,
    progress: Callable[[str], None] = lambda message: None,
) -> tuple[Analysis, list[str]]:
    """The analysis, and why any part of it is missing. Without `until`, nothing is simulated."""
    model, ranges = from_spec(spec), ranges or {}
    failures, remarks = [], []

    def attempt(compute: Callable[..., T], *arguments: Any, **options: Any) -> T | None:
        try:
            return compute(*arguments, **options)
        except SolveError as error:
            failures.append(str(error))
            return None

    if large := is_large(model):
        asked = ["the bifurcation"] * bool(parameter) + ["the theorem checks"] * theorems
        left_out = ", ".join(["the matrices F and V", "the search for endemic equilibria", *asked])
        remarks.append(f"Left out, as the limit for each is {LARGEST_DENSE} states: {left_out}.")
        parameter, theorems = None, False
    generation = attempt(generation_summary, model)
    parts: dict[str, Any] = {
        "elasticities": generation and attempt(_elasticities, model),
        "disease_free": attempt(disease_free_equilibrium, model),
        "endemic": None if large else attempt(endemic_equilibria, model),
    }
    if parameter and generation:
        progress(f"Following the equilibria in {parameter} ...")
        parts["bifurcation"] = attempt(bifurcation, model, parameter)
    if ranges:
        count = _CURVE if len(ranges) == 1 else _SURFACE
        found = parts["sweep"] = sweep(model, {n: _spaced(*r, count) for n, r in ranges.items()})
        if missing := np.isnan(found.R0).sum():
            remarks.append(f"R0 is undefined at {missing} of the {found.R0.size} varied points.")
    if until and len(ranges) == 1:
        ((name, ends),) = ranges.items()
        runs = parts["family"] = family(model, name, _spaced(*ends, _RUNS), until)
        failures += [f"With {k}: {r.status.message}" for k, r in runs.items() if not r.status]
    stride = _STRIDE if large else 1
    count = _TIMES if wavelet else (_TIMES - 1) // stride + 1
    if until and (path := attempt(simulate, model, times=np.linspace(0, until, count))):
        if generation:
            course = _thinned(path, stride) if large and wavelet else path
            values = effective_reproduction_number(model, course)
            parts["effective"] = np.asarray(course.t), np.asarray(values)
        if wavelet:
            series = columns(path.states, path.axes)[wavelet]
            parts["spectrum"] = attempt(spectrum, wavelet, path.t, series)
    if theorems:
        from jaxepi.analysis.theorems import check_theorems

        progress("Searching for counterexamples ...")
        parts["theorems"] = attempt(check_theorems, model)
    return Analysis(spec, generation, remarks=remarks, **parts), list(dict.fromkeys(failures))


def _thinned(path: Trajectory, stride: int) -> Trajectory:
    series = {name: getattr(path, name) for name in ("t", "states", "controls")}
    return with_fields(path, jax.tree.map(lambda values: values[::stride], series))


def _elasticities(model: Model) -> dict[str, float]:
    if not model.parameters:
        return {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "R0 of ")  # the notes say the same
        return elements(elasticities(model), tuple(model.axes.items()))


def _spaced(low: float, high: float, count: int) -> np.ndarray:
    return (np.geomspace if 0 < low <= high / 100 else np.linspace)(low, high, count)
