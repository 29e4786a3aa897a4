"""Stochastic runs as JSON, as tables, as text and as CSV."""

import textwrap
from typing import Any

import numpy as np

from jaxepi.display.quantiles import LEVELS, PERCENTS, at_levels
from jaxepi.display.series import series_csv
from jaxepi.display.table import Cell, Table
from jaxepi.model.overview import has_cost
from jaxepi.studies.chance import Runs, in_words

_MOST_LISTED = 100_000  # runs


def _named(runs: Runs, flat: Any) -> dict[str, Any]:
    return runs.layout.unflatten(flat)


def _chances(outcomes: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: values for name, values in outcomes.items() if values.dtype == bool}


def _estimate(values: np.ndarray) -> tuple[float, float]:
    """The mean and its standard error."""
    mean = float(values.mean()) if len(values) else np.nan
    return mean, float(values.std(ddof=1) / len(values) ** 0.5) if len(values) > 1 else np.nan


def step_check(runs: Runs) -> dict[str, dict[str, float]] | None:
    if runs.halved is None:
        return None
    both = [runs.sizes(each) | _chances(each) for each in (runs.outcomes, runs.halved)]
    pairs = {name: [_estimate(each[name]) for each in both] for name in both[0]}
    return {
        name: {"mean": a[0], "halved": b[0], "standard_error": float(np.hypot(a[1], b[1]))}
        for name, (a, b) in pairs.items()
    }


def results(runs: Runs) -> dict[str, object]:
    def by_level(values: np.ndarray) -> dict[str, Any]:
        return dict(zip(map(str, LEVELS), values, strict=True))

    def described(values: np.ndarray) -> dict[str, Any]:
        return dict(zip(("mean", "standard_error"), _estimate(values), strict=True))

    path = runs.deterministic
    return {
        "status": runs.failure or "ok",
        "cost": path.cost if has_cost(runs.spec.structure) else None,
        "t": runs.t,
        "states": path.states,
        "method": runs.settings.method,
        "runs": runs.settings.runs,
        "failed": runs.settings.runs - runs.sound,
        "seed": runs.settings.seed,
        "step": runs.step,
        "strategy": runs.strategy,
        "mean": _named(runs, runs.mean),
        "sd": _named(runs, runs.sd),
        "quantiles": {
            name: by_level(q) for name, q in _named(runs, at_levels(runs.sample)).items()
        },
        "extinct": runs.extinct,
        "chances": {name: described(x) for name, x in _chances(runs.outcomes).items()},
        "outcomes": {
            k: described(x) | {"quantiles": by_level(at_levels(x))} for k, x in runs.sizes().items()
        },
        "major": runs.major,
        "outbreak_probability": runs.branching,
        "step_check": step_check(runs),
        "notes": runs.notes,
    }


def chances(runs: Runs) -> Table:
    words = {
        "major": f"a major outbreak: {runs.major:,.0f} infections or more",
        "extinct": f"no infection at t = {runs.t[-1]:g}",
    }
    rows: list[list[Cell]] = [
        [words.get(name) or f"breaking the constraint {name[len('breaks(') : -1]}", *_estimate(x)]
        for name, x in _chances(runs.outcomes).items()
    ]
    if runs.branching is not None:
        rows.insert(1, ["a major outbreak, by the branching process", runs.branching, None])
    return Table(
        ("chance of", "estimate", "standard error"),
        rows,
        {"estimate": ".2%", "standard error": ".2%"},
    )


def distributions(runs: Runs) -> Table:
    finals = {
        f"final {name}": x.reshape(len(x), -1).sum(1)
        for name, x in _named(runs, runs.sample[:, -1]).items()
        if len(x)
    }
    named = {in_words(name): x for name, x in runs.sizes().items()}
    named |= {} if runs.extinct is not None else finals
    rows: list[list[Cell]] = [
        [name, *_estimate(x), *at_levels(x).tolist()] for name, x in named.items()
    ]
    return Table(("outcome", "mean", "standard error", *PERCENTS), rows)


def heading(runs: Runs) -> str:
    how = "exact runs" if runs.step is None else f"runs in steps of at most {runs.step:.3g}"
    under = f", under strategy {runs.strategy}" if runs.strategy else ""
    return f"{runs.sound:,} {how}, from seed {runs.settings.seed}{under}."


def text(runs: Runs) -> str:
    tables = [chances(runs), distributions(runs)]
    notes = list(runs.notes)
    if checked := step_check(runs):
        rows: list[list[Cell]] = [[in_words(name), *row.values()] for name, row in checked.items()]
        tables.append(Table(("outcome", "mean", "with half the step", "standard error"), rows))
        notes.append("A difference of over three standard errors calls for a shorter --step.")
    blocks = [heading(runs), *(table.text() for table in tables if table.rows)]
    return "\n\n".join([*blocks, *(textwrap.fill(note, 100) for note in notes)])


def files(runs: Runs) -> dict[str, bytes]:
    levels = zip(map(str, LEVELS), at_levels(runs.sample), strict=True)
    parts, axes = {"mean": runs.mean, "sd": runs.sd, **dict(levels)}, runs.spec.structure.axes
    series = {
        f"{part}({name})": x
        for part, flat in parts.items()
        for name, x in _named(runs, flat).items()
    }
    series |= {} if runs.extinct is None else {"share extinct": runs.extinct}
    labels = tuple((f"{part}({name})", over) for part in parts for name, over in axes)
    rows = zip(*(x[:_MOST_LISTED].tolist() for x in runs.outcomes.values()), strict=True)
    return {
        "fan.csv": series_csv(runs.t, series, labels),
        "outcomes.csv": Table(tuple(runs.outcomes), list(rows)).csv(),
    }
