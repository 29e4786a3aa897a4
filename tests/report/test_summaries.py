"""How models and results show themselves."""

from xml.etree import ElementTree

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import trapezoid

import jaxepi
from jaxepi.display.rounding import brief, rounded
from jaxepi.modelfile.reader import builtin_names, read_spec


def shown(result):
    """The text of its display in a notebook, which must be well formed."""
    root = ElementTree.fromstring(result._repr_html_().replace("<br>", "<br/>"))
    return " ".join(root.itertext())


@pytest.fixture(scope="module")
def sir():
    return jaxepi.load("sir")


@pytest.mark.parametrize("name", builtin_names())
def test_a_model_is_short_and_has_its_values_and_descriptions(name):
    model, words = jaxepi.load(name), read_spec(name).descriptions
    assert len(repr(model)) < 1000
    for parameter, value in model.parameters.items():
        printed = repr(model).split(f" {parameter}=")[1].split()[0].rstrip(",")
        assert float(printed) == pytest.approx(float(value), rel=5e-4)
    assert all(words[x] in shown(model) for x in (*model.parameters, *model.controls))
    assert "<mfrac>" in model._repr_html_()


def test_descriptions_come_from_comments_and_are_inherited(model_from):
    model = model_from("""
        extends = "sir"
        initial = { S = 1, I = 2 } # of neither
        [parameters]
        beta = 0.5 # assumed
        gamma = 0.2 # <b>cure</b> 5%; assumed, as is w
    """)
    words = model.origin.descriptions
    assert words["beta"].startswith("infectious contacts")
    assert (words["gamma"], words["S"]) == ("<b>cure</b> 5%", "susceptible")
    assert "<b>cure</b> 5%" in shown(model)
    assert r"$\gamma$ & \textless{}b\textgreater{}cure" in jaxepi.derive(model).latex()
    assert model.structure.assumed == {"beta", "gamma", "w"}


def test_any_tree_of_a_model_can_be_printed(sir):
    assert "beta=100 values from 0.24" in " ".join(repr(jaxepi.sample(sir, 100)).split())
    traced = []
    jax.make_jaxpr(lambda model: traced.append((repr(model), model._repr_html_())))(sir)
    assert len(traced[0][0]) < 1000 and traced[0][1] is None
    for odd in (eqx.filter(sir, False), jax.eval_shape(lambda: sir), jax.tree.map(str, sir)):
        assert "beta" in repr(odd)


def test_a_large_model_stays_short(model_from):
    labels = [f"g{k}" for k in range(3000)]
    model = model_from(f"""
        flows = ["X ->: k * X / sum(X)"]
        strata.group = {labels}
        initial.X = {list(range(3000))}
        parameters.k = 1
    """)
    assert "X=3,000 values from 0 to 2999" in repr(model)
    assert len(model._repr_html_()) < 5000


def test_results_show_their_values(sir):
    path, best = jaxepi.simulate(sir), jaxepi.optimize(sir)
    expected = [
        (path, f"{float(path.cost):.0f}"),
        (jax.tree.map(lambda x: jnp.stack([x, x]), path), "of 2 members"),
        (best, f"{float(best.cost):.7g}"),
        (best.policy, "u from"),
        (jaxepi.next_generation(sir), "R0 = 3"),
        (jaxepi.disease_free_equilibrium(sir), "S=1000"),
        (jaxepi.derive(sir), "sir"),
    ]
    for result, value in expected:
        assert value in repr(result) and value in shown(result)
        assert len(repr(result)) < 1000
    assert repr(path.status) == "Status(ok)"


def test_an_optimum_converts_to_xarray(sir, tmp_path):
    best = jaxepi.optimize(sir)
    data = best.to_xarray()
    np.testing.assert_array_equal(data["costate(I)"], best.costates["I"])
    np.testing.assert_array_equal(data["u"], best.policy.on_host(best.t)["u"])
    effort = (100 * data["u"].values[:-1] ** 2 * np.diff(data["time"])).sum()
    assert trapezoid(data["I"], data["time"]) + effort == pytest.approx(data.attrs["cost"], 1e-3)
    data.to_netcdf(tmp_path / "best.nc")
    pair = jax.tree.map(lambda x: np.stack([x, x]), best).to_xarray()
    assert pair["u"].dims == ("member", "time")


def test_rounding():
    assert [rounded(x) for x in (1 / 14, 123456.7, -0.0, 2e15)] == [
        "0.07143",
        "123457",
        "0",
        "2e+15",
    ]
    assert [brief(x) for x in (0.000042578, 1 / 3, [1, 2.5])] == [
        "4.2578e-05",
        "0.3333",
        "[1, 2.5]",
    ]
