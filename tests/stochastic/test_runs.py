"""Stochastic runs against closed forms. Each test is seeded, and allows four standard errors."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import fsolve

import jaxepi
from jaxepi import simulate_stochastic, stochastic_outcomes

RUNS = 40_000
METHODS = ["exact", "steps"]
BIRTHS = """
infected = ["X"]
flows = ["-> X: b * X + a", "X -> : d * X"]
[initial]
X = 10
[parameters]
a = 0
b = 1
d = 0.5
[objective]
horizon = 1.5
running = "X"
"""
SIR = """
infected = ["I"]
flows = ["S -> I: beta * S * I / (S + I + R)", "I -> R: I"]
[initial]
S = 18
I = 2
R = 0
[parameters]
beta = 2
[uncertainty]
beta = { uniform = [1, 3] }
[objective]
horizon = 30
"""


def assert_moments(values, mean, variance=None):
    assert abs(values.mean() - mean) < 4 * stats.sem(values)
    if variance is not None:
        assert abs(values.var() - variance) < 4 * stats.sem((values - mean) ** 2)


@pytest.mark.parametrize("method", METHODS)
def test_birth_and_death_and_immigration(model_from, method):
    model, growth = model_from(BIRTHS), np.exp(0.75)

    def run(**values):
        return simulate_stochastic(model.replace(values), times=[1.5], runs=RUNS, method=method)

    path = run()
    assert_moments(path["X"][:, 0], 10 * growth, 10 * 3 * growth * (growth - 1))
    assert_moments(path.cost, 20 * (growth - 1))
    for wrong in ({"b": 1.02}, {"d": 0.51}):
        with pytest.raises(AssertionError):
            assert_moments(run(**wrong)["X"][:, 0], 10 * growth)
    poisson = 40 * (1 - 1 / growth)
    assert_moments(run(a=20, b=0, X=0)["X"][:, 0], poisson, poisson)


def final_sizes(susceptible, infected, beta):
    """By the chain of jumps, with recovery at rate one."""
    chance, people = {(susceptible, infected): 1.0}, susceptible + infected
    for s in range(susceptible, -1, -1):
        for i in range(people - s, 0, -1):
            here, infects = chance.pop((s, i), 0), beta * s / (beta * s + people)
            chance[s - 1, i + 1] = chance.get((s - 1, i + 1), 0) + here * infects
            chance[s, i - 1] = chance.get((s, i - 1), 0) + here * (1 - infects)
    return np.array([chance[susceptible - k, 0] for k in range(susceptible + 1)])


def test_the_final_size_of_a_small_epidemic(model_from):
    found = stochastic_outcomes(model_from(SIR), runs=200_000, seed=3)
    counts = np.bincount(found["final_size"].values.astype(int))
    assert stats.chisquare(counts, 200_000 * final_sizes(18, 2, 2)).pvalue > 1e-3
    assert stats.chisquare(counts, 200_000 * final_sizes(18, 2, 2.04)).pvalue < 1e-6
    assert found["extinct"].all() and (found["peak"] >= 2).all()
    alone = found["duration"].values[found["final_size"] == 0]
    assert_moments(alone, 1 / 5.6 + 1 / 2.8)


def test_a_large_population_follows_the_ode_and_keeps_its_total(model_from):
    model = model_from(SIR).replace(S=1e10, I=1e8)
    path = simulate_stochastic(model, times=np.arange(31), runs=8, method="steps")
    ode = jaxepi.simulate(model, times=np.arange(31))
    np.testing.assert_allclose(path["I"].mean(0), ode["I"], atol=3e-4 * ode["I"].max())
    assert (sum(path.states.values()) == 1.01e10).all() and path.t.shape == (8, 31)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_rates_that_start_at_zero_jump_and_pulse(model_from, method):
    rate = "t^2 + 5 * step(mod(t, 1) - 0.9) + 300 * exp(-((t - 1.3) / 0.004)^2) + u"
    model = model_from(
        f'flows = ["-> X: {rate}"]\n[initial]\nX = 0\n[controls]\nu = {{ bounds = [0, 9] }}'
    )
    policy = jaxepi.Policy([0, 0.5, 2], {"u": [0, 2]})
    path = simulate_stochastic(model, times=[0.5, 2], runs=10_000, method=method, controls=policy)
    whole = 8 / 3 + 1 + 1.2 * np.pi**0.5 + 3
    assert_moments(path["X"][:, 0], 1 / 24, 1 / 24)
    assert_moments(path["X"][:, 1], whole, whole)


@pytest.mark.slow
def test_steps_shorten_where_rates_leap(model_from):
    """Each leap lasts a day, which is less than the default step of this year."""
    model = model_from("""
    flows = [
      "A -> : 3 * A * step(t - 100.2) * step(101.2 - t)",
      "B -> : 4 * (t - 150.2) * B * step(t - 150.2) * step(151.2 - t)",
      "-> C: 2 * C * step(t - 200.2) * step(201.2 - t)",
      "D -> : v * D",
    ]
    initial = { A = 1000, B = 1000, C = 20, D = 1000 }
    parameters = { v = 0 }
    events = { on = { at = 300.2, set = { v = 2 } }, off = { at = 301.2, set = { v = 0 } } }
    """)
    path = simulate_stochastic(model, times=[365.0], runs=1000, method="steps")
    for name, mean in zip("ABCD", [1000, 1000, 20, 1000] * np.exp([-3, -2, 2, -2]), strict=True):
        assert_moments(path[name][:, 0], mean)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_short_window_that_each_run_times_for_itself(model_from, method):
    model = model_from("""
    flows = ["-> X: 0.1", "A -> : 2 * A * step(t - start) * step(start + 0.3 - t)"]
    initial = { X = 0, A = 100 }
    parameters = { start = 1e4 }
    events.first = { when = "X >= 1", set = { start = "t + 5" } }
    """)
    path = simulate_stochastic(model, times=[300.0], runs=2000, method=method)
    assert_moments(path["A"][:, 0], 100 * np.exp(-0.6))


@pytest.mark.slow
def test_steps_do_not_overshoot_a_threshold(model_from):
    model = model_from("""
    flows = ["-> X: growth * X"]
    initial.X = 1e8
    parameters.growth = 1
    events.stop = { when = "X >= 1e9", set = { growth = 0 } }
    """)
    path = simulate_stochastic(model, times=[10.0], runs=50, method="steps", step=0.04)
    np.testing.assert_allclose(path["X"], 1e9, rtol=0.003)  # a whole step adds 4%
    np.testing.assert_allclose(path.events["stop"], np.log(10), atol=0.004)


def test_a_derivative_is_refused_and_not_given_as_zero(model_from):
    model = model_from(SIR)

    def recovered(beta):
        return simulate_stochastic(model.replace(beta=beta), runs=2)["R"][:, -1].mean()

    for function in (recovered, jax.jit(recovered)):
        with pytest.raises(jaxepi.ModelError, match="no derivative"):
            jax.grad(function)(2.0)
    held = jax.make_jaxpr(jax.grad(lambda beta: beta * recovered(jax.lax.stop_gradient(beta))))
    assert held(2.0).out_avals[0].shape == ()


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_groups_that_share_a_source(model_from, method):
    model = model_from(
        'flows = ["P -> X: share * P", "X -> : 0 * X", "P -> : P"]\n[strata]\ng = ["a", "b", "c"]\n'
        '[initial]\nP = 30\nX = { over = ["g"], value = 0 }\n'
        '[parameters]\nshare = { over = ["g"], value = [1, 0, 2] }'
    )
    path = simulate_stochastic(model, times=[0.3], runs=10_000, method=method)
    p = np.array([1, 2]) / 4 * (1 - np.exp(-1.2))
    for values, chance in zip(path["X"][:, 0, ::2].T, p, strict=True):
        assert_moments(values, 30 * chance, 30 * chance * (1 - chance))
    assert not path["X"][..., 1].any()


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_events_and_constraints(model_from, method):
    model = model_from(
        'flows = ["-> X: a"]\n[initial]\nX = 0\nY = 7\nZ = 0\n[parameters]\na = 2\nsince = 99\n'
        '[events]\nhalf = { at = 0, move = "Y -> Z: Y / 2" }\n'
        'full = { when = "X >= 3", set = { a = 0, since = "t" } }\n'
        'later = { when = "t >= since + 1", set = { X = 0 } }\n'
        '[objective]\nhorizon = 20\n[constraints]\nfew = { final = "Z <= 3" }\n'
        'low = { path = "X <= 2" }\nnever = { total = "X <= 900" }'
    )
    options = {"runs": 4000, "method": method, "step": 0.005 if method == "steps" else None}
    path = simulate_stochastic(model, times=[20], **options)
    assert_moments(path["Z"][:, 0], 3.5, 1.75)  # binomial
    assert_moments(path.events["full"][:, 0], 1.5, 0.75)
    np.testing.assert_allclose(path.events["later"] - path.events["full"], 1, atol=0.006)
    assert (path["Y"] + path["Z"] == 7).all() and not path["X"].any() and not path["a"].any()
    found = stochastic_outcomes(model, **options)
    np.testing.assert_array_equal(found["breaks(few)"], path["Z"][:, 0] > 3)
    assert found["breaks(low)"].all() and not found["breaks(never)"].any()


@pytest.mark.slow
def test_a_run_is_the_same_among_any_others_and_under_jit(model_from):
    model, times = model_from(SIR), [1.0, 30.0]
    few, many = (simulate_stochastic(model, times=times, runs=n, seed=5) for n in (20, 1500))
    np.testing.assert_array_equal(few["S"], many["S"][:20])
    traced = jax.jit(lambda key: simulate_stochastic(model, times=times, runs=20, key=key)["S"])
    np.testing.assert_array_equal(traced(jax.random.key(5)), few["S"])
    assert (traced(jax.random.key(6)) != few["S"]).any() and "20" in repr(few)


@pytest.mark.parametrize("method", METHODS)
def test_it_lowers_for_cuda(model_from, method):
    task = jaxepi.Chance(runs=4, method=method, step=0.1 if method == "steps" else None)
    program = jax.jit(lambda beta: task(model_from(SIR).replace(beta=beta))["peak"])
    assert "callback" not in program.trace(2.0).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.slow
def test_an_ensemble_has_the_same_runs_whatever_its_chunks(model_from, tmp_path):
    model, task = model_from(SIR), jaxepi.Chance(runs=3, points=4)
    table = {"beta": np.repeat([0.0, 2.0], 2000)}
    whole = jaxepi.run_ensemble(model, table, task, seed=1, checkpoint=tmp_path / "kept")
    parts = jaxepi.run_ensemble(model, table, task, seed=1, chunk_size=777, vectorize=False)
    np.testing.assert_array_equal(whole["states"], parts["states"])
    assert whole["states"].dims == ("member", "run", "time", "compartment")
    assert not whole["final_size"][:2000].any()
    assert_moments(whole["final_size"][2000:].values.ravel(), final_sizes(18, 2, 2) @ np.arange(19))
    with pytest.raises(jaxepi.ModelError, match="other draws"):
        jaxepi.run_ensemble(model, table, task, seed=2, checkpoint=tmp_path / "kept")


def test_the_branching_process(model_from):
    assert jaxepi.outbreak_probability(model_from(SIR)) == pytest.approx(1 - 0.5**2)
    assert jaxepi.outbreak_probability(model_from(SIR).replace(beta=0.9)) == 0
    assert jaxepi.outbreak_probability(model_from(BIRTHS)) == pytest.approx(1 - 0.5**10)
    model = model_from(
        'infected = ["E", "I", "W"]\nflows = ["S -> E: (I + W / 2) * S / 1000", "E -> I: 3 * E", '
        '"E -> : E", "I -> : I", "-> W: 2 * I", "W -> : W"]\n'
        "[initial]\nS = 997\nE = 2\nI = 1\nW = 0"
    )

    def moves(q):
        e, i, w = q
        return [3 * i + 1 - 4 * e, i * e + 1 + 2 * i * w - 4 * i, w * e / 2 + 1 - 1.5 * w]

    e, i, _ = fsolve(moves, [0.5, 0.3, 0.5])
    assert e < 0.99 and jaxepi.outbreak_probability(model) == pytest.approx(1 - e * e * i)


def test_the_slope_of_the_chance_of_an_outbreak(model_from):
    def chance(beta):
        return jaxepi.outbreak_probability(model_from(SIR).replace(beta=beta))

    slopes = jax.vmap(jax.grad(chance))(np.array([2.0, 4.0, 0.5]))
    np.testing.assert_allclose(slopes, [2 / 2**3, 2 / 4**3, 0])  # of 1 - 1 / beta^2


def test_what_cannot_be_run_is_explained(model_from):
    model = model_from(SIR)
    with pytest.raises(jaxepi.ModelError, match="in proportions"):
        simulate_stochastic(model.replace(S=0.99, I=0.01))
    with pytest.raises(jaxepi.ModelError, match="number of infections"):
        jaxepi.stochastic_outcomes(model, major=0.1)
    with pytest.raises(jaxepi.ModelError, match="less than one case"):
        simulate_stochastic(model.replace(S=99.9, I=0.1))
    with pytest.raises(jaxepi.ModelError, match="only equations"):
        simulate_stochastic(model_from('[initial]\nX = 5\n[equations]\nX = "-X"'), 1)
    with pytest.raises(jaxepi.ModelError, match=r"about 1.6e\+09 events.*'steps'"):
        simulate_stochastic(model.replace(S=1e9, I=1e4))
    with pytest.raises(jaxepi.SolveError, match="flow S -> I is negative") as caught:
        simulate_stochastic(model.replace(beta=-1), times=[1.0, 30.0], runs=20)
    assert np.isnan(caught.value.result["S"]).all()
    with pytest.warns(UserWarning, match="rounded to whole people: S"):
        path = simulate_stochastic(model.replace(S=17.6), 30, times=[0.0], runs=20)
    assert path["S"].tolist() == [[18]] * 20 and path.peak("R").min() >= 2
