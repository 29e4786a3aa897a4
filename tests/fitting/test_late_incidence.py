from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxepi

SEAMS = Path(__file__).parents[1] / "data/faults/seams"


def test_a_stray_late_incidence_counts_in_full(model_from):
    model = model_from("""
        infected = ["I"]
        flows = ["I -> R: k * I"]
        initial = { I = 1000, R = 0 }
        parameters = { k = 1 }
    """)
    times = np.array([1.0, 2, 3, 4, 5, 6, 79, 80])
    data = pd.DataFrame({"y": [630, 235, 85, 30, 12, 4, 3, 1]}, times)
    found = jaxepi.fit(
        model, data, {"y": "incidence(k * I)"}, ["k"], likelihood="poisson", starts=2, draws=10
    )

    def true(k):
        means = -np.diff(1000 * np.exp(-k * times), prepend=1000)
        return stats.poisson.logpmf(data["y"], means).sum()

    best = optimize.minimize_scalar(lambda k: -true(k), bounds=(0.5, 2))
    assert found.estimates["k"] == pytest.approx(best.x, rel=1e-4)
    assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-4)


@pytest.mark.slow
def test_a_first_count_that_covers_many_steps_gets_a_warning():
    model = jaxepi.load(SEAMS / "late.toml")
    data = jaxepi.read_data(SEAMS / "late.csv", day_zero="2021-01-03")

    def fitted(data):
        observe = {"cases": "incidence(0.2 * beta * S * I / 1e5)"}
        return jaxepi.fit(
            model, data, observe, ["beta", "I"], likelihood="poisson", starts=1, draws=10
        )

    words = "'cases' at t = 49 is taken to count all since t = 0, a span of 49"
    assert any(words in warning for warning in fitted(data).warnings)

    # With the blank row that it asks for. A row before time zero is left out.
    mended = fitted(pd.concat([pd.DataFrame({"cases": [5, np.nan]}, [-7, 42]), data]))
    assert mended.warnings == ("Rows before time zero, where the model starts, are left out: 1.",)
    assert mended.estimates["I"] == pytest.approx(10, rel=0.01)


@pytest.mark.slow
def test_an_error_repeats_the_notes_that_may_explain_it(model_from):
    model = model_from("""
        flows = ["I ->: k * I"]
        initial = { I = 1000 }
        parameters = { k = 1 }
    """)
    data = pd.DataFrame({"y": [9, 5, 2]}, [2001, 2002, 2003])
    with pytest.raises(jaxepi.ModelError, match="the data run from t = 2001 to 2003"):
        jaxepi.fit(model, data, {"y": "k * step(10 - t)"}, ["k"], likelihood="poisson", starts=1)
