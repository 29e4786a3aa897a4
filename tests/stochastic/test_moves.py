"""Flows that are one event, as in migration or with a counter, are drawn together."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxepi
from jaxepi import simulate_stochastic
from jaxepi.stochastic.channels import Channels
from jaxepi.stochastic.plan import planned

M = np.array([[0, 0.5, 0.1], [0.2, 0, 0.3], [0, 0.6, 0]])
A = np.array([0.7, 0])
GROUPS = f"""
strata = {{ region = ["a", "b", "c"], age = ["young", "old"] }}
initial.X = {{ over = ["region", "age"], value = [[30, 0], [0, 0], [0, 0]] }}
initial.Y = {{ over = ["region", "age"], value = 0 }}
[parameters]
M = {{ over = ["region", "region"], value = {M.tolist()} }}
a = {{ over = "age", value = {A.tolist()} }}
mu = 0.1
p = 0.4
[definitions]
ageing = "a * X"
"""


@pytest.mark.filterwarnings("error:.*drawn apart")
@pytest.mark.parametrize("method", ["exact", pytest.param("steps", marks=pytest.mark.slow)])
def test_each_person_follows_the_chain_of_one(model_from, method):
    flows = """flows = ["X -> : sum(M, region) * X", "-> X: transpose(M) @ X",
        "X -> : a * X", "-> X: previous(a * X, age)"]"""
    path = simulate_stochastic(model_from(flows + GROUPS), times=[2.0], runs=20_000, method=method)
    found = np.asarray(path["X"]).reshape(-1, 6)
    generator = np.kron(M, np.eye(2)) + np.kron(np.eye(3), np.diag(A[:1], 1))
    shares = expm(2 * (generator - np.diag(generator.sum(1))))[0]
    assert (found.sum(1) == 30).all()
    np.testing.assert_allclose(found.mean(0), 30 * shares, atol=0.07)  # four standard errors
    np.testing.assert_allclose(found.var(0), 30 * shares * (1 - shares), rtol=0.04)


@pytest.mark.parametrize(
    ("departure", "arrivals", "imported"),
    [
        ("(mu + a) * X", ["X: previous(ageing, age)"], False),
        ("ageing", ["X: (1 - p) * previous(a * X, age)", "Y: previous(p * ageing, age)"], False),
        ("X / 5", ["X: previous(X / 5, age)"], False),
        ("(a + sum(M, region)) * X", ["X: previous(ageing, age) + p * (transpose(M) @ X)"], False),
        ("sum(M, region) * X / (1 + Y)", ["Y: transpose(M) @ (X / (1 + Y))"], False),
        ("ageing", ["X: 2 * previous(ageing, age)"], True),
        ("ageing", ["X: previous(ageing, age) + (0 - p) * previous(ageing, age)"], True),
        ("9 * X", ["X: p * (M @ X)"], True),
        ("9 * X", ["X: previous(p * X, age)"], True),
    ],
)
def test_spellings_of_moves_and_of_births(model_from, departure, arrivals, imported):
    flows = [f"X -> : {departure}", *(f"-> {arrival}" for arrival in arrivals)]
    model = model_from(f"flows = {flows}{GROUPS}")
    x = dict(zip("XY", np.random.default_rng(0).uniform(1, 1e9, (2, 3, 2)), strict=True))
    channels = Channels(model)
    rates, _ = channels.rates(0.0, x, {})
    changed, change = channels.moved(x, rates), model.vector_field(0.0, x, {})
    for name in x:
        np.testing.assert_allclose(changed[name], x[name] + change[name], rtol=1e-12, atol=1e-5)
    pairs = zip(channels.routes, rates, strict=True)
    assert any(rate.any() for route, rate in pairs if not route.sources) == imported


def test_a_case_that_travels_keeps_its_line_going(model_from):
    model = model_from("""
    infected = ["I"]
    flows = ["-> I: beta * I", "I -> : I", "I -> : sum(M, region) * I", "-> I: transpose(M) @ I",
        "I -> : a * I", "-> I: previous(a * I, region)"]
    strata.region = ["a", "b", "c"]
    initial.I = [1, 0, 0]
    parameters = { beta = [0, 0, 4], a = [0, 3, 0], M = [[0, 2, 0], [0, 0, 0], [0, 0, 0]] }
    """)
    # It must travel, then age, and then not die out.
    assert jaxepi.outbreak_probability(model) == pytest.approx(2 / 3 * 3 / 4 * 3 / 4)


def test_a_move_that_is_not_recognised_is_named():
    class Ring(jaxepi.Model):
        def flows(self, t, x, u):
            return [("X", None, x["X"]), (None, "X", jnp.roll(x["X"], 1))]

    with pytest.warns(UserWarning, match="-> X puts back as many"):
        planned(Ring(initial={"X": np.array([9, 0, 0])}), {}, np.ones(1), "exact", None, 1)


@pytest.mark.parametrize("method", ["exact", pytest.param("steps", marks=pytest.mark.slow)])
def test_a_counter_counts_those_who_moved(model_from, method):
    model = model_from(
        """
    flows = ["S -> I: force * S", "I -> R: I / 4", "I -> D: I / 2", "-> C: S * force",
        "-> Left: sum(I / 2) + sum(I / 4)", "-> Dead: dying", "-> Other: I / 3"]
    strata.age = ["young", "old"]
    definitions = { force = "1", dying = "I / 2" }
    [initial]
    S = [40, 60]
    D = 0
    Left = 0
    """
        + "".join(f"{name} = [0, 0]\n" for name in ("I", "R", "C", "Dead", "Other"))
    )
    path = simulate_stochastic(model, times=[40.0], runs=500, method=method)
    assert (path["C"] == np.array([40, 60])).all() and (path["Left"] == 100).all()
    np.testing.assert_array_equal(path["Dead"].sum(-1), path["D"])
    assert path["Other"].sum(-1).mean() == pytest.approx(100 / 3 / 0.75, rel=0.03)


@pytest.mark.parametrize("rate", ["X - X / 4", "X + -0.25 * X", "X + 0.5 * X"])
def test_a_counter_with_another_term_keeps_its_mean(model_from, rate):
    model = model_from(f"""
    flows = ["X -> Y: X", "X -> Y: 2 * X", "-> C: {rate}"]
    initial = {{ X = 1000, Y = 0, C = 0 }}
    """)
    channels, x = Channels(model), model.initial_state()
    counted = channels.moved(x, channels.rates(0.0, x, {})[0])["C"]
    assert counted == pytest.approx(float(model.vector_field(0.0, x, {})["C"]))
