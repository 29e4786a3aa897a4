"""Decisions, against searches by SciPy over its own integration, and closed forms."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

import jaxepi

SIR = """
infected = ["I"]
flows = ["S -> I: beta * (1 - u) * S * I", "I -> : 0.125 * I"]
[initial]
S = 0.999
I = 0.001
[parameters]
beta = 0.375
cap = 0.2
start = 10
[decisions]
cap = { bounds = [0, 0.5] }
[objective]
horizon = 150
terminal = "cap"
[constraints]
peak = { path = "I <= cap" }
"""
# X falls to the level, is refilled, and costs its square; each refill costs too.
STOCK = (
    """
[initial]
X = 1
paid = 0
[equations]
X = "-k * X"
paid = 0
[parameters]
k = 1
level = 0.5
[events]
refill = { when = "X <= level * step(-paid)", set = { X = 1, paid = 1 } }
""".replace("level * step(-paid)", "level - paid")
    + """
[decisions]
level = { bounds = [0.05, 0.95] }
[objective]
horizon = 4
running = "X"
maximize = true
"""
)


def stock(level, k=1.0):
    return (1 - level) / k + (1 - np.exp(-4 * k) / level) / k


@pytest.mark.slow
def test_least_time(model_named):
    best = jaxepi.optimize(model_named("least_time"))
    assert (best.cost, best.decisions["horizon"], best.t[-1]) == pytest.approx([3.518495] * 3, 2e-5)
    lower, upper = best.arcs["w"]
    assert (lower.kind, upper.kind) == ("lower", "upper")
    assert lower.end == pytest.approx(1.82573, abs=2e-3)
    assert best.states["I"][-1] == pytest.approx(0.5, rel=1e-4)
    assert "horizon" in repr(best)


@pytest.mark.slow
def test_a_threshold_alone(model_from):
    best = jaxepi.optimize(model_from(STOCK))
    assert best.decisions["level"] == pytest.approx(np.exp(-2), rel=1e-3)
    assert best.cost == pytest.approx(stock(np.exp(-2)), rel=1e-8) and best.residual < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("risk", ["mean", "cvar"])
def test_a_threshold_for_an_ensemble(model_from, risk):
    rates = np.array([0.8, 1.0, 1.1, 1.3])
    table = {"k": rates}
    found = jaxepi.optimize_robust(
        model_from(STOCK), risk=risk, level=0.5, members=table, fresh=table
    )
    counted = rates if risk == "mean" else rates[2:]
    exact = minimize_scalar(lambda x: -stock(x, counted).mean(), bounds=(0.05, 0.95))
    assert found.optimum.cost == pytest.approx(-exact.fun, rel=1e-7)
    assert found.optimum.decisions["level"] == pytest.approx(exact.x, rel=2e-3)
    own = stock(np.exp(-2 * rates), rates)
    np.testing.assert_allclose(found.fresh["cost"].sel(policy="perfect"), own, rtol=2e-4)
    assert found.value_of_information > 0


@pytest.mark.slow
def test_the_start_of_a_lockdown_that_gives_the_least_peak(model_from):
    lockdown = '[definitions]\nu = "0.6 * (step(t - start) - step(t - start - 30))"\n'
    best = jaxepi.optimize(
        model_from(
            SIR.replace("[decisions]", lockdown + "[decisions]\nstart = { bounds = [0, 60] }")
        )
    )

    def peak(start):
        y, top = [0.999, 0.001], 0.0
        for a, b, beta in ((0, start, 0.375), (start, start + 30, 0.15), (start + 30, 150, 0.375)):

            def rates(_, y, beta=beta):
                return [-beta * y[0] * y[1], (beta * y[0] - 0.125) * y[1]]

            path = solve_ivp(
                rates, (a, b), y, t_eval=np.linspace(a, b, 4000), rtol=1e-10, atol=1e-13
            )
            y, top = path.y[:, -1], max(top, path.y[1].max())
        return top

    exact = minimize_scalar(peak, bounds=(10, 30), options={"xatol": 1e-6})
    assert best.cost == pytest.approx(exact.fun, rel=1e-4)
    assert best.decisions["start"] == pytest.approx(exact.x, abs=0.01)
    assert best.shadow_prices["peak"] == pytest.approx(1, rel=1e-3)


@pytest.mark.slow
def test_the_least_peak_that_a_budget_buys(model_from):
    """The peak is held from when it is reached until herd immunity (Miclo and others 2022)."""
    text = SIR + 'effort = { total = "u <= 8" }\n[controls]\nu = { bounds = [0, 1] }'
    best = jaxepi.optimize(model_from(text))

    def effort(cap):
        s = brentq(lambda s: 1 - s + np.log(s / 0.999) / 3 - cap, 1 / 3, 0.999)
        return (s - 1 / 3 - np.log(3 * s) / 3) / (0.125 * cap)

    assert best.cost == pytest.approx(brentq(lambda cap: effort(cap) - 8, 0.05, 0.3), rel=5e-4)
    assert "constrained" in [arc.kind for arc in best.arcs["u"]]


@pytest.mark.slow
def test_a_horizon_with_held_controls(model_named):
    best = jaxepi.optimize(model_named("least_time"), hold=0.25)
    np.testing.assert_allclose(best.t[:-1], 0.25 * np.arange(15))
    assert 3.518495 < best.cost < 3.53


@pytest.mark.slow
def test_an_end_that_cannot_be_reached_is_reported(model_from):
    with pytest.raises(jaxepi.SolveError, match=r"infeasible.*'full' by"):
        jaxepi.optimize(model_from(STOCK + '[constraints]\nfull = { final = "X >= 2" }'))
