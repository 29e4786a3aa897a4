import numpy as np
import pytest
import xarray as xr

import jaxepi
from jaxepi import plot
from jaxepi.drawing.style import image

T = np.linspace(0, 1, 5)


@pytest.fixture
def results():
    """I moves from following a to opposing b. Member 0 failed, with absurd values."""
    a, b, idle = draws = np.random.default_rng(0).uniform(1, 2, (3, 201))
    series = np.stack([np.outer(a, 1 - T) + np.outer(3 - b, T), np.ones((201, 5))], axis=-1)
    series[0] = 1e9
    variables = {
        "draws": (("member", "parameter"), draws.T),
        "status": ("member", (np.arange(201) == 0).astype("int8")),
        "R0": ("member", a / b**3 + 0.01 * np.sin(1e4 * idle)),
        "states": (("member", "time", "compartment"), series),
        "controls": (("member", "time", "control"), series[..., :1]),
    }
    names = {"parameter": ["a", "b", "$_idle^$"], "compartment": ["I", "N"], "control": ["u"]}
    return xr.Dataset(variables, {"time": T, **names})


def test_a_fan_shows_the_quantiles_of_successful_members(results):
    figure = plot.fan(results, ["I"])
    (axes,) = figure.axes
    good = results["states"].values[1:, :, 0]
    np.testing.assert_allclose(axes.lines[0].get_ydata(), np.median(good, axis=0))
    top = axes.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(np.quantile(good, 0.975, axis=0).max())
    assert figure.get_suptitle() == "200 of 201 members; 1 failed"


def test_the_spread_of_controls_has_single_members(results):
    first = plot.control_spread(results).axes[0].lines[1]
    np.testing.assert_array_equal(first.get_ydata(), results["controls"][1, :, 0])


def test_a_tornado_is_sorted_with_intervals_and_literal_names(results):
    indices = jaxepi.prcc(results.isel(member=slice(1, None)))
    figure = plot.tornado(indices, "R0")
    (axes,) = figure.axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["b", "a", r"\$_idle^\$"]
    b = indices.sel(parameter="b")
    assert axes.patches[0].get_width() == b["prcc"]
    assert axes.collections[0].get_segments()[0][:, 0].tolist() == [b["low"], b["high"]]
    assert image(figure, "png", dpi=30)


def test_a_sobol_tornado_has_both_orders():
    values = {"first": np.array([0.1, 0.6]), "total": np.array([0.3, 0.8])}
    shifts = {"": 0, "_low": -0.05, "_high": 0.05}
    tables = {k + end: ("parameter", v + d) for k, v in values.items() for end, d in shifts.items()}
    (axes,) = plot.tornado(xr.Dataset(tables, {"parameter": ["a", "b"]})).axes
    assert [bar.get_width() for bar in axes.patches] == [0.6, 0.1, 0.8, 0.3]


def test_prcc_over_time_follows_the_change_of_driver(results):
    with pytest.warns(UserWarning, match="left out"):
        varying, constant = plot.prcc_over_time(results).axes
    a, b = (line.get_ydata() for line in varying.lines[:2])
    assert (a[0], b[-1]) == pytest.approx((1, -1))
    assert np.isnan(constant.lines[0].get_ydata()).all()


def test_a_partial_scatter_has_the_prcc_as_its_correlation(results):
    good = results.isel(member=slice(1, None))
    points = plot.scatter(results, "R0", ["a"], partial=True).axes[0].collections[0].get_offsets()
    expected = jaxepi.prcc(good)["prcc"].sel(parameter="a")
    assert np.corrcoef(points.T)[0, 1] == pytest.approx(float(expected))
    plain = plot.scatter(results).axes[1].collections[0].get_offsets()
    np.testing.assert_array_equal(plain.T, [good["draws"][:, 1], good["R0"]])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda r: plot.fan(r.drop_vars("states")), "points=101"),
        (lambda r: plot.fan(r, ["i"]), "Did you mean 'I'"),
        (lambda r: plot.scatter(r, "states"), "one number for each member"),
        (lambda r: plot.scatter(r, "r0"), "Did you mean 'R0'"),
        (lambda r: plot.tornado(r), "result of jaxepi.prcc"),
    ],
)
def test_misuse_names_the_fix(results, draw, message):
    with pytest.raises(jaxepi.ModelError, match=message):
        draw(results)
