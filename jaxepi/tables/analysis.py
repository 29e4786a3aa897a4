"""An analysis as JSON, as tables, as text and as CSV."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.analysis.bifurcation import Bifurcation
from jaxepi.analysis.reproduction import NextGeneration
from jaxepi.analysis.stability import Equilibrium
from jaxepi.display.series import columns, elements, series_table
from jaxepi.display.table import Cell, Table
from jaxepi.integrate.trajectory import Trajectory
from jaxepi.model.overview import labels_of
from jaxepi.model.spec import Structure
from jaxepi.studies.analysis import Analysis, affecting
from jaxepi.studies.sweeps import Sweep
from jaxepi.studies.wavelet import Spectrum
from jaxepi.text.suggest import excerpt

if TYPE_CHECKING:
    from jaxepi.analysis.theorems import Check

_MOST_ROWS = 60  # beyond which a table for reading gives totals over groups


def results(found: Analysis) -> dict[str, object]:
    made, swept, wave = found.generation, found.sweep, found.spectrum
    matrices = ("infected", "F", "V", "contributions")
    checked = ("applicable", "counterexample", "points", "message")
    return {
        "held": found.spec.held,
        "R0": found.R0,
        "period": found.period,
        "next_generation": made and _fields(made, matrices),
        "elasticities": found.elasticities,
        "disease_free": found.disease_free and _equilibrium(found.disease_free),
        "endemic": found.endemic and [_equilibrium(each) for each in found.endemic],
        "bifurcation": found.bifurcation and _bifurcation(found.bifurcation),
        "sweep": swept and _fields(swept, ("values", "R0")),
        "trajectories": found.family
        and {label: _fields(run, ("t", "states")) for label, run in found.family.items()},
        "effective": found.effective and dict(zip(("t", "R"), found.effective, strict=True)),
        "wavelet": wave and _fields(wave, ("name", "dominant_period", "periods", "mean_power")),
        "theorems": found.theorems
        and {key: _fields(check, checked) for key, check in found.theorems.items()},
        "notes": found.notes(),
    }


def tables(found: Analysis, whole: bool = False) -> dict[str, Table]:
    """By file stem. Unless `whole`, they are cut down to be read."""
    made = {}
    if found.generation:
        table = next_generation if whole else contributions
        made["next-generation"] = table(found.generation)
    if found.elasticities:
        values = elements(found.spec.parameters, found.spec.structure.axes)
        made["elasticities"] = elasticities(found.elasticities, values, whole)
    if found.equilibria:
        made["equilibria"] = states(found.equilibria, found.spec.structure, whole)
        made["stability"] = stability(found.equilibria)
    if found.bifurcation:
        made["bifurcation"] = special_points(found.bifurcation, found.spec.structure)
    if found.theorems:
        made["theorems"] = theorems(found.theorems)
    return made


def text(found: Analysis) -> str:
    shown = {stem: table.text() for stem, table in tables(found).items()}
    blocks = [
        "R0 could not be computed." if found.R0 is None else f"R0 = {found.R0:.8g}",
        *map(shown.get, ("next-generation", "elasticities")),
        _fill(unaffecting(found)),
        *map(shown.get, ("equilibria", "stability")),
        "No endemic equilibrium was found." if found.endemic == [] else "",
        found.bifurcation and f"{bifurcation_verdict(found.bifurcation)}\n{shown['bifurcation']}",
        found.sweep and sweep(found.sweep, 9 if found.sweep.R0.ndim == 1 else 3).text(),
        found.effective and _course(*found.effective),
        found.spectrum and _rhythm(found.spectrum),
        "\n".join(_fill(f"{c.name}: {c.message}") for c in (found.theorems or {}).values()),
        "\n".join(_fill(f"Note: {note}") for note in found.notes()),
    ]
    return "\n\n".join(block for block in blocks if block)


def files(found: Analysis) -> dict[str, bytes]:
    made = tables(found, whole=True)
    if found.effective:
        made["effective"] = series_table(found.effective[0], {"R": found.effective[1]})
    if found.bifurcation:
        made["branches"] = branches(found.bifurcation, found.spec.structure)
    if found.sweep:
        made["sweep"] = sweep(found.sweep)
    if found.family:
        made["trajectories"] = family(found.family)
    if found.spectrum:
        rows = np.column_stack([found.spectrum.periods, found.spectrum.mean_power]).tolist()
        made["wavelet"] = Table(("period", "mean power"), rows)
    return {f"{stem}.csv": table.csv() for stem, table in made.items()}


def _totals(values: Mapping[str, float]) -> dict[str, float]:
    """The groups of each array added up, under a label such as `S (total)`."""
    totals: dict[str, float] = {}
    for label, value in values.items():
        name = _total_label(label)
        totals[name] = totals.get(name, 0.0) + value
    return totals


def _total_label(label: str) -> str:
    return f"{label.partition('[')[0]} (total)" if label.endswith("]") else label


def contributions(made: NextGeneration, whole: bool = False) -> Table:
    parts = made.contributions
    rows: list[list[Cell]] = [
        [name, part, part / made.R0 if made.R0 else None]
        for name, part in (parts if whole or len(parts) <= _MOST_ROWS else _totals(parts)).items()
    ]
    return Table(("infected", "part of R0", "share"), rows, {"share": ".1%"})


def next_generation(made: NextGeneration) -> Table:
    """The contributions, and beside them the rows of F and V unless the model is too large."""
    first = contributions(made, whole=True)
    if made.F is None:
        return first
    header = [*first.header, *(f"{matrix}({name})" for matrix in "FV" for name in made.infected)]
    entries = np.hstack([made.F, made.V]).tolist()
    rows = [[*row, *more] for row, more in zip(first.rows, entries, strict=True)]
    return Table(header, rows, first.formats)


def elasticities(
    found: Mapping[str, float], values: Mapping[str, float], whole: bool = False
) -> Table:
    """An array's total is the elasticity in a change of all its groups alike."""
    if not whole:
        found = affecting(found)
        found = found if len(found) <= _MOST_ROWS else _totals(found)
    order = sorted(found, key=lambda name: -round(abs(found[name]), 9))
    rows: list[list[Cell]] = [[name, values.get(name), found[name]] for name in order]
    return Table(("parameter", "value", "elasticity of R0"), rows, {"elasticity of R0": "+z.4f"})


def unaffecting(found: Analysis) -> str:
    """Names the parameters that the table and the figure of elasticities leave out."""
    every = found.elasticities or {}
    kept = affecting(every)
    arrays = {label.partition("[")[0] for label in kept}
    names = [label.partition("[")[0] for label in every if label not in kept]
    names.sort(key=arrays.__contains__)  # or "some of" would seem to cover the rest
    idle = dict.fromkeys(f"some of {name}" if name in arrays else name for name in names)
    return f"The elasticity of R0 is zero in {excerpt(', '.join(idle), 400)}." if idle else ""


def states(
    equilibria: Mapping[str, Equilibrium], structure: Structure, whole: bool = False
) -> Table:
    levels = [elements(each.state, structure.axes) for each in equilibria.values()]
    names = list(labels_of(structure, structure.compartments))
    if not whole and len(names) > _MOST_ROWS:
        levels, names = list(map(_totals, levels)), list(dict.fromkeys(map(_total_label, names)))
    rows: list[list[Cell]] = [[name, *(level.get(name) for level in levels)] for name in names]
    return Table(("compartment", *equilibria), rows)


def stability(equilibria: Mapping[str, Equilibrium]) -> Table:
    rows: list[list[Cell]] = []
    for label, each in equilibria.items():
        leading = complex(each.eigenvalues[0]) if len(each.eigenvalues) else complex(np.nan, np.nan)
        hurwitz = None if each.hurwitz is None else bool((each.hurwitz > 0).all())
        rows.append([label, each.stable, hurwitz, leading.real, abs(leading.imag)])
    header = ("equilibrium", "stable", "Routh-Hurwitz", "leading eigenvalue", "imaginary part")
    return Table(header, rows)


def special_points(result: Bifurcation, structure: Structure | None = None) -> Table:
    axes = structure.axes if structure else ()
    infected = labels_of(structure, result.infected) if structure else result.infected
    blank = [None] * len(infected)
    rows: list[list[Cell]] = [["current value", result.value, *blank]]
    if result.threshold is not None:
        rows.append(["threshold", result.threshold, *[0.0] * len(blank)])
    for label, points in (("fold", result.folds), ("Hopf point", result.hopf)):
        rows += [[label, p.value, *map(elements(p.state, axes).get, infected)] for p in points]
    return Table(("point", result.parameter, *infected), rows, {result.parameter: ".8g"})


def branches(result: Bifurcation, structure: Structure | None = None) -> Table:
    axes = structure.axes if structure else ()
    named = {f"endemic {k}": branch for k, branch in enumerate(result.branches, 1)}
    names = list(columns(result.disease_free.states, axes))
    rows: list[list[Cell]] = []
    for label, branch in {"disease-free": result.disease_free, **named}.items():
        levels = columns(branch.states, axes)
        points = np.column_stack([branch.values, *(levels[name] for name in names)]).tolist()
        rows += [[label, bool(s), *point] for s, point in zip(branch.stable, points, strict=True)]
    return Table(("branch", "stable", result.parameter, *names), rows)


def sweep(found: Sweep, points: int | None = None) -> Table:
    """Every point, or only `points` along each axis."""
    picks = np.ix_(
        *(np.linspace(0, n - 1, points or n).round().astype(int) for n in found.R0.shape)
    )
    grids = [*np.meshgrid(*found.values.values(), indexing="ij"), found.R0]
    return Table((*found.values, "R0"), np.column_stack([g[picks].ravel() for g in grids]).tolist())


def family(runs: Mapping[str, Trajectory]) -> Table:
    parts = {label: series_table(run.t, run.states, run.axes) for label, run in runs.items()}
    rows = [[label, *row] for label, part in parts.items() for row in part.rows]
    return Table(("run", *next(iter(parts.values())).header), rows)


def theorems(checks: Mapping[str, "Check"]) -> Table:
    rows: list[list[Cell]] = [
        [c.name, bool(c.applicable), c.counterexample is not None, int(c.points), c.message]
        for c in checks.values()
    ]
    return Table(("theorem", "applicable", "counterexample", "points", "message"), rows)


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
    local = "" if result.a is None else f" (a = {result.a:.4g}, b = {result.b:.4g})"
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
