"""The result of a search, and the rule that decides it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi.display.summary import Summarised, Summary


@dataclass(frozen=True, repr=False)
class Check(Summarised):
    """The outcome of a search for a counterexample. Finding none proves nothing.

    Attributes:
        name: the claim that was tested.
        applicable: whether it could be tested; if not, `message` says why.
        counterexample: the `state` at which it fails and the offending `value`, with whatever
            else is needed to repeat the calculation; or `None`.
        points: how many points gave an answer.
        message: the claim and the outcome, in words.
    """

    name: str
    applicable: bool
    counterexample: dict[str, Any] | None
    points: int
    message: str

    def _summary(self) -> Summary:
        return Summary(f"Check of {self.name}", {"outcome": self.message})


def inapplicable(name: str, reason: str) -> Check:
    return Check(name, False, None, 0, f"Does not apply: {reason.rstrip('.')}.")


def judge(
    name: str,
    claim: str,
    excess: np.ndarray,
    noise: np.ndarray,
    interior: np.ndarray,
    witness: Callable[[int, int], tuple[str, dict[str, Any]]],
) -> Check:
    """The claim is `excess <= 0`, a row for each point. `witness` describes a row and column.

    NaN on a face, such as 0/0 in an empty population, is left out; elsewhere it is a failure.
    """
    defined = np.isfinite(excess) & np.isfinite(noise)
    count = int(defined.all(1).sum())
    broken = defined & (excess > noise)
    undefined = ~defined & interior[:, None]
    if broken.any():
        # A large failure, far above rounding, is the easiest to confirm.
        clear = broken & (excess > 1e6 * noise)
        score = np.where(clear, excess, 0.0) if clear.any() else np.where(broken, excess / noise, 0)
    elif undefined.any():
        score = undefined
    elif not count:
        return inapplicable(name, "no point was found at which it can be evaluated")
    else:
        skipped = len(excess) - count
        rest = f" It is undefined at {skipped:,} more, with an empty compartment." * (skipped > 0)
        return Check(name, True, None, count, f"{claim}: none found in {count:,} points.{rest}")
    row, column = np.unravel_index(score.argmax(), score.shape)
    words, found = witness(int(row), int(column))
    cause = "counterexample found" if broken.any() else "it is undefined at a positive state"
    return Check(name, True, found, count, f"{claim}: {cause}, where {words}.")
