"""A table for each part of an analysis."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.analysis.bifurcation import Bifurcation
from jaxepi.analysis.reproduction import NextGeneration
from jaxepi.analysis.stability import Equilibrium
from jaxepi.integrate.trajectory import Trajectory
from jaxepi.model.spec import Structure
from jaxepi.report.inputs import labels_of
from jaxepi.report.series import columns, elements, series_table
from jaxepi.report.sweeps import Sweep
from jaxepi.report.tables import Cell, Table

if TYPE_CHECKING:
    from jaxepi.analysis.theorems import Check

_MOST_ROWS = 60  # beyond which a table for reading gives totals over groups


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
    found = found if whole or len(found) <= _MOST_ROWS else _totals(found)
    order = sorted(found, key=lambda name: -round(abs(found[name]), 9))
    rows: list[list[Cell]] = [[name, values.get(name), found[name]] for name in order]
    return Table(("parameter", "value", "elasticity of R0"), rows, {"elasticity of R0": "+z.6f"})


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
