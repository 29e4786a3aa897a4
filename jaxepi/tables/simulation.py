"""A simulation as JSON, as text and as CSV."""

import textwrap

from jaxepi.display.series import series_csv
from jaxepi.display.totals import course
from jaxepi.model.overview import assignments, has_cost
from jaxepi.studies.simulation import Simulation
from jaxepi.tables import events


def results(found: Simulation) -> dict[str, object]:
    return {
        "status": found.path.status.message,
        "cost": found.path.cost if has_cost(found.spec.structure) else None,
        "held": found.spec.held,
        "t": found.path.t,
        "states": {**found.path.states, **found.path.outputs},
        "events": events.results(found.spec.structure, found.path),
        "varying_parameters": found.path.parameters,
    }


def text(found: Simulation) -> str:
    path = found.path
    table, pooling = course(path.t, {**path.states, **path.outputs}, path.axes)
    notes = textwrap.wrap(pooling, 100)
    if found.spec.held:
        notes.append(f"Controls held at {assignments(found.spec.held)}.")
    if has_cost(found.spec.structure) and path.status:
        notes.append(f"Cost: {float(path.cost):.8g}")
    fired = [events.in_brief(found.spec.structure, path).text(), ""] if path.events else []
    return "\n".join([table.text(), "", *fired, *notes]).rstrip()


def files(found: Simulation) -> dict[str, bytes]:
    path = found.path
    series = {**path.states, **path.controls, **path.parameters, **path.outputs}
    fired = {"events.csv": events.in_order(found.spec.structure, path).csv()} if path.events else {}
    return {"states.csv": series_csv(path.t, series, path.axes), **fired}
