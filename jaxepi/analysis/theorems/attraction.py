"""The first condition of Castillo-Chavez, Feng and Huang: the disease-free subsystem settles."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Array

from jaxepi.analysis.flat import flat_rates
from jaxepi.analysis.theorems.check import Check, inapplicable, judge
from jaxepi.analysis.theorems.evaluate import ROUNDING, by_name, evaluate
from jaxepi.analysis.theorems.region import Region
from jaxepi.analysis.theorems.sampling import conserve, draw_states
from jaxepi.analysis.theorems.setting import Setting
from jaxepi.compiling.jit import compiled

_NAME = "disease_free_attracts"
_MOST_RUNS = 24
_MOST_STEPS = 4000
_rates: Callable[..., Array] = compiled(flat_rates)


def _run(setting: Setting, x: np.ndarray, moving: np.ndarray, until: float) -> np.ndarray:
    """The state at `until`, or NaN. Error control keeps a cycle from being damped into a point."""
    from scipy.integrate import LSODA  # which is slow to import

    x = x.copy()

    def rates(_: float, y: np.ndarray) -> np.ndarray:
        x[moving] = y
        return np.asarray(_rates(setting.system.pinned, x, setting.system.t))[moving]

    least = 1e-6 * x[moving].min() + 1e-300
    solver = LSODA(rates, 0, x[moving], until, rtol=ROUNDING**0.65, atol=least)
    for _ in range(_MOST_STEPS):
        if solver.status == "running":
            solver.step()
    x[moving] = solver.y if solver.status == "finished" else np.nan
    return x


def disease_free_attracts(setting: Setting, region: Region | None) -> Check:
    free, moving = setting.free, setting.active & ~setting.infected
    if free is None:
        return inapplicable(_NAME, setting.why_not_free)
    if not moving.any():
        return inapplicable(_NAME, "nothing depends on an uninfected compartment")
    slopes = setting.system.jacobian(free)[np.ix_(moving, moving)]
    if not np.isfinite(slopes).all():
        return inapplicable(_NAME, "the rates have no slope at the disease-free state")
    laws = setting.laws[:, moving]
    basis = scipy.linalg.null_space(laws, 1e-9) if len(laws) else np.eye(len(slopes))
    growth = np.linalg.eigvals(basis.T @ slopes @ basis).real
    if (np.abs(growth) <= ROUNDING * np.abs(slopes).max()).any():
        return inapplicable(
            _NAME, "the disease-free state has a neutral direction, as in a closed population"
        )
    until = 60 / abs(growth.max()) if len(growth) else 1.0

    x = draw_states(setting.rng(), setting.points, free, faces=False)
    x = conserve(np.where(moving, x, free), setting.laws, free)
    x = x[region.contains(x)] if region and region.own and len(x) else x
    if not len(x):
        return inapplicable(_NAME, "no state without infection was found in the region")
    at, away = evaluate(setting.system, x), (x - free)[:, moving]
    error = np.abs(at.rates[:, moving] - away @ slopes.T)
    if (error <= ROUNDING * (at.turnover[:, moving] + np.abs(slopes) @ free[moving])).all():
        ends = x.copy()
        flow = basis @ scipy.linalg.expm(until * basis.T @ slopes @ basis) @ basis.T
        ends[:, moving] = free[moving] + away @ flow.T
    else:
        x = x[:_MOST_RUNS]
        ends = np.array([_run(setting, start, moving, until) for start in x])
        # Far from the state, the approach may be much slower than its eigenvalues say.
        late = np.abs(ends - free).max(1) > 1e-4 * setting.centre.max()
        if late.any():
            later = np.array([_run(setting, start, moving, 1e4 * until) for start in x])
            if np.isfinite(later).all():
                ends, until = later, 1e4 * until
    distance = np.abs(ends - free).max(1, keepdims=True)

    def witness(k: int, _: int) -> tuple[str, dict[str, Any]]:
        value = float(distance[k, 0])
        state, end = by_name(setting.layout, x[k]), by_name(setting.layout, ends[k])
        words = f"a run ends {value:.3g} away from it at time {until:.3g}"
        if np.isnan(value):
            words = "a run could not be finished: it may cycle, blow up or meet NaN"
        return words, dict(state=state, end=end, t=float(until), value=value)

    claim = "Without infection, positive states approach the disease-free state"
    near = np.full_like(distance, 1e-4 * (free[moving].max() or setting.centre.max()))
    return judge(_NAME, claim, distance, near, np.ones(len(x), bool), witness)
