"""`fit`: maximum likelihood, by gradients through the solver."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from jaxepi.errors import ModelError, SolveError
from jaxepi.fitting import cautions
from jaxepi.fitting.derived import by_delta_method, widened
from jaxepi.fitting.draws import draws_about
from jaxepi.fitting.intervals import Profile
from jaxepi.fitting.likelihoods import Likelihood
from jaxepi.fitting.maximise import SAME_TOP, Top, hessian, hop, limits, maximise, scan
from jaxepi.fitting.objective import Local, Objective
from jaxepi.fitting.observations import Observe
from jaxepi.fitting.problem import Problem, set_up
from jaxepi.fitting.result import Fit
from jaxepi.fitting.summary import conclude
from jaxepi.fitting.unknowns import Bounds
from jaxepi.limits import MAX_STARTS
from jaxepi.model.base import Model
from jaxepi.model.validate import check_count

if TYPE_CHECKING:
    import diffrax

# A standard error above this, in the log or logit of a value, leaves it undetermined.
_VAGUE = 3.0
# The log-likelihood that one more Newton step may promise at a converged fit.
_GAIN = 1e-3
_CONVINCING = 3  # starts that reach the same top


def _reaching(best: Top, tops: list[Top]) -> int:
    return sum(value - best[1] < SAME_TOP for _, value in tops)


def best_tops(problem: Problem, starts: int, seed: int) -> tuple[list[Top], list[Top]]:
    """The starts' tops, and those near the best if the starts disagree; the best first in each."""
    objective, start = problem.objective, problem.start
    tops = maximise(objective, start, starts, seed)
    if not np.isfinite(tops[0][1]):
        # There will be no result to hold the notes on the data, and they may name the cause.
        notes = "".join(f" {note}" for note in problem.notes)
        for point, _ in tops:
            if np.isfinite((local := objective.relaxed().value_at(point)).value):
                raise ModelError(cautions.impossible_count(objective, local.mean) + notes)
        raise SolveError(
            f"{objective.model.name} gives no finite prediction from any start: simulate it up to "
            f"the data's last time to see why.{notes}"
        )
    best, box = tops[0], limits(objective, start)
    agreeing = _reaching(best, tops)
    if objective.is_wide or agreeing == starts:
        return tops, [best]
    if agreeing < _CONVINCING:
        best = scan(objective, start, best, box)
    return tops, hop(objective, best, box, seed)


def _covariance(
    objective: Objective, top: np.ndarray, local: Local
) -> tuple[np.ndarray, np.ndarray, float, list[str]]:
    """The unknowns' covariance, the undetermined directions, the gain Newton promises, notes."""
    size, notes = objective.size, []
    # Fisher's matrix is exactly singular along a ridge, where a differenced Hessian is only noisy.
    strength, directions = np.linalg.eigh(local.information)
    flat = strength < max(_VAGUE**-2, 1e-13 * strength[-1])
    full = hessian(objective, top, local)
    noisy = size + np.flatnonzero(np.diag(full)[size:] > 0.01)  # not those that Poisson would fit
    curvature, cross = full[:size, :size], full[:size, noisy]
    curvature = curvature - cross @ np.linalg.pinv(full[np.ix_(noisy, noisy)]) @ cross.T
    firm = directions[:, ~flat]
    reduced = firm.T @ curvature @ firm
    if not np.isfinite(reduced).all() or np.linalg.eigvalsh(reduced).min(initial=1) <= 0:
        reduced = np.diag(strength[~flat])
        notes.append(
            "The likelihood has no smooth peak at this fit, so Fisher's information stands in for "
            "its Hessian, and what rests on that is rough."
        )
    covariance = firm @ np.linalg.inv(reduced) @ firm.T
    gain = local.gradient[:size] @ covariance @ local.gradient[:size] / 2
    gain += (local.gradient[noisy] ** 2 / np.diag(full)[noisy]).sum() / 2
    covariance = covariance + directions[:, flat] @ directions[:, flat].T
    return covariance, directions[:, flat], float(gain), notes


def _warnings(
    objective: Objective, local: Local, covariance: np.ndarray, undetermined: np.ndarray, spare: int
) -> list[str]:
    labels, notes = np.array(objective.unknowns.layout.labels), []
    if undetermined.any():
        names = ", ".join(labels[undetermined])
        cause = "determine" if undetermined.sum() == 1 else "tell apart, or do not determine,"
        notes.append(
            f"The data cannot {cause} {names}: other values, or the edge of the range, fit as "
            "well. Fix one, or add data. The spread of the draws in this direction is arbitrary."
        )
    errors = np.sqrt(np.diag(covariance))
    tied = np.triu(np.abs(covariance / np.outer(errors, errors)) > 0.995, 1)
    for i, j in np.argwhere(tied & ~undetermined & ~undetermined[:, None]):
        notes.append(f"The data can hardly tell {labels[i]} from {labels[j]}.")
    if objective.likelihood == "poisson":
        seen = objective.observations
        counted = np.asarray(seen.present) & (local.mean > 0)
        values, mean = np.asarray(seen.values)[counted], local.mean[counted]
        if stats.chi2.sf(scatter := float(((values - mean) ** 2 / mean).sum()), spare) < 1e-3:
            notes.append(
                f"The counts vary {scatter / spare:.3g} times more than Poisson noise does, so the "
                "intervals are too narrow: try 'negbin'."
            )
    return notes


def fit(
    model: Model,
    data: pd.DataFrame,
    observe: Observe,
    estimate: Sequence[str],
    *,
    likelihood: Likelihood = "normal",
    bounds: Bounds | None = None,
    starts: int = 8,
    seed: int = 0,
    level: float = 0.95,
    profile: bool = False,
    draws: int = 1000,
    throw: bool = True,
    forecast: float = 0.0,
    holdout: float = 0.0,
    solver: "diffrax.AbstractSolver | str | None" = None,
) -> Fit:
    """Estimate parameters and initial values by maximum likelihood.

    Args:
        model: the model; its values are the first start.
        data: a table indexed by the model's time, as from `read_data`. NaN cells are skipped.
        observe: for each column used, `"I"` (any expression), `"cumulative(rate)"` or
            `"incidence(rate)"`; or a function `(model, t, x, u)`, or a pair `(kind, function)`.
            An array observes the columns of its groups, such as `cases[0-19]`.
        estimate: names of parameters, initial values and held controls.
        likelihood: `"normal"`, `"poisson"` or `"negbin"`. Each column has its own noise.
        bounds: (low, high) by name: numbers, or arrays with one for each group. By default values
            stay positive, and a share p, which the model file uses as (1 - p), stays below one.
        starts: how many searches to run.
        seed: of their starts, and of the draws.
        level: of intervals and bands.
        profile: take every interval from the profile likelihood. By default an end comes from the
            Hessian, unless the profile shows that the quadratic approximation fails there.
        draws: how many joint draws to take from the normal approximation.
        throw: raise `SolveError`, holding the result so far, unless converged.
        forecast: how long to predict past the last row, at the data's own step.
        holdout: the last so much time of the data is not fitted, but scored.
        solver: an adaptive diffrax solver, or its name.
    """
    check_count("starts", starts, MAX_STARTS)
    problem = set_up(
        model,
        data,
        observe,
        estimate,
        likelihood,
        bounds or {},
        level,
        draws,
        seed,
        forecast,
        holdout,
        solver,
    )
    objective, start, notes = problem.objective, problem.start, list(problem.notes)
    size, count = objective.size, int(objective.observations.present.sum())
    if count <= size:
        raise ModelError(f"{count} observations are too few to estimate {size} values.")
    tops, near = best_tops(problem, starts, seed)
    top, value = near[0]
    local = objective.at(top)
    covariance, flat, gain, rough = _covariance(objective, top, local)
    undetermined = (flat**2).sum(1) > 0.01
    spare, tail = count - size, (1 + level) / 2
    if likelihood == "poisson":
        width, drop = stats.norm.ppf(tail), stats.chi2.ppf(level, 1) / 2
    else:  # the noise is estimated too, which is exact for a linear model and matters with few data
        covariance *= count / spare
        width = stats.t.ppf(tail, spare)
        drop = count / 2 * np.log1p(width**2 / spare)
    half = width * np.sqrt(np.diag(covariance))
    ends = top[:size] + np.outer([-1, 1], np.where(undetermined, np.inf, half))
    curve = Profile(objective, start, top, local, covariance, undetermined, drop)
    profiled = curve.ends(profile | ~undetermined, half, always=profile)
    for end in profiled:
        ends[int(end.side > 0), end.unknown] = top[end.unknown] + end.side * end.distance
    labels, box = np.array(objective.unknowns.layout.labels), limits(objective, start)
    agreeing = max(1, _reaching(near[0], tops))
    notes = _warnings(objective, local, covariance, undetermined, spare) + notes
    notes += [*rough, *cautions.on_limits(objective, top, box, undetermined)]
    notes += cautions.on_profiles(labels, profiled, half, undetermined, curve.gain)
    rivals = [(point, other - value) for point, other in tops + near if other - value < drop]
    notes += cautions.on_rivals(objective, rivals, ends)
    if agreeing == 1 < starts:
        notes.append(f"Only one of {starts} starts reached this fit, so a better one may exist.")
    points = draws_about(objective, top, local, covariance, draws, seed)
    derived = by_delta_method(objective, top[:size], covariance, flat, width)
    failure = f"The fit did not converge: the log-likelihood could still rise by {gain:.2g}."
    return conclude(
        problem,
        top[:size],
        ends,
        points,
        np.tile(local.noise, (draws, 1)),
        derived=widened(objective, derived, profiled),
        level=level,
        failure=None if gain <= _GAIN else failure,
        warnings=notes,
        diagnostics={
            "intervals": "profile" if profile else "hessian",
            "observations": count,
            "starts": starts,
            "starts_agreeing": int(agreeing),
            "undetermined": labels[undetermined].tolist(),
            "profiled": labels[sorted({end.unknown for end in profiled})].tolist(),
            "open_below": labels[np.isinf(ends[0])].tolist(),
            "open_above": labels[np.isinf(ends[1])].tolist(),
        },
        throw=throw,
    )
