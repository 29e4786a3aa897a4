"""Sharded members stay sharded. JAX fixes its devices at the start, so these are subprocesses."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxepi
from jaxepi.batching.vmap import blockwise

MEMBERS, RATES = PartitionSpec("members"), np.linspace(0.3, 0.5, 16)


def meshes():
    return [jax.make_mesh((4,), ("members",), (k,)) for k in (AxisType.Auto, AxisType.Explicit)]


def check(mesh, function, members, expected, rtol=1e-12):
    members = jax.device_put(members, NamedSharding(mesh, MEMBERS))
    program = jax.jit(function).lower(members).compile()
    found = program(members)
    np.testing.assert_allclose(found, expected, rtol=rtol)
    assert found.sharding.is_equivalent_to(members.sharding, found.ndim)
    assert "all-gather" not in program.as_text() and "all-reduce" not in program.as_text()


def cube(x):
    return blockwise(lambda x: jax.lax.fori_loop(0, 3, lambda _, v: v * x, jnp.ones(())), x, 2)


def gradient(batched):
    return jax.grad(lambda x: batched(x).sum())


def a_loop():
    cubes, table = jax.vmap(cube), RATES.reshape(8, 2)
    for mesh in meshes():
        own = jax.shard_map(cubes, mesh=mesh, in_specs=MEMBERS, out_specs=MEMBERS)
        check(mesh, jax.vmap(cubes), table, table**3)
        check(mesh, gradient(cubes), RATES, 3 * RATES**2)
        check(mesh, gradient(own), RATES, 3 * RATES**2)
    spread = jax.device_put(RATES, NamedSharding(meshes()[0], MEMBERS))
    np.testing.assert_allclose(jax.jit(lambda x: cubes(x[:7]))(spread), RATES[:7] ** 3)


def a_model():
    model = jaxepi.load("sir")

    @jax.vmap
    def infected(beta):
        return jaxepi.simulate(model.replace(beta=beta), times=[30.0], rtol=1e-10)["I"][0]

    r0 = jax.vmap(lambda beta: jaxepi.reproduction_number(model.replace(beta=beta)))
    slopes = (infected(RATES + 1e-5) - infected(RATES - 1e-5)) / 2e-5
    for mesh in meshes():
        with jax.set_mesh(mesh):
            check(mesh, gradient(infected), RATES, np.asarray(slopes), 1e-5)
        check(mesh, infected, RATES, infected(RATES), 1e-8)
        check(mesh, r0, RATES, RATES / model.parameters["gamma"])


@pytest.mark.parametrize("case", ["a_loop", pytest.param("a_model", marks=pytest.mark.slow)])
def test_each_device_runs_its_own_members(case):
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    subprocess.run([sys.executable, __file__, case], env=environment, check=True)


if __name__ == "__main__":
    globals()[sys.argv[1]]()
