import numpy as np
import pytest
from matplotlib.patches import FancyBboxPatch
from scipy.optimize import isotonic_regression

import jaxepi
from jaxepi.report.flow_graph import Arrow, flow_graph
from jaxepi.report.layers import _isotonic
from jaxepi.report.style import image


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
