"""Constraints on a policy, for any kind of model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from jaxepi.errors import ModelError

Kind = Literal["path", "total", "final"]
Side = float | str | Callable[..., Any]


@dataclass(frozen=True)
class Constraint:
    """`left <= right`: at all times (`"path"`), integrated (`"total"`) or at the end (`"final"`).

    A side is a number, the name of a parameter, or a function `(model, t, x, u)`. A total
    integrates only the sides that are functions.

    Attributes:
        kind: `"path"`, `"total"` or `"final"`.
        left: the lesser side.
        right: the greater side.
        equal: whether a final constraint is `left == right`.
    """

    kind: Kind
    left: Side
    right: Side
    equal: bool = False

    def __post_init__(self) -> None:
        if self.kind not in ("path", "total", "final"):
            raise ModelError(f"A constraint is 'path', 'total' or 'final', not {self.kind!r}.")
        if self.equal and self.kind != "final":
            raise ModelError("Only a final constraint can be an equality.")


def is_fixed(side: Side) -> bool:
    """Whether a side is a limit, which may depend on parameters but on nothing that moves."""
    return not callable(side) or getattr(side, "fixed", False)
