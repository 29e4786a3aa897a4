"""Arrays with many groups are shown as totals, and saved whole."""

import json

import numpy as np
import pytest
import xarray as xr

from jaxepi import Optimum, Status, Trajectory, plot
from jaxepi.display.series import series_csv, series_table
from jaxepi.display.table import Table, numbers_csv
from jaxepi.display.totals import brief_columns
from jaxepi.drawing.states import plot_states
from jaxepi.model.overview import assignments
from jaxepi.modelfile.reader import read_spec
from jaxepi.strata import Axis, element_names
from jaxepi.studies.ensemble import Ensemble
from jaxepi.tables.ensemble import results as as_json
from jaxepi.tables.ensemble import tables
from jaxepi.tables.strict_json import to_json

T = np.linspace(0, 1, 4)
AGE, REGION = Axis("age", ("young", "old")), Axis("region", tuple(f"r{k}" for k in range(30)))
AXES = (("I", (AGE, REGION)),)
GROUPS = np.random.default_rng(0).uniform(1, 2, (20, 4, 2, 30))  # members, times, ages, regions
OK = Status(np.array(0))


def run(axes=AXES, **states):
    return Trajectory(T, states, {}, np.array(1.0), OK, {}, axes)


def drawn(axes):
    return np.column_stack([line.get_ydata() for line in axes.lines])


def test_a_table_has_totals_and_says_what_it_leaves_out():
    x = GROUPS[0]
    columns, note = brief_columns({"I": x, "D": T}, AXES)
    largest = np.argsort(-x.sum(1).max(0))[:5]
    expected = {"I (total)": x.sum((1, 2)), "D": T}
    expected |= {"I[young,*]": x[:, 0].sum(1), "I[old,*]": x[:, 1].sum(1)}
    expected |= {f"I[*,r{k}]": x[:, :, k].sum(1) for k in largest}
    assert list(columns) == list(expected)
    np.testing.assert_allclose(list(columns.values()), list(expected.values()))
    assert "Of the 30 groups of region, only the 5 largest" in note
    assert assignments({"u": tuple(range(30))}) == "u=[30 values from 0 to 29]"


def test_a_figure_has_the_total_and_the_totals_by_stratum():
    x = GROUPS[0]
    figure = plot_states({"": run(I=x)}, limits=[("I", 2.0)])
    titles = [axes.get_title() for axes in figure.axes]
    assert titles == ["I, total of 60", "I by age", "I by region"]
    for axes, sums in zip(figure.axes, [x.sum((1, 2))[:, None], x.sum(2), x.sum(1)], strict=True):
        np.testing.assert_allclose(drawn(axes), sums)


def test_an_array_without_labels_is_summed_and_a_control_averaged():
    x = np.random.default_rng(0).uniform(size=(4, 5000))
    [axes] = run((), X=x).plot().axes
    np.testing.assert_allclose(drawn(axes)[:, 0], x.sum(1))
    zero = np.array(0.0)
    best = Optimum(zero, T, {"u": x}, {}, {}, {}, {}, T, zero, zero, zero, OK, "auto", "linear")
    [axes] = best.plot().axes
    assert axes.get_title() == "u, mean of 5,000"
    np.testing.assert_allclose(drawn(axes)[:, 0], x.mean(1))


@pytest.fixture
def results():
    states = GROUPS.reshape(20, 4, 60)
    variables = {
        "draws": (("member", "parameter"), states[:, 0, :1]),
        "status": ("member", np.zeros(20, "int8")),
        "states": (("member", "time", "compartment"), states),
        "peak": (("member", "compartment"), states.max(1)),
    }
    names = {"parameter": ["k"], "compartment": element_names("I", (2, 30), (AGE, REGION))}
    return xr.Dataset(variables, {"time": T, **names}, {"design": "lhs", "failed": 0})


def test_a_fan_has_the_quantiles_of_totals_not_the_totals_of_quantiles(results):
    total, by_age, _ = plot.fan(results, "I").axes
    np.testing.assert_allclose(drawn(total)[:, 0], np.median(GROUPS.sum((2, 3)), 0))
    np.testing.assert_allclose(drawn(by_age), np.median(GROUPS.sum(3), 0))
    ragged = plot.fan(results.isel(compartment=slice(50))).axes[0]
    assert ragged.get_title() == "I, total of 50"
    assert [axes.get_title() for axes in plot.prcc_over_time(results).axes] == ["I (total)"]


def test_an_ensemble_prints_totals_and_saves_groups(results, tmp_path):
    (path := tmp_path / "model.toml").write_text(
        f'flows = ["I ->: k * I"]\nstrata = {{age = {list(AGE.labels)}, '
        f"region = {list(REGION.labels)}}}\nparameters.k = 1\n"
        'initial.I = { over = ["age", "region"], value = 1 }'
    )
    report = Ensemble.of(read_spec(path), results)
    [row] = tables(report)["Quantiles"].rows
    assert row[0] == "peak_I (total)"
    assert row[3] == pytest.approx(np.median(GROUPS.sum((2, 3)).max(1)))
    saved = [f"peak_{name}" for name in results["compartment"].values]
    assert list(as_json(report)["quantiles"]) == list(as_json(report)["prcc"]) == saved
    [row] = tables(Ensemble.of(read_spec(path), results.drop_vars("states")))["Quantiles"].rows
    assert row[0] == "peak_I (highest group)"
    assert row[3] == pytest.approx(np.median(GROUPS.max((1, 2, 3))))


def test_the_quick_writers_agree_with_the_plain_ones():
    x = GROUPS[0].copy()
    x[1, 0, :4] = np.nan, np.inf, -np.inf, -1e-300
    series = {"I": x, "感染": T}
    assert series_csv(T, series, AXES) == series_table(T, series, AXES).csv()
    cells, row = ["=nan,", 3], x[1, :1, :4]
    assert numbers_csv("abcdef", [(cells, row)]) == Table("abcdef", [[*cells, *row[0]]]).csv()
    read = json.loads(to_json({"finite": GROUPS[0], "other": x}))
    assert read["finite"] == GROUPS[0].tolist()
    assert read["other"][1][0][:4] == [None, None, None, -1e-300]
