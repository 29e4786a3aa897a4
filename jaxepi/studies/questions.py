"""What is asked of each strategy besides its optimum. Nothing here imports JAX."""

from dataclasses import dataclass
from typing import Literal

from jaxepi.model.spec import Structure


@dataclass(frozen=True)
class Robustness:
    risk: Literal["mean", "cvar"]
    level: float = 0.9
    members: int = 100
    seed: int = 0

    @property
    def label(self) -> str:
        return "mean" if self.risk == "mean" else "CVaR"

    @property
    def fresh(self) -> int:
        """How many members the policy is scored on."""
        return 2 * self.members


@dataclass(frozen=True)
class Questions:
    hold: float | None = None
    robust: Robustness | None = None
    compare: bool = False
    trade_off: tuple[str, ...] | None = None  # the weights; empty for all that price the controls


def names_infections(structure: Structure) -> bool:
    return bool(structure.infected and (structure.flows or structure.new_infections))
