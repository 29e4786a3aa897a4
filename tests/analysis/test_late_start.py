"""Rates that are off at time zero, and infection that is merely left where it was."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi

LATE = """
    infected = ["I"]
    flows = [
      "S -> I: step(t - t0) * beta * S * I / 1000", "I -> R: step(t - t1) * gamma * I",
      "R -> S: step(t - t0) * nu * R",
    ]
    initial = { S = 999, I = 1, R = 0 }
    parameters = { beta = 0.4, gamma = 0.2, nu = 0, t0 = 10, t1 = 10 }
"""


@pytest.mark.parametrize(("t0", "t1"), [(10, 10), (10, 0), (0, 10), (3, 10)])
def test_analysis_waits_for_transmission_and_recovery(t0, t1, model_from):
    model = model_from(LATE).replace(t0=t0, t1=t1)
    with pytest.warns(UserWarning, match="at t = 10,"):
        assert jaxepi.reproduction_number(model) == pytest.approx(2)
    assert jaxepi.endemic_equilibria(model) == []
    free = jaxepi.disease_free_equilibrium(model)
    assert not free.stable and free.eigenvalues[0] == pytest.approx(0.2)
    assert any("at t = 10," in note for note in free.notes)


@pytest.mark.filterwarnings("ignore:R0 of")
@pytest.mark.slow
def test_every_analysis_uses_that_time(model_from):
    model = model_from(LATE).replace(nu=0.05)
    [endemic] = jaxepi.endemic_equilibria(model)
    np.testing.assert_allclose(list(endemic.state.values()), [500, 100, 400])
    found = jaxepi.elasticities(model)
    np.testing.assert_allclose([found["beta"], found["gamma"], found["t0"]], [1, -1, 0])
    assert jaxepi.bifurcation(model, "beta").threshold == pytest.approx(0.2)
    check = jaxepi.check_lyapunov(model, lambda x, rest: x["I"], points=64)
    assert "at t = 10," in check.message and check.counterexample["value"] > 0
    each = jax.vmap(lambda t0: jaxepi.reproduction_number(model.replace(t0=t0)))
    np.testing.assert_allclose(each(np.array([0.0, 5, 50])), 2)


def test_infection_that_never_moves_is_not_endemic_and_not_stable(model_from):
    model = model_from(LATE).replace(beta=0, gamma=0)
    assert jaxepi.endemic_equilibria(model) == []
    assert not jaxepi.disease_free_equilibrium(model).stable
    [everyone] = jaxepi.endemic_equilibria(model.replace(beta=0.4))
    assert everyone.stable and everyone.state["I"] == pytest.approx(1000)


def test_a_ramp_counts_from_its_top(model_from):
    model = model_from(LATE.replace("step(t - t0) * beta", "interpolate(t, 10, 0, 20, beta)"))
    with pytest.warns(UserWarning, match="at t = 20,"):
        assert jaxepi.reproduction_number(model) == pytest.approx(2)


class Undeclared(jaxepi.Model):
    infected = ("I",)

    def flows(self, t, x, u):
        on = jnp.where(t > 10, 1.0, 0.0)
        return [("S", "I", on * 3 * x["S"] * x["I"]), ("I", "S", on * x["I"])]


def test_a_start_that_is_not_among_the_jumps_is_found():
    with pytest.warns(UserWarning, match="off at time zero"):
        assert jaxepi.reproduction_number(Undeclared(initial={"S": 1, "I": 0})) == pytest.approx(3)
