"""Positivity and invariant regions, by Nagumo's condition: on the edge, no rate points out."""

from typing import Any

import numpy as np

from jaxepi.analysis.flat import EPS
from jaxepi.analysis.theorems.check import Check, inapplicable, judge
from jaxepi.analysis.theorems.evaluate import ROUNDING, by_name, evaluate
from jaxepi.analysis.theorems.region import Region, states_in
from jaxepi.analysis.theorems.sampling import conserve, draw_controls, draw_states, draw_times
from jaxepi.analysis.theorems.setting import Setting
from jaxepi.model.base import control_layout


def positivity(setting: Setting, region: Region | None) -> Check:
    model, rng = setting.model, setting.rng()
    x = states_in(setting, region, setting.centre, setting.start, faces=True)
    if not len(x):
        return inapplicable("positivity", "no state was found in the region")
    t, u = draw_times(rng, len(x), model), draw_controls(rng, len(x), model, with_held=True)
    at = evaluate(setting.system, x, t, u)

    def witness(k: int, i: int) -> tuple[str, dict[str, Any]]:
        label, value = setting.layout.labels[i], float(at.rates[k, i])
        return f"{label} = {x[k, i]:.3g} and its rate is {value:.3g}", dict(
            state=by_name(setting.layout, x[k]),
            t=float(t[k]),
            controls=by_name(control_layout(model), u[k]),
            compartment=label,
            value=value,
        )

    # Terms that cancel within one rate leave no trace in its slopes, but do in the others'.
    noise = ROUNDING * at.turnover + 16 * EPS * np.nansum(at.turnover, 1, keepdims=True)
    claim = "No empty compartment has a negative rate"
    return judge("positivity", claim, -at.rates * (x == 0), noise, np.all(x > 0, axis=1), witness)


def invariant_region(setting: Setting, region: Region) -> Check:
    name, rng = "invariant_region", setting.rng()
    x = draw_states(rng, 4 * setting.points, setting.centre, faces=True)
    if region.own:
        x = conserve(x, setting.laws, setting.start)
    x, beyond = (side[: setting.points] for side in region.edge(rng, x)) if len(x) else (x, x)
    if not len(x):
        return inapplicable(name, f"no state was found on the edge of {region.words}")
    t = draw_times(rng, len(x), setting.model)
    at, normals = evaluate(setting.system, x, t), region.normals(x)
    outward = -np.einsum("pmi,pi->pm", normals, at.rates)
    margins = region.margins(beyond)
    outward = np.where(np.isnan(margins), np.nan, np.where(margins < 0, outward, 0.0))
    noise = ROUNDING * np.einsum("pmi,pi->pm", np.abs(normals), at.turnover)

    def witness(k: int, m: int) -> tuple[str, dict[str, Any]]:
        value = float(outward[k, m])
        found = dict(state=by_name(setting.layout, x[k]), t=float(t[k]), margin=m, value=value)
        return f"the state crosses the edge at rate {value:.3g}", found

    claim = f"No trajectory leaves {region.words}"
    return judge(name, claim, outward, noise, np.all(x > 0, axis=1), witness)
