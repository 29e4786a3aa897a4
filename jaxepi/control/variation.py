"""A slight cost on the variation of a control that enters linearly.

On a singular arc only the control's integral matters, so one that chatters costs no more than the
smooth one. A penalty on total variation tells them apart (Caponigro, Ghezzi, Piccoli and Trelat
2018), and does not blur a switch. Here it is the length of the control's graph, drawn in a unit
square, which also prefers a ramp to a staircase. Evidence is always for the cost without it.
"""

import numpy as np
from jaxtyping import Array, Float

from jaxepi.control.box import Box, Input, Inputs
from jaxepi.control.mesh import Mesh
from jaxepi.integrate.steps import Number
from jaxepi.tracing.flow import xp


def _segments(mesh: Mesh, box: Box, controls: Inputs) -> Float[Array, "intervals m"]:
    """The graph's length from the middle of each interval back to the one before, if any."""
    lengths, rise = mesh.lengths, (controls - xp.roll(controls, 1, 0)) / box.unit
    run = (lengths + xp.roll(lengths, 1))[:, None] / (2 * mesh.knots[-1])
    joined = (lengths > 0) & (np.arange(mesh.capacity) > 0)
    return xp.where(joined[:, None], xp.sqrt(rise**2 + run**2), 0.0)


def variation_penalty(weights: Input, mesh: Mesh, box: Box, controls: Inputs) -> Number:
    return (weights * _segments(mesh, box, controls)).sum()


def springs(weights: Input, mesh: Mesh, box: Box, controls: Inputs) -> Inputs:
    """The stiffness between each control and the one before, in a quadratic that touches the
    penalty from above (iteratively reweighted least squares).

    There is none along a bound, where it would only keep a switch from moving.
    """
    segments, on_bound = (
        _segments(mesh, box, controls),
        (controls <= box.lower) | (controls >= box.upper),
    )
    tied = (segments > 0) & ~(on_bound & (controls == xp.roll(controls, 1, 0)))
    return xp.where(tied, weights / (segments * box.unit**2), 0.0)


def variation_gradient(stiffness: Inputs, controls: Inputs) -> Inputs:
    """From the `springs`."""
    tension = stiffness * (controls - xp.roll(controls, 1, 0))
    return tension - xp.roll(tension, -1, 0)
