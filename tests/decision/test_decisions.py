import numpy as np
import pytest
from oracle import Oracle
from scipy import stats

import jaxepi
from jaxepi.decision.economics import dominance
from jaxepi.decision.risk import tail_mean


class Aim(jaxepi.Model):
    """x' = u for a time of one, at a cost of u^2 + (x - target)^2: the best u is target / 2."""

    target: float = 1.0
    price: float = 1.0
    room: float = 100.0

    controls = {"u": jaxepi.Control((0.0, 20.0))}
    horizon = 1.0
    constraints = {
        "overshoot": jaxepi.Constraint("final", lambda m, t, x, u: x["x"] - m.target, "room")
    }
    uncertainty = {"target": stats.lognorm(1.0)}

    def vector_field(self, t, x, u):
        return {"x": u["u"]}

    def running_cost(self, t, x, u):
        return self.price * u["u"] ** 2

    def terminal_cost(self, t, x):
        return (x["x"] - self.target) ** 2


AIM = Aim(initial={"x": 0.0})
TARGETS = np.asarray(jaxepi.sample(AIM, 40).target)


@pytest.mark.slow
def test_the_robust_policy_aims_at_the_mean_and_beats_the_nominal_on_fresh_members():
    found = jaxepi.optimize_robust(AIM, members=40, tolerance=1e-5)
    np.testing.assert_allclose(found.optimum.controls["u"], TARGETS.mean() / 2, rtol=2e-3)
    robust, nominal, perfect = found.scores["mean"].values
    assert perfect < robust < nominal
    fresh = found.fresh["draws"].values[:, 0]
    assert not np.isin(fresh, TARGETS).any()
    assert perfect == pytest.approx((fresh**2).mean() / 2, rel=1e-4)
    assert nominal == pytest.approx(0.25 + ((0.5 - fresh) ** 2).mean(), rel=1e-4)
    assert found.value_of_information == pytest.approx(robust - perfect)


@pytest.mark.slow
def test_cvar_minimises_the_tail():
    found = jaxepi.optimize_robust(AIM, risk="cvar", members=40)
    least = min(tail_mean(u**2 + (u - TARGETS) ** 2, 0.9) for u in np.linspace(0, 10, 2001))
    assert found.optimum.cost == pytest.approx(least, rel=1e-3)
    assert tail_mean(np.arange(10.0), 0.75) == pytest.approx((9 + 8 + 3.5) / 2.5)


@pytest.mark.slow
def test_constraints_bind_every_member_and_fresh_violations_are_counted():
    found = jaxepi.optimize_robust(AIM.replace(room=0.2), members=40)
    reached = TARGETS.min() + 0.2
    assert found.optimum.states["x"][-1] == pytest.approx(reached, rel=1e-3)
    assert found.optimum.shadow_prices["overshoot"] == pytest.approx(
        2 * TARGETS.mean() - 4 * reached, rel=0.01
    )
    fresh = found.fresh["draws"].values[:, 0]
    expected = [(fresh < TARGETS.min()).mean(), (fresh < 0.3).mean(), 0]
    np.testing.assert_allclose(found.scores["violating"], expected)


def test_the_trade_off_curve():
    curve = jaxepi.trade_off(AIM, factors=[0.25, 1, 3])
    assert curve.attrs["weights"] == ["price"]
    u = 1 / (1 + curve.index.to_numpy())
    np.testing.assert_allclose(curve[["burden", "effort"]], np.c_[(1 - u) ** 2, u**2], rtol=1e-4)


def test_the_trade_off_reuses_the_optimisers_code_and_reports_a_failure(compilations):
    jaxepi.optimize(AIM)
    before = len(compilations)
    # Times this factor, the cost overflows.
    with np.errstate(over="ignore"), pytest.warns(UserWarning, match="at the factors 1e.308"):
        curve = jaxepi.trade_off(AIM.replace(price=1e9), weights="price", factors=[1e-9, 1e308])
    assert curve["converged"].tolist() == [True, False]
    np.testing.assert_allclose(curve[["burden", "effort"]], [[0.25, 0.25e9], [np.nan] * 2], 1e-4)
    with pytest.raises(jaxepi.ModelError, match="finite"):
        jaxepi.trade_off(AIM, weights="price", factors=[np.nan])
    assert len(compilations) == before


def test_simple_and_extended_dominance():
    effect, cost = np.array([0, 10, 8, 12, 20, 20.0]), np.array([0, 100, 150, 200, 300, 300.0])
    verdict, ratio = dominance(effect, cost)
    assert verdict == [
        "efficient",
        "efficient",
        "dominated",
        "extendedly dominated",
        "efficient",
        "equivalent",
    ]
    np.testing.assert_allclose(ratio, [np.nan, 10, np.nan, np.nan, 20, np.nan])


def test_the_frontier_is_what_some_willingness_to_pay_would_choose():
    rng = np.random.default_rng(0)
    for _ in range(50):
        effect, cost = rng.uniform(0, 1, (2, 7))
        verdict, ratio = dominance(effect, cost)
        slopes = np.sort(ratio[np.isfinite(ratio)])
        prices = np.concatenate([[0], slopes * 1.000001, np.geomspace(1e-3, 1e4, 300)])
        chosen = set(np.argmax(prices[:, None] * effect - cost, axis=1))
        assert chosen == {i for i, word in enumerate(verdict) if word == "efficient"}


def test_infections_and_the_cost_of_control_match_scipy():
    model = jaxepi.load("sir")
    best = jaxepi.optimize(model)
    table = jaxepi.compare_strategies(model, {"all": best})
    *_, (_, free, _) = Oracle(model).run([0, 120])
    *_, (_, controlled, _) = Oracle(model).run(best.t, best.controls)
    averted, spent = (
        controlled[-1, 0] - free[-1, 0],
        100 * best.controls["u"] ** 2 @ np.diff(best.t),
    )
    row = table.loc["all", ["averted", "control_cost", "acer", "icer"]].to_numpy(float)
    np.testing.assert_allclose(row, [averted, spent, spent / averted, spent / averted], rtol=1e-6)
