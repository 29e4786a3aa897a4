"""The `outputs` that a model reports beside its compartments, as variables of an ensemble."""

import jax
import jax.numpy as jnp

from jaxepi.model.base import Model
from jaxepi.model.layout import Layout

# The variables that hold them. A value that is not finite in these does not fail its member.
OUTPUT_AXES = {
    "output_peak": ("output",),
    "output_peak_time": ("output",),
    "output_final": ("output",),
    "outputs": ("time", "output"),
}


def output_layout(model: Model) -> Layout:
    shapes = jax.eval_shape(
        lambda: model._outputs(jnp.zeros(()), model.initial_state(), model.held)
    )
    return Layout(tuple(shapes), tuple(value.shape for value in shapes.values()), model.axes)
