"""`term`: a model as a diffrax term, for a user who calls `diffeqsolve` directly."""

import warnings
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.compiling.jit import split
from jaxepi.integrate.policy import Controls, controls_at
from jaxepi.integrate.simulate import checked_controls
from jaxepi.model.base import Model, rates
from jaxepi.model.event import events_of
from jaxepi.model.layout import Values
from jaxepi.model.validate import check_model


class _VectorField(eqx.Module):
    """Holds the arrays of a model and its controls as leaves, for diffrax's adjoints to find.

    It does not hold the model itself, since `BacksolveAdjoint` fails on an empty tuple within it.
    """

    arrays: list[Array]
    rest: Any = eqx.field(static=True)

    def __call__(self, t: Any, y: Values, args: Any) -> Values:
        (model, controls), t = self.rest.filled(self.arrays), jnp.asarray(t, float)
        return type(y)(rates(model, t, y, controls_at(model, controls, t)))


def term(model: Model, controls: Controls | None = None) -> diffrax.ODETerm:
    """Return a model's equations as a term for `diffrax.diffeqsolve`.

    The state is a dictionary of compartments, so pass `y0=model.initial_state()`. A term holds only
    the equations: it has no cost, and no events, of which it warns. To step onto the model's
    switches in time, give the controller `jump_ts=model.jumps()`.

    Args:
        model: the model.
        controls: as for `simulate`.
    """
    check_model(model)
    if events := events_of(model):
        warnings.warn(
            f"A diffrax term cannot hold the events of {model.name} ({', '.join(events)}), so they "
            "are left out. `simulate` applies them, with any diffrax solver.",
            stacklevel=2,
        )
    return diffrax.ODETerm(_VectorField(*split((model, checked_controls(model, controls)))))
