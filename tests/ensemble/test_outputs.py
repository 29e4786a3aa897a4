"""A model's `outputs` in the results of an ensemble."""

from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import integrate, optimize

import jaxepi

# X falls as exp(-k t) until it is doubled at t = 3, when `level` is set too.
DECAY = """
strata.age = ["young", "old"]
flows = ["X -> Y: k * X"]
outputs = ["hump", "above", "capped", "window", "share", "level", "size"]
initial = { X = { over = "age", value = [600, 400] }, Y = { over = "age", value = 0 } }
parameters = { k = 1, level = 1 }
objective.horizon = 40
[definitions]
hump = "t * X"
above = "min(1, max(0, 1e9 * (sum(Y) - 500)))"
capped = "min(sum(Y), 700)"
window = "step(t - 20) * step(20.01 - t) * t"
share = "sum(Y) / sum(Y)"
size = "level * sum(X)"
[events.more]
at = 3
move = [" -> X: X"]
set = { level = 100 }
"""
K = np.array([0.5, 1.0, 2.0, 7.0])
PEOPLE = np.array([600, 400])


@pytest.mark.slow
def test_peaks_are_found_between_saved_times_and_at_jumps(model_from):
    found = jaxepi.run_ensemble(model_from(DECAY), {"k": K}, jaxepi.Summaries(points=3))
    assert not found["status"].any()  # although `share` is 0/0 at first
    assert list(found["compartment"]) == ["X[young]", "X[old]", "Y[young]", "Y[old]"]
    peak, when = (found[name].sel for name in ("output_peak", "output_peak_time"))
    before, after = 1 / (K * np.e), 6 * np.exp(-3 * K)
    humps = ["hump[young]", "hump[old]"]
    expected = np.outer(np.maximum(before, after), PEOPLE)
    np.testing.assert_allclose(peak(output=humps), expected, rtol=1e-5)
    np.testing.assert_allclose(when(output=humps[0]), np.where(before > after, 1 / K, 3), rtol=2e-3)
    exact = {"above": 1, "capped": 700, "window": 20.01, "share": 1, "level": 100}
    np.testing.assert_allclose(peak(output=[*exact]), [[*exact.values()]] * 4, rtol=1e-9)
    size = 1000 * np.maximum(1, 200 * np.exp(-3 * K))
    np.testing.assert_allclose(peak(output="size"), size, rtol=1e-5)
    series = found["outputs"].sel(output=humps)
    np.testing.assert_allclose(series[0, 1], 40 * np.exp(-10) * PEOPLE, rtol=1e-4)
    np.testing.assert_array_equal(found["output_final"], found["outputs"][:, -1])
    titles = [axes.get_title() for axes in jaxepi.plot.fan(found, ["hump"]).axes]
    assert titles == humps


@pytest.mark.slow
def test_the_peak_of_onsets_agrees_with_scipy():
    model = jaxepi.load(Path(__file__).parents[1] / "data/faults/outputs.toml")
    found = jaxepi.run_ensemble(model, {"beta": [0.4, 0.9]})
    sigma, gamma, mu, start = 1 / 5, 1 / 7, 1 / (70 * 365), np.array([9980, 0, 20, 0])

    def peak(beta):
        def field(t, y):
            new = beta * y[0] * y[2] / sum(start)
            flows = np.array([mu * sum(start), new, sigma * y[1], gamma * y[2], 0])
            return -np.diff(flows) - mu * y

        span = 0, model.horizon
        path = integrate.solve_ivp(field, span, start, rtol=1e-10, atol=1e-10, dense_output=True)
        return -sigma * optimize.minimize_scalar(lambda t: -path.sol(t)[1], bounds=span).fun

    assert "outputs" not in found
    np.testing.assert_allclose(found["output_peak"][:, 0], [peak(0.4), peak(0.9)], rtol=1e-5)
    slope = jax.grad(lambda m: jaxepi.Summaries(r0=False)(m)["output_peak"][0])
    expected = (peak(0.401) - peak(0.399)) / 0.002
    assert slope(model.replace(beta=0.4)).parameters["beta"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_a_trajectory_and_stochastic_runs_keep_their_outputs(model_from):
    model, times = model_from(DECAY), np.array([0.0, 2.0, 4.0])
    paths = jaxepi.run_ensemble(model, {"k": K}, lambda m: jaxepi.simulate(m, times=times))
    assert not paths["status"].any()
    size = 1000 * np.exp(-np.outer(K, times)) * [1, 1, 200]
    np.testing.assert_allclose(paths["size"], size, rtol=1e-6, atol=1e-6)

    runs = jaxepi.run_ensemble(model, {"k": K}, jaxepi.Chance(until=4, runs=3, points=3))
    assert not runs["status"].any()
    left = runs["states"].sel(compartment=["X[young]", "X[old]"]).sum("compartment")
    assert left[0, :, -1].all()
    np.testing.assert_array_equal(runs["outputs"].sel(output="size"), left * [1, 1, 100])


@pytest.mark.slow
def test_a_large_model_keeps_its_outputs(model_from):
    model = model_from(f"""
        strata.g = {[f"g{i}" for i in range(200)]}
        flows = ["X -> : k * X"]
        outputs = ["hump", "inverse"]
        definitions = {{ hump = "t * X", inverse = "1 / t" }}
        initial.X = {{ over = "g", value = 1 }}
        parameters.k = 1
    """)
    found = jaxepi.run_ensemble(model, {"k": K}, jaxepi.Summaries(until=5, points=2))
    assert not found["status"].any()
    np.testing.assert_allclose(found["output_peak"].sel(output="hump[g7]"), 1 / (K * np.e), 1e-5)
