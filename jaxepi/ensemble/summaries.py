"""The usual task for each member of an ensemble."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.analysis.reproduction import value_and_code
from jaxepi.control.prepare import prepare
from jaxepi.control.solve import solve
from jaxepi.errors import ModelError
from jaxepi.integrate.options import Solver, checked_solver
from jaxepi.integrate.run import Integration
from jaxepi.integrate.simulate import run_simulation, running_cost
from jaxepi.integrate.solve import batch_order
from jaxepi.integrate.status import Code, Status, nan_unless
from jaxepi.model.base import Model, as_float, control_layout, output_layout, state_layout
from jaxepi.model.validate import check_count, end_time

if TYPE_CHECKING:
    import diffrax

# The variables that hold a model's `outputs`. A value that is not finite in these fails no member.
OUTPUT_AXES = {
    "output_peak": ("output",),
    "output_peak_time": ("output",),
    "output_final": ("output",),
    "outputs": ("time", "output"),
}
_AXES = {
    "peak": ("compartment",),
    "peak_time": ("compartment",),
    "final": ("compartment",),
    "states": ("time", "compartment"),
    "controls": ("time", "control"),
}


class Summaries(eqx.Module):
    """R0, cost, and each compartment's peak and final value; series and optimal controls if asked.

    A model's `outputs` get the same, in `output_peak`, `output_final` and `outputs`.

    Attributes:
        until: the last time; by default the horizon.
        points: the number of even times at which to keep `states`, and optimal `controls`.
        optimize: a strategy to optimise for each member, giving `optimal_cost` and `controls`. All
            other outputs are those of the uncontrolled model.
        r0: whether to compute R0; by default, if the model names its infected.
        rtol: the simulation's relative tolerance.
        max_step: its longest step.
        solver: an adaptive diffrax solver or its name, for the simulation and the optimisation.
    """

    until: float | None = eqx.field(static=True, default=None)
    points: int = eqx.field(static=True, default=0)
    optimize: str | None = eqx.field(static=True, default=None)
    r0: bool | None = eqx.field(static=True, default=None)
    rtol: float = eqx.field(static=True, default=1e-6)
    max_step: float | None = eqx.field(static=True, default=None)
    solver: "diffrax.AbstractSolver | str | None" = None

    def __check_init__(self) -> None:
        checked_solver(self.solver)
        check_count("points", self.points, 100_000, least=0)
        if self.points == 1 or not 0 < self.rtol < 1:
            raise ModelError("`points` must be zero or at least two, and `rtol` between 0 and 1.")
        if self.max_step is not None and not self.max_step > 0:
            raise ModelError(f"`max_step` must be a positive time, not {self.max_step}.")

    def _times(self, model: Model) -> np.ndarray:
        end = end_time(model, self.until, "until")
        return np.linspace(0, end, self.points) if self.points else np.array([end], float)

    def axes(self, model: Model) -> tuple[dict[str, tuple[str, ...]], dict[str, Any]]:
        """The dimensions of each output, and their coordinates."""
        labels = {
            "compartment": state_layout(model).labels,
            "control": control_layout(model).labels,
            "output": output_layout(model).labels,
        }
        return _AXES | OUTPUT_AXES, {"time": self._times(model), **labels}

    def __call__(self, model: Model) -> dict[str, Array | Status]:
        return self._outputs(model, checked_solver(self.solver))

    def _outputs(self, model: Model, solver: Solver) -> dict[str, Array | Status]:
        times, layout = as_float(self._times(model)), state_layout(model)
        job = Integration(model, {}, running_cost, times, as_float(self.rtol), solver=solver)
        longest, order = as_float(self.max_step or np.inf), batch_order(self.rtol, solver)
        reported = output_layout(model)
        job = job._replace(output_peaks=bool(reported.size))
        path, run = run_simulation(job._replace(max_step=longest, batch_order=order))
        assert run.peaks is not None
        size = layout.size
        out: dict[str, Array | Status] = {}
        codes = [path.status.code]
        if self.r0 or (self.r0 is None and model.infected):
            out["R0"], code = value_and_code(model)
            codes.append(code)
        out |= {
            "cost": path.cost,
            "peak": run.peaks.value[:size],
            "peak_time": run.peaks.time[:size],
            "final": run.saved[-1, :size],
        }
        if self.points:
            out["states"] = jax.vmap(layout.flatten)(path.states)
        if run.output_peaks is not None:
            series = jax.vmap(reported.flatten)(path.outputs)
            peak, when = run.output_peaks.raised(series, times[:, None])
            known = (path.status.code == Code.OK) & (peak > -jnp.inf)
            out["output_peak"] = nan_unless(known, peak)
            out["output_peak_time"] = nan_unless(known, when)
            out["output_final"] = series[-1]
            if self.points:
                out["outputs"] = series
        if self.optimize is not None:
            best = solve(*prepare(model, self.optimize, horizon=self.until, solver=self.solver))
            out["optimal_cost"] = nan_unless(best.converged, best.cost)
            codes.append(best.status.code)
            if self.points:
                controls = jax.vmap(lambda t: control_layout(model).flatten(best.policy(t)))(times)
                out["controls"] = nan_unless(best.converged, controls)
        stacked = jnp.stack(codes)
        return out | {"status": Status(stacked[jnp.argmax(stacked != 0)])}
