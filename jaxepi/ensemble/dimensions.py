"""The dimensions of a task's outputs, which share one set of names with the outputs."""

from collections.abc import Mapping
from typing import Any

from jaxepi.ensemble.chance import Chance
from jaxepi.ensemble.summaries import Summaries
from jaxepi.errors import ModelError
from jaxepi.model.base import Model


def dimensions(
    task: object, model: Model, ranks: Mapping[str, int]
) -> tuple[dict[str, tuple[str, ...]], dict[str, Any]]:
    """The dimensions of one member's outputs, of these ranks, and the labels of those with any."""
    named, labels = task.axes(model) if isinstance(task, Summaries) else ({}, {})
    if isinstance(task, Chance):
        named, labels = task._axes(model, ranks)
    axes = {
        name: named.get(name) or tuple(f"{name}_axis_{i}" for i in range(rank))
        for name, rank in ranks.items()
    }
    used = {axis for inner in axes.values() for axis in inner}
    for name in ranks:
        if not isinstance(name, str):
            raise ModelError(f"The name of an output must be a string, not {name!r}.")
        if name in used or name in ("draws", "member", "parameter"):
            raise ModelError(f"An ensemble has its own {name!r}: give that output another name.")
    if taken := used & {"draws", "member", "parameter"}:
        raise ModelError(f"An ensemble has its own {taken.pop()!r}: give that axis another name.")
    return axes, {axis: values for axis, values in labels.items() if axis in used}
