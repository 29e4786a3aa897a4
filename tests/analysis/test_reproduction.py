import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi
from jaxepi.analysis.spectral import spectral_radius


@pytest.mark.parametrize("name", ["seqiahr", "carriers", "risk_groups", "svidr", "seirw"])
def test_papers_match_the_reference(name, reference):
    model = jaxepi.load(name)
    found = jaxepi.next_generation(model)
    assert pytest.approx(reference[name]["R0"], rel=1e-8) == found.R0
    assert sum(found.contributions.values()) == pytest.approx(found.R0, rel=1e-10)
    assert np.abs(np.linalg.eigvals(found.F @ np.linalg.inv(found.V))).max() == pytest.approx(
        found.R0
    )
    assert found.notes == ()
    for parameter, value in jaxepi.elasticities(model).items():
        assert value == pytest.approx(reference[name]["elasticities"].get(parameter, 0), abs=1e-8)


def over_draws(model, ranges):
    rng = np.random.default_rng(0)
    draws = {name: np.exp(rng.uniform(*np.log(span), 200)) for name, span in ranges.items()}
    return draws, jax.vmap(lambda values: jaxepi.reproduction_number(model.replace(values)))(draws)


def test_seir_with_demography():
    rates = dict.fromkeys(["beta", "sigma", "gamma"], (0.01, 10))
    p, r0 = over_draws(jaxepi.load("seir"), rates | {"mu": (1e-7, 0.1), "v": (1e-6, 0.1)})
    expected = p["beta"] * p["sigma"] / (p["sigma"] + p["mu"]) / (p["gamma"] + p["mu"])
    np.testing.assert_allclose(r0, expected * p["mu"] / (p["mu"] + p["v"]), rtol=1e-9)


def test_a_closed_population_uses_its_initial_size(model_named):
    model = model_named("flatten_curve")
    p, r0 = over_draws(model, dict.fromkeys(["beta", "gamma", "S", "I"], (0.01, 100)))
    np.testing.assert_allclose(r0, p["beta"] * (p["S"] + p["I"]) / p["gamma"], rtol=1e-12)
    assert "closed population" in jaxepi.next_generation(model).notes[0]
    found = jaxepi.elasticities(model, names=["S", "I"])
    np.testing.assert_allclose([found["S"], found["I"]], [0.99, 0.01], rtol=1e-10)


@pytest.mark.slow
def test_ross_macdonald(model_from):
    model = model_from("""
        infected = ["Ih", "Iv"]
        initial = { Sh = 990, Ih = 10, Sv = 4000, Iv = 1000 }
        parameters = { a = 0.3, b = 0.5, c = 0.4, r = 0.05, mu = 0.1 }
        definitions = { H = "Sh + Ih" }
        new_infections = { Ih = "a * b * Sh * Iv / H", Iv = "a * c * Sv * Ih / H" }
        [equations]
        Sh = "r * Ih - a * b * Sh * Iv / H"
        Ih = "a * b * Sh * Iv / H - r * Ih"
        Sv = "mu * Iv - a * c * Sv * Ih / H"
        Iv = "a * c * Sv * Ih / H - mu * Iv"
    """)
    p, r0 = over_draws(model, dict.fromkeys(model.parameters, (0.001, 1)))
    np.testing.assert_allclose(
        r0**2, 5 * p["a"] ** 2 * p["b"] * p["c"] / p["r"] / p["mu"], rtol=1e-10
    )
    assert jaxepi.elasticities(model)["mu"] == pytest.approx(-0.5, abs=1e-10)


@pytest.mark.slow
def test_logistic_births_two_strains_a_reservoir_and_a_count_of_the_dead(model_from):
    model = model_from("""
        infected = ["I", "J", "W"]
        flows = [
          "-> S: r * S * (1 - S / K)", "S -> D: mu * S",
          "S -> I: b1 * S * W", "-> W: 3 * I", "W ->: 2 * W", "I -> D: I",
          "S -> J: b2 * S * J", "J -> D: J",
        ]
        initial = { S = 1, I = 1, J = 0, W = 50, D = 0 }
        parameters = { r = 0.5, K = 1e6, mu = 0.1, b1 = 1e-6, b2 = 1e-6 }
    """)
    p, r0 = over_draws(model, {"r": (0.11, 5), "b1": (1e-7, 1e-5), "b2": (1e-7, 1e-5)})
    expected = 1e6 * (1 - 0.1 / p["r"]) * np.maximum(1.5 * p["b1"], p["b2"])
    np.testing.assert_allclose(r0, expected, rtol=1e-10)
    assert "D" not in jaxepi.disease_free_equilibrium(model).state
    second = jax.hessian(lambda r: jaxepi.reproduction_number(model.replace(r=r)))(0.5)
    assert second == pytest.approx(-2 * 1.5 * 0.1 / 0.5**3, rel=1e-8)


def test_spectral_radius_matches_lapack_on_sparse_matrices():
    rng = np.random.default_rng(0)
    matrices = rng.lognormal(0, 2, (300, 5, 5)) * (rng.random((300, 5, 5)) < 0.3)
    matrices[0] = np.eye(5) + np.eye(5, k=1)
    expected = np.abs(np.linalg.eigvals(matrices)).max(1)
    np.testing.assert_allclose(jax.vmap(spectral_radius)(matrices), expected, rtol=1e-10)


def test_the_effective_number_follows_susceptibles_and_controls():
    model = jaxepi.load("sir")
    path = jaxepi.simulate(model, controls={"u": lambda t: t / 240})
    expected = 3 * (1 - path.t / 240) * path["S"] / 1000
    np.testing.assert_allclose(
        jaxepi.effective_reproduction_number(model, path), expected, rtol=1e-9
    )


@pytest.mark.slow
def test_elasticity_of_the_peak():
    def peak(r0):
        return 1000 - 1000 / r0 * (1 + jnp.log(0.99 * r0))

    found = jaxepi.elasticities(jaxepi.load("sir"), lambda m: jaxepi.simulate(m).peak("I"))
    assert found["beta"] == pytest.approx(float(3 * jax.grad(peak)(3.0) / peak(3.0)), rel=1e-6)


SIR = """
    infected = ["I"]
    flows = [
      "S -> I: beta * (1 + season * cos(t)) * S * I", "I -> R: gamma * I",
      "-> S: births", "-> I: imports", "R -> I: relapse * R",
    ]
    initial = { S = 1, I = 0.1, R = 0 }
    parameters = { beta = 1, gamma = 1, births = 0, imports = 0, relapse = 0, season = 0 }
"""


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"births": 1}, "no disease-free state: without infection, S does not settle"),
        ({"imports": 1}, r"\(A4\) fails: I gains"),
        ({"relapse": 1}, "If R carries infection, list it"),
        ({"beta": -1}, r"\(A1\) fails"),
        ({"gamma": 0}, r"\(A5\) fails: infection in I"),
    ],
)
def test_an_undefined_r0_names_its_cause(change, message, model_from):
    model = model_from(SIR).replace(change)
    with pytest.raises(jaxepi.SolveError, match=message):
        jaxepi.reproduction_number(model)


def test_what_is_missing_or_assumed_is_said(model_from):
    with pytest.warns(UserWarning, match="time zero"):
        assert jaxepi.reproduction_number(model_from(SIR).replace(season=0.5)) == pytest.approx(
            1.65
        )
    with pytest.raises(jaxepi.ModelError, match="`infected`"):
        jaxepi.reproduction_number(model_from(SIR.replace('infected = ["I"]', "")))
