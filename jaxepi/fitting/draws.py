"""Joint draws about the greatest likelihood."""

import numpy as np

from jaxepi.fitting.objective import BACKGROUND, Local, Objective

_CORRECTIONS = 4
_NEGLIGIBLE = 0.2  # in standard errors


def draws_about(
    objective: Objective,
    top: np.ndarray,
    local: Local,
    covariance: np.ndarray,
    count: int,
    seed: int,
) -> np.ndarray:
    """Normal draws, each moved until its curve is the one that the linearised model predicts.

    Well-fitting values lie along a curved ridge. Plain normal draws follow its tangent and leave
    it, so that their epidemics would fit the data far worse than the estimate's does.
    """
    size = objective.size
    counts = objective.likelihood != "normal"
    base = np.maximum(local.mean, BACKGROUND) if counts else np.ones_like(local.mean)
    slopes = local.slopes / base[..., None]
    inverse = np.linalg.pinv(local.information + np.eye(size) / 9, hermitian=True)
    pull = inverse @ (slopes * (local.weights * base**2)[..., None]).reshape(-1, size).T

    def linked(mean: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(mean, BACKGROUND)) if counts else mean

    def corrected(free: np.ndarray) -> np.ndarray:
        target = linked(local.mean) + slopes @ (free - top[:size])
        best, least = free, np.inf
        for _ in range(_CORRECTIONS):
            step = (
                pull
                @ (target - linked(objective.value_at(np.append(free, top[size:])).mean)).ravel()
            )
            length = step @ local.information @ step
            if not length < least:
                break
            best, least, free = free, length, free + step
            if length < _NEGLIGIBLE**2:
                break
        return best

    rng = np.random.default_rng(seed)
    plain = rng.multivariate_normal(top[:size], covariance, count, method="eigh")
    return np.array([corrected(free) for free in plain])
