import numpy as np
import pandas as pd
import pytest

from jaxepi import plot
from jaxepi.drawing.style import image
from jaxepi.tables import policies

COMPARISON = pd.DataFrame(
    {
        "averted": [0.0, 10, 20, 30, 40],
        "control_cost": [0.0, 90, 50, 1, 80],
        "icer": [np.nan, np.nan, np.nan, np.nan, 2],
        "verdict": ["efficient", "dominated", "extendedly dominated", "not converged", "efficient"],
    },
    ["uncontrolled", "$x^$", "_b", "c", "d"],
)


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_the_frontier_joins_only_efficient_options():
    figure = plot.cost_effectiveness(COMPARISON)
    assert figure.axes[0].lines[0].get_xydata().tolist() == [[0, 0], [40, 80]]
    assert {"_b (extendedly dominated)", "c (not converged)", "d (ICER 2)"} < set(legend(figure))
    assert image(figure, "png", dpi=30)  # a name read as mathematics would raise


def test_the_curve_marks_the_own_weights_and_leaves_a_gap():
    columns = {"burden": [1.0, 2, np.nan], "effort": [9.0, 4, np.nan]}
    curve = pd.DataFrame(columns | {"converged": [True, True, False]}, [0.1, 1.0, 10.0])
    curve.attrs["weights"] = ["w"]
    line, own = plot.trade_off(curve).axes[0].lines
    np.testing.assert_array_equal(line.get_xydata(), [[9, 1], [4, 2], [np.nan, np.nan]])
    assert own.get_xydata().tolist() == [[4, 2]]
    last = policies.trade_offs({"A": curve}).table.text().splitlines()[-1]
    assert last.split() == ["A", "10", "-", "-", "no"]


@pytest.mark.parametrize(
    ("held", "free", "converged", "excess"),
    [(11, 10, True, 0.1), (-9, -10, True, 0.1), (1, 0, True, None), (11, 10, False, None)],
)
def test_the_excess_of_holding(held, free, converged, excess):
    assert policies.HoldingCost(7, held, free, converged).excess == excess
