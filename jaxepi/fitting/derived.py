"""R0 and the definitions that follow from the estimates, with their intervals."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.analysis.reproduction import reproduction_number
from jaxepi.analysis.system import is_large
from jaxepi.errors import SolveError
from jaxepi.expressions.tree import Name, dependencies, uses_time
from jaxepi.fitting.intervals import End
from jaxepi.fitting.objective import Objective
from jaxepi.model.base import Model, as_float, names_infections
from jaxepi.model.file_model import FileModel

Derived = dict[str, dict[str, Any]]  # by name, the `estimate` and its `interval`

_STEP = 1e-3  # in the free coordinates
_MOVES = 0.05  # a slope along an undetermined direction, beyond which a value is undetermined too
_DRAWS_IF_LARGE = 200


def by_delta_method(
    objective: Objective, best: np.ndarray, covariance: np.ndarray, flat: np.ndarray, width: float
) -> Derived:
    """On the log of a positive value. The columns of `flat` are the undetermined directions."""
    steps, found = _STEP * np.eye(len(best)), {}
    for name, values in _at(objective, np.vstack([best, best + steps, best - steps])).items():
        positive = (values > 0).all(0)
        scaled = np.where(positive, np.log(np.where(positive, values, 1.0)), values)
        slopes = np.subtract(*np.split(scaled[1:], 2)) / (2 * _STEP)
        error = np.sqrt(np.abs((slopes * np.tensordot(covariance, slopes, 1)).sum(0)))
        along = np.linalg.norm(np.tensordot(flat.T, slopes, 1), axis=0)
        loose = along > _MOVES * np.where(positive, 1.0, np.linalg.norm(slopes, axis=0))
        half = np.where(loose, np.inf, width * error)
        with np.errstate(over="ignore", invalid="ignore"):
            ends = [np.where(positive, values[0] * np.exp(d), values[0] + d) for d in (-half, half)]
        found[name] = _entry(values[0], *ends)
    return found


def widened(objective: Objective, derived: Derived, ends: Sequence[End]) -> Derived:
    """So that each interval holds its values at the profiles' ends, which fit well enough.

    A value that is still moving where an open profile was given up is open on that side too.
    """
    ends = [end for end in ends if len(end.path) > 1]
    if not (ends and derived):
        return derived
    points = np.array([end.path[k].point[: objective.size] for k in (-2, -1) for end in ends])
    is_open, found = np.isinf([end.distance for end in ends]), {}
    for name, values in _at(objective, points).items():
        before, last = (np.moveaxis(x, 0, -1) for x in np.split(values, 2))
        moving = is_open & (np.abs(last - before) > _MOVES * np.abs(before))
        limit = np.where(np.abs(last) > np.abs(before), np.copysign(np.inf, last), 0.0)
        reached = np.where(moving, limit, last)
        low, high = derived[name]["interval"]
        found[name] = _entry(
            derived[name]["estimate"],
            np.minimum(low, np.fmin.reduce(reached, -1, initial=np.inf)),
            np.maximum(high, np.fmax.reduce(reached, -1, initial=-np.inf)),
        )
    return found


def from_draws(objective: Objective, draws: np.ndarray, level: float) -> Derived:
    shown = draws[:_DRAWS_IF_LARGE] if is_large(objective.model) else draws
    levels = [0.5, (1 - level) / 2, (1 + level) / 2]
    return {n: _entry(*np.quantile(v, levels, axis=0)) for n, v in _at(objective, shown).items()}


def _entry(*values: np.ndarray) -> dict[str, Any]:
    estimate, low, high = (x if np.ndim(x) else float(x) for x in values)
    return {"estimate": estimate, "interval": (low, high)}


def _at(objective: Objective, points: np.ndarray) -> dict[str, np.ndarray]:
    """With a row for each point. R0 is NaN where it is undefined."""
    model, columns = objective.model, objective.unknowns.values(as_float(points))
    found = {}
    if names_infections(model):
        rows = {name: np.asarray(column) for name, column in columns.items()}
        members = (model.replace({n: v[k] for n, v in rows.items()}) for k in range(len(points)))
        found["R0"] = np.array(list(map(_r0, members)))
    if isinstance(model, FileModel) and (names := _constant_definitions(model)):

        def defined(values: dict[str, Any]) -> list[Any]:
            scope: Callable = model.replace(values).scope(0.0, {}, {})
            return [jnp.asarray(scope(Name(name))) for name in names]

        found |= zip(names, map(np.asarray, jax.vmap(defined)(columns)), strict=True)
    return found


def _r0(model: Model) -> float:
    try:
        with warnings.catch_warnings(action="ignore"):
            return float(reproduction_number(model))
    except SolveError:
        return np.nan


def _constant_definitions(model: FileModel) -> list[str]:
    trees = dict(model.structure.definitions)
    constant = {*model.parameters, *(name for name, tree in trees.items() if not uses_time(tree))}
    return [name for name in trees if dependencies(trees, Name(name)) <= constant]
