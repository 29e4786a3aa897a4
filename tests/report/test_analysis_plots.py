import numpy as np
import pytest

import jaxepi
from jaxepi.analysis.bifurcation import Bifurcation, Branch, SpecialPoint
from jaxepi.studies.sweeps import family, sweep
from jaxepi.studies.wavelet import spectrum


class SIS(jaxepi.Model):
    beta: float = 0.3
    gamma: float = 0.1
    infected = ("I",)

    def flows(self, t, x, u):
        return [("S", "I", self.beta * x["S"] * x["I"]), ("I", "S", self.gamma * x["I"])]


MODEL = SIS(initial={"S": 0.99, "I": 0.01})


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_a_surface_has_the_first_name_across():
    values = {"gamma": np.linspace(0.1, 0.5, 4), "beta": np.geomspace(0.01, 10, 7)}
    assert pytest.approx(values["beta"] / values["gamma"][:, None]) == sweep(MODEL, values).R0
    figure = jaxepi.plot.reproduction_number(MODEL, values)
    axes = figure.axes[0]
    assert (axes.get_xlabel(), axes.get_xscale(), axes.get_yscale()) == ("gamma", "linear", "log")
    assert legend(figure) == ["R0 = 1", "current values"]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({}, "one or two"),
        ({"bta": [1, 2]}, "Did you mean 'beta'"),
        ({"beta": [1, np.nan]}, "finite"),
        ({"beta": [1, 1]}, "different values"),
    ],
)
def test_bad_sweeps(values, message):
    with pytest.raises(jaxepi.ModelError, match=message):
        jaxepi.plot.reproduction_number(MODEL, values)


def test_close_initial_values_keep_distinct_labels():
    runs = family(MODEL, "I", [0.1, 0.100001], until=1)
    starts = {label: float(run["I"][0]) for label, run in runs.items()}
    assert starts == pytest.approx({"I(0) = 0.1": 0.1, "I(0) = 0.100001": 0.100001})


def test_bars_are_sorted_by_size_and_arrays_are_split():
    (axes,) = jaxepi.plot.elasticities({"a": 0.2, "b": np.array([-1.0, 0.5])}).axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["b[0]", "b[1]", "a"]
    assert [bar.get_width() for bar in axes.patches] == [-1.0, 0.5, 0.2]


def test_the_unstable_part_of_a_branch_is_dashed():
    level = np.linspace(0, 2, 21)
    branch = Branch(1 + (level - 1) ** 2, {"I": level}, level >= 1)
    free = Branch(np.array([0.01, 2, 4]), {"I": np.zeros(3)}, np.array([True, False, False]))
    fold, hopf = SpecialPoint(1.0, {"I": 1.0}), SpecialPoint(2.0, {"I": 2.0})
    figure = jaxepi.plot.bifurcation(
        Bifurcation(
            "p",
            1.5,
            2.0,
            1.0,
            1.0,
            "backward",
            [fold],
            [hopf],
            [branch],
            free,
            (0.01, 4),
            ("I",),
            (),
        )
    )
    lower, upper = figure.axes[0].lines[2:4]
    assert lower.is_dashed() and lower.get_ydata().max() == 1
    assert not upper.is_dashed() and upper.get_ydata().min() == 1
    assert figure.axes[0].get_xscale() == "log"
    assert {"fold", "Hopf point", "R0 = 1", "current value"} < set(legend(figure))


@pytest.mark.parametrize("period", [8, 50])
def test_a_sine_has_its_period_and_the_same_power_at_any(period):
    t = np.linspace(0, 1000, 2001)
    found = spectrum("I", t, 5 + np.sin(2 * np.pi * t / period))
    assert found.dominant_period == pytest.approx(period, rel=0.04)
    assert np.nanmax(found.mean_power) == pytest.approx(2, rel=0.06)


def test_a_constant_has_no_spectrum():
    with pytest.raises(jaxepi.SolveError, match="constant"):
        spectrum("I", np.arange(100.0), np.ones(100))
