"""The periodic R0, against a published value, closed forms and the usual R0."""

import jax
import numpy as np
import pytest

import jaxepi
from jaxepi import reproduction_number
from jaxepi.analysis.repeating import period_slopes

PULSES = """
infected = ["I"]
flows = ["-> S: mu", "S -> : mu * S", "S -> I: beta * S * I", "I -> : I", "R -> : mu * R"]
[initial]
S = 0.9
I = 0.1
R = 0
doses = 0
[parameters]
mu = 0.02
beta = 9
p = 0.3
gap = 4
[events]
pulse = { at = "3 * gap", every = "gap", move = ["S -> R: p * S", "-> doses: p * S"] }
"""


def under_pulses(beta, p, mu, gap=4):
    """Beta times the mean of S (Shulgin, Stone and Agur 1998)."""
    fade = np.exp(-mu * gap)
    return beta * (1 - p * (1 - fade) / (mu * gap * (1 - (1 - p) * fade)))


@pytest.mark.slow
def test_seasonal_chikungunya(model_named):
    model = model_named("seasonal")
    assert reproduction_number(model, period=365) == pytest.approx(3.388861, abs=1e-6)
    averaged = model.replace(swing=0, most=1.2 / 7 / (1 + 0.94 / 1.06))
    assert reproduction_number(averaged, period=365) == pytest.approx(3.867568, abs=1e-6)
    with pytest.warns(UserWarning, match="--period"):
        reproduction_number(model)
    with pytest.raises(jaxepi.ModelError, match="does not repeat after a time of 360"):
        reproduction_number(model, period=360)


def test_constant_rates_give_the_usual_value():
    model = jaxepi.load("sir")
    assert reproduction_number(model, period=7) == pytest.approx(
        float(reproduction_number(model)), 1e-8
    )
    assert reproduction_number(model.replace(beta=0), period=7) == 0


@pytest.mark.slow
def test_pulse_vaccination(model_from):
    model = model_from(PULSES)
    for period in (4, 8):
        found = reproduction_number(model, period=period)
        assert found == pytest.approx(under_pulses(9, 0.3, 0.02), rel=1e-7)
    with pytest.raises(jaxepi.ModelError, match="multiple"):
        reproduction_number(model, period=6)


@pytest.mark.slow
def test_under_vmap_and_derivatives(model_from):
    model, values = model_from(PULSES), np.array([[9, 0.3, 0.02, 4], [3, 0.1, 0.05, 2]])

    def r0(v):
        return reproduction_number(model.replace(beta=v[0], p=v[1], mu=v[2], gap=v[3]), period=4)

    slopes, found = jax.jit(jax.vmap(jax.jacfwd(lambda v: (r0(v),) * 2, has_aux=True)))(values)
    np.testing.assert_allclose(found, under_pulses(*values.T), rtol=1e-7)
    exact = [under_pulses(*(values + 1e-20j * row).T).imag * 1e20 for row in np.eye(4)]
    np.testing.assert_allclose(slopes, np.transpose(exact), rtol=1e-5)


def test_the_period_follows_the_parameters_that_set_it(model_from):
    model = model_from("""
    infected = ["I"]
    flows = ["-> I: beta * (1 + cos(turning * t) * waves) * I", "I ->: step(mod(t, week) - 5) * I"]
    initial.I = 1
    parameters = { beta = 2, waves = 0, week = 7, turning = "2 * pi / 14" }
    """)

    def slopes(model):
        found = period_slopes(model, np.asarray(14.0), ("beta", "week", "turning"))
        return {name: float(slope) for name, slope in found.items()}

    assert slopes(model) == pytest.approx({"beta": 0, "week": 2, "turning": 0})
    smooth = slopes(model.replace(waves=1, week=2))  # no weekend is reached
    assert smooth == pytest.approx({"beta": 0, "week": 0, "turning": -14 / (2 * np.pi / 14)})
    both = {"beta": 0, "week": np.nan, "turning": np.nan}
    assert slopes(model.replace(waves=1)) == pytest.approx(both, nan_ok=True)


@pytest.mark.slow
def test_the_gradient_in_a_closed_population(model_from):
    model = model_from("""
    infected = ["E", "I"]
    flows = ["S -> E: beta * S * I", "E -> I: E", "I -> S: gamma * I"]
    initial = { S = 2, E = 0, I = 0.5 }
    parameters = { beta = 3, gamma = 2 }
    """)
    slope = jax.grad(lambda model: reproduction_number(model, period=1))(model)
    exact = {"S": 1.5, "E": 1.5, "I": 1.5, "beta": 1.25, "gamma": -1.875}  # of beta N / gamma
    found = {name: float(x) for name, x in {**slope.initial, **slope.parameters}.items()}
    assert found == pytest.approx(exact, rel=1e-5)


@pytest.mark.slow
def test_many_groups_with_school_terms(model_from):
    """With one infected stage and even mixing, R0 is that of the mean rate."""
    model = model_from(
        'infected = ["I"]\nflows = ["S -> I: b * piecewise(mod(t, 7), 1, 5, 0.3) * S * sum(I)", '
        f'"I -> : I / 4"]\n[strata]\ng = {[f"g{k}" for k in range(60)]}\n[initial]\n'
        'S = { over = ["g"], value = 1 }\nI = { over = ["g"], value = 0 }\n[parameters]\nb = 0.01'
    )
    assert reproduction_number(model, period=7) == pytest.approx(0.6 * 4 * 5.6 / 7, rel=1e-7)


def test_imported_cases_leave_no_disease_free_solution(model_from):
    model = model_from(PULSES.replace('"-> doses: p * S"', '"-> I: 0.001"'))
    with pytest.raises(jaxepi.SolveError, match="no periodic solution without infection"):
        reproduction_number(model, period=4)
