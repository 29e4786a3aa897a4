import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxepi import Rodas5P
from jaxepi.integrate.linear import inverse
from jaxepi.integrate.runge_kutta import ExplicitRungeKutta
from jaxepi.integrate.steps import fastest_rate, first_probe


def field(t, y):
    return jnp.stack([-2 * t * y[0] ** 2, y[0] * y[1]])


def exact(t):
    return np.array([1 / (1 + t**2), np.exp(np.arctan(t))])


def step(solver, t0, t1, y0, at, field=field):
    """Return the end of a step, its error, and its dense output at a time."""
    term = diffrax.ODETerm(lambda t, y, args: field(t, y))
    state = solver.init(term, t0, t1, y0, None)
    y1, error, dense, *_ = solver.step(term, t0, t1, y0, None, state, False)
    return y1, error, solver.interpolation_cls(t0=t0, t1=t1, **dense).evaluate(at)


def test_the_order_of_rodas():
    errors, stepped = [], jax.jit(lambda *given: step(Rodas5P(), *given))
    for h in (0.02, 0.01):  # short enough for the leading term to rule, and to outweigh rounding
        y1, estimate, between = stepped(0.3, 0.3 + h, exact(0.3), 0.3 + 0.3 * h)
        parts = (y1 - exact(0.3 + h), estimate, between - exact(0.3 + 0.3 * h))
        errors.append([np.abs(part).max() for part in parts])
    assert (np.log2(np.divide(*errors)) > [5.6, 4.6, 4.6]).all()


@pytest.mark.parametrize(("method", "unroll"), [(diffrax.Tsit5(), False), (diffrax.Dopri8(), True)])
def test_an_unrolled_step_is_that_of_diffrax(method, unroll):
    def both(*given):
        return step(ExplicitRungeKutta(method, unroll), *given), step(method, *given)

    ours, theirs = jax.jit(both)(0.3, 0.9, exact(0.3), 0.47)
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-13)


def test_rodas_damps_an_infinitely_fast_mode():
    assert abs(step(Rodas5P(), 0.0, 1.0, jnp.ones(1), 0.5, lambda t, y: -1e12 * y)[0]) < 1e-9


def test_the_fastest_rate_is_found_even_in_a_mode_at_rest():
    probe, y, decay = first_probe(2), jnp.array([1.0, 0.0]), jnp.array([0.1, 100.0])
    for _ in range(2):
        rate, probe = fastest_rate(lambda t, y: -decay * y, jnp.array(0.0), y, probe, 2)
    assert rate == pytest.approx(100, rel=1e-4)


def test_inverse_and_its_derivative_match_lapack():
    rng = np.random.default_rng(0)
    for _ in range(10):
        matrix, direction = rng.normal(size=(2, 6, 6)) + 6 * np.eye(6)
        ours = jax.jvp(inverse, (matrix,), (direction,))
        np.testing.assert_allclose(
            ours, jax.jvp(jnp.linalg.inv, (matrix,), (direction,)), atol=1e-13
        )
