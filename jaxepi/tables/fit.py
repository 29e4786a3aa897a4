"""A fit as JSON, as tables, as text and as files."""

import numpy as np
import pandas as pd

from jaxepi.display.series import columns
from jaxepi.display.table import Cell, Table
from jaxepi.fitting.result import estimates_table
from jaxepi.model.overview import assignments
from jaxepi.studies.fit import Estimation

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
    lines = [
        f"Intervals are {fit.level:.0%}, from {_SOURCES[about['intervals']]}.",
        f"Log-likelihood ({found.likelihood}): {fit.log_likelihood:.6g}, over "
        f"{about['observations']} observations.",
    ]
    if fit.noise:
        kind = "Dispersion" if found.likelihood == "negbin" else "Standard deviation"
        lines.append(f"{kind}: {assignments(fit.noise)}.")
    if "starts" in about:
        lines.append(f"{about['starts_agreeing']} of {about['starts']} starts reached this fit.")
    if "divergences" in about:
        lines.append(f"Divergent transitions: {about['divergences']}.")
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


def files(found: Estimation) -> dict[str, bytes]:
    draws = columns(found.fit.draws)
    return {
        "curves.csv": curves(found).csv(),
        "estimates.csv": estimates_table(found.fit).csv(),
        "draws.csv": Table(list(draws), np.column_stack([*draws.values()]).tolist()).csv(),
        "model.toml": found.fit.model_file(found.folder).encode(),
    }
