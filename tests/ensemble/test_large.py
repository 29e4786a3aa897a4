import numpy as np
import pytest
import xarray as xr

import jaxepi
from jaxepi.ensemble import sensitivity


@pytest.mark.slow
def test_stiff_and_mild_members_of_a_large_model_share_a_chunk(model_from):
    model = model_from(f"""
        flows = ["A -> B: k * A", "B -> A: k * B"]
        strata = {{ group = {[f"g{i}" for i in range(5)]}, place = {[f"p{i}" for i in range(13)]} }}
        initial.A = {{ over = ["group", "place"], value = 2 }}
        initial.B = {{ over = ["group", "place"], value = 0 }}
        parameters.k = 1
    """)
    rates, task = np.array([0.1, 1e7]), jaxepi.Summaries(until=10, points=3)
    results = jaxepi.run_ensemble(model, {"k": rates}, task, chunk_size=2)
    exact = 1 + np.exp(-2 * np.outer(rates, [0, 5, 10]))
    np.testing.assert_allclose(results["states"][:, :, 0], exact, rtol=1e-5)


def test_sensitivities_do_not_depend_on_how_many_columns_are_taken_at_once(monkeypatch):
    rng = np.random.default_rng(0)
    variables = {
        "draws": (("member", "parameter"), rng.random((40, 2))),
        "series": (("member", "time", "place"), rng.random((40, 5, 3))),
        "status": ("member", np.zeros(40, int)),
    }
    labels = {"member": np.arange(40), "parameter": ["a", "b"]}
    results = xr.Dataset(variables, labels, {"design": "saltelli"})
    analyses = jaxepi.prcc, jaxepi.sobol_indices
    whole = [analyse(results, "series") for analyse in analyses]
    monkeypatch.setattr(sensitivity, "_NUMBERS_AT_ONCE", 160)
    for analyse, expected in zip(analyses, whole, strict=True):
        xr.testing.assert_allclose(analyse(results, "series"), expected)
