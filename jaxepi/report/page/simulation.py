"""The section on the run with every control held."""

from typing import cast

import numpy as np

from jaxepi.errors import SolveError
from jaxepi.integrate.diagnose import negative_compartments, unwarned
from jaxepi.integrate.simulate import simulate
from jaxepi.integrate.trajectory import Trajectory
from jaxepi.report.inputs import assignments
from jaxepi.report.page.markup import figure, note, table
from jaxepi.report.page.section import Context, Part
from jaxepi.report.plots import plot_states
from jaxepi.report.simulation import Simulation

_TIMES = 2001  # as in the analysis, so that they share a compilation


def build(context: Context) -> Part:
    spec, failures = context.spec, []
    try:
        with unwarned():  # the page shows it
            path = simulate(context.model, times=np.linspace(0, context.until, _TIMES))
    except SolveError as error:
        path, failures = cast(Trajectory, error.result), [str(error)]
    report = Simulation(spec, path)
    body = [
        figure(plot_states({"": path}), "Each compartment over time."),
        note(f"Controls are held at {assignments(spec.held)}.") if spec.held else None,
        table(report.table()),
        note(report.pooling) if report.pooling else None,
    ]
    warnings = list(negative_compartments(path.t, path.states, path.axes))
    return Part(body, results=report.results(), failures=failures, warnings=warnings)
