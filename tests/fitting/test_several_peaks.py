"""The dates of switches and the levels of thresholds give the likelihood many peaks."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxepi

DAYS = np.arange(41.0)


def daily(rate, day):
    """Cases grow at `rate` until `day`, when their rate drops to a third and stays there."""
    before = 10 * np.expm1(rate * np.minimum(DAYS, day)) / rate
    return np.diff(before + 10 * np.exp(rate * day) / 3 * np.maximum(DAYS - day, 0))


def peaks(counts):
    """The greatest log-likelihood with the switch on each day, by SciPy."""

    def depth(values):
        return -stats.poisson.logpmf(counts, daily(*values)).sum()

    found = [
        optimize.minimize(depth, [0.08, day + 0.5], bounds=[(0.01, 0.3), (day, day + 1)], tol=1e-13)
        for day in DAYS[:-1]
    ]
    return sorted((-top.fun, top.x[1]) for top in found)[::-1]


@pytest.mark.parametrize(
    ("seed", "guess", "rival"), [(4, 30, False), (10, 4, False), (13, 30, True)]
)
@pytest.mark.slow
def test_the_highest_peak_is_found(model_from, seed, guess, rival):
    model = model_from(f"""
    flows = ["-> C: 10 * piecewise(t, exp(rate * t), day, exp(rate * day) / 3)"]
    initial.C = 0
    parameters = {{ rate = 0.05, day = {guess} }}
    """)
    counts = np.random.default_rng(seed).poisson(daily(0.08, 12.4))
    observe = {"cases": "incidence(10 * piecewise(t, exp(rate * t), day, exp(rate * day) / 3))"}
    data = pd.DataFrame({"cases": counts}, DAYS[1:])
    found = jaxepi.fit(model, data, observe, ["rate", "day"], likelihood="poisson", draws=10)
    (height, day), (_, second), *_ = peaks(counts)
    assert found.log_likelihood == pytest.approx(height, abs=1e-4)
    assert found.estimates["day"] == pytest.approx(day, abs=1e-2)
    assert not any("another peak" in warning for warning in found.warnings)
    if rival:  # nearly as high, and outside the Hessian's interval
        assert found.intervals["day"][0] < second < found.intervals["day"][1]


def test_a_peak_beyond_a_deep_valley_gets_a_warning(model_from):
    model = model_from('flows = ["-> X: 1"]\ninitial.X = 0\nparameters.k = 1.2')
    data = pd.DataFrame({"y": [108, 113, 109]}, [1, 2, 3])
    observe = {"y": "10 + 100 * log(k)^2"}  # k and 1 / k fit alike
    found = jaxepi.fit(model, data, observe, ["k"], likelihood="poisson", draws=10)
    assert abs(np.log(found.estimates["k"])) == pytest.approx(1, rel=1e-5)
    assert any("another peak" in warning for warning in found.warnings)


@pytest.mark.slow
def test_thresholds_are_found_from_a_distant_guess(model_from):
    model = model_from("""
    flows = ["-> I: 0.25 * (1 - closed) * I", "I ->: 0.1 * closed * I"]
    initial.I = 400
    parameters = { closed = 0, on = 6000, off = 100 }
    events.shut = { when = "I >= on", set = { closed = 1 } }
    events.open = { when = "I <= off", set = { closed = 0 } }
    """)
    # Between 400 and 2,000, the logarithm is a sawtooth.
    days, rise, fall = np.arange(1.0, 200, 2), np.log(5) / 0.25, np.log(5) / 0.1
    mean = 400 * 5 ** np.interp(days % (rise + fall), [0, rise, rise + fall], [0, 1, 0])
    data = pd.DataFrame({"ill": np.random.default_rng(0).poisson(mean)}, days)
    found = jaxepi.fit(model, data, {"ill": "I"}, ["on", "off"], likelihood="poisson", draws=10)
    assert found.estimates == pytest.approx({"on": 2000, "off": 400}, rel=0.01)
