import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import Oracle

import jaxepi
from jaxepi.control.adjoint import adjoint
from jaxepi.control.mesh import first_mesh, split
from jaxepi.control.prepare import prepare
from jaxepi.control.rollout import follow


def test_sir_costates_and_control_law_match_the_hand_derivation():
    model = jaxepi.load("sir")
    update = jax.jit(jaxepi.control_update)
    rng = np.random.default_rng(0)
    for _ in range(20):
        (S, I, R), (lS, lI, lR), u = (
            rng.uniform(1, 500, 3),
            rng.normal(0, 10, 3),
            rng.uniform(0, 0.6),
        )
        x, costates, N = {"S": S, "I": I, "R": R}, {"S": lS, "I": lI, "R": lR}, S + I + R
        force = (1 - u) * 0.3 * (lS - lI) / N**2
        expected = [force * I * (N - S), force * S * (N - I) - 1 + 0.1 * (lI - lR), -force * S * I]
        found = jaxepi.costate_equations(model, 0.0, x, {"u": u}, costates)
        np.testing.assert_allclose(list(found.values()), expected, rtol=1e-12)
        law = np.clip(0.3 * S * I / N * (lI - lS) / 200, 0, 0.6)
        assert update(model, 0.0, x, costates)["u"] == pytest.approx(law, abs=1e-12)


@pytest.mark.slow
def test_the_gradient_in_the_controls_of_a_stiff_model_matches_finite_differences():
    model = jaxepi.load("svidr")
    problem = prepare(model)[0].problem()
    mesh = first_mesh(problem, 6)
    controls, direction = np.random.default_rng(0).uniform(0.1, 0.9, (2, 6, 2))
    slope = jax.jit(lambda u: adjoint(problem, mesh, follow(problem, mesh, u, 1e-8)).gradient)(
        controls
    )

    def cost(step):
        u = controls + step * direction
        return Oracle(model).cost(mesh.knots, {"u1": u[:, 0], "u2": u[:, 1]})

    assert (slope * direction).sum() == pytest.approx((cost(1e-4) - cost(-1e-4)) / 2e-4, rel=1e-5)


def test_a_split_mesh_keeps_its_knots_and_its_capacity():
    problem = prepare(jaxepi.load("sir"))[0].problem()
    rng = np.random.default_rng(0)
    mesh, refine = first_mesh(problem, 300), jax.jit(split)
    for _ in range(6):
        finer, parent = refine(mesh, jnp.asarray(rng.integers(0, 5, 300), float))
        assert mesh.used <= finer.used <= 300
        assert np.isin(mesh.knots, finer.knots).all()
        assert (finer.lengths[: finer.used] > 0).all()
        middles = (finer.knots[:-1] + finer.lengths / 2)[: finer.used]
        np.testing.assert_array_equal(
            np.searchsorted(mesh.knots, middles) - 1, parent[: finer.used]
        )
        mesh = finer
    assert mesh.used > 290
