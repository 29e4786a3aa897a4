"""No feature in time at least 1/5,000 of the span wide may be stepped over."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import jaxepi

SPAN = 3650.0
WIDTH = SPAN / 5000
DATES = np.random.default_rng(0).uniform(5, SPAN - 5, 40)

# Each has an area of one, and is `width` wide at its base, or the Gaussian at half its height.
SHAPES = {
    "box": lambda s, w: jnp.where((s > -w / 2) & (s < w / 2), 1 / w, 0.0),
    "box by abs": lambda s, w: jnp.where(jnp.abs(s) < w / 2, 1 / w, 0.0),
    "triangle": lambda s, w: jnp.maximum(0.0, 1 - jnp.abs(s) / (w / 2)) * 2 / w,
    "gaussian": lambda s, w: jax.scipy.stats.norm.pdf(s, scale=w / 2.355),
    "two sigmoids": lambda s, w: (
        (jax.nn.sigmoid(20 * s / w + 10) - jax.nn.sigmoid(20 * s / w - 10)) / w
    ),
    "table": lambda s, w: jnp.interp(s / w, jnp.array([-0.5, 0, 0.5]), jnp.array([0, 2.0, 0])) / w,
}


class Campaign(jaxepi.Model):
    """A compartment for each shape of pulse, which leaves 1/e of it."""

    date: float
    width: float = WIDTH

    def vector_field(self, t, x, u):
        return {name: -SHAPES[name](t - self.date, self.width) * x[name] for name in x}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_pulse_of_any_shape_is_resolved_on_any_date(shape):
    left = [jaxepi.simulate(Campaign(d, initial={shape: 1.0}), SPAN)[shape][-1] for d in DATES]
    np.testing.assert_allclose(left, np.exp(-1), rtol=2e-6)


def test_and_in_a_batch_where_each_member_has_its_own_date():
    def left(date):
        path = jaxepi.simulate(Campaign(date, initial={"box by abs": 1.0}), times=[SPAN])
        return path["box by abs"][-1]

    np.testing.assert_allclose(jax.vmap(left)(DATES), np.exp(-1), rtol=2e-6)


def test_a_campaign_in_a_file(fault):
    assert jaxepi.simulate(fault("short_campaign"))["V"][-1] == pytest.approx(632.1205588, rel=1e-8)


def test_a_window_given_as_a_function_on_every_date_with_one_compilation(model_from, compilations):
    model = model_from('flows = ["S -> : u * S"]\ninitial.S = 1\ncontrols.u.bounds = [0, 1]')

    def left(day):
        window = {"u": lambda t: jnp.where((t >= day) & (t < day + 3), 0.2, 0.0)}
        return np.asarray(jaxepi.simulate(model, 365, controls=window)["S"])[-1]

    left(0.5)
    before = len(compilations)
    np.testing.assert_allclose([left(day) for day in np.arange(0.5, 362, 7)], np.exp(-0.6), 1e-9)
    assert len(compilations) == before


def test_a_small_pulse_on_a_large_wave(model_from):
    rate = "0.001 * (2 + cos(t / 50)) * (1 + 0.01 * exp(-(t - 1234)^2))"
    model = model_from(f'flows = ["S -> : {rate} * S"]\ninitial.S = 1')
    pulse = quad(lambda t: 1e-5 * (2 + np.cos(t / 50)) * np.exp(-((t - 1234) ** 2)), 1224, 1244)[0]
    exact = np.exp(-0.002 * SPAN - 0.05 * np.sin(SPAN / 50) - pulse)
    assert jaxepi.simulate(model, SPAN)["S"][-1] == pytest.approx(exact, rel=1e-7)


def test_a_narrower_pulse_needs_a_cap_on_the_step():
    model = Campaign(1234.5, WIDTH / 10, initial={"triangle": 1.0})
    path = jaxepi.simulate(model, SPAN, max_step=WIDTH / 10)
    assert path["triangle"][-1] == pytest.approx(np.exp(-1), rel=1e-6)
    with pytest.raises(jaxepi.ModelError, match="max_steps"):
        jaxepi.simulate(model, SPAN, max_step=1e-3)


def test_a_control_that_is_not_jax_code_is_explained():
    with pytest.raises(jaxepi.ModelError, match=r"jnp\.where"):
        jaxepi.simulate(jaxepi.load("sir"), controls={"u": lambda t: 0.5 if t > 10 else 0.0})


@pytest.mark.parametrize("imported", [1.0, 1e-9])
def test_an_infection_that_is_imported_keeps_its_later_waves(fault, model_from, imported):
    text = fault("imported_case").origin.sources[0][1]
    model = model_from(
        text.replace("step(t - 10) - step(t - 11)", "n * (step(t - 10) - step(t - 11))").replace(
            "[parameters]", f"[parameters]\nn = {imported}"
        )
    )
    mu, times = 1 / (365 * 30), np.arange(11.0, 9000)
    growth = 0.4 - mu

    def in_logs(t, y):
        return [mu * (1e6 - y[0]) - 0.5 * y[0] * np.exp(y[1]) / 1e6, 0.5 * y[0] / 1e6 - 0.1 - mu]

    def first_day(t, y):
        new = 0.5 * y[0] * y[1] / 1e6
        return [mu * (1e6 - y[0]) - new, imported + new - (0.1 + mu) * y[1]]

    S, I = solve_ivp(first_day, (10, 11), [1e6, 0], "DOP853", rtol=1e-12, atol=1e-25).y[:, -1]
    assert pytest.approx(imported * np.expm1(growth) / growth, rel=1e-5) == I
    exact = solve_ivp(
        in_logs, (11, 9000), [S, np.log(I)], "DOP853", times, rtol=1e-12, atol=1e-12, max_step=10
    )
    found = jaxepi.simulate(model, times=np.append(times, 18250))["I"][:-1]
    np.testing.assert_allclose(np.log(found), exact.y[1], atol=1e-4)


@pytest.mark.slow
def test_a_negative_compartment_is_named_with_its_remedy(fault):
    model = fault("negative_people")
    with pytest.warns(UserWarning, match=r"S is negative .* make it vanish with S"):
        jaxepi.simulate(model, controls={"u": 10})
    with pytest.warns(UserWarning, match="S is negative"):
        jaxepi.optimize(model)
    with pytest.warns(UserWarning, match="S is negative in 2 of 3 members"):
        jaxepi.run_ensemble(model, {"u": [0, 10, 20]}, jaxepi.Summaries(r0=False))
