"""What `optimize` is to choose besides controls, and in which direction.

`Model` has neither attribute, since a subclass may have a parameter of either name.
"""

from collections.abc import Mapping
from typing import Any

from jaxepi.model.base import Model


def sense(model: Model) -> float:
    """The factor that makes its objective a cost to minimise."""
    return -1.0 if getattr(model, "maximize", None) is True else 1.0


def decisions_of(model: Model) -> Mapping[str, Any]:
    """The bounds of each, by name."""
    found = getattr(model, "decisions", None)
    if isinstance(found, Mapping) and all(isinstance(b, tuple | list) for b in found.values()):
        return found
    return {}


def is_horizon(model: Model, name: str) -> bool:
    return name == "horizon" and name not in (*model.parameters, *model.compartments)


def decided(model: Model, decisions: Mapping[str, Any]) -> Model:
    """With these values, but for the horizon, which is no part of what a model computes."""
    values = {name: value for name, value in decisions.items() if not is_horizon(model, name)}
    return model.replace(values) if values else model
