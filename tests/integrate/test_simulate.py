import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import Oracle
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import jaxepi

PAPERS = ["seqiahr", "carriers", "risk_groups", "svidr", "seirw"]


@pytest.mark.parametrize("name", PAPERS)
def test_papers_match_the_reference_and_scipy_throughout(name, reference):
    model = jaxepi.load(name)
    path = jaxepi.simulate(model)
    assert path.cost == pytest.approx(reference[name]["cost_uncontrolled"], rel=1e-6)
    [(_, expected, _)] = Oracle(model).run([0, model.horizon], points=len(path.t))
    for i, compartment in enumerate(model.compartments):
        allowed = 1e-6 * path[compartment].max()
        final = reference[name]["final_state_uncontrolled"][compartment]
        assert abs(path[compartment][-1] - final) <= allowed
        assert np.abs(path[compartment] - expected[:, i]).max() <= allowed


def test_final_size_and_conservation_over_random_parameters():
    rng = np.random.default_rng(1)
    for _ in range(20):
        r0, size, seed = rng.uniform(1.2, 12), 10 ** rng.uniform(0, 10), 10 ** rng.uniform(-12, -2)
        model = jaxepi.load("sir").replace(beta=0.1 * r0, S=size * (1 - seed), I=size * seed)
        path = jaxepi.simulate(model, 5000)
        escaped = -lambertw(-r0 * (1 - seed) * np.exp(-r0)).real / r0
        assert path["S"][-1] / size == pytest.approx(escaped, rel=1e-6)
        np.testing.assert_allclose(path["S"] + path["I"] + path["R"], size, rtol=1e-10)


class Switched(jaxepi.Model):
    """Decay, then growth."""

    rate: float
    when: float

    def jumps(self):
        return [self.when]

    def vector_field(self, t, x, u):
        return {"I": jnp.where(t < self.when, -self.rate, self.rate) * x["I"], "N": 0.0}


@pytest.mark.slow
def test_an_infection_returns_from_a_deep_trough_and_the_jump_has_a_gradient():
    def final(model):
        return jaxepi.simulate(model, 200.0)["I"][-1]

    model = Switched(1.0, 100.0, initial={"I": 1.0, "N": 1e9})
    value, gradient = jax.value_and_grad(final)(model)
    assert value == pytest.approx(1.0, rel=1e-6)
    assert gradient.when == pytest.approx(-2.0, rel=1e-5)
    assert gradient.initial["I"] == pytest.approx(1.0, rel=1e-6)


def test_steps_and_tables_in_time_are_integrated_exactly(model_from):
    model = model_from("""
        [initial]
        A = 0
        B = 0
        C = 0
        [parameters]
        start = 500
        [definitions]
        week = "t / 7"
        [equations]
        A = "step(t - start) * step(start + 0.001 - t)"
        B = "piecewise(week, 1, 10, 3, 20, 0)"
        C = "interpolate(t, 100, 0, 100.5, 4, 101, 0)"
    """)
    path = jaxepi.simulate(model, 1000)
    np.testing.assert_allclose([path[name][-1] for name in "ABC"], [0.001, 280, 2], rtol=1e-8)


def test_stiffness_that_comes_with_a_control():
    model = jaxepi.load("seirw")
    policy = jaxepi.Policy([0, 30, 60, 100], {"v1": [1.0, 0.0, 1.0]})
    path = jaxepi.simulate(model, controls=policy, max_steps=3000)
    assert path.cost == pytest.approx(Oracle(model).cost(policy.t, policy.values), rel=1e-7)


def test_robertson_kinetics(model_from):
    model = model_from("""
        flows = ["A -> B: 0.04 * A", "B -> A: 1e4 * B * C", "B -> C: 3e7 * B^2"]
        initial = { A = 1, B = 0, C = 0 }
    """)
    times = np.logspace(-4, 8, 25)
    path = jaxepi.simulate(model, times=times)
    oracle = Oracle(model)
    expected = solve_ivp(
        lambda t, y: oracle.rates(t, y, {})[:3],
        (0, 1e8),
        [1, 0, 0],
        "LSODA",
        times,
        rtol=1e-11,
        atol=1e-22,
    )
    np.testing.assert_allclose(list(path.states.values()), expected.y, rtol=1e-6, atol=1e-16)


@pytest.mark.parametrize("adjoint", [None, diffrax.ForwardMode()])
@pytest.mark.slow
def test_gradient_of_a_stiff_model_matches_finite_differences(adjoint):
    model = jaxepi.load("seirw")

    def cost(gamma, adjoint=None):
        return jaxepi.simulate(model.replace(gamma=gamma), adjoint=adjoint).cost

    if adjoint:
        slope = jax.jacfwd(cost)(0.07, adjoint)
    else:  # in every value, as a gradient in a few is taken forwards
        slope = jax.grad(lambda m: jaxepi.simulate(m).cost)(model.replace(gamma=0.07))
        slope = slope.parameters["gamma"]
    assert slope == pytest.approx(float(cost(0.07 + 1e-6) - cost(0.07 - 1e-6)) / 2e-6, rel=1e-6)


def test_each_member_of_a_batch_has_its_own_status(model_from):
    model = model_from('initial = { X = 1 }\nparameters = { a = 1 }\nequations = { X = "a * X^2" }')
    rates = jnp.array([-1e6, 2.0, 0.5])
    paths = jax.vmap(lambda a: jaxepi.simulate(model.replace(a=a), 1.0))(rates)
    assert paths.status.ok.tolist() == [True, False, True]
    assert "1 of 3" in paths.status.message
    np.testing.assert_allclose(paths["X"][:, -1], [1 / (1 + 1e6), np.nan, 2.0], rtol=1e-7)
    assert paths.to_xarray()["X"].dims == ("member", "time")

    with pytest.raises(jaxepi.SolveError, match=r"blows up: X .* t = 0\.5") as failure:
        jaxepi.simulate(model.replace(a=2.0), 1.0)
    assert failure.value.result["X"][125] == pytest.approx(2.0)


def test_a_rate_that_is_not_a_number_is_named(model_from):
    model = model_from('flows = ["A -> B: A / B"]\ninitial = { A = 1, B = 0 }')
    with pytest.raises(jaxepi.SolveError, match="A, B is not finite at t = 0"):
        jaxepi.simulate(model, 1)


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({}, {"until": -1}, "positive"),
        ({}, {"times": [2, 1]}, "increase"),
        ({}, {"times": [1], "until": 1}, "not both"),
        ({}, {"controls": {"uu": 0.1}}, "Did you mean 'u'"),
        ({}, {"controls": {"u": np.nan}}, "not finite"),
        ({}, {"controls": {"u": np.zeros(5)}}, "give a function of time"),
        ({}, {"controls": lambda t: {"u": 0.1}}, "for each name, not a function"),
        ({}, {"rtol": 0}, "rtol"),
        ({"I": -1}, {}, "I is negative"),
        ({"beta": np.nan}, {}, "beta .* finite"),
        ({"bta": 1}, {}, "Did you mean 'beta'"),
    ],
)
def test_bad_input(changes, arguments, message):
    with pytest.raises(jaxepi.ModelError, match=message):
        jaxepi.simulate(jaxepi.load("sir").replace(changes), **arguments)
