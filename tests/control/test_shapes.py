"""Curves, arcs and infinite bounds, against closed forms and SciPy."""

import jax
import numpy as np
import pytest
import sympy
from oracle import Oracle
from scipy.integrate import solve_bvp
from scipy.optimize import brentq

import jaxepi
from jaxepi.control.arcs import Profile, Stationarity
from jaxepi.control.box import Box
from jaxepi.control.curve import curves
from jaxepi.control.quasi_newton import QuasiNewton

# With no price the best control drives x to its target as fast as it can, and then follows it.
TRACKING = """
initial = {{ x = 4 }}
parameters = {{ price = {price}, wave = {wave}, gain = {gain} }}
equations = {{ x = "gain * u" }}
controls.u = {{ bounds = {bounds} }}
objective = {{ horizon = 8, running = "(x - 2 - wave * sin(t))^2 + price * (gain * u)^2" }}
"""


@pytest.fixture
def tracking(model_from):
    def load(bounds="[-1, 1]", price=0, wave=0.5, gain=1):
        return model_from(TRACKING.format(bounds=bounds, price=price, wave=wave, gain=gain))

    return load


def variation(values):
    return np.abs(np.diff(values)).sum()


def kinds(arcs):
    return [arc.kind for arc in arcs]


@pytest.mark.parametrize("method", ["auto", pytest.param(QuasiNewton(), marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_singular_arc_is_found_named_and_smooth(tracking, method):
    best = jaxepi.optimize(tracking(), method=method)
    junction = brentq(lambda t: 2 - t - 0.5 * np.sin(t), 0, 3)
    assert kinds(best.arcs["u"]) == ["lower", "singular"]
    assert best.arcs["u"][0].end == pytest.approx(junction, abs=0.02)
    t = np.linspace(0, 8, 801)
    exact = np.where(t < junction, -1, 0.5 * np.cos(t))
    away = (abs(t - junction) > 0.16) & (t < 7.84)
    np.testing.assert_allclose(best.curve(t)["u"][away], exact[away], atol=0.01)
    assert variation(best.controls["u"]) < 1.2 * variation(exact)
    # The switching function is the costate, 2 * integral of (x - target) from t on.
    middles = (best.t[1:] + best.t[:-1]) / 2
    before = np.minimum(middles, junction)
    costate = 4 * (junction - before) - junction**2 + before**2 + np.cos(junction) - np.cos(before)
    np.testing.assert_allclose(best.switching["u"], costate, atol=0.01 * costate.max())


@pytest.mark.slow
def test_held_controls_keep_their_steps(tracking):
    best = jaxepi.optimize(tracking(), hold=1.0)
    t = np.linspace(0.01, 7.99, 100)
    np.testing.assert_allclose(best.curve(t)["u"], best.policy(t)["u"], atol=1e-12)
    assert best.arcs["u"] == (("lower", 0, 1), ("interior", 1, 8))


@pytest.mark.parametrize(("bounds", "gain"), [("[-inf, inf]", 1), ('["-inf", 0]', 1e-3)])
def test_infinite_bounds_give_the_linear_quadratic_solution(tracking, bounds, gain):
    best = jaxepi.optimize(tracking(bounds, price=1, wave=0, gain=gain))
    assert best.cost == pytest.approx(4 * np.tanh(8), rel=5e-5)
    t = np.linspace(0, 8, 200)
    exact = -2 * np.sinh(8 - t) / np.cosh(8) / gain
    np.testing.assert_allclose(best.curve(t)["u"], exact, atol=0.01 * abs(exact).max())
    assert kinds(best.arcs["u"])[0] == "interior" and not best.switching


@pytest.mark.slow
def test_a_control_that_grows_without_limit_is_reported(model_from):
    model = model_from(TRACKING.format(bounds="[0, inf]", price=-1, wave=0, gain=1e-3).replace(
        "(x - 2 - wave * sin(t))^2", "1e-9 * (x - 2 - wave * sin(t))^2"
    ))  # fmt: skip
    with pytest.raises(jaxepi.SolveError, match="infinite bound"):
        jaxepi.optimize(model)


def test_the_control_law_has_no_bound_where_the_model_has_none(tracking):
    model = tracking("[-inf, inf]", price=1)
    assert jaxepi.control_update(model, 0.0, {"x": 1}, {"x": 500})["u"] == pytest.approx(-250)
    assert jaxepi.control_update(model.replace(price=0), 0.0, {"x": 1}, {"x": 5})["u"] == -np.inf


@pytest.mark.slow
def test_infinite_bounds_under_vmap_and_grad(tracking):
    model = tracking("[-inf, inf]", price=1, wave=0)

    def cost(x):
        return jaxepi.optimize(model.replace(x=x)).cost

    starts = np.array([2.5, 40.0])
    costs, slopes = jax.vmap(jax.value_and_grad(cost))(starts)
    np.testing.assert_allclose(costs, (starts - 2) ** 2 * np.tanh(8), rtol=5e-5)
    np.testing.assert_allclose(slopes, 2 * (starts - 2) * np.tanh(8), rtol=1e-3)


@pytest.mark.slow
def test_a_smooth_control_matches_the_boundary_value_problem(model_named):
    model = model_named("hard/lab7")
    b, d, c, e, g, a = (float(model.parameters[name]) for name in "bdcega")

    def rates(t, y):
        S, E, I, N, pS, pE, pI, pN = y
        u = pS * S / 2
        states = [b * N - (d + c * I + u) * S, c * S * I - (e + d) * E, e * E - (g + a + d) * I]
        costates = [(d + c * I + u) * pS - c * I * pE, (e + d) * pE - e * pI]
        costates += [c * S * (pS - pE) + (g + a + d) * pI + a * pN - 0.1, (d - b) * pN - b * pS]
        return np.array([*states, (b - d) * N - a * I, *costates])

    t, start = np.linspace(0, 20, 201), np.array([1000, 100, 50, 1165])
    guess = np.outer(np.append(start, np.zeros(4)), np.ones_like(t))
    found = solve_bvp(rates, lambda y0, y1: np.append(y0[:4] - start, y1[4:]), t, guess, tol=1e-6)
    assert found.success
    exact, best = found.sol(t)[0] * found.sol(t)[4] / 2, jaxepi.optimize(model)
    np.testing.assert_allclose(best.curve(t)["u"], exact, atol=0.005 * exact.max())
    assert best.arcs == {"u": (("interior", 0, 20),)} and not best.undetermined
    assert Oracle(model).cost(best.curve.t, best.curve.values, linear=True) < best.cost


def singular_law():
    """The vaccination that keeps the second derivative of its switching function zero."""
    S, I, N, pS, pI, pN, u, v = sympy.symbols("S I N pS pI pN u v")
    infection = 0.2426 * I * S / N
    H = 5 * I + 50 * u + 300 * v + pI * (infection - 0.0069 * I - 0.1 * I * v)
    H += pS * (0.00683 * N - 0.00188 * S - infection + 0.007 * (N - S - I) - 0.3 * S * u)
    H += pN * (0.00495 * N - 0.005 * I)

    def rate(f):
        pairs = ((S, pS), (I, pI), (N, pN))
        return sum(f.diff(x) * H.diff(p) - f.diff(p) * H.diff(x) for x, p in pairs)

    second = rate(rate(H.diff(u)).subs(u, 0))
    return sympy.lambdify((S, I, N, pS, pI, pN, v), -second.subs(u, 0) / second.diff(u))


@pytest.mark.slow
def test_the_singular_vaccination_problem_does_not_chatter(model_named):
    best = jaxepi.optimize(model_named("hard/singular"))
    assert best.cost == pytest.approx(55311.138, rel=1e-6)
    assert variation(best.controls["u"]) < 1.5 and variation(best.curve.values["u"]) < 1.5
    assert kinds(best.arcs["u"]) == ["upper", "singular", "lower"]
    assert kinds(best.arcs["v"]) == ["upper", "lower"]
    _, start, end = best.arcs["u"][1]
    on_arc = (best.t > start + 0.25) & (best.t < end - 0.25)
    drawn = best.curve(best.t)
    exact = singular_law()(*best.states.values(), *best.costates.values(), drawn["v"])
    np.testing.assert_allclose(drawn["u"][on_arc], exact[on_arc], atol=0.01)
    titles = [axes.get_title() for axes in best.plot().axes]
    assert titles == ["u", "v", "switching function of u", "switching function of v"]


@pytest.mark.slow
def test_switches_are_sharp_and_on_time(model_named):
    best = jaxepi.optimize(model_named("hard/tb_linear"))
    for name, switch in (("u1", 3.677), ("u2", 4.867)):
        assert kinds(best.arcs[name]) == ["upper", "lower"]
        assert best.arcs[name][0].end == pytest.approx(switch, abs=0.002)
        assert set(np.asarray(best.curve.values[name])) == {0.0, 1.0}


@pytest.mark.slow
def test_an_arc_along_a_cap_is_named(model_named):
    model = model_named("hard/icu")
    best = jaxepi.optimize(model)
    assert best.cost == pytest.approx(52.8387, rel=2e-4)
    assert kinds(best.arcs["u"]) == ["interior", "constrained", "lower"]
    beds = jaxepi.simulate(model, times=np.linspace(*best.arcs["u"][1][1:]), controls=best.curve)
    np.testing.assert_allclose(beds["C"], 30000, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("case", [("seqiahr", "A"), ("seirw", "treat_spray"), ("svidr", "both")])
def test_the_papers_curves_match_fine_collocation(case):
    pytest.importorskip("casadi")
    from control_shapes import compare

    error, ratio = compare(*case)
    assert error < 0.01 and ratio < 1.1


@pytest.mark.parametrize("seed", range(20))
def test_the_curve_of_any_steps_keeps_to_the_bounds_and_its_arcs_tile_the_horizon(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 40)
    t = np.append(0, np.cumsum(10 ** rng.uniform(-3, 0, count)))
    values = np.clip(np.cumsum(rng.normal(0, rng.choice([0.05, 0.6]), (count, 2)), 0) + 0.5, 0, 1)
    curvature = np.outer(np.ones(count), [0.0, 1.0])
    box, binding = Box(np.zeros(2), np.ones(2)), rng.random(count) < 0.3
    about = Stationarity(box, 0 * values, curvature, values[-1], binding, 1e-6, seed % 5 == 0)
    profiles = [Profile(t, values[:, k], about, k) for k in range(2)]
    times, drawn = curves(profiles)
    assert (times[0], times[-1]) == (0, t[-1]) and (np.diff(times) >= 0).all()
    assert drawn.min() >= 0 and drawn.max() <= 1
    for profile in profiles:
        _, starts, ends = zip(*profile.arcs, strict=True)
        assert (0, *ends) == (*starts, t[-1]) and (np.diff([0, *ends]) >= 0).all()


def test_a_batch_has_no_single_curve(tracking):
    best = jaxepi.optimize(tracking())
    batch = jax.tree.map(lambda x: np.stack([x, x]), best)
    with pytest.raises(jaxepi.ModelError, match="member k"):
        _ = batch.curve
    assert jax.tree.map(lambda x: x[1], batch).arcs == best.arcs
