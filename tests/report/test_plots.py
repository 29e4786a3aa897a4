import jax
import matplotlib
import numpy as np
import pytest

from jaxepi import Optimum, Status, Trajectory
from jaxepi.drawing.controls import plot_controls, plot_convergence
from jaxepi.drawing.states import plot_states
from jaxepi.drawing.style import MAX_PANELS, render
from jaxepi.integrate.status import Code

T = np.linspace(0, 10, 11)


def run(code=Code.OK, **states):
    return Trajectory(T, states, {}, np.array(1.0), Status(np.array(code)), {})


def optimum(code=Code.OK, history=(3.0, 2.0, 1.0)):
    controls, zero = {"u": T[1:] / 10, "v": np.zeros(10)}, np.array(0.0)
    evidence = (np.array(history), zero, zero, zero, Status(np.array(code)))
    return Optimum(np.array(1.0), T, controls, {}, {}, {}, {}, *evidence, "auto", "constant")


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.parametrize(
    ("other", "scale"), [(T / 2, "linear"), (T / 1e4, "log"), (-T / 1e4, "symlog")]
)
def test_the_scale_keeps_small_curves_readable(other, scale):
    [axes] = plot_states({"uncontrolled": run(I=T), "A": run(I=other)}).axes
    assert (axes.get_yscale(), axes.get_xlabel()) == (scale, "time")
    assert axes.get_ylim()[0] < other[-1] < T[-1] < axes.get_ylim()[1]


def test_a_strategy_looks_the_same_in_every_figure():
    figures = [
        plot_states({"uncontrolled": run(I=T), "A": run(I=T), "B": run(I=T)}),
        plot_controls({"A": optimum(), "B": optimum()}),
        plot_convergence({"B": optimum()}, order=["A", "B"]),
    ]
    lines = [figure.axes[0].lines[-1] for figure in figures]
    assert len({(line.get_color(), line.get_linestyle()) for line in lines}) == 1
    a, b = figures[1].axes[0].lines
    assert a.get_color() != b.get_color()
    assert a.get_linestyle() != b.get_linestyle()


def test_held_and_unconverged_controls_are_marked():
    figure = plot_controls({"A": optimum(Code.NOT_OPTIMAL)}, held={"A": ["v"]})
    assert legend(figure) == ["A (not converged)", "held, not optimised"]
    free, held = (axes.lines[0] for axes in figure.axes)
    assert (free.get_marker(), held.get_marker()) == ("None", "o")
    np.testing.assert_array_equal(free.get_xdata(), np.repeat(optimum().t, 2)[1:-1])
    np.testing.assert_array_equal(free.get_ydata(), np.repeat(optimum().controls["u"], 2))


@pytest.mark.filterwarnings("error::UserWarning")
def test_names_stay_text_and_settings_stay_as_they_were():
    before = dict(matplotlib.rcParams.copy())
    figure = plot_states({"_a": run(感染=T), r"$\bad_$": run(感染=T)})
    assert legend(figure) == ["_a", r"\$\bad_\$"]
    files = render("states", figure)
    assert files["states.png"].startswith(b"\x89PNG")
    assert b"/Type3" not in files["states.pdf"]
    assert dict(matplotlib.rcParams.copy()) == before


def test_failed_results_can_be_shown_in_a_notebook():
    failed = run(Code.NOT_FINITE, I=T * np.nan).plot()
    assert legend(failed) == ["(failed)"]
    empty = plot_convergence({"A": optimum(Code.NOT_FINITE, history=())})
    assert all(figure._repr_png_().startswith(b"\x89PNG") for figure in (failed, empty))


def test_members_and_groups_each_get_a_line():
    groups = run(S=np.outer(T, [1, 2, 3]))
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), groups)
    [axes] = batch.plot().axes
    assert [line.get_ydata()[-1] for line in axes.lines] == [10, 20, 30] * 2


def test_a_huge_model_says_what_is_left_out():
    figure = run(**{f"X{i}": T for i in range(200)}).plot()
    assert len(figure.axes) == MAX_PANELS
    assert figure.get_suptitle() == f"the first {MAX_PANELS} of 200"


def test_a_limit_is_drawn_in_view_on_its_own_compartment():
    figure = plot_states({"A": run(S=T, I=T)}, limits=[("I", 25.0)])
    assert [len(axes.lines) for axes in figure.axes] == [1, 2]
    assert figure.axes[1].get_ylim()[1] > 25
    assert legend(figure) == ["A", "constraint"]
