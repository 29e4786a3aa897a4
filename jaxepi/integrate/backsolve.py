"""`diffrax.BacksolveAdjoint` for a run with switches and events, which it cannot take whole.

Each step is a small solve of its own. So the costate equation is integrated backwards within each
step, from a state that the forward run found, and events between steps keep their own derivatives.
"""

from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.integrate.runge_kutta import dense_through, sample_points
from jaxepi.integrate.stepper import Stepper
from jaxepi.integrate.steps import Step, Time, Vector, fastest_rate, first_probe
from jaxepi.integrate.stiffness import SwitchOnStiffness

_LONGEST_STEP = 3.0  # times the fastest rate. A mode that decays grows as fast on the way back.


def _scaled_field(s: Any, y: Vector, args: Any) -> Vector:
    """The field over a step whose time runs from zero to one."""
    field, t0, t1 = args
    return (t1 - t0) * field(t0 + s * (t1 - t0), y)


def backsolved_step(
    adjoint: diffrax.BacksolveAdjoint,
    watched: int,
    stepper: Stepper,
    term: diffrax.ODETerm,
    t0: Time,
    t1: Time,
    y0: Vector,
) -> Step:
    """Take a step whose reverse derivative comes from the costate equation."""
    # The adjoint differentiates only what is in `args`, so all that the field reads must be there.
    field = eqx.filter_closure_convert(lambda t, y: term.vf(t, y, None), t0, y0)
    solver = diffrax.Tsit5() if isinstance(stepper.solver, SwitchOnStiffness) else stepper.solver
    rate, probe = jnp.zeros(()), first_probe(len(y0))
    for _ in range(2):
        rate, probe = fastest_rate(field, *lax.stop_gradient((t0, y0)), probe, watched)
    y0 = eqx.error_if(
        y0,
        (t1 - t0) * rate > _LONGEST_STEP,
        "BacksolveAdjoint integrates the state backwards, which is unstable for this stiff model. "
        "Use the default adjoint, or give a `max_step` below 2 over the model's fastest rate.",
    )
    points = sample_points(solver.order(term) or 5)
    found = diffrax.diffeqsolve(
        diffrax.ODETerm(_scaled_field),
        solver,
        t0=0.0,
        t1=1.0,
        dt0=1.0,
        y0=y0,
        args=(field, t0, t1),
        saveat=diffrax.SaveAt(ts=jnp.asarray(np.append(points, 1.0), float)),
        adjoint=adjoint,
    ).ys
    assert found is not None
    return Step(found[-1], 0 * y0, dense_through(points, y0, found[-1], found[:-1]))
