import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracle import Oracle

import jaxepi

ALLOWED = {"auto": 1e-4, "sweep": 1e-3, "gradient": 1e-3}


# experiments/reference_table.py runs every model with every method.
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("seqiahr", "auto"),
        ("carriers", "auto"),
        ("tuberculosis", "auto"),
        pytest.param("seirw", "sweep", marks=pytest.mark.slow),
        pytest.param("svidr", "gradient", marks=pytest.mark.slow),
    ],
)
def test_published_models_reach_the_reference(name, method, model_named, reference):
    model = model_named(name)
    for label, strategy in model.strategies.items():
        best = jaxepi.optimize(model, label, method=method)
        assert best.converged
        assert best.cost <= reference[name]["optimal_cost"][label] * (1 + ALLOWED[method])
        assert Oracle(model.replace(strategy.set)).cost_of(best) == pytest.approx(
            float(best.cost), rel=1e-5
        )
        for control, values in best.controls.items():
            lower, upper = (
                model.controls[control].bounds if control in strategy.optimize else (0, 0)
            )
            assert lower <= values.min() <= values.max() <= upper


def test_protection_on_a_plateau_is_exactly_total():
    best = jaxepi.optimize(jaxepi.load("carriers"), "A")
    assert best.policy(500.0)["u1"] == 1.0


def test_costates_are_the_gradient_of_the_cost_in_the_initial_state():
    model = jaxepi.load("seqiahr")
    best = jaxepi.optimize(model, "C")

    def cost(name, change):
        moved = model.replace({name: model.initial[name] + change})
        return Oracle(moved).cost(best.t, best.controls)

    for name in ("S", "E", "I", "R"):
        assert best.costates[name][0] == pytest.approx(
            (cost(name, 0.01) - cost(name, -0.01)) / 0.02, rel=1e-5
        )
        assert best.costates[name][-1] == 0


class Regulator(jaxepi.Model):
    """x' = u. Its weights choose among costs whose optima are known in closed form."""

    state: float = 1.0
    quadratic: float = 1.0
    exponential: float = 0.0
    linear: float = 0.0
    final: float = 0.0

    controls = {"u": jaxepi.Control((-2.0, 2.0))}
    horizon = 1.0

    def vector_field(self, t, x, u):
        return {"x": u["u"]}

    def running_cost(self, t, x, u):
        effort = self.quadratic * u["u"] ** 2 + self.exponential * jnp.exp(u["u"])
        return self.state * x["x"] ** 2 + effort + self.linear * (t - 0.3) * u["u"]

    def terminal_cost(self, t, x):
        return self.final * x["x"]


def regulator(**weights):
    return Regulator(**weights, initial={"x": 1.0})


TEXTBOOK = jaxepi.TextbookSweep(steps=200, change=1e-6)


@pytest.mark.parametrize("method", ["auto", "sweep", "gradient", TEXTBOOK])
class TestClosedForms:
    def test_quadratic(self, method):
        best = jaxepi.optimize(regulator(), method=method, tolerance=2e-6)
        assert best.cost == pytest.approx(np.tanh(1), rel=4e-6)
        times = best.t if best.interpolation == "linear" else (best.t[1:] + best.t[:-1]) / 2
        np.testing.assert_allclose(best.controls["u"], -np.sinh(1 - times) / np.cosh(1), atol=2e-3)
        np.testing.assert_allclose(best.states["x"], np.cosh(1 - best.t) / np.cosh(1), atol=1e-3)
        np.testing.assert_allclose(
            best.costates["x"], 2 * np.sinh(1 - best.t) / np.cosh(1), atol=1e-3
        )

    def test_a_cost_that_is_not_quadratic(self, method):
        model = regulator(state=0, quadratic=0, exponential=1, final=-3)
        best = jaxepi.optimize(model, method=method, tolerance=2e-6)
        np.testing.assert_allclose(best.controls["u"], np.log(3), atol=2e-3)
        assert best.cost == pytest.approx(-3 * np.log(3), rel=2e-6)

    def test_bang_bang(self, method):
        best = jaxepi.optimize(
            regulator(state=0, quadratic=0, linear=1), method=method, tolerance=1e-4
        )
        assert best.cost == pytest.approx(-(0.3**2 + 0.7**2), rel=1e-4)
        np.testing.assert_allclose(best.policy(jnp.array([0.28, 0.32]))["u"], [2, -2], atol=1e-5)


def test_the_textbook_sweep_is_the_textbook_one():
    """Lenhart and Workman's code for this problem, line for line."""
    steps, h = 200, 1 / 200
    u, x, costate = np.zeros((3, steps + 1))
    x[0] = 1
    iterations, settled = 0, False
    while not settled:
        old = u.copy(), x.copy(), costate.copy()
        for i in range(steps):
            x[i + 1] = x[i] + h / 6 * (u[i] + 4 * (u[i] + u[i + 1]) / 2 + u[i + 1])
        for i in range(steps, 0, -1):
            costate[i - 1] = costate[i] + h / 3 * (x[i] + 4 * (x[i] + x[i - 1]) / 2 + x[i - 1])
        u = (np.clip(-costate / 2, -2, 2) + u) / 2
        pairs = zip((u, x, costate), old, strict=True)
        settled = all(1e-6 * np.abs(new).sum() >= np.abs(new - was).sum() for new, was in pairs)
        iterations += 1
    best = jaxepi.optimize(regulator(), method=TEXTBOOK)
    np.testing.assert_allclose(best.controls["u"], u, atol=1e-12)
    assert len(best.history) == iterations + 1


def test_the_textbook_sweep_reports_its_overflow():
    with pytest.raises(jaxepi.SolveError, match="overflowed"):
        jaxepi.optimize(regulator(state=1e308), method=TEXTBOOK)


def test_any_optax_optimiser_serves():
    best = jaxepi.optimize(regulator(), method=jaxepi.Gradient(optax.adam(0.02)))
    assert best.cost == pytest.approx(np.tanh(1), rel=1e-4)
    assert np.all(np.diff(best.history) < 0)


def test_an_unconverged_result_says_so_and_is_kept():
    with pytest.raises(jaxepi.SolveError, match="finest mesh") as failure:
        jaxepi.optimize(regulator(), max_intervals=4)
    best = failure.value.result
    assert not best.converged
    assert best.cost / np.tanh(1) - 1 == pytest.approx(float(best.mesh_error), rel=0.2)


@pytest.mark.slow
def test_members_are_optimised_under_vmap():
    weights = jnp.array([0.25, 1.0, 2.0, jnp.nan])
    best = jax.vmap(lambda state: jaxepi.optimize(regulator(state=state)))(weights)
    assert best.converged.tolist() == [True, True, True, False]
    np.testing.assert_allclose(best.cost, np.sqrt(weights) * np.tanh(np.sqrt(weights)), rtol=5e-5)


@pytest.mark.slow
def test_the_optimal_cost_has_a_gradient_and_the_controls_refuse_one():
    gradient = jax.grad(lambda model: jaxepi.optimize(model).cost)(regulator())
    assert gradient.initial["x"] == pytest.approx(2 * np.tanh(1), rel=1e-4)
    assert gradient.state == pytest.approx((np.tanh(1) + np.cosh(1) ** -2) / 2, rel=1e-4)
    with pytest.raises(RuntimeError, match="only `cost`"):
        jax.grad(lambda model: jaxepi.optimize(model).controls["u"][0])(regulator())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"strategy": "D"}, "no strategy 'D', only A, B, C"),
        ({"strategy": jaxepi.Strategy(("n3",))}, "not a control"),
        ({"method": "swep"}, "Did you mean 'sweep'"),
        ({"max_intervals": 10**9}, "100,000"),
        ({"tolerance": 0}, "tolerance"),
        ({"horizon": np.inf}, "finite"),
        ({"guess": {"n1": 0.5}}, "Policy"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(jaxepi.ModelError, match=message):
        jaxepi.optimize(jaxepi.load("seqiahr"), **arguments)


def test_a_control_held_throughout_is_the_best_constant():
    # The cost of a constant u is 1 + u + 4 u^2 / 3.
    best = jaxepi.optimize(regulator(), hold=5)
    np.testing.assert_allclose(best.controls["u"], [-3 / 8], rtol=1e-4)
    assert best.cost == pytest.approx(13 / 16, rel=1e-8)
    np.testing.assert_allclose(jaxepi.optimize(regulator(), hold=0.1).t, np.linspace(0, 1, 11))
