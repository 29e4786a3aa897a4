"""The result of a simulation."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi.display.labelled import dataset
from jaxepi.display.rounding import batch_of, brief, ranges
from jaxepi.display.summary import Summarised, Summary
from jaxepi.display.totals import course
from jaxepi.errors import ModelError
from jaxepi.integrate.status import Status, nan_unless
from jaxepi.model.base import as_float
from jaxepi.model.layout import Layout, Values
from jaxepi.model.validate import is_traced
from jaxepi.strata import NamedAxes
from jaxepi.text.suggest import suggest

if TYPE_CHECKING:
    import diffrax
    import xarray
    from matplotlib.figure import Figure


class DenseOutput(eqx.Module):
    """A run's state at any time that it reached."""

    interpolation: "diffrax.DenseInterpolation"
    layout: Layout = eqx.field(static=True)
    start: Any
    end: Any

    @eqx.filter_jit
    def at(self, t: Array) -> Values:
        def one(run: DenseOutput, t: Array) -> Array:
            if jnp.ndim(run.end):  # a batch of runs
                return jax.vmap(one, (0, None))(run, t)
            if t.ndim:
                return jax.vmap(one, (None, 0))(run, t)
            within = (run.start <= t) & (t <= run.end)
            return nan_unless(within, run.interpolation.evaluate(t))

        return self.layout.unflatten(one(self, t))


class Trajectory(Summarised, eqx.Module):
    """States and controls at the times `t`, and the cost of the whole run.

    After a failure the cost, and states past the time reached, are NaN.

    Attributes:
        t: the times.
        states: by compartment, with time first. `path["I"]` gives a state or a control.
        controls: by control, likewise.
        cost: the running and terminal costs together.
        status: how the run ended.
        events: by event, the times at which it fired. Where groups fire by themselves, each has a
            column, padded with NaN. Under `jit` or `vmap` there is room for the first 256.
        parameters: those that events set, at the times `t`. `path["closed"]` gives one too.
        outputs: likewise, the definitions that a file lists under that key.
    """

    t: Float[Array, " times"]
    states: Values
    controls: Values
    cost: Float[Array, ""]
    status: Status
    _peaks: Values = eqx.field(repr=False)
    axes: NamedAxes = eqx.field(static=True, default=(), repr=False)
    events: Values = eqx.field(default_factory=dict, kw_only=True)
    parameters: Values = eqx.field(default_factory=dict, kw_only=True)
    outputs: Values = eqx.field(default_factory=dict, kw_only=True)
    _dense: DenseOutput | None = eqx.field(default=None, kw_only=True, repr=False)

    def evaluate(self, t: ArrayLike) -> Values:
        """Return the compartments, and any parameters that events set, at a time or at several.

        It needs a run with `dense=True`. At an event's own time it gives the state after the event.
        Under `jit`, `vmap` or `grad`, a time outside the run gives NaN.
        """
        if self._dense is None:
            raise ModelError("To evaluate a run between its times, simulate with `dense=True`.")
        t, start, end = as_float(t), self._dense.start, self.t[..., -1]
        if not is_traced(t, end) and not (np.min(start) <= np.min(t) <= np.max(t) <= np.max(end)):
            raise ModelError(
                f"The run goes from {np.min(start):g} to {np.max(end):g}, and cannot be evaluated "
                "outside those times."
            )
        return self._dense.at(t)

    def __getitem__(self, name: str) -> Array:
        series = {**self.states, **self.controls, **self.parameters, **self.outputs}
        if name not in series:
            raise KeyError(f"{name!r} is not a compartment or control.{suggest(name, series)}")
        return series[name]

    def peak(self, name: str) -> Array:
        """A compartment's greatest value, between the times `t` too."""
        if name not in self._peaks:
            raise KeyError(f"{name!r} is not a compartment.{suggest(name, self._peaks)}")
        return self._peaks[name]

    def to_xarray(self) -> "xarray.Dataset":
        """A variable for each compartment and control, along `time` (and `member`, if batched)."""
        series = {**self.states, **self.controls, **self.parameters, **self.outputs}
        return dataset(self.t, series, self.axes, {"status": self.status.message})

    def plot(self) -> "Figure":
        """A panel for each compartment."""
        from jaxepi.drawing.states import plot_states

        return plot_states({"": self})

    def _summary(self) -> Summary:
        t = np.asarray(self.t)
        cost = brief(self.cost) if np.any(np.asarray(self.cost)) else ""
        table, pooling = course(t, self.states, self.axes)
        title = f"Trajectory{batch_of(t)} at {t.shape[-1]:,} times from {t.min():g} to {t.max():g}"
        facts = {"status": self.status.message, "cost": cost, "controls": ranges(self.controls)}
        counts = {name: np.isfinite(times).sum() for name, times in self.events.items()}
        facts["firings"] = ", ".join(f"{name} {count:,}" for name, count in counts.items())
        return Summary(title, facts, [table], [pooling])
