"""Events against SciPy's event handling, closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi.integrate.options import EXPLICIT
from jaxepi.integrate.status import Code
from jaxepi.stochastic.plan import _pace

LOCKDOWNS = """
infected = ["I"]
flows = ["S -> I: beta * (1 - 0.8 * closed) * S * I / 1000", "I -> R: I / 8"]
[initial]
S = 995
I = 5
R = 0
[parameters]
beta = 0.35
closed = 0
on = 60
off = 15
day = 41.3
period = 50
p = 0.1
[events]
shut = { when = "I >= on", set = { closed = 1 } }
open = { when = "I <= off", set = { closed = 0 } }
pulses = { at = "day", every = "period", move = "S -> R: p * S" }
[objective]
horizon = 200
running = "I + 30 * closed"
"""
NAMES = ("beta", "on", "off", "day", "period", "p")
TIMES = np.linspace(0, 200, 41)
DECAY = "[initial]\nX = 1\nY = 0\n[equations]\nX = '-k * X'\nY = 0\n[parameters]\nk = 1\na = 0.5\n"


def by_scipy(beta, on, off, day, period, p):
    """The states and cost at TIMES, the peak of I, and the times of the first two events."""
    t, y, closed, rows, fired = 0.0, np.array([995, 5, 0, 0.0]), 0, [], ([], [])

    def rates(_, y):
        new = beta * (1 - 0.8 * closed) * y[0] * y[1] / 1000
        return [-new, new - y[1] / 8, y[1] / 8, y[1] + 30 * closed]

    def crossing(_, y):
        return off - y[1] if closed else y[1] - on

    crossing.terminal, crossing.direction = True, 1
    for stop in [*np.arange(day, 200, period), 200]:
        while t < stop:
            run = solve_ivp(
                rates, (t, stop), y, "DOP853", None, True, crossing, rtol=1e-12, atol=1e-12
            )
            rows += [run.sol(s) for s in TIMES[len(rows) :] if s <= run.t[-1]]
            t, y = run.t[-1], run.y[:, -1]
            if run.status == 1:
                fired[closed].append(t)
                closed = 1 - closed
        y = y + p * y[0] * np.array([-1, 0, 1, 0])
    return np.array(rows), fired


@pytest.fixture(scope="module")
def lockdowns(tmp_path_factory):
    path = tmp_path_factory.mktemp("events") / "lockdowns.toml"
    path.write_text(LOCKDOWNS)
    return jaxepi.load(path)


def values_of(model):
    return np.array([model.parameters[name] for name in NAMES])


def outputs(model, values):
    path = jaxepi.simulate(model.replace(dict(zip(NAMES, values, strict=True))), times=TIMES)
    firings = path.events["shut"][0], path.events["open"][1], path.events["pulses"][2]
    return jnp.stack([path.cost, path["I"][17], path["S"][-1], path.peak("I"), *firings])


def expected(values):
    rows, (shut, opened) = by_scipy(*values)
    pulse = values[3] + 2 * values[4]
    return np.array([rows[-1, 3], rows[17, 1], rows[-1, 0], values[1], shut[0], opened[1], pulse])


def differences(function, values, step=1e-5):
    moves = step * np.diag(values)
    return np.stack([function(values + m) - function(values - m) for m in moves], -1) / (
        2 * step * values
    )


def test_a_run_matches_scipy_and_lists_its_events(lockdowns):
    path, (rows, (shut, opened)) = (
        jaxepi.simulate(lockdowns, times=TIMES),
        by_scipy(*values_of(lockdowns)),
    )
    np.testing.assert_allclose(np.transpose(list(path.states.values())), rows[:, :3], rtol=1e-7)
    assert path.cost == pytest.approx(rows[-1, 3], rel=1e-7) and len(shut) > 1
    np.testing.assert_allclose(path.events["shut"], shut, rtol=1e-7)
    np.testing.assert_allclose(path.events["open"][: len(opened)], opened, rtol=1e-7)
    np.testing.assert_allclose(path.events["pulses"], 41.3 + 50 * np.arange(4), rtol=1e-14)
    closed = np.searchsorted(shut, TIMES) - np.searchsorted(opened, TIMES)
    np.testing.assert_allclose(path["closed"], closed, atol=1e-12)
    assert path.peak("I") == pytest.approx(60, rel=1e-8)
    assert "pulses 4" in repr(path) and "closed" in path.to_xarray()


@pytest.mark.parametrize("mode", [jax.jacfwd, pytest.param(jax.jacrev, marks=pytest.mark.slow)])
def test_derivatives_in_dates_amounts_and_thresholds(lockdowns, mode):
    values = values_of(lockdowns)
    found, truth = mode(lambda v: outputs(lockdowns, v))(values), differences(expected, values)
    scale = np.abs(truth * values).max(1, keepdims=True)
    np.testing.assert_allclose(found * values / scale, truth * values / scale, atol=1e-6)


@pytest.mark.slow
def test_second_derivatives(lockdowns):
    values, slope = values_of(lockdowns), jax.jacfwd(lambda v: outputs(lockdowns, v)[:3])
    scale = np.outer(values, values) / expected(values)[:3, None, None]
    found, truth = jax.jacfwd(slope)(values), differences(jax.jit(slope), values, 1e-4)
    np.testing.assert_allclose(found * scale, truth * scale, atol=2e-3, rtol=1e-3)


@pytest.mark.slow
def test_members_of_a_batch_fire_at_their_own_times(lockdowns):
    members = values_of(lockdowns) * np.random.default_rng(0).uniform(0.97, 1.03, (5, 6))
    found = jax.jit(jax.vmap(lambda v: outputs(lockdowns, v)))(members)
    np.testing.assert_allclose(found, [expected(v) for v in members], rtol=1e-6)


def test_a_subclass_has_the_same_events(lockdowns):
    class Lockdowns(jaxepi.Model):
        closed: float = 0.0
        day: float = 41.3
        horizon = 200
        events = {
            "shut": jaxepi.Event(when=lambda m, t, x: x["I"] - 60, set={"closed": 1}),
            "open": jaxepi.Event(when=lambda m, t, x: 15 - x["I"], set={"closed": 0}),
            "pulses": jaxepi.Event("day", 50, move=[("S", "R", lambda m, t, x: x["S"] / 10)]),
        }

        def flows(self, t, x, u):
            new = 0.35 * (1 - 0.8 * self.closed) * x["S"] * x["I"] / sum(x.values())
            return [("S", "I", new), ("I", "R", x["I"] / 8)]

    path = jaxepi.simulate(Lockdowns(initial={"S": 995, "I": 5, "R": 0}), times=TIMES)
    np.testing.assert_allclose(path["I"], by_scipy(*values_of(lockdowns))[0][:, 1], rtol=1e-7)


def test_a_subclass_may_still_have_fields_of_these_names():
    class Old(jaxepi.Model):
        events: float
        decisions: float
        maximize: float

        def flows(self, t, x, u):
            return [("X", None, self.events * x["X"])]

    path = jaxepi.simulate(Old(1.0, 2.0, 1.0, initial={"X": 1}), 1)
    assert path["X"][-1] == pytest.approx(np.exp(-1)) and not path.events


def test_order_at_one_instant_and_at_both_ends(model_from):
    model = model_from(
        DECAY + "[events]\nadd = { at = [0, 0.3, 1], move = '-> Y: 1' }\n"
        "double = { at = 0.1, every = 0.1, set = { Y = '2 * Y' } }\n"
        "chain = { when = 'Y >= 9', set = { k = 0 } }\nnext = { when = 'k < 1', move = 'X -> : a' }"
    )
    path = jaxepi.simulate(model, times=[0, 0.25, 0.3, 1])
    np.testing.assert_allclose(path["Y"], [1, 4, 10, 1282])
    assert path["X"][-1] == pytest.approx(np.exp(-0.3) - 0.5)
    assert path.events["next"] == pytest.approx([0.3])


def test_more_firings_than_the_first_log_has_room_for(model_from):
    path = jaxepi.simulate(
        model_from(DECAY + "[events]\ne = { every = 0.01, move = '-> Y: 1' }"), 3
    )
    np.testing.assert_allclose(path.events["e"], np.arange(301) / 100, atol=1e-12)


@pytest.mark.parametrize(
    ("window", "mode"),
    [
        ("step(t - start) * step(start + length - t)", jax.jacfwd),
        pytest.param(
            "if(t > start, if(t < start + length, 1, 0), 0)", jax.grad, marks=pytest.mark.slow
        ),
    ],
)
@pytest.mark.slow
def test_a_short_window_that_an_event_has_timed(model_from, window, mode):
    """X falls to `level` at -log(level). From five later, Y counts the time for `length`."""
    model = model_from(f"""
    flows = ["X -> : X", "-> Y: t * {window}"]
    initial = {{ X = 1, Y = 0 }}
    parameters = {{ level = 0.5, length = 0.01, start = 1e4 }}
    events.low = {{ when = "X <= level", set = {{ start = "t + 5" }} }}
    objective = {{ horizon = 300, terminal = "Y" }}
    """)

    def found(x):
        return jaxepi.simulate(model.replace(level=x[0], length=x[1])).cost

    def exact(x):
        return x[1] * (5 - jnp.log(x[0]) + x[1] / 2)

    x = jnp.array([0.5, 0.01])
    assert found(x) == pytest.approx(float(exact(x)), rel=1e-7)
    np.testing.assert_allclose(mode(found)(x), jax.grad(exact)(x), rtol=1e-6)


@pytest.mark.slow
def test_groups_fire_by_themselves_with_their_own_derivatives(model_from):
    model = model_from(
        "[strata]\nplace = ['a', 'b', 'c']\nage = ['y', 'o']\n"
        "[initial]\nX = { over = ['place'], value = 1 }\nY = { over = ['place', 'age'], value = 1 }"
        "\nZ = 0\n[equations]\nX = '-k * X'\nY = 0\nZ = 'sum(hit)'\n[parameters]\n"
        "k = { over = ['place'], value = [1, 1, 0.1] }\nhit = { over = ['place'], value = 0 }\n"
        "[events]\nhalf = { when = 'X <= 0.5', move = 'Y -> Z: Y / 4', set = { hit = 1 } }"
    )
    path = jaxepi.simulate(model, 2)
    np.testing.assert_allclose(path.events["half"], [[np.log(2), np.log(2), np.nan]], rtol=1e-8)
    np.testing.assert_allclose(path["Y"][-1], [[0.75, 0.75], [0.75, 0.75], [1, 1]])
    assert path["Z"][-1] == pytest.approx(1 + 2 * (2 - np.log(2)))
    slope = jax.jacfwd(lambda k: jaxepi.simulate(model.replace(k=k), 2)["Z"][-1])
    np.testing.assert_allclose(slope(model.parameters["k"]), [np.log(2), np.log(2), 0], rtol=1e-7)


@pytest.mark.parametrize(
    ("events", "code", "words"),
    [
        ("e = { at = 1, move = 'X -> Y: a' }", Code.OVERDRAWN, "'e' moves more .* t = 1: .* X at"),
        (
            "low = { when = 'X <= a', set = { k = -1 } }\n"
            "high = { when = 'X >= a', set = { k = 1 } }",
            Code.ENDLESS_EVENT,
            "'low' and 'high' fire without end.* t = 0.693",
        ),
        ("e = { every = 1e-9, move = '-> Y: 1' }", Code.ENDLESS_EVENT, "'e' fires without end"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_faulty_event_is_named(model_from, events, code, words):
    with pytest.raises(jaxepi.SolveError, match=words) as caught:
        jaxepi.simulate(model_from(f"{DECAY}[events]\n{events}"), 2)
    path = caught.value.result
    assert path.status.code == code and np.isnan(path.cost) and np.isnan(path["X"][-1])


def test_a_condition_that_holds_from_the_start_gets_a_warning(lockdowns):
    with pytest.warns(UserWarning, match="'shut' already holds"):
        jaxepi.simulate(lockdowns.replace(I=70), times=TIMES)


@pytest.mark.parametrize(
    ("event", "words"),
    [
        ("{ move = 'X -> Y: 1' }", "either dates"),
        ("{ at = 1 }", "does nothing"),
        ("{ at = 'X', set = { k = 1 } }", "compartment 'X'"),
        ("{ at = 'k', set = { k = 1 } }", "'k', which an event sets"),
        ("{ every = 0, set = { k = 1 } }", "must be positive"),
        ("{ when = 'X == 1', set = { k = 1 } }", "exactly one"),
        ("{ when = 'a >= 1', set = { k = 1 } }", "never changes"),
        ("{ at = 1, set = { kk = 1 } }", "Did you mean 'k'"),
        ("{ at = 1, move = 'X -> Y: 1', set = { Y = 1 } }", "both sets"),
        ("{ at = 1, move = 'X -> Y: floor(X)' }", "only on time"),
    ],
)
def test_a_mistake_in_a_file_is_explained(model_from, event, words):
    with pytest.raises(jaxepi.ModelError, match=words):
        model_from(f"{DECAY}[events]\ne = {event}")


@pytest.mark.slow
def test_a_fit_finds_a_threshold_and_a_date(lockdowns):
    rows, _ = by_scipy(*values_of(lockdowns))
    noise = np.random.default_rng(1).normal(0, 0.05, (2, len(TIMES)))
    data = pd.DataFrame({"ill": rows[:, 1] + noise[0], "well": rows[:, 0] + noise[1]}, TIMES)
    start = lockdowns.replace(on=58, day=42)
    found = jaxepi.fit(start, data, {"ill": "I", "well": "S"}, ["on", "day"], starts=1)
    for name, truth in (("on", 60), ("day", 41.3)):
        low, high = found.intervals[name]
        assert abs(found.estimates[name] - truth) < high - low < 0.05 * truth


def test_each_group_switches_on_its_own_date(model_from):
    model = model_from("""
    flows = ["-> X: t * step(t - start) * step(start + 0.01 - t)"]
    strata.age = ["young", "adult", "old"]
    initial.X = [0, 0, 0]
    parameters.start = [70, 20, 20]
    """)
    start = jnp.array([70.0, 20, 20])
    final, slope = jax.jvp(
        lambda start: jaxepi.simulate(model.replace(start=start), times=[300.0])["X"][0],
        (start,),
        (jnp.array([1.0, 2, 3]),),
    )
    np.testing.assert_allclose(final, 0.01 * (start + 0.005), rtol=1e-7)
    np.testing.assert_allclose(slope, [0.01, 0.02, 0.03], rtol=1e-6)


WEEKENDS = "[initial]\nX = 0\n[parameters]\na = 5\nweek = 7\n[equations]\nX = '{}'"


@pytest.mark.parametrize(
    ("rate", "total", "slopes"),
    [
        ("step(mod(t, week) - a)", 100 * 2 + 0.5, [-101, 0]),
        ("piecewise(mod(t, week), 1, a, 0)", 101 * 5, [101, 0]),
        ("floor(t / week)", 7 * 4950 + 550, [0, -5050]),
    ],
)
def test_repeating_switches_are_stepped_onto(model_from, rate, total, slopes):
    model = model_from(WEEKENDS.format(rate))

    def final(values):
        moved = model.replace(a=values[0], week=values[1])
        return jaxepi.simulate(moved, times=[705.5], max_steps=300)["X"][0]

    assert final([5.0, 7.0]) == pytest.approx(total, rel=1e-12)
    np.testing.assert_allclose(jax.jacfwd(final)(np.array([5.0, 7.0])), slopes, atol=1e-7)


def test_a_subclass_may_use_a_remainder_or_a_table():
    class Terms(jaxepi.Model):
        length: float

        def vector_field(self, t, x, u):
            return {"X": (t % 7 < self.length) + jnp.array([0.0, 1.0])[(t / 100).astype(int) % 2]}

    def final(length):
        return jaxepi.simulate(Terms(length, initial={"X": 0}), 700, max_steps=400)["X"][-1]

    assert final(0.01) == pytest.approx(301, rel=1e-12)
    assert jax.jvp(final, (0.01,), (1.0,))[1] == pytest.approx(100)


def test_a_tiny_parameter_that_is_set_does_not_make_a_model_look_stiff(model_from):
    model = model_from("""
    flows = ["S -> I: beta * S * I", "I -> : I / 7"]
    initial = { S = 3e8, I = 10 }
    parameters.beta = "0.4 / 3e8"
    events.shut = { at = 40, set = { beta = "beta / 2" } }
    """)
    pace, code = _pace(model, {}, np.asarray(300.0), EXPLICIT)
    assert pace.fastest == pytest.approx(0.4 - 1 / 7, rel=0.01) and code == 0
