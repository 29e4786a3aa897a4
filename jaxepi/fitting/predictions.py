"""Fitted curves with their bands, past the data too, and scores on the rows that were held out."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from jaxepi.fitting.likelihoods import Likelihood, log_density, replicate
from jaxepi.fitting.objective import Objective
from jaxepi.model.base import as_float

_CURVES, _REPLICAS = 400, 10
# Each cell has 4,000 replicas, so those of a long table would fill the memory if made at once.
_CELLS_AT_ONCE = 256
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
    curves, kept = np.empty((min(len(draws), _CURVES), *fitted.shape)), list[int]()
    for k, free in enumerate(draws[:_CURVES]):
        curves[len(kept)] = curve = objective.curves(free)
        if np.isfinite(curve).all():
            kept.append(k)
    lost = len(curves) - len(kept)
    curves, noises = (curves[: len(kept)], noise[kept]) if kept else (fitted[None], noise[:1])

    index = pd.Index(np.asarray(seen.times), name="time")
    observed = np.where(seen.present, seen.values, np.nan)
    held = np.asarray(seen.present) & (index > end)[:, None]
    tails, random = [(1 - level) / 2, (1 + level) / 2], np.random.default_rng(0)
    bands, (log_scores, crps) = np.empty((4, *fitted.shape)), np.empty((2, *fitted.shape))
    length = max(1, _CELLS_AT_ONCE // len(seen.columns))
    for first in range(0, len(index), length):
        rows = slice(first, first + length)
        means, scatters = curves[:, rows], noises[:, None]
        replicas = _replicas(objective.likelihood, means, scatters, random)
        bands[:2, rows] = np.quantile(means, tails, axis=0)
        bands[2:, rows] = np.quantile(replicas, tails, axis=0)
        if held[rows].any():
            arrays = map(as_float, (observed[rows], means, scatters))
            densities = np.asarray(log_density(objective.likelihood, *arrays))
            log_scores[rows] = logsumexp(densities, axis=0) - np.log(len(means))
            crps[rows] = _crps(replicas, observed[rows])

    cells, tables, scores = np.stack([observed, fitted, *bands], -1), {}, {}
    for i, (column, kind) in enumerate(zip(seen.columns, seen.kinds, strict=True)):
        table = pd.DataFrame(cells[:, i], index, _COLUMNS)
        tables[column] = table if kind == "prevalence" else table[index > 0]
        if (scored := held[:, i]).any():
            scores[column] = _scores(table[scored], log_scores[scored, i], crps[scored, i])
    return Predictions(tables, scores, lost)


def _replicas(
    likelihood: Likelihood, curves: np.ndarray, noises: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """New data about each curve, several times over."""
    means, scatters = (np.tile(x, (_REPLICAS, 1, 1)) for x in (curves, noises))
    replicas = replicate(likelihood, np.nan_to_num(means), scatters, random)
    return np.where(np.isfinite(means), replicas, np.nan)


def _crps(replicas: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score of each cell."""
    count = len(replicas)
    # E|X - X'| / 2, from the order statistics (Gneiting and Raftery 2007, equation 21).
    weights = (2 * np.arange(count) - count + 1) / count**2
    spread = np.tensordot(weights, np.sort(replicas, axis=0), 1)
    return np.abs(replicas - observed).mean(0) - spread


def _scores(table: pd.DataFrame, log_scores: np.ndarray, crps: np.ndarray) -> dict[str, float]:
    observed = table["observed"].to_numpy()
    inside = (table["predictive_low"] <= observed) & (observed <= table["predictive_high"])
    return {
        "observations": len(observed),
        "log_score": float(log_scores.mean()),
        "crps": float(crps.mean()),
        "absolute_error": float(np.abs(table["fitted"] - observed).mean(skipna=False)),
        "coverage": float(inside.mean()),
    }
