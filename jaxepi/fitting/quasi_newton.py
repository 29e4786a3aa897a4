"""The search for many unknowns, where a gradient costs far less than a Jacobian."""

import numpy as np

from jaxepi.fitting.objective import Local, Objective

_ITERATIONS = 1000
_NEGLIGIBLE = 1e-8  # a promised gain in the log-likelihood
_LONGEST_STEP = 2.0  # in any one coordinate
_FIRST_DAMPING, _MOST_DAMPING = 1e-2, 1e8
# A Jacobian costs about as much as one gradient for each so many unknowns.
_UNKNOWNS_A_GRADIENT = 2


def quasi_newton(
    objective: Objective, point: np.ndarray, here: Local, box: np.ndarray, slack: float
) -> tuple[np.ndarray, float]:
    """BFGS with Levenberg and Marquardt's damping, from Fisher's information.

    Fisher's is taken afresh only once the gradients since the last have cost as much. Dispersions
    take Newton steps of their own, as they are orthogonal to the mean.
    `slack` multiplies the tolerance.
    """
    size, curvature = objective.size, here.information
    damping, age = _FIRST_DAMPING, 0
    for _ in range(_ITERATIONS):
        blocked = np.where(here.gradient > 0, point <= box[:, 0], point >= box[:, 1])
        gradient = np.where(blocked, 0.0, here.gradient)
        step = _step(here, curvature, gradient, ~blocked[:size], damping)
        if -gradient @ step / 2 < _NEGLIGIBLE * slack and damping <= _FIRST_DAMPING:
            break
        trial = np.clip(point + step / max(1, np.abs(step).max() / _LONGEST_STEP), *box.T)
        due = age >= size // _UNKNOWNS_A_GRADIENT
        there = (objective.at if due else objective.gradient_at)(trial, float(here.value))
        if not there.value < here.value:
            if (damping := 6 * max(damping, 1e-6)) > _MOST_DAMPING:
                break
            continue
        moved, change = (trial - point)[:size], (there.gradient - here.gradient)[:size]
        curvature = there.information if due else _updated(curvature, moved, change)
        point, here, damping, age = trial, there, 0.2 * damping, 0 if due else age + 1
    return point, float(here.value)


def _step(
    here: Local, curvature: np.ndarray, gradient: np.ndarray, moves: np.ndarray, damping: float
) -> np.ndarray:
    size = len(curvature)
    unit = moves / np.sqrt(np.diag(curvature) + 1)
    damped = curvature * np.outer(unit, unit) + max(damping, 1e-12) * np.eye(size)
    rest = gradient[size:]
    bend = np.maximum(here.dispersion_curvature, np.abs(rest)) + 1e-12
    main = unit * np.linalg.solve(damped, unit * gradient[:size])
    return -np.append(main, rest / bend / (1 + damping))


def _updated(curvature: np.ndarray, moved: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    expected = curvature @ moved
    along, found = moved @ expected, moved @ change
    if not along > 0:
        return curvature
    if found < 0.2 * along:
        share = 0.8 * along / (along - found)
        change = share * change + (1 - share) * expected
    gained = np.outer(change, change) / (moved @ change)
    return curvature + gained - np.outer(expected, expected) / along
