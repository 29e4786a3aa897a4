"""The arcs of optimal controls, as data and as tables."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import TYPE_CHECKING

from jaxepi.display.series import series_csv
from jaxepi.display.table import Cell, Exhibit, Table

if TYPE_CHECKING:
    from jaxepi.control.arcs import Arc
    from jaxepi.control.optimum import Optimum

_MOST_ARCS = 6  # on a line
_MOST_LISTED = 8  # groups of one control
_MEANINGS = {
    "singular": "On a singular arc the control enters linearly and its switching function is zero.",
    "constrained": "On a constrained arc it is off its bounds while a path constraint binds.",
}
_UNDETERMINED = (
    "Where the cost hardly determines a control, changing it by a quarter of its range would move "
    "the cost by less than the tolerance."
)


def results(best: "Optimum") -> dict[str, object]:
    curve = best.curve
    return {
        "curve": {"t": curve.t, "controls": curve.values},
        "arcs": {label: [arc._asdict() for arc in arcs] for label, arcs in best.arcs.items()},
        "switching": best.switching,
        "undetermined": best.undetermined,
    }


def curve_csv(best: "Optimum") -> bytes:
    curve = best.curve
    return series_csv(curve.t, curve.values, best.axes)


def every_arc(optima: Mapping[str, "Optimum"]) -> Table:
    rows = [
        (strategy, label, *arc)
        for strategy, best in optima.items()
        for label, arcs in best.arcs.items()
        for arc in arcs
    ]
    return Table(("strategy", "control", "kind", "start", "end"), rows)


def in_brief(optima: Mapping[str, "Optimum"]) -> Exhibit:
    """A line for each control, or for each pattern of arcs among its many groups."""
    rows: list[list[Cell]] = []
    kinds: set[str] = set()
    for strategy, best in optima.items():
        arcs, weak = {k: _joined(own) for k, own in best.arcs.items()}, best.undetermined
        kinds |= {arc.kind for own in arcs.values() for arc in own}
        for name in best.controls:
            labels = [label for label in arcs if label.partition("[")[0] == name]
            if len(labels) <= _MOST_LISTED:
                rows += [[strategy, k, _timeline(arcs[k]), _spans(weak.get(k, ()))] for k in labels]
                continue
            patterns = {k: _shortened([arc.kind for arc in arcs[k]]) for k in labels}
            for pattern, count in Counter(patterns.values()).most_common():
                some = sum(patterns[k] == pattern for k in labels if k in weak)
                groups = f"{name}, {count:,} of {len(labels):,} groups"
                rows.append([strategy, groups, pattern, f"in {some:,}" if some else None])
    header = ["strategy", "control", "arcs", "hardly determined"]
    notes = [meaning for kind, meaning in _MEANINGS.items() if kind in kinds]
    if any(row[-1] for row in rows):
        return Exhibit("Arcs", Table(header, rows), " ".join([*notes, _UNDETERMINED]))
    return Exhibit("Arcs", Table(header[:-1], [row[:-1] for row in rows]), " ".join(notes))


def _joined(arcs: Sequence["Arc"]) -> list["Arc"]:
    """An arc ends at each of the model's own switches, of which weekends alone make dozens."""
    runs = (list(run) for _, run in groupby(arcs, lambda arc: arc.kind))
    return [run[0]._replace(end=run[-1].end) for run in runs]


def _timeline(arcs: Sequence["Arc"]) -> str:
    if len(arcs) == 1:
        return f"{arcs[0].kind} throughout"
    return _shortened([*(f"{arc.kind} to {arc.end:.4g}" for arc in arcs[:-1]), arcs[-1].kind])


def _spans(spans: Sequence[tuple[float, float]]) -> str | None:
    return _shortened([f"{start:.3g} to {end:.3g}" for start, end in spans]) or None


def _shortened(parts: Sequence[str]) -> str:
    more = len(parts) - _MOST_ARCS
    return ", ".join(parts[:_MOST_ARCS]) + f" and {more} more" * (more > 0)
