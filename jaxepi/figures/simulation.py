"""The figure of a simulation."""

from matplotlib.figure import Figure

from jaxepi.drawing.states import plot_states
from jaxepi.studies.simulation import Simulation


def figures(found: Simulation) -> dict[str, Figure]:
    return {"states": plot_states({"": found.path})}
