"""The result of an optimisation."""

from collections import OrderedDict
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxepi.control.arcs import Arc, Profile, Stationarity
from jaxepi.control.curve import curves
from jaxepi.display.labelled import dataset
from jaxepi.display.rounding import batch_of, brief, listed, ranges, rounded
from jaxepi.display.series import at_knots
from jaxepi.display.summary import Summarised, Summary
from jaxepi.display.totals import course
from jaxepi.errors import ModelError
from jaxepi.integrate.policy import Interpolation, Policy
from jaxepi.integrate.status import Status
from jaxepi.model.layout import Layout, Values
from jaxepi.model.validate import is_traced
from jaxepi.strata import NamedAxes

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


class Optimum(Summarised, eqx.Module):
    """Optimal controls, and the evidence for them.

    Attributes:
        cost: the cost of `controls`, integrated again with error control.
        t: the mesh. Under `jit` or `vmap` it has a fixed length, and repeats the horizon.
        controls: every control, held ones too, as in `Policy`.
        interpolation: of the controls, as in `Policy`.
        states: by compartment, at the times `t`.
        costates: likewise. There are none if only decisions are chosen.
        slack: by constraint, the least room left under it on the true trajectory.
        shadow_prices: by constraint, the cost saved for each unit by which it is relaxed.
        history: the optimiser's cost at each iteration; under `jit` or `vmap`, padded with NaN.
        residual: Pontryagin's residual, the integral of H - min H on this mesh, over the cost.
        mesh_error: the share of the cost that a finer mesh is estimated to save.
        integration_error: the relative difference between `cost` and the optimiser's own.
        status: how the search ended.
        method: the optimiser's name.
        decisions: the value chosen for each. `residual` covers them too.
    """

    cost: Float[Array, ""]
    t: Float[Array, " knots"]
    controls: Values
    states: Values
    costates: Values
    slack: Values
    shadow_prices: Values
    history: Float[Array, " iterations"]
    residual: Float[Array, ""]
    mesh_error: Float[Array, ""]
    integration_error: Float[Array, ""]
    status: Status
    method: str = eqx.field(static=True)
    interpolation: Interpolation = eqx.field(static=True)
    decisions: Values = eqx.field(default_factory=dict, kw_only=True)
    axes: NamedAxes = eqx.field(static=True, default=(), repr=False, kw_only=True)
    _stationarity: Stationarity | None = eqx.field(default=None, repr=False, kw_only=True)

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether all the evidence is within the tolerance."""
        return self.status.ok

    @property
    def policy(self) -> Policy:
        """The controls as a function of time, as `simulate` takes them."""
        return Policy(self.t, self.controls, self.interpolation)

    @property
    def curve(self) -> Policy:
        """The continuous controls that the steps stand for: smooth arcs, and sharp switches.

        It is a linear `Policy`, in which the time of a switch comes twice. This, `arcs`,
        `switching` and `undetermined` are for one optimum, outside `jit` and `vmap`.
        """
        if self.interpolation == "linear":
            return self.policy
        if not (profiles := self._profiles()):
            steps = {name: np.repeat(u, 2, 0) for name, u in self.controls.items()}
            return Policy(np.repeat(self.t, 2)[1:-1], steps, "linear")  # type: ignore[arg-type]
        times, values = curves(list(profiles.values()))
        return Policy(times, self._layout.unflatten(values), "linear")  # type: ignore[arg-type]

    @property
    def arcs(self) -> dict[str, tuple[Arc, ...]]:
        """For each optimised control, or each of its groups, its arcs `(kind, start, end)`.

        The kind is "lower" or "upper" on a bound; "constrained" while a path constraint binds; and
        otherwise "singular" if the control enters linearly, or "interior".
        """
        return {label: own.arcs for label, own in self._profiles().items() if own.width}

    @property
    def switching(self) -> Values:
        """For each optimised control that enters linearly, dH/du on each interval of `t`."""
        if not (profiles := self._profiles().values()):
            return OrderedDict()
        linear: Any = np.array([own.is_linear and own.width > 0 for own in profiles])
        slopes: Any = np.column_stack([own.slope for own in profiles])
        chosen, named = self._layout.unflatten(linear), self._layout.unflatten(slopes)
        return OrderedDict((name, slope) for name, slope in named.items() if chosen[name].any())

    @property
    def undetermined(self) -> dict[str, tuple[tuple[float, float], ...]]:
        """By control, the spans in which the cost hardly determines it: a change of a quarter of
        its range, throughout them all, would move the cost by less than the tolerance."""
        spans = {label: own.undetermined for label, own in self._profiles().items() if own.width}
        return {label: own for label, own in spans.items() if own}

    @property
    def _layout(self) -> Layout:
        shapes = tuple(np.shape(values)[1:] for values in self.controls.values())
        return Layout(tuple(self.controls), shapes, dict(self.axes))

    def _profiles(self) -> dict[str, Profile]:
        if is_traced(self.t) or np.ndim(self.t) > 1:
            raise ModelError(
                "Curves and arcs are found for one result of `optimize`, outside jit and vmap. "
                "Take member k of a batch with jax.tree.map(lambda x: x[k], batch)."
            )
        if self._stationarity is None:  # it was not made by `optimize`
            return {}
        t = np.asarray(self.t, float)
        used = np.flatnonzero(np.diff(t) > 0)
        columns = [np.asarray(u, float).reshape(len(u), -1) for u in self.controls.values()]
        values = np.concatenate(columns, 1)
        if self.interpolation == "linear":
            values = (values[1:] + values[:-1]) / 2
        about = jax.tree.map(np.asarray, self._stationarity).rows(used)
        t, values = np.append(t[used], t[-1]), values[used]
        labels = self._layout.labels
        return {label: Profile(t, values[:, k], about, k) for k, label in enumerate(labels)}

    def to_xarray(self) -> "xarray.Dataset":
        """States, controls and costates, named as `costate(S)`, along the mesh `time`.

        A constant control holds from its time to the next, and repeats its last value at the end.
        The attributes are `cost`, `status`, `method` and `interpolation`.
        """
        costates = {f"costate({name})": values for name, values in self.costates.items()}
        controls = at_knots(self.controls, self.interpolation, np.ndim(self.t) - 1)
        axes = (*self.axes, *((f"costate({name})", over) for name, over in self.axes))
        about = {"cost": np.ravel(self.cost).squeeze()[()], "status": self.status.message}
        about |= {f"decision({name})": float(value) for name, value in self.decisions.items()}
        about |= {"method": self.method, "interpolation": self.interpolation}
        return dataset(self.t, {**self.states, **controls, **costates}, axes, about)

    def plot(self) -> "Figure":
        """A panel for each control and each switching function; without any, the states."""
        from jaxepi.drawing.controls import plot_controls
        from jaxepi.drawing.states import plot_states

        return (plot_controls if self.controls else plot_states)({"": self})

    def _summary(self) -> Summary:
        t = np.asarray(self.t)
        table, pooling = course(t, self.states, self.axes)
        errors = {"residual": self.residual, "mesh": self.mesh_error}
        errors["integration"] = self.integration_error
        facts = {
            "status": "converged" if self.status else self.status.message,
            "cost": brief(self.cost) if t.ndim > 1 else rounded(float(self.cost), 7),
            "relative errors": ", ".join(
                f"{k} {np.max(np.asarray(v)):.1e}" for k, v in errors.items()
            ),
            "decisions": listed(self.decisions),
            "controls": ranges(self.controls),
            "slack": listed(self.slack),
            "shadow prices": listed(self.shadow_prices),
        }
        title = f"Optimum{batch_of(t)} up to time {t.max():g}, by {self.method}"
        return Summary(title, facts, [table], [pooling])
