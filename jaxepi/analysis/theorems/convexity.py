"""Convexity of the Hamiltonian in the controls, by chords: a Hessian would miss kinks."""

from typing import Any

import numpy as np

from jaxepi.analysis.flat import EPS
from jaxepi.analysis.theorems.check import Check, inapplicable, judge
from jaxepi.analysis.theorems.evaluate import by_name, evaluate
from jaxepi.analysis.theorems.region import Region, states_in
from jaxepi.analysis.theorems.sampling import draw_controls, draw_times
from jaxepi.analysis.theorems.setting import Setting
from jaxepi.model.base import control_layout


def convexity(setting: Setting, region: Region | None) -> Check:
    model, rng = setting.model, setting.rng()
    if not model.controls:
        return inapplicable("convexity", f"{model.name} has no controls")
    x = states_in(setting, region, setting.centre, setting.start, faces=True)
    if not (count := len(x)):
        return inapplicable("convexity", "no state was found in the region")
    t = draw_times(rng, count, model)
    costates = rng.normal(size=x.shape) * 10 ** rng.uniform(-4, 6, (count, 1))
    costates *= rng.random(x.shape) < rng.choice([0, 0.5, 1, 1], (count, 1))
    a, b = draw_controls(rng, count, model), draw_controls(rng, count, model)
    moved = rng.random(a.shape) < rng.choice([0.5, 1], (count, 1))
    b = a + (b - a) * moved * rng.choice([1, 1, 0.2, 0.02], (count, 1))
    gap, size = np.zeros(count), np.zeros(count)
    for u, weight in ((a, -0.5), (b, -0.5), ((a + b) / 2, 1.0)):
        at = evaluate(setting.system, x, t, u)
        gap += weight * (at.cost + (costates * at.rates).sum(1))
        size += at.cost_size + (np.abs(costates) * at.turnover).sum(1)

    def witness(k: int, _: int) -> tuple[str, dict[str, Any]]:
        return f"it lies {gap[k]:.3g} above the middle of a chord", dict(
            state=by_name(setting.layout, x[k]),
            t=float(t[k]),
            costates=by_name(setting.layout, costates[k]),
            controls=tuple(by_name(control_layout(model), u[k]) for u in (a, b)),
            value=float(gap[k]),
        )

    claim, noise = "The Hamiltonian is convex in the controls", EPS**0.8 * size
    return judge("convexity", claim, gap[:, None], noise[:, None], np.all(x > 0, axis=1), witness)
