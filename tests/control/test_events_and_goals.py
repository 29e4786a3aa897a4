"""Optimal controls across dated events, maximised objectives and final equalities."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxepi

# Between jumps the costate is constant, so the control is, and the optimum has a closed form.
JUMPS = """
[initial]
X = 1
[equations]
X = "-u"
[parameters]
day = 0.4
factor = 3
[controls]
u = { bounds = [-5, 5] }
[events]
grow = { at = "day", set = { X = "factor * X" } }
[objective]
horizon = 1
running = "u^2"
terminal = "X^2"
"""
STEER = JUMPS.replace('grow = { at = "day", set = { X = "factor * X" } }', "")


def least(day=0.4, factor=3.0):
    return factor**2 / (1 + day * factor**2 + 1 - day)


@pytest.mark.parametrize(
    "method", ["auto", *(pytest.param(m, marks=pytest.mark.slow) for m in ("sweep", "gradient"))]
)
def test_an_optimum_across_a_jump(model_from, method):
    best = jaxepi.optimize(model_from(JUMPS), method=method)
    late = least() / 3
    assert best.cost == pytest.approx(least(), rel=1e-4)
    np.testing.assert_allclose(
        best.policy(np.array([0.39, 0.41]))["u"], [3 * late, late], rtol=2e-2
    )
    np.testing.assert_allclose(best.costates["X"], np.where(best.t < 0.4, 6, 2) * late, rtol=2e-2)


@pytest.mark.slow
def test_the_optimal_cost_has_a_derivative_in_a_date(model_from):
    model = model_from(JUMPS)
    slope = jax.jacfwd(lambda day: jaxepi.optimize(model.replace(day=day)).cost)(0.4)
    assert slope == pytest.approx(least(0.4 + 1e-20j).imag * 1e20, rel=1e-3)


@pytest.mark.slow
def test_events_at_both_ends_that_set_a_parameter(model_from):
    events = (
        'first = { at = 0, move = "-> X: 1" }\ndear = { at = 0.5, every = 0.5, set = '
        '{ factor = "2 * factor" } }\n[objective]\nhorizon = 1\nrunning = "factor * u^2"\n'
        'terminal = "factor * X^2"'
    )
    best = jaxepi.optimize(model_from(STEER.partition("[objective]")[0] + events))
    assert best.cost == pytest.approx(4 / (0.5 / 3 + 0.5 / 6 + 1 / 12), rel=1e-4)
    assert list(best.states) == list(best.costates) == ["X"]


@pytest.mark.slow
def test_a_path_constraint_just_after_a_jump(model_from):
    best = jaxepi.optimize(
        model_from(
            JUMPS
            + '[constraints]\ncap = { path = "X <= 1 + 9 * step(0.2 - t)" }'.replace(
                "1 + 9", "0.8 + 9"
            )
        )
    )
    early = (1 - 0.8 / 3) ** 2 / 0.4
    assert best.cost == pytest.approx(early + 0.8**2 / 1.6, rel=5e-4)


@pytest.mark.slow
def test_a_robust_policy_across_an_uncertain_date(model_from):
    days = np.array([0.3, 0.5])
    found = jaxepi.optimize_robust(model_from(JUMPS), members={"day": days}, fresh={"day": days})
    # The control is constant before, between and after the dates.
    lengths, effects = np.array([0.3, 0.2, 0.5]), np.array([[3, 1, 1], [3, 3, 1]])
    rows = np.vstack([np.diag(lengths**0.5), effects * lengths / 2**0.5])
    exact = np.linalg.lstsq(rows, np.r_[0, 0, 0, 3, 3] / 2**0.5)[1][0]
    assert found.optimum.cost == pytest.approx(exact, rel=5e-4)
    np.testing.assert_allclose(found.fresh["cost"].sel(policy="perfect"), least(days), rtol=1e-4)


@pytest.mark.slow
def test_a_maximised_objective_with_a_final_equality(model_from):
    text = STEER.replace('"u^2"', '"-u^2"').replace('terminal = "X^2"', "maximize = true")
    model = model_from(text + '[constraints]\nend = { final = "X == factor" }')
    for target in (3, 0.25):
        best = jaxepi.optimize(model.replace(factor=target))
        assert best.cost == pytest.approx(-((target - 1) ** 2), rel=2e-4)
        assert best.shadow_prices["end"] == pytest.approx(-2 * (target - 1), rel=1e-2)
        assert best.costates["X"][0] == pytest.approx(2 * (target - 1), rel=1e-2)
        assert best.slack["end"] == pytest.approx(0, abs=1e-4) and best.history[-1] < 0


@pytest.mark.slow
def test_the_textbook_sweep_maximises(model_from):
    text = STEER.replace('"u^2"', '"-u^2"').replace('"X^2"', '"X"\nmaximize = true')
    best = jaxepi.optimize(model_from(text), method=jaxepi.TextbookSweep(steps=50))
    assert (best.cost, best.costates["X"][0]) == pytest.approx((1.25, 1), rel=1e-4)


def test_what_cannot_be_done_is_refused(model_from):
    with pytest.raises(jaxepi.ModelError, match=r"beside threshold events \(grow\)"):
        jaxepi.optimize(model_from(JUMPS.replace('at = "day"', 'when = "X <= day"')))
    with pytest.raises(jaxepi.ModelError, match="cannot step across events"):
        jaxepi.optimize(model_from(JUMPS), method=jaxepi.TextbookSweep())
    with pytest.raises(jaxepi.ModelError, match="Only a final"):
        model_from(JUMPS + '[constraints]\nc = { path = "X == 1" }')
    model = model_from(JUMPS + "[decisions]\nday = { bounds = [0, 1] }")
    with pytest.raises(jaxepi.ModelError, match="under jit"):
        jax.jit(lambda x: jaxepi.optimize(model.replace(X=x)).cost)(1.0)
    with pytest.raises(jaxepi.ModelError, match="has decisions"):
        jaxepi.trade_off(model)


@pytest.mark.slow
def test_a_date_and_a_horizon_around_the_controls(model_from):
    text = JUMPS.replace('"X^2"', '"X^2 + 10 * day^2 + t / 10"').replace("factor = 3", "factor = 2")
    decisions = "[decisions]\nday = { bounds = [0, 0.9] }\nhorizon = { bounds = [1, 9] }"
    best = jaxepi.optimize(model_from(text + decisions))

    def cost(day, end):
        return 4 / (1 + 3 * day + end) + 10 * day**2 + end / 10

    exact = minimize_scalar(lambda end: cost(0.015, end), bounds=(1, 9))
    assert best.cost == pytest.approx(exact.fun, rel=5e-5)
    assert best.decisions["horizon"] == pytest.approx(exact.x, rel=0.02) == best.t[-1]
    assert best.decisions["day"] == pytest.approx(0.015, abs=3e-3)


@pytest.mark.slow
def test_a_mesh_passes_through_a_switch_that_an_event_has_timed(model_from):
    """X gains u only in the window, so the best u is 1/2 there, and saves 1/4 a day."""
    best = jaxepi.optimize(
        model_from("""
        flows = ["-> X: u * step(t - start) * step(start + 0.5 - t)"]
        initial = { X = 0 }
        parameters = { start = 1e4 }
        controls.u = { bounds = [0, 1] }
        events.plan = { at = 10, set = { start = "t + 13.3" } }
        objective = { horizon = 100, running = "u^2", terminal = "1 - X" }
        """)
    )
    assert best.converged and best.cost == pytest.approx(1 - 0.5 / 4, rel=1e-5)
