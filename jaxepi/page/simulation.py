"""The section on the run with every control held."""

from jaxepi.display.markup import note, table
from jaxepi.display.totals import course
from jaxepi.figures.simulation import figures
from jaxepi.model.overview import assignments
from jaxepi.page.section import Context, Part, figure
from jaxepi.studies.simulation import study
from jaxepi.tables.events import in_brief
from jaxepi.tables.simulation import results

_TIMES = 2001  # as in the analysis, so that they share a compilation


def build(context: Context) -> Part:
    spec = context.spec
    found = study(spec, context.until, _TIMES)
    path = found.path
    ends, pooling = course(path.t, path.states, path.axes)
    body = [
        figure(figures(found)["states"], "Each compartment over time."),
        note(f"Controls are held at {assignments(spec.held)}.") if spec.held else None,
        table(ends),
        note(pooling) if pooling else None,
        table(in_brief(spec.structure, path), "Events") if path.events else None,
    ]
    failures = [found.failure] if found.failure else []
    return Part(body, results=results(found), failures=failures)
