"""The figures of an optimisation, for files and for the page."""

from matplotlib.figure import Figure

from jaxepi.decision.economics import as_frame
from jaxepi.drawing.controls import plot_controls, plot_convergence
from jaxepi.drawing.states import plot_states
from jaxepi.figures.policies import plot_plane, plot_robust, plot_trade_off
from jaxepi.model.file_model import from_spec
from jaxepi.model.goal import decided
from jaxepi.model.path_limits import compartment_limits
from jaxepi.model.spec import Strategy
from jaxepi.studies.curves import controlled_run
from jaxepi.studies.file_names import robust_stems
from jaxepi.studies.optimization import Optimization


def figures(found: Optimization) -> dict[str, Figure]:
    """By the stem of their file names."""
    model, strategies, optima = from_spec(found.spec), found.strategies, found.optima
    runs = {found.baseline: found.uncontrolled}
    for name, best in optima.items():
        chosen = decided(model.replace(strategies[name].set), best.decisions)
        runs[name], _ = controlled_run(chosen, best.policy)
    order = list(strategies)
    unconverged = [name for name, best in optima.items() if not best.converged]
    held = {name: set(model.controls) - set(strategies[name].optimize) for name in optima}
    settled = (
        Strategy((), {**strategies[name].set, **{k: float(v) for k, v in best.decisions.items()}})
        for name, best in optima.items()
    )
    limits = {limit for each in settled for limit in compartment_limits(found.spec, each)}
    drawn = {
        "states": plot_states(runs, order=order, unconverged=unconverged, limits=sorted(limits)),
        "convergence": plot_convergence(optima, order=order),
    }
    if steered := {name: best for name, best in optima.items() if strategies[name].optimize}:
        drawn["controls"] = plot_controls(steered, order=order, held=held)
    for name, stem in robust_stems(found.robust).items():
        drawn[stem] = plot_robust(found.robust[name], f"strategy {name}")
    if found.comparison is not None:
        drawn["comparison"] = plot_plane(as_frame(found.comparison), order=order)
    if found.trade_offs:
        drawn["trade-off"] = plot_trade_off(found.trade_offs, order=order)
    return drawn
