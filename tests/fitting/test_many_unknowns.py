import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxepi
from jaxepi.fitting import objective

GROUPS, TIMES = 30, np.arange(1.0, 9.0)


@pytest.mark.slow
def test_many_unknowns_need_few_jacobians(model_from, monkeypatch):
    """Each group decays at its own rate, so its fit is one of a single number."""
    names = [f"g{i}" for i in range(GROUPS)]
    model = model_from(f"""
        flows = ["I -> : k * I"]
        strata.group = {names}
        initial.I = {{ over = "group", value = 1000 }}
        parameters.k = {{ over = "group", value = 0.3 }}
    """)
    rng = np.random.default_rng(0)
    counts = rng.poisson(1000 * np.exp(-np.outer(TIMES, rng.uniform(0.1, 0.6, GROUPS))))
    jacobians, at = [], objective.Objective.at
    monkeypatch.setattr(objective.Objective, "at", lambda *a: jacobians.append(a) or at(*a))
    monkeypatch.setattr(objective, "_NUMBERS_AT_ONCE", 15_000)  # four batches, the last not full
    data, observe = pd.DataFrame(counts, TIMES, names), {name: f"I[{name}]" for name in names}
    found = jaxepi.fit(model, data, observe, ["k"], likelihood="poisson", starts=2, draws=20)

    def score(k, seen):
        return TIMES @ (seen - 1000 * np.exp(-k * TIMES))

    best = np.array([optimize.brentq(score, 0.01, 2, (seen,)) for seen in counts.T])
    errors = 1 / (best * np.sqrt(TIMES**2 @ (1000 * np.exp(-np.outer(TIMES, best)))))
    np.testing.assert_allclose(found.estimates["k"], best, rtol=1e-4)
    high = best * np.exp(stats.norm.ppf(0.975) * errors)
    np.testing.assert_allclose(found.intervals["k"][1], high, rtol=1e-4)
    assert len(jacobians) < 10  # the Hessian alone takes 60 gradients
