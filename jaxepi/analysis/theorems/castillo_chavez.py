"""The second condition of Castillo-Chavez, Feng and Huang: G = A Z - G-hat, with G-hat >= 0."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi.analysis.theorems.check import Check, inapplicable, judge
from jaxepi.analysis.theorems.evaluate import ROUNDING, by_name, evaluate
from jaxepi.analysis.theorems.region import Region, states_in
from jaxepi.analysis.theorems.setting import Setting

_NAME = "castillo_chavez"


def castillo_chavez(setting: Setting, region: Region | None) -> Check:
    free, sick = setting.free, setting.infected
    if free is None:
        return inapplicable(_NAME, setting.why_not_free)
    matrix = setting.system.jacobian(free)[np.ix_(sick, sick)]
    if not np.isfinite(matrix).all():
        return inapplicable(_NAME, "the rates have no slope at the disease-free state")
    labels = np.array(setting.layout.labels)[sick].tolist()
    negative = (matrix < -ROUNDING * np.abs(matrix).max(0)) & ~np.eye(len(matrix), dtype=bool)
    if negative.any():
        i, j = np.argwhere(negative)[0]
        value = float(matrix[i, j])
        found = dict(state=by_name(setting.layout, free), entry=(labels[i], labels[j]), value=value)
        words = f"A is Metzler: counterexample found, as A[{labels[i]}, {labels[j]}] = {value:.3g}."
        return Check(_NAME, True, found, 1, words)

    x = states_in(setting, region, free, free, faces=True)
    if not len(x):
        return inapplicable(_NAME, "no state was found in the region")
    at = evaluate(setting.system, x)
    g_hat = x[:, sick] @ matrix.T - at.rates[:, sick]
    noise = ROUNDING * (x[:, sick] @ np.abs(matrix).T + at.turnover[:, sick])

    def witness(k: int, i: int) -> tuple[str, dict[str, Any]]:
        value = float(g_hat[k, i])
        found = dict(state=by_name(setting.layout, x[k]), compartment=labels[i], value=value)
        return f"G-hat of {labels[i]} is {value:.3g}", found

    claim = "A is Metzler and G-hat >= 0" + (f" in {region.words}" if region else "")
    check = judge(_NAME, claim, -g_hat, noise, np.all(x > 0, axis=1), witness)
    if np.linalg.eigvals(matrix).real.max() >= 0:
        return replace(
            check, message=f"{check.message} The theorem also needs R0 < 1, which fails."
        )
    return check
