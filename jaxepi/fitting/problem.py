"""A fit's checked input."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxepi.errors import ModelError
from jaxepi.fitting import cautions
from jaxepi.fitting.likelihoods import Likelihood, check_likelihood
from jaxepi.fitting.objective import Objective
from jaxepi.fitting.observations import Observations, Observe, from_time_zero, observations
from jaxepi.fitting.unknowns import Bounds, unknowns
from jaxepi.integrate.options import checked_solver
from jaxepi.limits import MAX_DRAWS
from jaxepi.model.base import Model
from jaxepi.model.validate import check_count, check_model


class Problem(NamedTuple):
    objective: Objective  # of the rows that are fitted
    start: np.ndarray
    whole: Observations  # with the rows that are held out, and those of the forecast
    counts: Sequence[str]  # the columns that the reader made into counts
    notes: list[str]


def set_up(
    model: Model,
    data: pd.DataFrame,
    observe: Observe,
    estimate: Sequence[str],
    likelihood: Likelihood,
    bounds: Bounds,
    level: float,
    draws: int,
    seed: int,
    forecast: float,
    holdout: float,
    solver: Any,
) -> Problem:
    check_model(model)
    check_likelihood(likelihood)
    check_count("draws", draws, MAX_DRAWS, least=10)
    check_count("seed", seed, 2**32 - 1, least=0)
    if not 0 < level < 1:
        raise ModelError(f"`level` must lie between 0 and 1, not {level}.")
    for name, span in (("forecast", forecast), ("holdout", holdout)):
        if np.asarray(span).dtype.kind not in "iuf":
            raise ModelError(f"`{name}` is a length of time in the model's unit, not {span!r}.")
    if not isinstance(data, pd.DataFrame) or not observe:
        raise ModelError("A fit needs a DataFrame indexed by time, and a column to observe.")
    data, notes = from_time_zero(data)
    whole, remarks = observations(model, data, observe, likelihood != "normal", forecast)
    times = data.index.to_numpy(float)
    notes += remarks + cautions.on_times(whole, times)
    notes += cautions.on_series(model, data, float(whole.times[-1]))
    fitted = times[(times > 0) & (times <= times[-1] - holdout + 1e-9 * times[-1])]
    if not (holdout >= 0 and len(fitted)):
        raise ModelError(f"`holdout` must be a time that leaves some rows to fit, not {holdout}.")
    seen = whole.until(fitted[-1])
    if not (counted := np.asarray(seen.present).any(0)).all():
        raise ModelError(f"All of '{seen.columns[counted.argmin()]}' is held out.")
    unknown, present = unknowns(model, estimate, bounds)
    objective = Objective(model, seen, unknown, likelihood, checked_solver(solver))
    start = np.append(unknown.free(present), np.full(objective.dispersions, 1.0))
    return Problem(objective, start, whole, data.attrs.get("counts", ()), notes)
