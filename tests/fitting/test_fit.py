import dataclasses
import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial import KDTree

import jaxepi


@pytest.fixture(scope="module")
def school(reference):
    counts = reference["boarding_school"]["in_bed_days_1_to_14"]
    return jaxepi.load("sir", {"S": 762, "I": 1}), pd.DataFrame({"in_bed": counts}, range(1, 15))


@pytest.mark.parametrize(
    ("likelihood", "key"),
    [("normal", "least_squares"), ("poisson", "poisson"), ("negbin", "negative_binomial")],
)
def test_the_boarding_school_reaches_the_reference(likelihood, key, school, reference):
    found = jaxepi.fit(*school, {"in_bed": "I"}, ["beta", "gamma"], likelihood=likelihood)
    noise = {"dispersion": found.noise["in_bed"]} if likelihood == "negbin" else {}
    assert found.estimates | noise == pytest.approx(reference["boarding_school"][key], rel=1e-4)
    assert any("more than Poisson" in text for text in found.warnings) == (likelihood == "poisson")
    table = found.predictions["in_bed"]
    assert ((table["low"] < table["fitted"]) & (table["fitted"] < table["high"])).all()


def test_the_fitted_file_carries_the_estimates_and_joint_draws(school, tmp_path):
    found = jaxepi.fit(*school, {"in_bed": "I"}, ["beta", "gamma"])
    (tmp_path / "fitted.toml").write_text(found.model_file(tmp_path))
    model = jaxepi.load(tmp_path / "fitted.toml")
    assert (model.parameters["beta"], model.initial["S"]) == (found.estimates["beta"], 762)
    members = jaxepi.sample(model, 1000).parameters
    drawn = np.column_stack([members["beta"], members["gamma"]])
    distances, rows = KDTree(np.column_stack(list(found.draws.values()))).query(drawn)
    assert distances.max() < 1e-6
    assert len(set(rows)) == 1000


def test_the_fitted_file_keeps_awkward_text(school, tmp_path):
    found = jaxepi.fit(*school, {"in_bed": "I"}, ["beta", "gamma"], starts=1, draws=10)
    original = tmp_path / 'a\x7f"b.toml'
    original.write_text(r"""extends = "sir"
        title = "DEL \u007F, ESC \u001B, \\ and \""
    """)
    model = jaxepi.load(original).replace(found.estimates)
    text = dataclasses.replace(found, model=model, warnings=("NUL \0\nDEL \x7f",)).model_file(
        tmp_path
    )
    (tmp_path / "fitted.toml").write_text(text)
    fitted = jaxepi.load(tmp_path / "fitted.toml")
    assert fitted.title == tomllib.loads(text)["title"] == 'DEL \x7f, ESC \x1b, \\ and ", fitted'
    assert fitted.name == 'a\x7f"b_fitted'


@pytest.mark.slow
def test_values_by_group_are_recovered_and_written(model_named, tmp_path):
    model = model_named("age_structured", seed=1e-3)
    path = jaxepi.simulate(
        model.replace(susceptibility=[1.1, 0.6, 0.4]), times=np.arange(10, 130, 10)
    )
    infected = np.asarray(path["I"])
    data = pd.DataFrame(
        {"young": infected[:, 0], "old": infected[:, 2], "all": infected.sum(1)}, np.asarray(path.t)
    )
    observe = {"young": "I[0-19]", "old": "I[40+]", "all": "sum(I)"}
    found = jaxepi.fit(model, data, observe, ["susceptibility"], likelihood="poisson", draws=20)
    (tmp_path / "fitted.toml").write_text(found.model_file(tmp_path))
    members = jaxepi.sample(jaxepi.load(tmp_path / "fitted.toml"), 5)
    np.testing.assert_allclose(found.estimates["susceptibility"], [1.1, 0.6, 0.4], rtol=1e-5)
    np.testing.assert_allclose(
        members.parameters["susceptibility"], [[1.1, 0.6, 0.4]] * 5, rtol=0.02
    )


@pytest.mark.slow
def test_one_group_is_fitted_while_the_others_keep_their_uncertainty(model_from, tmp_path):
    model = model_from("""
        strata.place = ["a", "b"]
        flows = ["X ->: k * X"]
        initial.X = [1000, 1000]
        parameters.k = [0.1, 0.1]
        uncertainty.k = { uniform = [0.05, 0.5] }
    """)
    data = pd.DataFrame({"left": 1000 * np.exp(-0.3 * np.arange(1, 6))}, range(1, 6))
    found = jaxepi.fit(model, data, {"left": "X[b]"}, ["k[b]"], likelihood="poisson", draws=20)
    (tmp_path / "fitted.toml").write_text(found.model_file(tmp_path))
    drawn = np.asarray(jaxepi.sample(jaxepi.load(tmp_path / "fitted.toml"), 20).parameters["k"])
    np.testing.assert_allclose(np.sort(drawn[:, 1]), np.sort(found.draws["k[b]"]), rtol=1e-6)
    assert drawn[:, 0].min() < 0.08 and drawn[:, 0].max() > 0.47


class Line(jaxepi.Model):
    """X = X(0) + a b t, so that regression has the answers, and only the product a b matters."""

    a: float = 1.0
    b: float = 1.0

    def vector_field(self, t, x, u):
        return {"X": self.a * self.b}


LINE = Line(initial={"X": 1.0})
TIMES = np.arange(1.0, 13)
NOISY = pd.DataFrame({"y": 20 + 3 * TIMES + np.random.default_rng(0).normal(size=12)}, TIMES)


@pytest.mark.parametrize("profile", [False, True])
def test_intervals_are_those_of_linear_regression(profile):
    found = jaxepi.fit(
        LINE, NOISY, {"y": "X"}, ["a", "X"], bounds={"a": (-np.inf, np.inf)}, profile=profile
    )
    line = stats.linregress(TIMES, NOISY["y"])
    assert found.estimates == pytest.approx({"a": line.slope, "X": line.intercept}, rel=1e-6)
    half = stats.t.ppf(0.975, 10) * line.stderr
    np.testing.assert_allclose(
        found.intervals["a"], [line.slope - half, line.slope + half], rtol=1e-4
    )


@pytest.mark.slow
def test_values_that_the_data_cannot_tell_apart_are_named():
    found = jaxepi.fit(LINE, NOISY, {"y": "X"}, ["a", "b", "X"])
    assert found.diagnostics["undetermined"] == ["a", "b"]
    assert "a, b" in found.warnings[0]
    assert found.intervals["a"] == (0, np.inf)
    assert 18 < found.intervals["X"][0] < found.intervals["X"][1] < 23


def test_prevalence_cumulative_and_incidence_together_with_gaps():
    t = np.array([0.0, 1, 2, 5, 6, 9])
    total = 4 * t + 1.5 * t**2
    data = pd.DataFrame({"level": 4 + 3 * t, "total": total, "new": np.diff(total, prepend=-7)}, t)
    data.loc[5, "new"] = data.loc[2, "level"] = np.nan
    observe = {"level": "X", "total": "cumulative(X)", "new": "incidence(X)"}
    found = jaxepi.fit(LINE, data, observe, ["a", "X"])
    assert found.estimates == pytest.approx({"a": 3, "X": 4}, rel=1e-6)
    np.testing.assert_allclose(found.predictions["new"]["fitted"], np.diff(total), rtol=1e-6)
    assert found.diagnostics["observations"] == 14
    assert any("'level' is all but exact" in text for text in found.warnings)


@pytest.mark.slow
def test_the_posterior_of_a_poisson_rate_is_the_conjugate_one(model_from):
    model = model_from("""
        flows = ["-> X: a"]
        initial = { X = 0 }
        parameters = { a = 1 }
        uncertainty = { a = { gamma = [6, 0.25] } }
    """)
    data = pd.DataFrame({"new": [3, 5, 2, 4]}, [1, 2, 3, 4])
    found = jaxepi.fit_bayes(
        model, data, {"new": "incidence(a)"}, ["a"], likelihood="poisson", draws=8000
    )
    exact = stats.gamma(6 + 14, scale=1 / (4 + 4))
    np.testing.assert_allclose(
        [found.estimates["a"], *found.intervals["a"]], exact.ppf([0.5, 0.025, 0.975]), rtol=0.04
    )
    assert found.diagnostics["r_hat"]["a"] < 1.01


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observe": {"yy": "X"}}, "no column 'yy'"),
        ({"observe": {"y": "XX"}}, "observation of 'y'.*XX"),
        ({"observe": {"y": "2 * incidence(X)"}}, "enclose the whole"),
        ({"estimate": ["aa"]}, "not a parameter"),
        ({"likelihood": "poison"}, "Did you mean 'poisson'"),
        ({"bounds": {"a": (2, 1)}}, "lower first"),
        ({"data": -NOISY, "likelihood": "poisson"}, "at time 1, which is no count"),
        ({"data": NOISY[::-1]}, "must increase"),
        ({"data": NOISY.iloc[:1]}, "too few"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(jaxepi.ModelError, match=message):
        jaxepi.fit(LINE, **{"data": NOISY, "observe": {"y": "X"}, "estimate": ["a"]} | changes)
