"""Any diffrax solver, controller and adjoint, against closed forms, SciPy and plain diffrax."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi import ModelError, simulate

slow = pytest.mark.slow
# X decays, twice as fast from `day`. It is doubled at `date`, and topped up at the level `low`.
EVENTS = """
flows = ["X -> Y: k * (1 + step(t - day)) * X"]
initial = { X = 100, Y = 0 }
parameters = { k = 0.1, day = 3.3, date = 5.1, low = 40 }
objective = { horizon = 12, running = "X" }
[events]
double = { at = "date", move = "-> X: X" }
refill = { when = "X <= low", move = "-> X: 100" }
"""
VALUES = jnp.array([0.1, 3.3, 5.1, 40.0])


def closed_form(values, t=12.0):
    """Return X at a time after the refill, the time of that, the peak of X and the cost."""
    k, day, date, low = values
    at_day = 100 * jnp.exp(-k * day)
    doubled = 2 * at_day * jnp.exp(-2 * k * (date - day))
    refill = date + jnp.log(doubled / low) / (2 * k)
    last = (low + 100) * jnp.exp(-2 * k * (t - refill))
    cost = (100 - at_day) / k + (at_day + doubled / 2 + 100 - last) / (2 * k)
    return jnp.array([last, refill, low + 100, cost])


def found(model, values, **options):
    given = dict(zip(model.parameters, values, strict=True))
    path = simulate(model.replace(given), times=[6.0, 12.0], **options)
    return jnp.array([path["X"][-1], path.events["refill"][0], path.peak("X"), path.cost])


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"solver": diffrax.Dopri8()}, marks=slow),
        pytest.param({"solver": diffrax.Kvaerno5()}, marks=slow),
        pytest.param({"solver": "rodas5p"}, marks=slow),
        pytest.param({"stepsize_controller": diffrax.PIDController(1e-10, 1e-10)}, marks=slow),
        pytest.param({"adjoint": diffrax.BacksolveAdjoint()}, marks=slow),
        pytest.param({"adjoint": diffrax.ForwardMode(), "dense": True}, marks=slow),
        pytest.param({"stepsize_controller": diffrax.ConstantStepSize(), "dt0": 0.25}, marks=slow),
    ],
    ids=lambda options: "-".join(type(value).__name__ for value in options.values()),
)
def test_values_and_gradients_through_a_switch_and_events(model_from, options):
    model, weights = model_from(EVENTS), jnp.array([1.0, 2.0, 3.0, 0.5])

    def weighted(values):
        return (results := found(model, values, **options)) @ weights, results

    slopes, results = jax.jit(jax.grad(weighted, has_aux=True))(VALUES)
    np.testing.assert_allclose(results, closed_form(VALUES), 1e-7)
    np.testing.assert_allclose(slopes, weights @ jax.jacfwd(closed_form)(VALUES), 1e-6)


def test_a_solver_of_the_users_works_through_events_under_vmap(model_from):
    model, values = model_from(EVENTS), VALUES * jnp.array([[1.0], [1.02], [1.04]])
    results = jax.vmap(lambda v: found(model, v, solver=diffrax.Dopri5()))(values)
    np.testing.assert_allclose(results, jax.vmap(closed_form)(values), 1e-7)


def test_euler_with_a_constant_step_gives_eulers_numbers(model_from):
    model = model_from("""
    flows = ["S -> I: (0.4 + 0.2 * tanh(5 * sin(t))) * step(10 - t) * S * I", "I ->: I / 5"]
    initial = { S = 0.9, I = 0.1 }
    """)
    rows = [np.array([0.9, 0.1])]
    for t in np.arange(0, 20, 0.5):
        new = (0.4 + 0.2 * np.tanh(5 * np.sin(t))) * (t < 10) * rows[-1].prod()
        rows.append(rows[-1] + 0.5 * np.array([-new, new - rows[-1][1] / 5]))
    path = simulate(model, times=np.arange(41) / 2, solver=diffrax.Euler(), dt0=0.5)
    np.testing.assert_allclose(np.transpose([path["S"], path["I"]]), rows, 1e-12)
    assert path.peak("I") == pytest.approx(np.max(rows, 0)[1], rel=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {
            "solver": diffrax.Bosh3(),
            "stepsize_controller": diffrax.PIDController(1e-3, 1e-6),
            "dt0": 1.0,
        },
        pytest.param({"solver": diffrax.LeapfrogMidpoint(), "dt0": 0.25}, marks=slow),
        pytest.param(
            {
                "solver": diffrax.Heun(),
                "stepsize_controller": diffrax.StepTo([0.0, 1.0, 7.0, 30.0]),
            },
            marks=slow,
        ),
    ],
    ids=lambda options: type(options["solver"]).__name__,
)
def test_a_plain_model_takes_the_steps_of_plain_diffrax(options):
    class Plain(jaxepi.Model):
        def flows(self, t, x, u):
            return [("S", "I", 0.3 * x["S"] * x["I"]), ("I", None, 0.1 * x["I"])]

    def field(t, y, args):  # a run also integrates the cost, which an error's norm counts
        return jnp.array([-0.3 * y[0] * y[1], (0.3 * y[0] - 0.1) * y[1], 0.0])

    start, span = jnp.array([0.99, 0.01, 0.0]), {"t0": 0.0, "t1": 30.0, "dt0": None}
    theirs = diffrax.diffeqsolve(diffrax.ODETerm(field), y0=start, **span | options).ys[0]
    ours = simulate(Plain(initial={"S": 0.99, "I": 0.01}), times=[30.0], **options)
    np.testing.assert_allclose([ours["S"][0], ours["I"][0]], theirs[:2], 1e-11)


def test_rodas_solves_robertsons_problem_in_plain_diffrax(model_from):
    model = model_from("""
    flows = ["A -> B: 0.04 * A", "B -> A: 1e4 * B * C", "B -> C: 3e7 * B^2"]
    initial = { A = 1, B = 0, C = 0 }
    """)

    def rates(t, y):
        first, second = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-first, first - second, second]

    times = np.array([0.4, 40.0, 4e5])
    expected = solve_ivp(rates, (0, 4e5), [1, 0, 0], "Radau", times, rtol=1e-10, atol=1e-16).y
    solution = diffrax.diffeqsolve(
        jaxepi.term(model),
        jaxepi.Rodas5P(),
        t0=0.0,
        t1=4e5,
        dt0=None,
        y0=model.initial_state(),
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(1e-8, 1e-14),
    )
    np.testing.assert_allclose([solution.ys[name] for name in "ABC"], expected, 1e-6)
    assert solution.stats["num_steps"] < 400


@slow
def test_a_term_has_controls_and_derivatives_and_warns_of_events(model_from):
    def last(model):
        term, y0 = jaxepi.term(model, {"u": lambda t: t / 10}), model.initial_state()
        options = {"adjoint": diffrax.BacksolveAdjoint()}
        return diffrax.diffeqsolve(term, jaxepi.Rodas5P(), 0.0, 2.0, 0.1, y0, **options).ys["X"][0]

    model = model_from("""
    flows = ["X ->: (k + u) * X"]
    initial.X = 1
    parameters.k = 0.5
    controls.u = { bounds = [0, 1] }
    """)
    assert jax.grad(last)(model).parameters["k"] == pytest.approx(-2 * np.exp(-1.2))
    with pytest.warns(UserWarning, match="cannot hold the events .*double, refill"):
        jaxepi.term(model_from(EVENTS))


def test_a_start_time_leaves_dates_where_they_are(model_from):
    model = model_from(EVENTS)
    path = simulate(model.replace(X=100 * np.exp(-0.2)), t0=2.0)
    assert (path.t[0], path.t[-1]) == (2, 12)
    np.testing.assert_allclose([path["X"][-1], path.events["refill"][0]], closed_form(VALUES)[:2])
    late, early = simulate(model, 7.0, t0=6.0), simulate(model, -1.0, t0=-4.0)
    assert late["X"][-1] == pytest.approx(100 * np.exp(-0.2)) and not len(late.events["double"])
    assert early["X"][-1] == pytest.approx(100 * np.exp(-0.3))
    assert simulate(model, 6.0, t0=5.1)["X"][0] == 200


@slow
def test_dense_output_and_the_start_have_derivatives_and_batches(model_from):
    model = model_from(EVENTS)

    def at(values, t):
        given = dict(zip(model.parameters, values, strict=True))
        return simulate(model.replace(given), dense=True).evaluate(t)["X"]

    expected = jax.grad(lambda *given: closed_form(*given)[0], (0, 1))(VALUES, 11.3)
    for ours, theirs in zip(jax.grad(at, (0, 1))(VALUES, 11.3), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-6)
    batch = jax.vmap(lambda k: simulate(model.replace(k=k), 3.0, dense=True))(jnp.array([0.1, 0.2]))
    decayed = 100 * np.exp(-np.outer([0.1, 0.2], [1.0, 2.5, 2.9]))
    np.testing.assert_allclose(batch.evaluate(jnp.array([1.0, 2.5, 2.9]))["X"], decayed, 1e-8)
    slope = jax.grad(lambda t0: simulate(model, 3.0, t0=t0)["X"][-1])(1.0)
    assert slope == pytest.approx(10 * np.exp(-0.2))


def test_dense_output_is_the_run_at_any_time(model_from):
    path = simulate(model_from(EVENTS), dense=True)
    np.testing.assert_allclose(path.evaluate(path.t)["X"], path["X"], 1e-8)
    assert path.evaluate(11.3)["X"] == pytest.approx(float(closed_form(VALUES, 11.3)[0]), rel=1e-8)
    assert path.evaluate(5.1)["X"] == pytest.approx(2 * float(path.evaluate(5.1 - 1e-8)["X"]))
    with pytest.raises(ModelError, match="from 0 to 12"):
        path.evaluate(12.5)
    with pytest.raises(ModelError, match="dense=True"):
        simulate(model_from(EVENTS)).evaluate(1.0)


def test_a_pulse_that_an_event_has_timed_is_not_stepped_over(model_from):
    model = model_from("""
    flows = ["S -> V: 0.2 * exp(-((t - start) / 2)^2) * S"]
    initial = { S = 1, V = 0 }
    parameters.start = -100
    events.plan = { at = 10, set = { start = 200 } }
    """)
    assert simulate(model, 365.0)["S"][-1] == pytest.approx(np.exp(-0.4 * np.sqrt(np.pi)))


@slow
def test_derivatives_are_right_where_the_values_rest(model_from):
    model = model_from("""
    equations = { X = "a * cos(0.9 * t)", I = "0.1 * I" }
    initial = { X = 1, I = 0 }
    parameters.a = 0
    """)

    def last(a, I, **options):
        path = simulate(model.replace(a=a, I=I), times=[100.0], rtol=1e-6, **options)
        return path["X"][0] + path["I"][0]

    expected = np.sin(90) / 0.9, np.exp(10)
    np.testing.assert_allclose(jax.grad(last, (0, 1))(0.0, 0.0), expected, 1e-5)


@slow
def test_a_mildly_stiff_model_under_constant_steps_and_an_eager_batch(model_from):
    model = model_from("""
    equations.X = "k * (1 - X)"
    initial.X = 0
    parameters.k = 4
    objective = { horizon = 50, running = "1 - X" }
    """)
    constant = simulate(model, stepsize_controller=diffrax.ConstantStepSize(), dt0=1.0)
    assert constant.cost == pytest.approx(1 / 4, rel=0.02)
    rates = jnp.array([4.0, 10.0, 25.0])
    slopes = jax.vmap(jax.grad(lambda k: simulate(model.replace(k=k)).cost))(rates)
    np.testing.assert_allclose(slopes, -1 / rates**2, 1e-6)


@slow
def test_a_gradient_past_the_limit_of_its_record_is_not_a_number(model_from):
    model = model_from(EVENTS)

    def slopes(**options):
        each = jax.grad(lambda values: found(model, values, max_step=0.002, **options)[1])
        return jax.jit(jax.vmap(each))(jnp.tile(VALUES, (256, 1)))[0]

    assert np.isnan(slopes()).all()
    expected = jax.jacfwd(closed_form)(VALUES)[1]
    np.testing.assert_allclose(slopes(max_steps=7000), expected, 1e-6, 1e-9)


def test_a_looser_tolerance_takes_fewer_steps():
    model = jaxepi.load("sir")
    assert simulate(model, rtol=1e-2, max_steps=20).status
    assert not simulate(model, rtol=1e-6, max_steps=20, throw=False).status


@slow
@pytest.mark.parametrize("kind", [diffrax.DirectAdjoint, diffrax.RecursiveCheckpointAdjoint])
def test_a_named_adjoint_takes_the_gradient_even_in_one_input(model_from, kind):
    class Noted(kind):
        def loop(self, **given):
            TRACED.append(True)
            return super().loop(**given)

    TRACED.clear()
    model = model_from('flows = ["X ->: k * X"]\ninitial.X = 1\nparameters.k = 1')
    options = {"times": [2.0], "adjoint": Noted(), "max_steps": 256}
    slope = jax.jit(jax.grad(lambda k: simulate(model.replace(k=k), **options)["X"][0]))(0.5)
    assert TRACED and slope == pytest.approx(-2 / np.e)


@slow
def test_a_gradient_in_many_inputs_can_be_exported():
    model = jaxepi.load("seqiahr")
    leaves, tree = jax.tree.flatten(model)
    gradient = jax.jit(jax.grad(lambda leaves: simulate(tree.unflatten(leaves))["I"][::50].sum()))
    exported = jax.export.export(gradient, platforms=["cpu", "cuda"])(leaves)
    assert "callback" not in exported.mlir_module()


@slow
def test_backsolving_a_stiff_model_is_an_error():
    model, adjoint = jaxepi.load("seirw"), diffrax.BacksolveAdjoint()
    with pytest.raises(Exception, match="unstable for this stiff model"):
        jax.block_until_ready(eqx.filter_grad(lambda m: simulate(m, adjoint=adjoint).cost)(model))


class Counted(diffrax.Bosh3):
    """Notes that its step was traced."""

    def step(self, *given):
        TRACED.append(True)
        return super().step(*given)


TRACED = []


@slow
@pytest.mark.parametrize("entry", ["optimize", "decisions", "fit", "ensemble"])
def test_every_entry_point_takes_a_solver(model_from, entry):
    text = """
    flows = ["X ->: (k + u) * X"]
    initial.X = 1
    parameters.k = 0.5
    controls.u = { bounds = [0, 2] }
    """
    model, solver = (
        model_from(text + 'objective = { horizon = 2, running = "u^2", terminal = "X" }'),
        Counted(),
    )
    TRACED.clear()
    if entry == "optimize":  # the control is constant, and solves 2 u = exp(-1 - 2 u)
        assert jaxepi.optimize(model, solver=solver).cost == pytest.approx(0.317236, rel=1e-4)
    elif entry == "decisions":
        costs = 'objective = { horizon = 2, running = "k^2", terminal = "X" }\n'
        costs += "decisions.k.bounds = [0, 2]"
        best = jaxepi.optimize(model_from(text + costs), jaxepi.Strategy(()), solver=solver)
        assert best.cost == pytest.approx(0.727969, rel=1e-4)  # where 2 k = exp(-2 k)
    elif entry == "fit":
        t = np.arange(1.0, 9.0)
        data = pd.DataFrame({"x": np.exp(-0.3 * t) + 1e-5 * (-1) ** t}, t)
        fit = jaxepi.fit(model, data, {"x": "X"}, ["k"], starts=1, solver=solver)
        assert fit.model.parameters["k"] == pytest.approx(0.3, rel=1e-4)
    else:
        results = jaxepi.run_ensemble(model, {"k": [0.1, 0.4]}, jaxepi.Summaries(solver=solver))
        np.testing.assert_allclose(results["cost"], np.exp([-0.2, -0.8]), 1e-4)
    assert TRACED


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": diffrax.Euler()}, "Euler does not estimate its error"),
        ({"solver": diffrax.Euler(), "dt0": 1.0, "rtol": 1e-3}, "ConstantStepSize would ignore"),
        ({"solver": diffrax.Tsit5}, "must be a diffrax solver"),
        ({"solver": "dopri9"}, "no solver named 'dopri9'"),
        ({"solver": diffrax.KenCarp4()}, "several terms"),
        ({"solver": diffrax.SemiImplicitEuler(), "dt0": 1.0}, "several terms"),
        ({"stepsize_controller": diffrax.PIDController(1e-3, 1e-6), "rtol": 1e-3}, "would ignore"),
        ({"stepsize_controller": diffrax.ConstantStepSize()}, "give `dt0`"),
        ({"stepsize_controller": 1e-6}, "must be a diffrax controller"),
        ({"adjoint": diffrax.ImplicitAdjoint()}, "steady state"),
        ({"adjoint": "backsolve"}, "one of diffrax's adjoints"),
        ({"dt0": -1.0}, "positive time"),
        ({"t0": np.nan}, "one finite time"),
        ({"t0": 1e6}, "after t0"),
        ({"t0": 5.0, "times": [1.0, 9.0]}, "increase from t0 = 5"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_an_error(options, message):
    with pytest.raises(ModelError, match=message):
        simulate(jaxepi.load("sir"), **options)
