"""The result of a fit."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxepi.display.rounding import listed, rounded
from jaxepi.display.series import columns
from jaxepi.display.summary import Summarised, Summary
from jaxepi.display.table import Cell, Table
from jaxepi.errors import ModelError
from jaxepi.limits import MAX_FILE_BYTES
from jaxepi.model.base import Model
from jaxepi.model.file_model import FileModel
from jaxepi.modelfile.load import load
from jaxepi.modelfile.reader import builtin_names
from jaxepi.text import toml

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BYTES_A_DRAW = 16


@dataclass(frozen=True, repr=False)
class Fit(Summarised):
    """Estimates, and how sure they are.

    Attributes:
        estimates: by name; for a Bayesian fit, posterior medians.
        intervals: by name, (low, high). An end that the data do not bound is the edge of the
            value's range, which may be infinite.
        noise: by column, a normal's standard deviation or a negative binomial's dispersion.
        log_likelihood: at the estimates.
        draws: joint draws of the estimated values: a table for `sample` or `run_ensemble`.
        predictions: by column, a table along time of `observed`, `fitted`, the band `low` to `high`
            of the fitted curve, and the band `predictive_low` to `predictive_high` of new data.
        model: the model with the estimates in it.
        level: of intervals and bands.
        converged: whether the search or the sampler did.
        warnings: what to know before trusting the rest.
        diagnostics: of the search or the sampler.
        derived: the `estimate` and `interval` of R0, and of each definition of parameters alone.
        aic: Akaike's criterion, counting the noise's parameters; None for a Bayesian fit.
        fitted_until: the time of the last row that was fitted. Later predictions are forecasts.
        scores: by column, on the rows held out: their number of `observations`, the means of
            `log_score`, `crps` and `absolute_error`, and the `coverage` of the band of new data.
    """

    estimates: dict[str, Any]
    intervals: dict[str, tuple[Any, Any]]
    noise: dict[str, float]
    log_likelihood: float
    draws: dict[str, np.ndarray]
    predictions: dict[str, pd.DataFrame]
    model: Model
    level: float
    converged: bool
    warnings: tuple[str, ...]
    diagnostics: dict[str, Any]
    derived: dict[str, dict[str, Any]]
    aic: float | None
    fitted_until: float
    scores: dict[str, dict[str, float]]

    def plot(self) -> "Figure":
        """The data, the fitted curves and their bands."""
        from jaxepi.drawing.predictions import plot_fit

        return plot_fit(self.predictions, self.level, fitted_until=self.fitted_until)

    def model_file(self, folder: str | os.PathLike[str] = ".") -> str:
        """The text of a model file, to keep in `folder`, that extends the original with the
        estimates and with the draws as its [uncertainty]."""
        model = self.model
        if not isinstance(model, FileModel):
            raise ModelError(
                "Only a model from a file can be written as one; use `model` and `draws`."
            )
        source = model.origin.sources[0][0]
        original = load(source)
        parent = source if source in builtin_names() else _relative(Path(source), Path(folder))
        most = (
            MAX_FILE_BYTES
            * 9
            // 10
            // (_BYTES_A_DRAW * sum(v[0].size for v in self.draws.values()))
        )
        draws = {
            name: f"{{ draws = {_numbers(v[:most], '.7g')} }}" for name, v in self.draws.items()
        }

        def changed(now: Mapping[str, Any], before: Mapping[str, Any]) -> dict[str, str]:
            differs = (
                n
                for n in now
                if n in self.estimates or not np.array_equal(now[n], before.get(n, np.nan))
            )
            return {name: _numbers(now[name], "") for name in differs}

        tables = {
            "initial": changed(model.initial, original.initial),
            "parameters": changed(model.parameters, original.parameters),
            "controls": {
                n: f"{{ off = {v} }}" for n, v in changed(model.held, original.held).items()
            },
            "objective": {"horizon": repr(model.horizon)}
            if model.horizon != original.horizon
            else {},
            "uncertainty": draws,
        }
        # A model with no name of its own has its file's, which may not be Unicode.
        name, title = (toml.SURROGATE.sub("\ufffd", t) for t in (model.name, model.title))
        lines = [
            *map(toml.comment, self.warnings),
            "format = 1",
            f"name = {toml.string(name + '_fitted')}",
            f"extends = {toml.string(parent)}",
            f"title = {toml.string(title + ', fitted')}",
        ]
        for table, entries in tables.items():
            if entries:
                lines += [
                    "",
                    f"[{table}]",
                    *(f"{toml.key(key)} = {text}" for key, text in entries.items()),
                ]
        return "\n".join(lines) + "\n"

    def _summary(self) -> Summary:
        facts = {
            "status": "converged" if self.converged else "not converged",
            "log-likelihood": rounded(self.log_likelihood, 6),
            "AIC": "" if self.aic is None else rounded(self.aic, 6),
            "noise": listed(self.noise),
        }
        title = f"Fit of {self.model.name}, with {100 * self.level:g}% intervals"
        return Summary(
            title,
            facts,
            [estimates_table(self), *[scores_table(self)] * bool(self.scores)],
            self.warnings,
        )


def _relative(source: Path, folder: Path) -> str:
    try:
        path = Path(os.path.relpath(source.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return source.resolve().as_posix()
    return f"./{path}" if path in builtin_names() else path


def _numbers(values: Any, style: str) -> str:
    values = np.asarray(values)
    if values.ndim:
        return f"[{', '.join(_numbers(value, style) for value in values)}]"
    return format(float(values), style)


def estimates_table(fit: Fit) -> Table:
    stacked = {name: np.array([v, *fit.intervals[name]]) for name, v in fit.estimates.items()}
    for name, entry in fit.derived.items():
        # A definition that no estimate enters says nothing new.
        if name == "R0" or np.any(np.subtract(*entry["interval"]) != 0):
            stacked[name + " (derived)" * (name in stacked)] = np.array(
                [entry["estimate"], *entry["interval"]]
            )
    extra = [key for key in ("r_hat", "effective_draws") if key in fit.diagnostics]
    rows = [
        [name, *values.tolist(), *(fit.diagnostics[key].get(name) for key in extra)]
        for name, values in columns(stacked, tuple(fit.model.axes.items())).items()
    ]
    formats = {"low": ".4g", "high": ".4g", "r_hat": ".3f", "effective_draws": ".0f"}
    return Table(["name", "estimate", "low", "high", *extra], rows, formats)


def scores_table(fit: Fit) -> Table:
    rows: list[list[Cell]] = [[column, *scores.values()] for column, scores in fit.scores.items()]
    formats = dict.fromkeys(("log_score", "crps", "absolute_error"), ".4g") | {"coverage": ".0%"}
    return Table(["column", *next(iter(fit.scores.values()), ())], rows, formats)
