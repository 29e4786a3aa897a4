import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxepi


@pytest.mark.slow
def test_prcc_of_carriers_matches_the_reference(reference):
    results = jaxepi.run_ensemble(jaxepi.load("carriers"), 20_000, jaxepi.reproduction_number)
    assert results.attrs["failed"] == 0
    found = jaxepi.prcc(results, "value")["prcc"].to_series().to_dict()
    assert found == pytest.approx(reference["carriers"]["prcc_R0"], abs=0.03)


def ishigami(model):
    x, y, z = model.parameters.values()
    value = jnp.sin(x) + 7 * jnp.sin(y) ** 2 + 0.1 * z**4 * jnp.sin(x)
    return {"ishigami": value, "pair": jnp.stack([x**3 + y, 1.0])}


def run(members, design):
    model = jaxepi.load("sir")
    spread = dict.fromkeys(model.parameters, stats.uniform(-np.pi, 2 * np.pi))
    return jaxepi.run_ensemble(model, members, ishigami, design=design, uncertainty=spread)


def test_sobol_indices_of_the_ishigami_function():
    found = jaxepi.sobol_indices(run(8192, "saltelli"), "ishigami")
    first, second, joint = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    variance = first + second + joint
    for kind, parts in {
        "first": [first, second, 0],
        "total": [first + joint, second, joint],
    }.items():
        exact = np.array(parts) / variance
        np.testing.assert_allclose(found[kind], exact, atol=0.005)
        assert ((found[f"{kind}_low"] < exact) & (exact < found[f"{kind}_high"])).all()
        assert (found[f"{kind}_high"] - found[f"{kind}_low"] < 0.08).all()


def test_prcc_is_the_correlation_of_rank_residuals():
    results = run(50, "random")
    found = jaxepi.prcc(results, "pair")
    x, y = stats.rankdata(results["draws"], axis=0), stats.rankdata(results["pair"][:, 0])
    for i in range(3):
        others = np.column_stack([np.ones(50), np.delete(x, i, axis=1)])
        residuals = [v - others @ np.linalg.lstsq(others, v)[0] for v in (x[:, i], y)]
        assert found["prcc"][i, 0] == pytest.approx(stats.pearsonr(*residuals)[0])
        # The partial correlation's test is that of the coefficient in the full regression.
        full = np.column_stack([np.ones(50), x])
        slopes, [squares], *_ = np.linalg.lstsq(full, y)
        error = np.sqrt(squares / 46 * np.linalg.inv(full.T @ full)[i + 1, i + 1])
        assert found["p_value"][i, 0] == pytest.approx(
            2 * stats.t.sf(abs(slopes[i + 1]) / error, 46)
        )
    assert np.isnan(found["prcc"][:, 1]).all()
    with pytest.raises(jaxepi.ModelError, match="saltelli"):
        jaxepi.sobol_indices(results, "pair")
    results["status"][:3] = 1
    with pytest.warns(UserWarning, match="3 of 50 members failed"):
        assert jaxepi.prcc(results, "pair").attrs["dropped"] == 3
