"""A fit as JSON, as tables, as text and as files."""

import numpy as np
import pandas as pd

from jaxepi.display.rounding import listed
from jaxepi.display.series import columns
from jaxepi.display.table import Cell, Table
from jaxepi.fitting.result import estimates_table, scores_table
from jaxepi.studies.fit import Estimation
from jaxepi.text.suggest import excerpt

_FORECAST = ("column", "t", "date", "fitted", "predictive_low", "predictive_high")
_MOST_FORECAST = 30  # printed rows
_SIDES = ("below", "above")
_SOURCES = {
    "hessian": "the Hessian",
    "profile": "the profile likelihood",
    "posterior": "the posterior",
}


def results(found: Estimation) -> dict[str, object]:
    fit = found.fit
    return {
        "held": found.spec.held,
        "estimates": fit.estimates,
        "intervals": fit.intervals,
        "level": fit.level,
        "converged": fit.converged,
        "observe": found.observe,
        "likelihood": found.likelihood,
        "log_likelihood": fit.log_likelihood,
        "aic": fit.aic,
        "derived": fit.derived,
        "fitted_until": fit.fitted_until,
        "scores": fit.scores,
        "noise": fit.noise,
        "day_zero": found.data.attrs["day_zero"],
        "notes": found.data.attrs["notes"],
        "diagnostics": fit.diagnostics,
        "predictions": {
            column: {"t": each.index, **each.to_dict("list")}
            for column, each in fit.predictions.items()
        },
    }


def text(found: Estimation) -> str:
    fit, about = found.fit, found.fit.diagnostics
    source = _SOURCES[about["intervals"]]
    if about["intervals"] == "hessian" and about["profiled"]:
        source += f", or from {_SOURCES['profile']} where that differs: "
        source += excerpt(", ".join(about["profiled"]), 200)
    lines = [
        f"Intervals are {fit.level:.0%}, from {source}.",
        f"Log-likelihood ({found.likelihood}): {fit.log_likelihood:.6g}, over "
        f"{about['observations']} observations."
        + ("" if fit.aic is None else f" AIC: {fit.aic:.6g}."),
    ]
    if sides := [f"{name} {side}" for side in _SIDES for name in about.get(f"open_{side}", ())]:
        shown = excerpt(", ".join(sides), 200)
        lines.insert(1, f"Open, up to the edge of the range (- if it has none): {shown}.")
    if fit.noise:
        kind = "Dispersion" if found.likelihood == "negbin" else "Standard deviation"
        lines.append(f"{kind}: {listed(fit.noise, 12)}.")
    if "starts" in about:
        lines.append(f"{about['starts_agreeing']} of {about['starts']} starts reached this fit.")
    if "divergences" in about:
        lines.append(f"Divergent transitions: {about['divergences']}.")
    if fit.scores:
        lines += ["", f"Held out, after t = {fit.fitted_until:g}", scores_table(fit).text()]
    if (ahead := forecast(found)).rows:
        lines += ["", f"Forecast, with the {fit.level:.0%} band of new data", ahead.text()]
    return "\n".join(
        [*found.data.attrs["notes"], "", estimates_table(found.fit).text(), "", *lines]
    )


def curves(found: Estimation) -> Table:
    tables, zero = found.fit.predictions, found.data.attrs["day_zero"]

    def dated(t: float) -> Cell:
        return zero and (pd.Timestamp(zero) + pd.Timedelta(days=t)).date().isoformat()

    rows = [
        [column, t, dated(t), *values]
        for column, each in tables.items()
        for t, *values in each.itertuples()
    ]
    return Table(["column", "t", "date", *next(iter(tables.values()))], rows)


def forecast(found: Estimation) -> Table:
    """The rows of `curves` past the data; of many, only each column's last."""
    every, last = curves(found), found.data.index[-1]
    shown = [every.header.index(name) for name in _FORECAST]
    rows = [[row[k] for k in shown] for row in every.rows if row[1] > last]
    rows = rows if len(rows) <= _MOST_FORECAST else [row for row in rows if row[1] == rows[-1][1]]
    return Table(_FORECAST, rows, dict.fromkeys(_FORECAST[3:], ".5g"))


def files(found: Estimation) -> dict[str, bytes]:
    draws = columns(found.fit.draws)
    return {
        "curves.csv": curves(found).csv(),
        "estimates.csv": estimates_table(found.fit).csv(),
        "draws.csv": Table(list(draws), np.column_stack([*draws.values()]).tolist()).csv(),
        "model.toml": found.fit.model_file(found.folder).encode(),
    }
