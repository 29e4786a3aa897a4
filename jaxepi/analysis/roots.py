"""The search for endemic equilibria, from many starts at once."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxepi.analysis.flat import flat_rates, flat_start, infected_mask
from jaxepi.analysis.reduction import Reduction
from jaxepi.compiling.jit import compiled
from jaxepi.integrate.steps import Vector
from jaxepi.model.base import Model

_ITERATIONS = 90
_WORK = 6144  # starts times compartments, within the limits below
_EPS = float(jnp.finfo(float).eps)


@compiled
def _converge(
    model: Model, reduction: Reduction, infected: Array, starts: Array, paces: Array
) -> tuple[Array, Array]:
    """Each start takes implicit Euler steps of length 1 / pace, which lengthen into Newton's.

    Those find attractors and spirals. A start with no pace takes Newton's steps from the first,
    which find saddles too, deflated (Farrell et al. 2015) to keep off the disease-free state.
    """

    def newton(y: Vector, pace: Array) -> tuple[Vector, Array]:
        rate = reduction.residual(model, y)
        slopes = jax.jacfwd(lambda y: reduction.residual(model, y))(y)
        # Judged without the terms for the totals, whose size would hide a fading infection.
        own = slopes + reduction.laws.T @ reduction.laws
        balanced = jnp.abs(rate) <= _EPS**0.65 * (jnp.abs(slopes) @ y)
        plain = flat_rates(model, reduction.embed(model, y))[reduction.active]
        balanced &= ~infected | (jnp.abs(plain) <= _EPS**0.35 * (jnp.abs(own) @ y))
        size = y + _EPS**0.5 * y.max()
        matrix = (pace * jnp.eye(len(y)) - slopes) * size
        rows = jnp.abs(matrix).max(1) + jnp.finfo(float).tiny
        # The shift lets a continuum of equilibria converge to one of its points.
        matrix = matrix / rows[:, None] + 4 * _EPS * jnp.eye(len(y))
        return size * jnp.linalg.solve(matrix, rate / rows), balanced.all()

    def run(start: Vector, pace: Array) -> tuple[Vector, Array]:
        def step(i: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
            y, done = carry
            # A compartment that is only ever approaching zero is at zero.
            y = jnp.where((i >= _ITERATIONS - 5) & (y < 10 * _EPS * y.max()) & ~done, 0.0, y)
            change, balanced = newton(y, pace * 0.55**i * (i < 70))
            growth = 1 + (infected * change).sum() / (infected * y).sum()
            change /= jnp.where((pace == 0) & (jnp.abs(growth) > 1e-3), growth, 1.0)
            moved = jnp.clip(y + change, 0.05 * y, 30 * y + 1e-3 * y.max())
            return jnp.where(balanced & (i == _ITERATIONS - 1), y, moved), balanced

        return lax.fori_loop(0, _ITERATIONS, step, (start, jnp.array(False)))

    return jax.vmap(run)(starts, paces)


def endemic_roots(
    model: Model, reduction: Reduction, hint: np.ndarray | None
) -> Float[np.ndarray, "roots active"]:
    """Distinct equilibria with infection, most infected first. `hint` is a typical state."""
    infected = infected_mask(model)[reduction.active]
    x0 = np.asarray(flat_start(model))[reduction.active]
    typical = x0 if hint is None else hint[reduction.active]
    scale = max(x0.max(), typical.max()) or 1.0
    count = int(np.clip(_WORK // len(x0), 48, 512))
    rng = np.random.default_rng(0)
    depth = rng.uniform(0.3, 7, (count, 1))
    starts = scale * 10 ** (-depth * rng.uniform(0, 1, (count, len(x0))))
    starts[::2] = np.where(infected, starts[::2], typical + starts[::2])
    starts[::3] *= ~infected | (
        rng.random(starts[::3].shape) < 0.6
    )  # so that a strain may be absent
    starts[0] = x0 + 1e-6 * scale
    paces = np.where(rng.random(count) < 0.4, 10 ** rng.uniform(-3, 3, count), 0.0)
    paces[0] = 1e3
    ends, balanced = map(
        np.asarray, _converge(model, reduction, *jax.device_put((infected, starts, paces)))
    )
    endemic = ends[:, infected].max(1) > _EPS**0.8 * ends.max(1)
    bounded = ends.max(1) < 1e15 * scale
    roots: list[np.ndarray] = []
    for end in ends[balanced & endemic & bounded & (ends.max(1) > _EPS * scale)]:
        if not any(np.allclose(end, root, _EPS**0.35, _EPS**0.8 * end.max()) for root in roots):
            roots.append(end)
    roots.sort(key=lambda root: -root[infected].sum())
    return np.reshape(roots, (len(roots), len(x0)))
