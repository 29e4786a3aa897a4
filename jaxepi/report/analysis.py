"""The analysis of a model as data, as text and as files."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.analysis.bifurcation import Bifurcation
from jaxepi.analysis.reproduction import NextGeneration
from jaxepi.analysis.stability import Equilibrium
from jaxepi.integrate.trajectory import Trajectory
from jaxepi.model.file_model import from_spec
from jaxepi.model.spec import Spec
from jaxepi.report import analysis_tables as tabulate
from jaxepi.report.inputs import assignments
from jaxepi.report.series import elements, series_table
from jaxepi.report.sweeps import Sweep
from jaxepi.report.tables import Table
from jaxepi.report.wavelet import Spectrum

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxepi.analysis.theorems import Check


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

    def results(self) -> dict[str, object]:
        made, sweep, wave = self.generation, self.sweep, self.spectrum
        matrices = ("infected", "F", "V", "contributions")
        checked = ("applicable", "counterexample", "points", "message")
        return {
            "held": self.spec.held,
            "R0": made and made.R0,
            "next_generation": made and _fields(made, matrices),
            "elasticities": self.elasticities,
            "disease_free": self.disease_free and _equilibrium(self.disease_free),
            "endemic": self.endemic and [_equilibrium(each) for each in self.endemic],
            "bifurcation": self.bifurcation and _bifurcation(self.bifurcation),
            "sweep": sweep and _fields(sweep, ("values", "R0")),
            "trajectories": self.family
            and {label: _fields(run, ("t", "states")) for label, run in self.family.items()},
            "effective": self.effective and dict(zip(("t", "R"), self.effective, strict=True)),
            "wavelet": wave and _fields(wave, ("name", "dominant_period", "periods", "mean_power")),
            "theorems": self.theorems
            and {key: _fields(check, checked) for key, check in self.theorems.items()},
            "notes": self.notes(),
        }

    def tables(self, whole: bool = False) -> dict[str, Table]:
        """By file stem. Unless `whole`, they are cut down to be read."""
        tables = {}
        if self.generation:
            table = tabulate.next_generation if whole else tabulate.contributions
            tables["next-generation"] = table(self.generation)
        if self.elasticities:
            values = elements(self.spec.parameters, self.spec.structure.axes)
            tables["elasticities"] = tabulate.elasticities(self.elasticities, values, whole)
        if self.equilibria:
            tables["equilibria"] = tabulate.states(self.equilibria, self.spec.structure, whole)
            tables["stability"] = tabulate.stability(self.equilibria)
        if self.bifurcation:
            tables["bifurcation"] = tabulate.special_points(self.bifurcation, self.spec.structure)
        if self.theorems:
            tables["theorems"] = tabulate.theorems(self.theorems)
        return tables

    def text(self) -> str:
        shown = {stem: table.text() for stem, table in self.tables().items()}
        blocks = [
            f"R0 = {self.generation.R0:.8g}" if self.generation else "R0 could not be computed.",
            *map(shown.get, ("next-generation", "elasticities", "equilibria", "stability")),
            "No endemic equilibrium was found." if self.endemic == [] else "",
            self.bifurcation and f"{bifurcation_verdict(self.bifurcation)}\n{shown['bifurcation']}",
            self.sweep and tabulate.sweep(self.sweep, 9 if self.sweep.R0.ndim == 1 else 3).text(),
            self.effective and _course(*self.effective),
            self.spectrum and _rhythm(self.spectrum),
            "\n".join(_fill(f"{c.name}: {c.message}") for c in (self.theorems or {}).values()),
            "\n".join(_fill(f"Note: {note}") for note in self.notes()),
        ]
        return "\n\n".join(block for block in blocks if block)

    def figures(self) -> dict[str, "Figure"]:
        """By file stem."""
        # Matplotlib is slow to import, and only files need it.
        from jaxepi import plot
        from jaxepi.report.analysis_plots import plot_effective, plot_sweep, plot_wavelet
        from jaxepi.report.plots import plot_states

        figures = {"flows": plot.flows(from_spec(self.spec))}
        if self.elasticities:
            figures["elasticities"] = plot.elasticities(self.elasticities)
        if self.effective:
            figures["effective"] = plot_effective(*self.effective)
        if self.bifurcation:
            figures["bifurcation"] = plot.bifurcation(self.bifurcation)
        if self.sweep and np.isfinite(self.sweep.R0).any():
            figures["sweep"] = plot_sweep(self.sweep)
        if self.family:
            figures["trajectories"] = plot_states(self.family)
        if self.spectrum:
            figures["wavelet"] = plot_wavelet(self.spectrum)
        return figures

    def files(self) -> dict[str, bytes]:
        from jaxepi.report.style import render

        tables = self.tables(whole=True)
        if self.effective:
            tables["effective"] = series_table(self.effective[0], {"R": self.effective[1]})
        if self.bifurcation:
            tables["branches"] = tabulate.branches(self.bifurcation, self.spec.structure)
        if self.sweep:
            tables["sweep"] = tabulate.sweep(self.sweep)
        if self.family:
            tables["trajectories"] = tabulate.family(self.family)
        if self.spectrum:
            rows = np.column_stack([self.spectrum.periods, self.spectrum.mean_power]).tolist()
            tables["wavelet"] = Table(("period", "mean power"), rows)
        files: dict[str, bytes] = {}
        for stem, figure in self.figures().items():
            files |= render(stem, figure)
        return files | {f"{stem}.csv": table.csv() for stem, table in tables.items()}


def _fields(record: object, names: Sequence[str]) -> dict[str, object]:
    return {name: getattr(record, name) for name in names}


def _equilibrium(found: Equilibrium) -> dict[str, object]:
    eigenvalues = np.column_stack([found.eigenvalues.real, found.eigenvalues.imag])
    plain = _fields(found, ("state", "stable", "polynomial", "hurwitz", "notes"))
    return plain | {"eigenvalues": eigenvalues}


def _bifurcation(result: Bifurcation) -> dict[str, object]:
    return _fields(result, ("parameter", "value", "threshold", "a", "b", "direction", "notes")) | {
        "folds": [point.value for point in result.folds],
        "hopf": [point.value for point in result.hopf],
        "branches": [branch._asdict() for branch in result.branches],
    }


def bifurcation_verdict(result: Bifurcation) -> str:
    local = "" if result.a is None else f" (a = {result.a:.6g}, b = {result.b:.6g})"
    return f"Bifurcation in {result.parameter}: {result.direction or 'no direction'}{local}"


def _course(t: np.ndarray, values: np.ndarray) -> str:
    ends = " and ".join(f"{values[k]:.6g} at t = {t[k]:g}" for k in (0, -1))
    return f"The effective reproduction number is {ends}."


def _rhythm(spectrum: Spectrum) -> str:
    period = spectrum.dominant_period
    found = "has no dominant period" if period is None else f"peaks at a period of {period:.3g}"
    return f"The wavelet spectrum of {spectrum.name} {found}."


def _fill(sentence: str) -> str:
    return textwrap.fill(sentence, 100, subsequent_indent="  ")
