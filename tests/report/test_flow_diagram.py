import numpy as np
import pytest
from matplotlib.patches import FancyBboxPatch
from scipy.optimize import isotonic_regression

import jaxepi
from jaxepi.drawing.layers import _isotonic
from jaxepi.drawing.style import image
from jaxepi.studies.flows import Arrow, flow_graph


class SEIRS(jaxepi.Model):
    infected = ("E", "I")
    controls = {"mask": jaxepi.Control(), "cull": jaxepi.Control()}

    def vector_field(self, t, x, u):
        new = (1 - u["mask"]) * x["S"] * x["I"] / sum(x.values())
        return {
            "S": 0.1 * x["R"] - new,
            "E": new - x["E"],
            "I": x["E"] - (1 + u["cull"]) * x["I"],
            "R": x["I"] - 0.1 * x["R"],
        }


@pytest.mark.parametrize("name", ["carriers", "risk_groups", "seirw", "seqiahr", "svidr"])
def test_no_arrow_enters_a_box(name):
    model = jaxepi.load(name)
    (axes,) = jaxepi.plot.flows(model).axes
    boxes = [p.get_bbox().padded(-0.01) for p in axes.patches if isinstance(p, FancyBboxPatch)]
    assert len(boxes) == len(model.compartments)
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert len(axes.lines) == len(flow_graph(model).arrows)
    for line in axes.lines:
        xy = line.get_xydata()
        points = np.linspace(xy[:-1], xy[1:], 10).reshape(-1, 2)
        assert not any(box.count_contains(points) for box in boxes)


def test_controls_infectors_and_shedding_are_found():
    arrows = flow_graph(jaxepi.load("seirw").replace(r0=0)).arrows
    assert Arrow("S", "E", ("v1",), ("I", "W")) in arrows
    assert Arrow("I", "R", ("v2",)) in arrows
    assert {(a.source, a.target) for a in arrows if not a.moves} == {("E", "W"), ("I", "W")}


def test_couplings_are_inferred_without_those_through_the_total():
    model = SEIRS(initial={"S": 1, "E": 0, "I": 0, "R": 0})
    graph = flow_graph(model)
    found = {a.source + a.target: a.controls for a in graph.arrows}
    assert found == {"SE": ("mask",), "IE": ("mask",), "EI": (), "IR": (), "RS": ()}
    assert graph.controlled["I"] == ("cull",)
    assert "inferred" in jaxepi.plot.flows(model).axes[0].get_title()


def test_a_lone_compartment_with_a_name_like_mathematics():
    class Decay(jaxepi.Model):
        def flows(self, t, x, u):
            return [(name, None, value) for name, value in x.items()]

    assert image(jaxepi.plot.flows(Decay(initial={r"$\nope$": [1.0, 2.0]})), "png", dpi=30)


def test_the_isotonic_regression_is_scipys():
    for size in range(1, 12):
        y = np.random.default_rng(size).normal(size=size)
        np.testing.assert_allclose(_isotonic(y), isotonic_regression(y).x, atol=1e-14)


def test_arrows_carry_their_rates_and_a_long_one_goes_to_the_key(model_from):
    (axes,) = jaxepi.plot.flows(jaxepi.load("seirw")).axes
    assert {r"$\gamma E$", "$b E$", r"$\alpha I$"} <= {text.get_text() for text in axes.texts}
    long = " + ".join(f"{k} * X" for k in range(2, 12))
    model = model_from(f"""
        flows = ["X -> Y: {long}", "Y ->: piecewise(t, 1, 2, 3) * Y", "Y -> X: taux_é * Y"]
        initial = {{ X = 1, Y = 0 }}
        parameters = {{ taux_é = 1 }}
    """)
    figure = jaxepi.plot.flows(model)
    texts = [text.get_text() for text in figure.axes[0].texts]
    assert "(1)" in texts and any(text.startswith("(1)  $2 X + 3 X") for text in texts)
    assert image(figure, "png", dpi=30)


def test_a_stock_that_no_arrow_joins_stays_near_the_rest(model_from):
    model = model_from("""
    flows = ["S -> I: S", "I -> R + 4 W: I", "W -> C: W", "S + 2 Dose -> V: S * Dose"]
    initial = { S = 1, I = 0, W = 0, R = 0, V = 0, Dose = 1, C = 0 }
    """)
    (axes,) = jaxepi.plot.flows(model).axes
    heights = sorted(p.get_y() for p in axes.patches if isinstance(p, FancyBboxPatch))
    assert np.diff(heights).max() < 1.4
