"""What both kinds of fit make of a best point and draws about it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxepi.errors import SolveError
from jaxepi.fitting import cautions
from jaxepi.fitting.derived import Derived
from jaxepi.fitting.predictions import predict
from jaxepi.fitting.problem import Problem
from jaxepi.fitting.result import Fit
from jaxepi.model.base import as_float


def conclude(
    problem: Problem,
    best: np.ndarray,
    ends: np.ndarray,
    draws: np.ndarray,
    noise: np.ndarray,
    *,
    derived: Derived,
    level: float,
    failure: str | None,
    warnings: Sequence[str],
    diagnostics: dict[str, Any],
    throw: bool,
) -> Fit:
    """`best`, the two `ends` of the intervals and `draws` are free coordinates; `noise` has a row
    for each draw."""

    objective, end = problem.objective, float(problem.objective.observations.times[-1])

    def named(free: np.ndarray) -> dict[str, Any]:
        values = objective.unknowns.values(as_float(free))
        return {name: np.asarray(v) if v.ndim else float(v) for name, v in values.items()}

    estimates, low, high = named(best), named(ends[0]), named(ends[1])
    typical = np.median(noise, axis=0)
    predictions, scores, lost = predict(
        objective.seeing(problem.whole), best, draws, noise, level, end
    )
    if lost:
        warnings = [*warnings, f"{lost} draws could not be integrated, and are not in the bands."]
    mean = objective.curves(best)
    totals = cautions.on_running_totals(objective, best, problem.counts)
    warnings = [*warnings, *totals, *cautions.on_means(objective, mean)]
    likelihood = float(objective.log_likelihood(as_float(mean), as_float(typical)))
    noisy = objective.observations.columns if objective.likelihood != "poisson" else ()
    result = Fit(
        estimates,
        {name: (low[name], high[name]) for name in estimates},
        dict(zip(noisy, typical.tolist(), strict=False)),
        likelihood,
        named(draws),
        predictions,
        objective.model.replace(estimates),
        level,
        failure is None,
        (*warnings, *([failure] if failure else [])),
        diagnostics,
        derived,
        None
        if diagnostics["intervals"] == "posterior"
        else 2 * (objective.size + len(noisy) - likelihood),
        end,
        scores,
    )
    if throw and failure:
        raise SolveError(failure, result)
    return result
