"""The greatest likelihood, from several starts, and the likelihood's shape around it."""

import numpy as np
from scipy import optimize, stats

from jaxepi.fitting.objective import MOST_BY_FORWARD_MODE, Local, Objective
from jaxepi.fitting.quasi_newton import quasi_newton

# Limits on the free coordinates: how far from the start, and on the log of a dispersion.
REACH = 25.0
_LOG_DISPERSION = (-7.0, 14.0)
_SCREENED = 8  # points looked at for each start
_SPREAD = 2.5
_NEGLIGIBLE = 1e-6  # in the log-likelihood
SAME_TOP = 0.01  # likewise
_HOPS = (2, 3, 4, 6, 10, 20)  # in standard errors, each taken both ways
_ROUGHER = 1e4  # a profile's tolerances, over those of the fit
_MOST_ROUNDS = 20
_SCANNED = 400  # runs for each unknown

Top = tuple[np.ndarray, float]  # a point, and its negative log-likelihood


def limits(objective: Objective, start: np.ndarray) -> np.ndarray:
    around = [(x - REACH, x + REACH) for x in start[: objective.size]]
    return np.array(around + [_LOG_DISPERSION] * objective.dispersions)


def climb(
    objective: Objective, point: np.ndarray, box: np.ndarray, nearby: Local | None = None
) -> Top:
    """A local top within the box, and its negative log-likelihood.

    A profile's searches are many, so they borrow the information of the `nearby` top, which spares
    many unknowns a Jacobian, and stop once the value is known well enough.
    """
    point = np.clip(point, *box.T)
    if nearby is not None and objective.is_wide:
        here = objective.gradient_at(point)._replace(information=nearby.information)
    else:
        here = objective.at(point)
    if (
        not np.isfinite(here.value)
        and objective.likelihood != "normal"
        and not objective.background
    ):
        # A count may be impossible here, which leaves no slope to follow.
        point = climb(objective.relaxed(), point, box)[0]
        here = objective.at(point)
    if not np.isfinite(here.value):
        return point, np.inf
    search = quasi_newton if objective.is_wide else _by_scoring
    return search(objective, point, here, box, 1.0 if nearby is None else _ROUGHER)


def _by_scoring(
    objective: Objective, point: np.ndarray, here: Local, box: np.ndarray, slack: float
) -> Top:
    """Fisher scoring with damping, which is sure far from the top, then L-BFGS, which finishes."""
    damping, size = 1e-2, objective.size
    moves = (box[:, 0] < box[:, 1])[:size]
    for _ in range(60):
        curvature = here.information * np.outer(moves, moves)
        curvature = curvature + np.diag(damping * np.diag(curvature) + damping + ~moves)
        step = -np.linalg.lstsq(curvature, here.gradient[:size] * moves, rcond=None)[0]
        rest = np.clip(-4 * here.gradient[size:] / len(here.mean), -1, 1) / (1 + damping)
        trial = np.clip(point + np.append(step / max(1, np.abs(step).max() / 2), rest), *box.T)
        there = objective.at(trial, float(here.value))
        gain = here.value - there.value
        if gain > 0:
            point, here = trial, there
        damping *= 0.2 if gain > 0 else 6.0
        if 0 < gain < 1e-4 or damping > 1e8:
            break
    unit = np.append(1 / np.sqrt(np.diag(here.information) + 1), np.ones(objective.dispersions))

    def scaled(y: np.ndarray) -> tuple[float, np.ndarray]:
        local = objective.at(point + unit * y)
        if not np.isfinite(local.value):
            return 1e3, np.zeros_like(y)
        return float(local.value - here.value), unit * local.gradient

    found = optimize.minimize(
        scaled,
        np.zeros_like(point),
        jac=True,
        method="L-BFGS-B",
        bounds=(box - point[:, None]) / unit[:, None],
        options={"ftol": 1e-11 * slack, "gtol": 1e-7 * slack, "maxiter": 300, "maxcor": 25},
    )
    return point + unit * found.x, float(here.value + found.fun)


def maximise(objective: Objective, start: np.ndarray, starts: int, seed: int) -> list[Top]:
    """The top reached from the model's own values, and from the best of points scattered about
    them, with its negative log-likelihood. The best comes first.

    The relaxed likelihood is searched first, since far from the top the true one is often zero or
    rests on means that are rounding errors. It is nowhere noticeably below the true one, so where
    the two agree at its top, that is the top of both. Otherwise the true one is searched too.
    """
    box, scattered = limits(objective, start), []
    if starts > 1:
        unit = stats.qmc.LatinHypercube(objective.size, seed=seed).random(_SCREENED * starts)
        # More unknowns each move less, or some would always be absurd, and slow to integrate.
        spread = _SPREAD * min(1.0, np.sqrt(MOST_BY_FORWARD_MODE / objective.size))
        offsets = np.pad(spread * (2 * unit - 1), [(0, 0), (0, objective.dispersions)])
        scattered = list(start + offsets)

    def search(target: Objective) -> list[Top]:
        best = sorted(scattered, key=lambda point: target.value_at(point).value)[: starts - 1]
        return [climb(target, point, box) for point in (start, *best)]

    tops = search(objective.relaxed())
    top, value = min(tops, key=_depth)
    if np.isfinite(value) and abs(objective.value_at(top).value - value) > _NEGLIGIBLE:
        continued = (climb(objective, point, box) for point, _ in tops)
        tops = [min(pair, key=_depth) for pair in zip(continued, search(objective), strict=True)]
    return sorted(tops, key=_depth)


def scan(objective: Objective, start: np.ndarray, best: Top, box: np.ndarray) -> Top:
    """The better of `best` and the top that DIRECT (Jones and others 1993) leads to.

    Waves that thresholds or seasons set off have a top for each way of lining up with the data's,
    and the right one is too narrow for a few starts to meet.
    """
    size, relaxed = objective.size, objective.relaxed()
    known, noise = np.stack([start, best[0]])[:, :size], best[0][size:]
    found = optimize.direct(
        lambda free: float(relaxed.value_at(np.append(free, noise)).value),
        optimize.Bounds(known.min(0) - _SPREAD, known.max(0) + _SPREAD),
        maxfun=_SCANNED * size,
        locally_biased=False,
    )
    return min(best, climb(objective, np.append(found.x, noise), box), key=_depth)


def hop(objective: Objective, best: Top, box: np.ndarray, seed: int) -> list[Top]:
    """The tops around `best`, and around each better one that turns up. The best comes first.

    A switch's date has a top between every two rows of data, and a start may stop at any.
    """
    random, tops, size = np.random.default_rng(seed), [best], objective.size
    for _ in range(_MOST_ROUNDS):
        point, value = tops[0]
        strength, directions = np.linalg.eigh(objective.at(point).information)
        draws = np.array(_HOPS)[:, None] * random.choice([-1, 1], (len(_HOPS), size))
        offsets = draws / np.sqrt(np.abs(strength) + 1) @ directions.T
        offsets /= np.maximum(1, np.abs(offsets).max(1, keepdims=True) / _SPREAD)
        offsets = np.pad([*offsets, *-offsets], [(0, 0), (0, objective.dispersions)])
        found = [climb(objective, point + offset, box) for offset in offsets]
        if min(map(_depth, found)) > value - SAME_TOP:
            return tops + found
        tops = sorted(tops + found, key=_depth)
    return tops


def _depth(top: Top) -> float:
    return top[1]


def hessian(objective: Objective, point: np.ndarray, local: Local) -> np.ndarray:
    """By central differences of the exact gradient, over a small share of a standard error."""
    information = np.append(np.diag(local.information), np.ones(objective.dispersions))
    steps = 1e-2 / np.sqrt(information + 1)
    rows = [
        objective.gradient_at(point + d).gradient - objective.gradient_at(point - d).gradient
        for d in np.diag(steps)
    ]
    matrix = np.array(rows) / (2 * steps[:, None])
    return (matrix + matrix.T) / 2
