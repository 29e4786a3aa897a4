"""Fitted curves with their bands, past the data too, and scores on the rows that were held out."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from jaxepi.fitting.likelihoods import log_density, replicate
from jaxepi.fitting.objective import Objective
from jaxepi.model.base import as_float

_CURVES, _REPLICAS = 400, 10
_COLUMNS = ["observed", "fitted", "low", "high", "predictive_low", "predictive_high"]


class Predictions(NamedTuple):
    tables: dict[str, pd.DataFrame]
    scores: dict[str, dict[str, float]]
    lost: int  # draws that could not be integrated


def predict(
    objective: Objective,
    best: np.ndarray,
    draws: np.ndarray,
    noise: np.ndarray,
    level: float,
    end: float,
) -> Predictions:
    """The objective's rows after `end` were not fitted."""
    seen, fitted = objective.observations, objective.curves(best)
    curves = np.array([objective.curves(free) for free in draws[:_CURVES]])
    sound = np.isfinite(curves).all((1, 2))
    curves = curves[sound] if sound.any() else fitted[None]
    noises = noise[:_CURVES][sound, None] if sound.any() else noise[:1, None]
    means, scatters = (np.tile(x, (_REPLICAS, 1, 1)) for x in (curves, noises))
    replicas = replicate(
        objective.likelihood, np.nan_to_num(means), scatters, np.random.default_rng(0)
    )
    replicas = np.where(np.isfinite(means), replicas, np.nan)
    tails = [(1 - level) / 2, (1 + level) / 2]
    bands = [*np.quantile(curves, tails, axis=0), *np.quantile(replicas, tails, axis=0)]
    cells = np.stack([np.where(seen.present, seen.values, np.nan), fitted, *bands], -1)
    index, tables, scores = pd.Index(np.asarray(seen.times), name="time"), {}, {}
    held = np.asarray(seen.present) & (index > end)[:, None]
    if held.any():
        densities = log_density(objective.likelihood, seen.values, *map(as_float, (curves, noises)))
        mixed = logsumexp(np.asarray(densities), axis=0) - np.log(len(curves))
    for i, (column, kind) in enumerate(zip(seen.columns, seen.kinds, strict=True)):
        table = pd.DataFrame(cells[:, i], index, _COLUMNS)
        tables[column] = table if kind == "prevalence" else table[index > 0]
        if (rows := held[:, i]).any():
            scores[column] = _scores(table[rows], mixed[rows, i], replicas[:, rows, i])
    return Predictions(tables, scores, int((~sound).sum()))


def _scores(
    table: pd.DataFrame, log_densities: np.ndarray, replicas: np.ndarray
) -> dict[str, float]:
    observed, count = table["observed"].to_numpy(), len(replicas)
    # E|X - X'| / 2, from the order statistics (Gneiting and Raftery 2007, equation 21).
    spread = (2 * np.arange(count) - count + 1) @ np.sort(replicas, axis=0) / count**2
    inside = (table["predictive_low"] <= observed) & (observed <= table["predictive_high"])
    return {
        "observations": len(observed),
        "log_score": float(log_densities.mean()),
        "crps": float((np.abs(replicas - observed).mean(0) - spread).mean()),
        "absolute_error": float(np.abs(table["fitted"] - observed).mean(skipna=False)),
        "coverage": float(inside.mean()),
    }
