"""The figure of a fit."""

from matplotlib.figure import Figure

from jaxepi.drawing.predictions import plot_fit
from jaxepi.studies.fit import Estimation


def figures(found: Estimation) -> dict[str, Figure]:
    fit = found.fit
    return {
        "curves": plot_fit(
            fit.predictions, fit.level, found.data.attrs["day_zero"], fit.fitted_until
        )
    }
