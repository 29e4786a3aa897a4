"""Intervals where the log-likelihood is not quadratic, against profiles that SciPy finds."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxepi

SEAMS = Path(__file__).parents[1] / "data/faults/seams"
TIMES = np.arange(1.0, 7)
DROP = stats.chi2.ppf(0.95, 1) / 2
# Counts that level off so soon that the data give the rate no upper bound.
LEVELLING = """
    flows = ["-> X: k * (level - X)"]
    initial.X = 0
    parameters = { k = 1, level = 30 }
    definitions.delay = "1 / k"
"""
COUNTS = np.array([41, 48, 52, 49, 51, 50])


def log_likelihood(k, level):
    return stats.poisson.logpmf(COUNTS, level * -np.expm1(-k * TIMES)).sum()


def over_level(k):
    return log_likelihood(k, COUNTS.sum() / -np.expm1(-k * TIMES).sum())


def over_k(level):
    return -optimize.minimize_scalar(lambda k: -log_likelihood(k, level), bounds=(0.1, 50)).fun


def crossing(profile, *bracket):
    peak = -optimize.minimize_scalar(lambda k: -over_level(k), bounds=(0.1, 10)).fun
    return optimize.brentq(lambda x: profile(x) - peak + DROP, *bracket)


@pytest.mark.parametrize("profile", [False, True])
@pytest.mark.slow
def test_a_side_that_the_data_do_not_bound_is_open(profile, model_from):
    model, data = model_from(LEVELLING), pd.DataFrame({"y": COUNTS}, TIMES)
    options = {"likelihood": "poisson", "starts": 1, "draws": 10, "profile": profile}
    found = jaxepi.fit(model, data, {"y": "X"}, ["k", "level"], **options)
    least = crossing(over_level, 0.1, 1.7)
    assert found.intervals["k"] == pytest.approx((least, np.inf), rel=1e-3)
    levels = crossing(over_k, 30, 50), crossing(over_k, 50, 80)
    assert found.intervals["level"] == pytest.approx(levels, rel=1e-4 if profile else 0.015)
    assert found.derived["delay"]["interval"][0] == 0
    assert found.derived["delay"]["interval"][1] >= 0.999 / least
    assert (found.diagnostics["open_below"], found.diagnostics["open_above"]) == ([], ["k"])
    assert "k" in found.diagnostics["profiled"]
    for words in ("do not bound k from above", "far from quadratic in k"):
        assert any(words in warning for warning in found.warnings)


def test_an_estimate_at_the_edge_of_its_range_is_bounded_on_the_other_side(model_from):
    model = model_from("""
        flows = ["-> X: 1"]
        initial.X = 0
        parameters = { slope = 5, background = 1 }
    """)
    counts = np.array([6, 17, 30, 42, 52, 63])
    found = jaxepi.fit(
        model,
        pd.DataFrame({"y": counts}, TIMES),
        {"y": "slope * X + background"},
        ["slope", "background"],
        likelihood="poisson",
        starts=1,
        draws=10,
        profile=True,
    )

    def best(mean, most):
        def loss(x):
            return -stats.poisson.logpmf(counts, mean(x)).sum()

        return optimize.minimize_scalar(loss, bounds=(0, most), options={"xatol": 1e-9}).fun

    limit = best(lambda slope: slope * TIMES, 20) + DROP
    most = optimize.brentq(lambda b: best(lambda a: a * TIMES + b, 20) - limit, 0, 20)
    assert found.intervals["background"] == pytest.approx((0, most), rel=1e-3)
    least = optimize.brentq(lambda a: best(lambda b: a * TIMES + b, 50) - limit, 5, 10)
    assert found.intervals["slope"][0] == pytest.approx(least, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("profile", [False, True])
def test_a_profile_brings_another_value_back_from_the_edge(profile):
    """The best I_v is zero, but with more mosquitoes a beta_h of 0.2 has a deviance of 1.99."""
    found = jaxepi.fit(
        jaxepi.load(SEAMS / "dengue.toml", {"beta_h": 0.3}),
        jaxepi.read_data(SEAMS / "dengue_cases.csv"),
        {"cases": "incidence(rho * sigma_h * E_h)"},
        ["beta_h", "beta_v", "rho", "mu_v", "I_v"],
        likelihood="negbin",
        starts=1,
        draws=10,
        profile=profile,
    )
    assert found.intervals["beta_h"][0] < 0.2
    assert any("far from quadratic in beta_h" in warning for warning in found.warnings)
    assert found.intervals["I_v"][0] == 0
    assert np.isfinite(found.intervals["I_v"][1]) == profile
