"""A simulation as JSON, as text and as CSV."""

import textwrap

from jaxepi.display.series import series_csv
from jaxepi.display.totals import course
from jaxepi.model.overview import assignments, has_cost
from jaxepi.studies.simulation import Simulation


def results(found: Simulation) -> dict[str, object]:
    return {
        "status": found.path.status.message,
        "cost": found.path.cost if has_cost(found.spec.structure) else None,
        "held": found.spec.held,
        "t": found.path.t,
        "states": found.path.states,
    }


def text(found: Simulation) -> str:
    path = found.path
    table, pooling = course(path.t, path.states, path.axes)
    notes = textwrap.wrap(pooling, 100)
    if found.spec.held:
        notes.append(f"Controls held at {assignments(found.spec.held)}.")
    if has_cost(found.spec.structure) and path.status:
        notes.append(f"Cost: {float(path.cost):.8g}")
    return "\n".join([table.text(), "", *notes]).rstrip()


def files(found: Simulation) -> dict[str, bytes]:
    path = found.path
    return {"states.csv": series_csv(path.t, {**path.states, **path.controls}, path.axes)}
