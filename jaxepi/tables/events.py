"""A model's events, and when they fired."""

from collections.abc import Iterator

import numpy as np

from jaxepi.display.table import Table
from jaxepi.integrate.trajectory import Trajectory
from jaxepi.model.spec import Structure
from jaxepi.strata import element_names

_LISTED = 6


def _firings(structure: Structure, path: Trajectory) -> Iterator[tuple[str, str, np.ndarray]]:
    """Each event, or each of its groups: its name, its label and its times."""
    for name, event in structure.events:
        times = np.asarray(path.events[name])
        labels = element_names(name, times.shape[1:], event.axes)
        for label, column in zip(labels, times.reshape(len(times), len(labels)).T, strict=True):
            yield name, label, column[np.isfinite(column)]


def results(structure: Structure, path: Trajectory) -> dict[str, np.ndarray]:
    return {label: times for _, label, times in _firings(structure, path)}


def in_order(structure: Structure, path: Trajectory) -> Table:
    rows = [(t, label) for _, label, times in _firings(structure, path) for t in times.tolist()]
    return Table(("t", "event"), sorted(rows, key=lambda row: row[0]))


def in_brief(structure: Structure, path: Trajectory) -> Table:
    rows = []
    for name, _ in structure.events:
        times = np.sort(np.asarray(path.events[name]), None)
        times = times[np.isfinite(times)]
        listed = ", ".join(f"{t:.6g}" for t in times[:_LISTED])
        rows.append((name, len(times), listed + ", ..." * (len(times) > _LISTED) or None))
    return Table(("event", "firings", "times"), rows)
