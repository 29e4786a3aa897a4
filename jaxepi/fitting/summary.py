"""What both kinds of fit make of a best point and draws about it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.errors import SolveError
from jaxepi.fitting import cautions
from jaxepi.fitting.likelihoods import replicate
from jaxepi.fitting.objective import Objective
from jaxepi.fitting.result import Fit
from jaxepi.model.base import as_float

_CURVES = 400


def _predictions(
    objective: Objective, best: np.ndarray, draws: np.ndarray, noise: np.ndarray, level: float
) -> tuple[dict[str, pd.DataFrame], int]:
    """The tables, and the number of draws that could not be integrated."""
    rest, seen = np.zeros(objective.dispersions), objective.observations
    curves = np.array([objective.value_at(np.append(free, rest)).mean for free in draws[:_CURVES]])
    fitted = objective.value_at(np.append(best, rest)).mean
    sound = np.isfinite(curves).all((1, 2))
    curves = curves[sound] if sound.any() else fitted[None]
    noises = noise[:_CURVES][sound, None] if sound.any() else noise[:1, None]
    replicas = replicate(
        objective.likelihood,
        np.tile(curves, (10, 1, 1)),
        np.tile(noises, (10, 1, 1)),
        np.random.default_rng(0),
    )
    tails = [(1 - level) / 2, (1 + level) / 2]
    bands = [*np.quantile(curves, tails, axis=0), *np.quantile(replicas, tails, axis=0)]
    names = ["observed", "fitted", "low", "high", "predictive_low", "predictive_high"]
    cells = np.stack([np.where(seen.present, seen.values, np.nan), fitted, *bands], -1)
    index, tables = pd.Index(np.asarray(seen.times), name="time"), {}
    for i, (column, kind) in enumerate(zip(seen.columns, seen.kinds, strict=True)):
        table = pd.DataFrame(cells[:, i], index, names)
        tables[column] = table if kind == "prevalence" else table[index > 0]
    return tables, int((~sound).sum())


def conclude(
    objective: Objective,
    best: np.ndarray,
    ends: np.ndarray,
    draws: np.ndarray,
    noise: np.ndarray,
    *,
    level: float,
    failure: str | None,
    warnings: Sequence[str],
    diagnostics: dict[str, Any],
    throw: bool,
) -> Fit:
    """`best`, the two `ends` of the intervals and `draws` are free coordinates; `noise` has a row
    for each draw."""

    def named(free: np.ndarray) -> dict[str, Any]:
        values = objective.unknowns.values(as_float(free))
        return {name: np.asarray(v) if v.ndim else float(v) for name, v in values.items()}

    estimates, low, high = named(best), named(ends[0]), named(ends[1])
    typical = np.median(noise, axis=0)
    predictions, lost = _predictions(objective, best, draws, noise, level)
    if lost:
        warnings = [*warnings, f"{lost} draws could not be integrated, and are not in the bands."]
    mean = objective.value_at(np.append(best, np.zeros(objective.dispersions))).mean
    warnings = [*warnings, *cautions.on_means(objective, mean)]
    noisy = objective.observations.columns if objective.likelihood != "poisson" else ()
    result = Fit(
        estimates,
        {name: (low[name], high[name]) for name in estimates},
        dict(zip(noisy, typical.tolist(), strict=False)),
        float(objective.log_likelihood(as_float(mean), as_float(typical))),
        named(draws),
        predictions,
        objective.model.replace(estimates),
        level,
        failure is None,
        (*warnings, *([failure] if failure else [])),
        diagnostics,
    )
    if throw and failure:
        raise SolveError(failure, result)
    return result
