import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxepi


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
