"""The reported likelihood is SciPy's, at means in closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxepi
from jaxepi.fitting.likelihoods import log_density, replicate


class Decay(jaxepi.Model):
    k: float = 1.0
    start: float = 0.5

    def vector_field(self, t, x, u):
        return {"X": -self.k * x["X"]}


def level(model, t, x, u):
    return x["X"]


def ramp(model, t, x, u):
    return 10 * model.k * (t - model.start)


DECAY = Decay(initial={"X": 1000.0})
TIMES = np.array([1.0, 2, 3, 4, 5, 6, 7, 80])
STRAY = pd.DataFrame({"y": [410, 110, 62, 12, 9, 1, 1, 1]}, TIMES)


def log_pmf(likelihood, counts, mean, k=None):
    if likelihood == "poisson":
        return stats.poisson.logpmf(counts, mean)
    # SciPy's argument p rounds to one at a tiny mean, so its term in 1 - p is put in by hand.
    half = stats.nbinom.logpmf(counts, k, 0.5) + (counts + k) * np.log(2)
    return half + counts * np.log(mean / (k + mean)) - k * np.log1p(mean / k)


@pytest.mark.parametrize("likelihood", ["poisson", "negbin"])
def test_the_density_has_no_floor(likelihood):
    counts, means = np.meshgrid([0.0, 1, 7], [1e-200, 1e-30, 1e-9, 3.0])
    found = log_density(likelihood, counts, means, 2.5)
    np.testing.assert_allclose(found, log_pmf(likelihood, counts, means, 2.5), atol=1e-12)
    at_zero = log_density(likelihood, np.array([0.0, 1]), np.zeros(2), 2.5)
    np.testing.assert_allclose(at_zero, [0, -np.inf], atol=1e-12)


@pytest.mark.parametrize("likelihood", ["poisson", "negbin"])
def test_a_stray_late_case_counts_in_full(likelihood):
    found = jaxepi.fit(DECAY, STRAY, {"y": level}, ["k"], likelihood=likelihood, starts=2, draws=10)

    def true(k, dispersion=None):
        return log_pmf(likelihood, STRAY["y"], 1000 * np.exp(-k * TIMES), dispersion).sum()

    point = [found.estimates["k"], *found.noise.values()]
    best = optimize.minimize(lambda x: -true(*np.exp(x)), np.zeros(len(point)), method="Powell")
    assert found.log_likelihood == pytest.approx(true(*point), abs=1e-5)
    assert found.log_likelihood > -best.fun - 1e-4
    named = any("'y' is 1 at time 80" in text for text in found.warnings)
    assert named == (1000 * np.exp(-80 * point[0]) < 1e-6)


@pytest.mark.slow
def test_a_stray_late_case_counts_in_full_in_the_posterior(model_from):
    model = model_from("""
        flows = ["-> X: 0"]
        initial = { X = 0 }
        parameters = { k = 1 }
        uncertainty = { k = { uniform = [0.5, 2] } }
    """)
    observe = {"y": "1000 * exp(-k * t)"}
    found = jaxepi.fit_bayes(model, STRAY, observe, ["k"], likelihood="poisson", chains=2)

    def true(k):
        return stats.poisson.logpmf(STRAY["y"], 1000 * np.exp(-k * TIMES)).sum()

    grid = np.linspace(0.8, 1.1, 601)
    mass = np.cumsum(np.exp([true(k) for k in grid]))
    assert found.estimates["k"] == pytest.approx(np.interp(0.5, mass / mass[-1], grid), abs=0.005)
    assert found.log_likelihood == pytest.approx(true(found.estimates["k"]), abs=1e-8)


def fit_ramp(counts, start, **options):
    data, model = pd.DataFrame({"y": counts}, np.arange(1.0, 9)), DECAY.replace(start=start)
    return jaxepi.fit(
        model, data, {"y": ramp}, ["k", "start"], likelihood="poisson", draws=10, **options
    )


def test_the_search_leaves_a_start_that_predicts_zero():
    found = fit_ramp([5, 15, 25, 35, 45, 55, 65, 75], start=1.5, starts=1)
    assert found.estimates == pytest.approx({"k": 1, "start": 0.5}, rel=1e-4)


def test_an_early_case_is_not_given_up_to_fit_the_rest():
    counts = np.array([1, 0, 0, 0, 100, 200, 300, 400])
    found = fit_ramp(counts, start=3.5)
    mean = 10 * found.estimates["k"] * (np.arange(1, 9) - found.estimates["start"])
    assert found.estimates["start"] < 1
    assert found.log_likelihood == pytest.approx(stats.poisson.logpmf(counts, mean).sum())


def test_a_negative_mean_is_named():
    found = fit_ramp([0, 0, 5, 15, 25, 35, 45, 55], start=2.2)
    assert any("'y' is 0 at time 1, where the model predicts -15" in w for w in found.warnings)


def test_an_impossible_count_is_named():
    data = STRAY.set_axis(np.arange(8.0))
    with pytest.raises(jaxepi.ModelError, match="'y' is 410 at time 0, where the model predicts -"):
        jaxepi.fit(
            DECAY, data, {"y": ramp}, ["k", "start"], likelihood="poisson", starts=2, draws=10
        )


def test_a_dispersion_on_its_limit_is_named():
    data = pd.DataFrame({"y": np.round(1e9 * np.exp(-TIMES))}, TIMES)
    options = {"likelihood": "negbin", "starts": 2, "draws": 10, "throw": False}
    found = jaxepi.fit(DECAY.replace(X=1e9), data, {"y": level}, ["k"], **options)
    assert any("limit for the dispersion of 'y'" in text for text in found.warnings)


def test_huge_counts_are_replicated():
    drawn = replicate("poisson", np.array([1e20]), np.ones(1), np.random.default_rng(0))
    assert drawn == pytest.approx(1e20, rel=1e-8)
