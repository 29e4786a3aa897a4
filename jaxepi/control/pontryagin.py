"""How far a control is from minimising the Hamiltonian.

The gap H(u) - min H, integrated over time, is the first-order estimate of the cost still to be
saved. Taken over whole intervals it measures convergence on this mesh; taken at instants it
measures what a finer mesh would add.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi.control.box import Box, Input, Inputs
from jaxepi.control.mesh import Mesh
from jaxepi.control.minimise import Function, all_together, one_at_a_time
from jaxepi.control.rollout import Index
from jaxepi.integrate.linear import get, put
from jaxepi.integrate.steps import Number, Time, inside
from jaxepi.tracing.flow import precision

# States times controls, up to which each control's whole range is searched.
_LARGEST_SEARCHED = 256


class Gaps(NamedTuple):
    response: Inputs  # the control that minimises each interval's Hamiltonian
    on_mesh: Float[Array, " intervals"]
    off_mesh: Float[Array, " intervals"]
    curvature: Inputs  # of each interval's Hamiltonian in each control, across the range
    final: Input  # the minimiser at the horizon, if instants are examined


class Extremal(NamedTuple):
    """States, costates and controls, with the Hamiltonian `function(k, t, z, u, costate)`."""

    function: Callable[[Index, Time, Array, Input, Array], Number]
    box: Box
    mesh: Mesh
    controls: Inputs
    nodes: Array
    costates: Array
    # With events: the state after those at each knot, and the costate before them.
    across: tuple[Array, Array] | None = None

    def hamiltonian(self, k: Index, s: Array | float) -> Function:
        """At the fraction `s` of interval k, times the interval's length."""
        start, h = get(self.mesh.knots, k), get(self.mesh.knots, k + 1) - get(self.mesh.knots, k)
        entering, arriving = self.across or (self.nodes, self.costates)
        ends = (entering, self.nodes), (self.costates, arriving)
        z, costate = ((1 - s) * get(first, k) + s * get(last, k + 1) for first, last in ends)
        return lambda u: h * self.function(k, inside(start, h, s), z, u, costate)


def curvature(along: Extremal) -> Inputs:
    """The Hamiltonian's second derivative in each control, if it is separable in them."""

    def interval(k: Index, out: Inputs) -> Inputs:
        u, unit = along.box.interior(get(along.controls, k)), along.box.unit
        moved = jnp.where(along.box.width > 0, unit, 0.0)
        return put(out, k, jax.jvp(jax.grad(along.hamiltonian(k, 0.5)), (u,), (moved,))[1] / unit)

    found = lax.fori_loop(0, along.mesh.span, interval, jnp.zeros_like(along.controls))
    return along.mesh.pooled(jnp.where(jnp.isfinite(found) & (found > 0), found, 0.0))


def _tilt_and_curvature(
    hamiltonian: Function, box: Box, u: Input, gradient: Input, apart: bool
) -> tuple[Input, Input]:
    """What makes the midpoint's Hamiltonian stand for a whole interval's: the midpoint gives the
    shape, and the exact gradient the slope.

    Beside a steep bound both slopes are vast, and so is their difference, which says nothing about
    the rest of the range. So it counts only in proportion to the slope that is typical there.

    Typical slopes are taken with the controls moved `apart`, or else all at once.
    """
    moved = np.eye(len(u), dtype=bool) if apart else np.ones((1, len(u)), bool)
    moved = np.concatenate([np.zeros_like(moved[:1]), moved, moved])
    shares = np.repeat([0, 0.25, 0.75], [1, *[len(moved) // 2] * 2])[:, None]
    slopes = jax.vmap(jax.grad(hamiltonian))(jnp.where(moved, box.at(shares), box.interior(u)))
    low, high = jnp.where(moved, slopes, 0.0)[1:].reshape(2, -1, len(u)).sum(1)
    here, typical = jnp.abs(slopes[0]), 4 * jnp.maximum(jnp.abs(low), jnp.abs(high))
    tilt = (gradient - slopes[0]) * jnp.where(here > typical, typical / here, 1.0)
    curved = jnp.abs(high - low) > 4 * precision().eps * typical
    return tilt, jnp.where(curved, 2 * (high - low) / box.unit, 0.0)


def gaps(along: Extremal, gradient: Inputs, *, off_mesh: bool) -> Gaps:
    mesh, controls, instants = along.mesh, along.controls, 3 if off_mesh else 1
    small = along.nodes[0].size * controls.shape[1] <= _LARGEST_SEARCHED or controls.shape[1] == 1
    minimise = one_at_a_time if small else all_together

    def instant(i: Index, out: Gaps) -> Gaps:
        k, which = (op(i, jnp.array(instants, i.dtype)) for op in (lax.div, lax.rem))
        whole, box, u = which == 0, along.box, get(controls, k)
        hamiltonian = along.hamiltonian(k, jnp.where(whole, 0.5, which - 1.0))
        tilt, curvature = lax.cond(
            whole,
            lambda: _tilt_and_curvature(hamiltonian, box, u, get(gradient, k), small),
            lambda: (jnp.zeros_like(u), get(out.curvature, k)),
        )
        tilt = jnp.where(box.width > 0, tilt, 0.0)
        if off_mesh:
            # Along a singular or boundary arc H is flat in u, and the slightest slope would send
            # the minimiser to a bound. There a finer mesh moves u no further than its neighbours.
            near = (get(controls, jnp.clip(k + j, 0, mesh.used - 1)) for j in (-1, 1))
            reach = jnp.maximum(*(jnp.abs(v - u) for v in near))
            reach = jnp.where(whole | (u <= box.lower) | (u >= box.upper), box.width, reach)
            box = Box(box.clip(u - reach), box.clip(u + reach))
        best, gap = minimise(lambda v: hamiltonian(v) + (tilt * (v - u)).sum(), box, u)
        gap = jnp.where(jnp.isfinite(tilt).all(), gap, jnp.inf)
        gap = jnp.where(get(mesh.lengths, k) > 0, gap, 0.0)
        return Gaps(
            put(out.response, k, jnp.where(whole, best, get(out.response, k))),
            put(out.on_mesh, k, get(out.on_mesh, k) + jnp.where(whole, gap, 0.0)),
            # Simpson's rule, with no gap at the middle.
            put(out.off_mesh, k, get(out.off_mesh, k) + jnp.where(whole, 0.0, gap / 6)),
            put(out.curvature, k, curvature),
            jnp.where(k < mesh.used, jnp.where(whole, u, best), out.final),
        )

    zeros = jnp.zeros(mesh.capacity)
    blank = Gaps(controls, zeros, zeros, jnp.zeros_like(controls), controls[0])
    found = lax.fori_loop(0, instants * mesh.span, instant, blank)
    return found._replace(response=mesh.leading(found.response))
