"""Every pairing of JAX's transformations gives the right number, or says what to do."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi


class Decay(jaxepi.Model):
    rate: float

    def vector_field(self, t, x, u):
        return {"x": -self.rate * x["x"]}


class Regulator(jaxepi.Model):
    """Its least cost is sqrt(weight) tanh(sqrt(weight))."""

    weight: float

    controls = {"u": jaxepi.Control((-2.0, 2.0))}
    horizon = 1.0

    def vector_field(self, t, x, u):
        return {"x": u["u"]}

    def running_cost(self, t, x, u):
        return self.weight * x["x"] ** 2 + u["u"] ** 2


def run(rate):
    return jaxepi.simulate(Decay(rate, initial={"x": 1.0}), times=[0.7, 2.0])["x"].sum()


def exact_run(rate):
    return jnp.exp(-0.7 * rate) + jnp.exp(-2 * rate)


def optimum(weight):
    return jaxepi.optimize(Regulator(weight, initial={"x": 1.0}), tolerance=1e-6).cost


def exact_optimum(weight):
    return jnp.sqrt(weight) * jnp.tanh(jnp.sqrt(weight))


def mean_over_members(function):
    return lambda x: jax.vmap(function)(x * jnp.array([0.5, 1.0, 1.5])).mean()


TRANSFORMS = {
    "jit": jax.jit,
    "vmap": mean_over_members,
    "grad": jax.grad,
    "jacfwd": jax.jacfwd,
    "hessian": jax.hessian,
}
ORDER = {"grad": 1, "jacfwd": 1, "hessian": 2}


def pairings(*quick):
    """The others compile for minutes in all. CI runs one of each kind."""
    in_ci = ("grad of jit", "grad of vmap", "vmap of jacfwd", "vmap of hessian", "grad of hessian")
    names = [" of ".join(pair) for pair in itertools.product(TRANSFORMS, repeat=2)]
    slow, rest = [pytest.mark.slow], [pytest.mark.slow, pytest.mark.exhaustive]
    return [
        pytest.param(n, marks=() if n in quick else slow if n in in_ci else rest) for n in names
    ]


def transformed(pairing, function):
    outer, inner = (TRANSFORMS[name] for name in pairing.split(" of "))
    return outer(inner(function))(0.8).item()


@pytest.mark.parametrize("pairing", pairings("vmap of grad", "jit of hessian"))
def test_a_run(pairing):
    assert transformed(pairing, run) == pytest.approx(transformed(pairing, exact_run), rel=1e-6)


@pytest.mark.parametrize(
    ("count", "order"),
    [
        (6, 1),
        pytest.param(6, 2, marks=pytest.mark.slow),
        pytest.param(60, 2, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_the_mean_over_a_minibatch_in_many_inputs(count, order):
    """Beyond a few inputs, reverse mode takes other loops."""
    rates, derivative = jnp.linspace(0.2, 2, count), (jax.grad, jax.hessian)[order - 1]
    found, exact = (
        derivative(lambda r, f=f: jax.vmap(f)(r).mean())(rates) for f in (run, exact_run)
    )
    np.testing.assert_allclose(found, exact, rtol=1e-6)


@pytest.mark.parametrize("pairing", pairings("jit of hessian"))
def test_the_optimal_cost(pairing):
    if sum(ORDER.get(name, 0) for name in pairing.split(" of ")) > 1:
        with pytest.raises(jaxepi.ModelError, match=r"first derivative only.*finite differences"):
            transformed(pairing, optimum)
    else:
        expected = transformed(pairing, exact_optimum)
        assert transformed(pairing, optimum) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_the_optimal_controls_have_no_silent_forward_derivative():
    def first_control(weight):
        return jaxepi.optimize(Regulator(weight, initial={"x": 1.0})).controls["u"][0]

    assert np.isnan(jax.jacfwd(first_control)(0.8))


class Switch(jaxepi.Model):
    """Growth at a rate of one, and of three once `switched`."""

    level: float

    def vector_field(self, t, x, u):
        return {"x": jnp.where(self.switched(t, x["x"]), 3.0, 1.0)}


class OnADate(Switch):
    def switched(self, t, x):
        return t / 7 > self.level / 7


class OnAThreshold(Switch):
    def switched(self, t, x):
        return x > self.level


class OnAWave(Switch):
    def switched(self, t, x):
        return jnp.sin(t / 10) > self.level / 10


def slope(kind, name="level"):
    model = kind(4.0, initial={"x": 0.0})
    return jax.grad(lambda v: jaxepi.simulate(model.replace({name: v}), 10.0)["x"][-1])(4.0)


def test_a_switch_on_a_date_has_its_derivative_without_being_declared():
    with warnings.catch_warnings(action="error"):
        assert slope(OnADate) == pytest.approx(-2, rel=1e-9)


@pytest.mark.slow
def test_other_switches_warn_and_name_the_remedy():
    with pytest.warns(UserWarning, match="threshold of its state.*sigmoid"):
        slope(OnAThreshold)
    with pytest.warns(UserWarning, match=r"cannot be located.*jumps\(\)"):
        slope(OnAWave)
    with warnings.catch_warnings(action="error"):
        assert slope(OnAWave, name="x") == pytest.approx(1)


@pytest.mark.slow
def test_a_root_of_an_empty_compartment_has_a_derivative(fault):
    model = fault("square_root_state")

    def cost(u):
        return jaxepi.simulate(model.replace(u=u)).cost

    expected = float(cost(0.2001) - cost(0.1999)) / 2e-4
    assert jax.jacfwd(cost)(0.2) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_switches_that_coincide_each_have_their_own_derivative(model_from):
    model = model_from("""
        initial.x = 0
        parameters = { a = 4, b = 4 }
        equations.x = "2 * step(t - a) + 3 * step(t - b) + 5 * step(t - 4) + u"
        controls.u.bounds = [0, 9]
    """)
    policy = jaxepi.Policy([0, 4, 10], {"u": [0.0, 7.0]})

    def final(dates):
        return jaxepi.simulate(model.replace(a=dates[0], b=dates[1]), 10, controls=policy)["x"][-1]

    np.testing.assert_allclose(jax.grad(final)(jnp.array([4.0, 4.0])), [-2, -3], rtol=1e-9)


@pytest.mark.slow
def test_the_optimal_cost_follows_a_date_on_which_the_control_jumps(model_from):
    model = model_from("""
        initial.x = 0
        parameters.day = 0.4
        equations.x = "u * step(t - day)"
        controls.u.bounds = [0, 9]
        objective = { horizon = 1, running = "u^2", terminal = "-4 * x" }
    """)
    # The best control is 2 from that day on, for a cost of -4 (1 - day).
    slope = jax.grad(lambda day: jaxepi.optimize(model.replace(day=day)).cost)(0.4)
    assert slope == pytest.approx(4, rel=1e-6)


@pytest.mark.slow
def test_a_gradient_does_not_depend_on_how_its_recomputed_steps_are_rounded(fault):
    model = fault("noisy_steps")
    slopes = jax.grad(lambda model: jaxepi.simulate(model).cost)(model).parameters
    for name in ("coverage", "beta", "campaign_day"):
        value = float(model.parameters[name])
        above, below = (
            jaxepi.simulate(model.replace({name: value * factor}), rtol=1e-12).cost
            for factor in (1.0001, 0.9999)
        )
        assert slopes[name] == pytest.approx(float(above - below) / (2e-4 * value), rel=2e-6)
