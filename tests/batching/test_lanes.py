"""The interpreter against JAX's own `vmap`, and what is built on it against one-by-one runs."""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxepi.batching.jacobian import jacobian
from jaxepi.batching.vmap import blockwise, unless_sure
from jaxepi.compiling.variants import specialised

MATRIX = np.random.default_rng(1).normal(size=(5, 5))


def rearranged(x, shared):
    table = jnp.outer(x, shared).T.reshape(-1)[::-2]
    return jnp.pad(jnp.concatenate([table, jnp.stack([x[0], shared[1]])]), 1).max()


def without_rules_of_their_own(x, shared):
    return jnp.cumsum(jnp.sort(MATRIX @ x)) + jnp.interp(x, jnp.arange(5.0), shared) + x.argmax()


def indexed_by_member(x, shared):
    k = x.argmin()
    return lax.dynamic_update_index_in_dim(shared, x[k], k, 0), shared[k], jnp.zeros(5).at[k].add(1)


def loops_of_unequal_length(x, shared):
    def body(carry):
        return carry[0] * 0.7, carry[1] + shared[0], carry[2] + 1

    return lax.while_loop(lambda carry: carry[0].max() > 0.2, body, (x, 0.0, 0))


def branches(x, shared):
    mine = lax.switch((3 * x[0]).astype(int), [jnp.sin, lambda _: shared, jnp.exp], x)
    return lax.cond(shared[0] > 0, lambda: mine, lambda: shared)


def scanned(x, shared):
    def body(carry, row):
        return (carry[1], carry[0] + row), jax.nn.relu(carry[0] - 1)

    return lax.scan(body, (shared[0], shared[1]), x, reverse=True)


def across_members(x, shared):
    return unless_sure(x[0] < 0.9, x, lambda x: -x, x), eqxi.unvmap_any(x[1] > 2)


@pytest.mark.parametrize("count", [1, 3, 19])
@pytest.mark.parametrize(
    "function",
    [
        rearranged,
        without_rules_of_their_own,
        indexed_by_member,
        loops_of_unequal_length,
        branches,
        scanned,
        across_members,
    ],
)
def test_blocks_agree_with_vmap(function, count):
    rng = np.random.default_rng(count)
    xs, shared = rng.random((count, 5)), jnp.asarray(rng.random(5))

    def in_blocks(x):
        return blockwise(lambda both: function(*both), (x, shared), lanes=8)

    found, expected = jax.jit(jax.vmap(in_blocks))(xs), jax.vmap(function, (0, None))(xs, shared)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-13, strict=True)


@pytest.mark.parametrize("closure", [False, True])
def test_derivatives_and_a_second_vmap_pass_through(closure):
    def total(x, weight):
        inputs = (x,) if closure else (x, weight)
        return blockwise(lambda a: (jnp.sin(a[0]) * (a[1:] or (weight,))[0]).sum(), inputs, 4)

    xs = np.random.default_rng(0).random((2, 6, 3))
    each = jax.vmap(jax.vmap(total, (0, None)), (0, None))
    np.testing.assert_allclose(each(xs, 2.0), 2 * np.sin(xs).sum(2), rtol=1e-14)
    slopes = jax.grad(lambda *both: each(*both).sum(), (0, 1))(xs, 2.0)
    np.testing.assert_allclose(slopes[0], 2 * np.cos(xs), rtol=1e-14)
    np.testing.assert_allclose(slopes[1], np.sin(xs).sum(), rtol=1e-14)


def test_each_variant_serves_only_its_own_transformation():
    def either(x):
        return specialised(lambda x: x * 2, x, forward=lambda x: x * 3, reverse=lambda x, _: x * 4)

    assert jax.jit(either)(1.0) == 2
    np.testing.assert_array_equal(jax.grad(lambda x: jax.jit(either)(x).sum())(np.ones(9)), 4)
    assert jax.jacfwd(jax.jit(either))(1.0) == 3


def test_a_jacobian_in_lanes():
    x = jnp.linspace(0.1, 0.9, 5)
    found, beside = jacobian(lambda x: (jnp.tanh(MATRIX[:3] @ x), 2 * x), x)
    np.testing.assert_array_equal(beside, 2 * x)
    np.testing.assert_allclose(found, MATRIX[:3] / np.cosh(MATRIX[:3] @ x)[:, None] ** 2)
