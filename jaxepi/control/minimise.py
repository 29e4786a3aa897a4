"""The least value of a cheap function over the box of controls.

Both searches judge by values alone, so an infinite or misleading slope cannot hide a gain. Each
gives a minimiser, and how much lower the function is there than at the start.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxepi.control.box import Box, Input
from jaxepi.control.rollout import Index
from jaxepi.integrate.linear import get
from jaxepi.integrate.steps import Number
from jaxepi.tracing.flow import precision

Function = Callable[[Input], Number]

# Even across the range, and geometric near each bound, where a root has its whole effect.
_NEAR = np.array([1e-6, 3e-4, 1e-2])
_GRID = np.concatenate([np.linspace(0, 1, 9), _NEAR, 1 - _NEAR])
_DAMPING = np.array([1.0, 0.4, 0.1, 0.01])
_ROUNDS = 40
_SHORTER, _TRIES, _ROUNDS_TOGETHER = 0.2, 10, 6


def one_at_a_time(function: Function, box: Box, start: Input) -> tuple[Input, Number]:
    """Coordinate descent. Each control tries Newton's step, shorter ones, and a grid on its range.

    One round is exact for the usual separable quadratic; the grid finds other basins.
    """
    index = jnp.arange(len(start))

    def along(i: Index, carry: tuple[Input, Number, Array]) -> tuple[Input, Number, Array]:
        u, gain, moved = carry
        here, lower, upper = get(u, i), get(box.lower, i), get(box.upper, i)

        def line(value: Number) -> Number:
            return function(jnp.where(index == i, value, u))

        def slope(value: Number) -> Number:
            return jax.jvp(line, (value,), (jnp.ones_like(value),))[1]

        first, second = jax.jvp(slope, (get(box.interior(u), i),), (jnp.ones_like(here),))
        step = -first / jnp.abs(second)
        step = jnp.clip(here + jnp.where(jnp.isnan(step), 0.0, step), lower, upper) - here
        grid = lower * (1 - _GRID) + upper * _GRID
        tried = jnp.clip(jnp.concatenate([here[None], here + step * _DAMPING, grid]), lower, upper)
        values = jax.vmap(line)(tried)
        values = jnp.where(jnp.isnan(values), jnp.inf, values)
        # Newton's step is trusted where the values are too close for rounding to tell apart.
        rounding = 4 * jnp.finfo(values.dtype).eps * jnp.abs(values[0])
        best = jnp.argmin(values - jnp.where(np.arange(len(tried)) == 1, rounding, 0.0))
        chosen = get(tried, best)
        moved |= jnp.abs(chosen - here) > 1e-7 * (upper - lower)
        return jnp.where(index == i, chosen, u), gain + values[0] - get(values, best), moved

    def round_(carry: tuple) -> tuple:
        u, gain, _, done = carry
        return *lax.fori_loop(0, len(u), along, (u, gain, jnp.array(False))), done + 1

    u, gain, *_ = lax.while_loop(
        lambda carry: carry[2] & (carry[3] < _ROUNDS),
        round_,
        (start, jnp.zeros(()), jnp.array(True), 0),
    )
    return u, jnp.maximum(gain, 0.0)


def all_together(function: Function, box: Box, start: Input) -> tuple[Input, Number]:
    """For many controls: a few evaluations in all, where the other takes dozens for each.

    Every control takes a secant step between itself and the bound that its slope points to, and
    the whole move is shortened until it pays. That is exact for a separable function that is linear
    or quadratic. Of other basins it tries only the two corners of the box.
    """

    def round_(carry: tuple) -> tuple:
        u, value, _, count = carry
        slope = jax.grad(function)(box.interior(u))
        far = jnp.where(slope > 0, box.lower, jnp.where(slope < 0, box.upper, u))
        beyond = jax.grad(function)(box.interior(far))
        move = (far - u) * jnp.where(slope * beyond < 0, slope / (slope - beyond), 1.0)
        promised = -(slope * move).sum() / 2

        def trial(inner: tuple) -> tuple:
            best, least, _, tries = inner
            point = box.clip(u + move * _SHORTER ** jnp.maximum(tries - 2, 0))
            point = jnp.where(tries < 2, jnp.where(tries == 0, box.lower, box.upper), point)
            found = function(point)
            noise = 16 * precision().eps * jnp.abs(value)
            enough = (tries >= 2) & (value - found >= 0.8 * promised - noise)
            lower = found < least
            return jnp.where(lower, point, best), jnp.where(lower, found, least), enough, tries + 1

        best, least, enough, _ = lax.while_loop(
            lambda inner: ~inner[2] & (inner[3] < _TRIES), trial, (u, value, jnp.array(False), 0)
        )
        return best, least, ~enough & (value - least > 0.05 * (first - least)), count + 1

    first = function(start)
    u, least, *_ = lax.while_loop(
        lambda carry: carry[2] & (carry[3] < _ROUNDS_TOGETHER),
        round_,
        (start, first, jnp.array(True), 0),
    )
    return u, first - least
