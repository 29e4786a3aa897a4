"""A simulation as data, as text and as files."""

import textwrap
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxepi.integrate.trajectory import Trajectory
from jaxepi.model.spec import Spec
from jaxepi.report.inputs import assignments, has_cost
from jaxepi.report.series import series_csv
from jaxepi.report.tables import Cell, Table
from jaxepi.report.totals import brief_columns


@dataclass(frozen=True)
class Simulation:
    spec: Spec
    path: Trajectory

    def results(self) -> dict[str, object]:
        return {
            "status": self.path.status.message,
            "cost": self.path.cost if has_cost(self.spec.structure) else None,
            "held": self.spec.held,
            "t": self.path.t,
            "states": self.path.states,
        }

    @cached_property
    def _brief(self) -> tuple[dict[str, np.ndarray], str]:
        return brief_columns(self.path.states, self.path.axes)

    @property
    def pooling(self) -> str:
        """How the table sums up large arrays, if it does."""
        return self._brief[1]

    def table(self) -> Table:
        t = np.asarray(self.path.t).tolist()
        rows: list[list[Cell]] = []
        for name, x in self._brief[0].items():
            peak = int(np.where(np.isfinite(x), x, -np.inf).argmax())
            rows.append([name, float(x[0]), float(x[peak]), t[peak], float(x[-1])])
        return Table(("compartment", "initial", "peak", "peak time", f"at t = {t[-1]:g}"), rows)

    def text(self) -> str:
        notes = textwrap.wrap(self.pooling, 100)
        if self.spec.held:
            notes.append(f"Controls held at {assignments(self.spec.held)}.")
        if has_cost(self.spec.structure) and self.path.status:
            notes.append(f"Cost: {float(self.path.cost):.8g}")
        return "\n".join([self.table().text(), "", *notes]).rstrip()

    def files(self) -> dict[str, bytes]:
        # Matplotlib is slow to import, and only files need it.
        from jaxepi.report.plots import plot_states
        from jaxepi.report.style import render

        path = self.path
        table = series_csv(path.t, {**path.states, **path.controls}, path.axes)
        return {**render("states", plot_states({"": path})), "states.csv": table}
