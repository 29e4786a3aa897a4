"""Derived values, AIC, forecasts and scores, against linear regression and closed forms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi.fitting import predictions

TABLES = Path(__file__).parents[1] / "data/tables"
T = np.arange(1.0, 41.0)
Y = 5 + 2 * T + np.random.default_rng(0).normal(0, 1.5, 40)
LINE = """
    equations.X = "slope"
    initial.X = 3
    parameters = { slope = 1, fixed = 4 }
    definitions = { period = "1 / slope", idle = "2 * fixed", moving = "slope * t", level = "X" }
"""


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    (path := tmp_path_factory.mktemp("line") / "line.toml").write_text(LINE)
    data, unbounded = pd.DataFrame({"y": Y}, T), {"X": (0, np.inf), "slope": (0, np.inf)}
    options = {"bounds": unbounded, "starts": 1, "holdout": 10, "forecast": 5}
    found = jaxepi.fit(jaxepi.load(path), data, {"y": "X"}, ["slope", "X"], **options)
    return found, stats.linregress(T[:30], Y[:30])


def test_held_out_rows_are_not_fitted_and_aic_counts_the_noise(line):
    found, regression = line
    assert found.estimates["slope"] == pytest.approx(regression.slope, rel=1e-6)
    squares = np.mean((Y - regression.intercept - regression.slope * T)[:30] ** 2)
    assert found.aic == pytest.approx(30 * (np.log(2 * np.pi * squares) + 1) + 6, rel=1e-6)
    assert (found.fitted_until, found.diagnostics["observations"]) == (30, 30)


def test_definitions_of_parameters_get_intervals(line):
    found, _ = line
    assert set(found.derived) == {"period", "idle"}
    low, high = found.intervals["slope"]
    assert found.derived["period"]["interval"] == pytest.approx((1 / high, 1 / low), rel=1e-6)
    assert found.derived["idle"] == {"estimate": 8, "interval": (8, 8)}
    assert "period" in repr(found) and "idle" not in repr(found)


def test_bands_and_scores_made_in_blocks_are_the_same(line, monkeypatch):
    whole, data = line[0], pd.DataFrame({"y": Y}, T)
    monkeypatch.setattr(predictions, "_CELLS_AT_ONCE", 7)
    options = {"starts": 1, "holdout": 10, "forecast": 5}
    found = jaxepi.fit(whole.model, data, {"y": "X"}, ["slope", "X"], **options)
    np.testing.assert_allclose(found.predictions["y"], whole.predictions["y"], atol=0.4)
    assert found.scores["y"] == pytest.approx(whole.scores["y"], rel=0.02)


def test_a_monthly_forecast_keeps_to_the_calendar(line):
    ends = pd.date_range("2017-02-01", periods=45, freq="MS") - pd.Timedelta(days=1)
    t = (ends - pd.Timestamp("2016-12-31")).days.to_numpy(float)
    data = pd.DataFrame({"y": Y}, t[:40])
    data.attrs["day_zero"] = "2016-12-31"
    found = jaxepi.fit(line[0].model, data, {"y": "X"}, ["slope", "X"], starts=1, forecast=150)
    assert found.predictions["y"].index.tolist() == t.tolist()


def test_the_forecast_and_its_scores_are_those_of_regression(line):
    found, regression = line
    table, scores = found.predictions["y"], found.scores["y"]
    t = table.index.to_numpy()
    assert t.tolist() == list(range(1, 46)) and table["observed"][41.0:].isna().all()
    mean = regression.intercept + regression.slope * t
    np.testing.assert_allclose(table["fitted"], mean, rtol=1e-6)
    error = regression.stderr * np.sqrt(np.var(T[:30]) + (t - 15.5) ** 2)
    np.testing.assert_allclose(
        (table["high"] - table["low"]).iloc[30:], 3.92 * error[30:], rtol=0.15
    )
    sd = np.hypot(error, found.noise["y"])[30:40]
    z = (Y - mean[:40])[30:] / sd
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert scores["crps"] == pytest.approx(crps.mean(), rel=0.05)
    assert scores["log_score"] == pytest.approx(
        (stats.norm.logpdf(z) - np.log(sd)).mean(), abs=0.03
    )
    assert scores["absolute_error"] == pytest.approx(np.abs(z * sd).mean(), rel=1e-5)
    assert (scores["observations"], scores["coverage"]) == (10, np.mean(np.abs(z) < 1.96))


def counter(observed, **options):
    data = jaxepi.read_data(TABLES / "cumulative.csv", **options)
    model = jaxepi.load(TABLES / "counter.toml")
    return jaxepi.fit(model, data, {"y": observed}, ["beta"], starts=1, draws=20)


@pytest.mark.parametrize(
    "observed",
    ["C", *(pytest.param(x, marks=pytest.mark.slow) for x in ("995 - S", "incidence(gamma * I)"))],
)
def test_a_running_total_gets_a_warning_by_any_route(observed):
    assert sum("--difference y" in warning for warning in counter(observed).warnings) == 1


def test_counts_cover_the_truth_and_give_r0():
    found = counter("incidence(beta * S * I / 1000)", difference=["y"])
    low, high = found.intervals["beta"]
    assert not any("running total" in warning for warning in found.warnings)
    assert found.derived["R0"]["interval"] == pytest.approx((5 * low, 5 * high), rel=1e-6)


@pytest.mark.slow
def test_a_stratified_model_is_fitted_to_a_long_file(model_from, tmp_path):
    model = model_from("""
        flows = ["X ->: k * X"]
        strata.age = ["0-4", "5-64", "65+"]
        initial.X = [900, 500, 300]
        parameters.k = [0.1, 0.1, 0.1]
    """)
    truth = {"[65,Inf)": (300, 0.3), "[0,5)": (900, 0.05), "[5,65)": (500, 0.2), "unknown": (9, 1)}
    rows = [(t, age, n * -np.expm1(-k * t)) for t in range(9) for age, (n, k) in truth.items()]
    pd.DataFrame(rows, columns=["day", "age", "gone"]).to_csv(tmp_path / "long.csv")
    data = jaxepi.read_data(tmp_path / "long.csv", ["gone"], group="age", difference="gone")
    found = jaxepi.fit(model, data, {"gone": "incidence(k * X)"}, ["k"], starts=1, draws=20)
    np.testing.assert_allclose(found.estimates["k"], [0.05, 0.2, 0.3], rtol=1e-5)
    assert any("left out: gone[unknown]" in warning for warning in found.warnings)
    with pytest.raises(jaxepi.ModelError, match="one number"):
        jaxepi.fit(model, data, {"gone": "sum(X)"}, ["k"])
    with pytest.raises(jaxepi.ModelError, match="--group"):
        jaxepi.fit(model, data, {"gone[unknown]": "X"}, ["k"])


@pytest.mark.slow
def test_the_date_of_introduction(model_from):
    model = model_from("""
        flows = [
            "-> I: step(t - day) * step(day + 1 - t)", "S -> I: beta * S * I / 1e4", "I ->: I / 4"
        ]
        initial = { S = 1e4, I = 0 }
        parameters = { beta = 0.6, day = 5 }
    """)

    def rates(t, x):
        return [-0.5e-4 * x[0] * x[1], (t < 13.4) + 0.5e-4 * x[0] * x[1] - x[1] / 4]

    t = np.arange(25.0, 70.0)
    ill = solve_ivp(rates, (12.4, 70), [1e4, 0], t_eval=t, rtol=1e-10, atol=1e-10).y[1]
    found = jaxepi.fit(
        model, pd.DataFrame({"ill": ill}, t), {"ill": "I"}, ["beta", "day"], draws=20
    )
    assert found.estimates == pytest.approx({"beta": 0.5, "day": 12.4}, rel=1e-5)
