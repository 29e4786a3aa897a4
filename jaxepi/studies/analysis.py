"""R0, the equilibria and what else is asked about them. A part that fails stops no other."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np

from jaxepi.analysis.bifurcation import Bifurcation, bifurcation
from jaxepi.analysis.elasticities import elasticities
from jaxepi.analysis.equilibria import disease_free_equilibrium, endemic_equilibria
from jaxepi.analysis.flat import infected_mask
from jaxepi.analysis.periodic import MOST_CARRIED, left_out, periodic_elasticities, plain_threshold
from jaxepi.analysis.reproduction import (
    NextGeneration,
    effective_reproduction_number,
    generation_summary,
)
from jaxepi.analysis.stability import Equilibrium
from jaxepi.analysis.system import LARGEST_DENSE, is_large
from jaxepi.display.series import columns, elements
from jaxepi.errors import ModelError, SolveError
from jaxepi.expressions.tree import Expression, dependencies
from jaxepi.integrate.simulate import simulate
from jaxepi.integrate.trajectory import Trajectory
from jaxepi.model.base import Model, with_fields
from jaxepi.model.file_model import FileModel, from_spec
from jaxepi.model.overview import assignments
from jaxepi.model.spec import Spec
from jaxepi.studies.sweeps import Sweep, family, sweep
from jaxepi.studies.wavelet import Spectrum, spectrum

if TYPE_CHECKING:
    from jaxepi.analysis.theorems import Check


T = TypeVar("T")

_CURVE, _SURFACE, _RUNS, _TIMES = 201, 41, 5, 2001
_NO_EFFECT = 1e-10
_STRIDE = 40  # a large model's effective reproduction number is found at fewer times


@dataclass(frozen=True)
class Analysis:
    """A part that failed, or was not asked for, is `None`."""

    spec: Spec
    generation: NextGeneration | None = None
    elasticities: Mapping[str, float] | None = None
    disease_free: Equilibrium | None = None
    endemic: Sequence[Equilibrium] | None = None
    bifurcation: Bifurcation | None = None
    sweep: Sweep | None = None
    family: Mapping[str, Trajectory] | None = None
    effective: tuple[np.ndarray, np.ndarray] | None = None  # times and values
    spectrum: Spectrum | None = None
    theorems: Mapping[str, "Check"] | None = None
    remarks: Sequence[str] = field(default_factory=tuple)
    period: float | None = None
    periodic: float | None = None  # R0 over that period

    @property
    def R0(self) -> float | None:
        return self.generation.R0 if self.generation else self.periodic

    @property
    def equilibria(self) -> dict[str, Equilibrium]:
        free = {"disease-free": self.disease_free} if self.disease_free else {}
        return free | {f"endemic {k}": each for k, each in enumerate(self.endemic or (), 1)}

    def notes(self) -> list[str]:
        """All that was assumed, each once."""
        held = [f"Controls are held at {assignments(self.spec.held)}."] if self.spec.held else []
        parts = [self.generation, *self.equilibria.values(), self.bifurcation]
        found = [note for part in parts if part for note in part.notes]
        return list(dict.fromkeys([*held, *found, *self.remarks]))


def study(
    spec: Spec,
    *,
    parameter: str | None = None,
    evident: bool = False,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    wavelet: str | None = None,
    until: float | None = None,
    theorems: bool = False,
    progress: Callable[[str], None] = lambda message: None,
) -> tuple[Analysis, list[str]]:
    """The analysis, and why any part of it is missing. Without `until`, nothing is simulated.

    With `evident` and no `parameter`, the equilibria are followed in the transmission parameter.
    """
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
    elif evident and not large and (chosen := transmission_parameter(model, parts["elasticities"])):
        progress(f"Following the equilibria in {chosen} ...")
        try:
            followed = bifurcation(model, chosen)
            parts["bifurcation"] = followed if followed.branches else None
        except (ModelError, SolveError) as error:  # it was not asked for
            remarks.append(f"There is no bifurcation diagram in {chosen}: {error}")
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


def periodic_study(spec: Spec, period: float, until: float | None) -> tuple[Analysis, list[str]]:
    """R0 over a period, and its elasticities. Such a model has no equilibria to speak of."""
    model, parts = from_spec(spec), dict[str, Any]()
    remarks = [
        f"R0 is the threshold over a period of {period:g}, about the periodic disease-free "
        "solution. Equilibria and the matrices F and V do not apply.",
        *left_out(model),
    ]
    try:
        found = plain_threshold(model, period)
        parts["periodic"] = float(found.value)
        if infected_mask(model).sum() > MOST_CARRIED:
            remarks.append(
                f"Elasticities are left out: their limit is {MOST_CARRIED} infected states."
            )
        elif model.parameters:
            effects = periodic_elasticities(model, period, found)
            if bound := [name for name in effects if found.value and np.isnan(effects[name]).any()]:
                remarks.append(
                    f"There is no elasticity in {', '.join(bound)}: the period cannot follow a "
                    "change of one alone."
                )
            effects = {name: effects[name] for name in effects if name not in bound}
            parts["elasticities"] = elements(effects, spec.structure.axes)
        if until:
            path = simulate(model, times=np.linspace(0, until, _TIMES))
            path = _thinned(path, _STRIDE) if is_large(model) else path
            values = effective_reproduction_number(model, path)
            parts["effective"] = np.asarray(path.t), np.asarray(values)
    except SolveError as error:
        return Analysis(spec, remarks=remarks, period=period, **parts), [str(error)]
    return Analysis(spec, remarks=remarks, period=period, **parts), []


def transmission_parameter(model: FileModel, effects: Mapping[str, float] | None) -> str | None:
    """Of the single numbers that scale new infections and no other flow, the one that R0 follows
    most closely."""
    structure, infected = model.structure, model.infected
    infecting = [rate for _, rate in structure.new_infections]
    others: list[Expression] = []
    for flow in structure.flows:
        new = any(link.infects(infected) for link in flow.links)
        (infecting if new else others).append(flow.rate)
    defined = dict(structure.definitions)
    used, shared = (
        {name for rate in rates for name in dependencies(defined, rate)}
        for rates in (infecting, others)
    )
    sizes = {
        name: round(size, 6) for name, size in (effects or {}).items() if name in used - shared
    }
    return max((name for name in sizes if sizes[name] > 0), key=sizes.__getitem__, default=None)


def affecting(effects: Mapping[str, float]) -> Mapping[str, float]:
    """Without the elasticities that are zero, such as those in a cost's weights, unless all are."""
    return {name: size for name, size in effects.items() if not abs(size) < _NO_EFFECT} or effects


def _thinned(path: Trajectory, stride: int) -> Trajectory:
    series = {
        name: getattr(path, name) for name in ("t", "states", "controls", "parameters", "outputs")
    }
    return with_fields(path, jax.tree.map(lambda values: values[::stride], series))


def _elasticities(model: Model) -> dict[str, float]:
    if not model.parameters:
        return {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "R0 of ")  # the notes say the same
        return elements(elasticities(model), tuple(model.axes.items()))


def _spaced(low: float, high: float, count: int) -> np.ndarray:
    return (np.geomspace if 0 < low <= high / 100 else np.linspace)(low, high, count)
