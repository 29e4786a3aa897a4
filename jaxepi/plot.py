"""Figures of a model and its analysis. Each function returns a Matplotlib `Figure`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jaxepi.analysis import reproduction
from jaxepi.analysis.bifurcation import Bifurcation
from jaxepi.drawing.states import plot_states
from jaxepi.errors import ModelError
from jaxepi.figures.analysis import plot_effective, plot_elasticities, plot_sweep, plot_wavelet
from jaxepi.figures.bifurcation import plot_bifurcation
from jaxepi.figures.flows import plot_flows
from jaxepi.figures.policies import plot_plane, plot_robust, plot_trade_off
from jaxepi.integrate.trajectory import Trajectory
from jaxepi.model.base import Model
from jaxepi.model.validate import check_model
from jaxepi.studies.flows import flow_graph
from jaxepi.studies.sweeps import family, sweep
from jaxepi.studies.wavelet import spectrum

# xarray and SciPy are slow to import, so the figures of ensembles load them on first use.
if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from jaxepi.decision.robust import RobustOptimum

__all__ = [
    "bifurcation",
    "control_spread",
    "cost_effectiveness",
    "effective_reproduction_number",
    "elasticities",
    "fan",
    "flows",
    "prcc_over_time",
    "reproduction_number",
    "robust",
    "scatter",
    "tornado",
    "trade_off",
    "trajectories",
    "wavelet",
]


def __dir__() -> list[str]:
    return __all__


def flows(model: Model) -> Figure:
    """The flow diagram. For a model without flows, the couplings are inferred."""
    check_model(model)
    return plot_flows(flow_graph(model), model.name)


def reproduction_number(model: Model, values: Mapping[str, ArrayLike]) -> Figure:
    """R0 over the values of one or two parameters, initial values or held controls."""
    return plot_sweep(sweep(model, values))


def effective_reproduction_number(model: Model, path: Trajectory) -> Figure:
    """The reproduction number along a trajectory, under its controls."""
    return plot_effective(path.t, reproduction.effective_reproduction_number(model, path))


def trajectories(model: Model, name: str, values: ArrayLike, until: float | None = None) -> Figure:
    """Each compartment for each value of a parameter, initial value or held control."""
    return plot_states(family(model, name, values, until))


def elasticities(values: Mapping[str, ArrayLike], output: str = "R0") -> Figure:
    """Bars for the result of `jaxepi.elasticities`. `output` names what they are of."""
    return plot_elasticities(values, output)


def bifurcation(result: Bifurcation) -> Figure:
    """The diagram for the result of `jaxepi.bifurcation`."""
    return plot_bifurcation(result)


def wavelet(path: Trajectory, name: str) -> Figure:
    """The Morlet spectrum of a compartment or control. It needs the extra `wavelet`."""
    try:
        series = path[name]
    except KeyError as error:
        raise ModelError(error.args[0]) from None
    return plot_wavelet(spectrum(name, path.t, series))


def cost_effectiveness(comparison: "pd.DataFrame") -> Figure:
    """The plane and its frontier, for the result of `jaxepi.compare_strategies`."""
    return plot_plane(comparison)


def trade_off(curves: "pd.DataFrame | Mapping[str, pd.DataFrame]") -> Figure:
    """Burden against effort, for a result of `jaxepi.trade_off` or for several by label."""
    return plot_trade_off(curves if isinstance(curves, Mapping) else {"": curves})


def robust(result: "RobustOptimum") -> Figure:
    """The policies of `jaxepi.optimize_robust`, and their costs on fresh members."""
    return plot_robust(result)


def fan(results: "xr.Dataset", compartments: Sequence[str] | None = None) -> Figure:
    """The median and central bands of each compartment and output, over an ensemble's members."""
    from jaxepi.figures.ensemble import plot_fan
    from jaxepi.studies.members import series

    return plot_fan(results, series(results, "states", compartments))


def control_spread(results: "xr.Dataset", controls: Sequence[str] | None = None) -> Figure:
    """The median and central bands of an ensemble's optimal controls, and a few single members."""
    from jaxepi.figures.ensemble import plot_fan
    from jaxepi.studies.members import series

    return plot_fan(results, series(results, "controls", controls), examples=True)


def scatter(
    results: "xr.Dataset",
    output: "str | xr.DataArray" = "R0",
    parameters: Sequence[str] | None = None,
    *,
    partial: bool = False,
) -> Figure:
    """An output against each draw; `partial` shows the rank residuals that PRCC correlates."""
    from jaxepi.figures.ensemble import plot_scatter

    return plot_scatter(results, output, parameters, partial)


def tornado(indices: "xr.Dataset", output: str = "") -> Figure:
    """Bars for the result of `jaxepi.prcc` or `jaxepi.sobol_indices`. `output` is their title."""
    from jaxepi.figures.sensitivity import plot_tornado

    return plot_tornado(indices, output)


def prcc_over_time(results: "xr.Dataset", compartments: Sequence[str] | None = None) -> Figure:
    """The PRCC of each drawn value with each compartment, at each time."""
    from jaxepi.figures.sensitivity import plot_course_of_prcc

    return plot_course_of_prcc(results, compartments)
