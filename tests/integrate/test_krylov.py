"""Stiff models that are too large for a dense Jacobian."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi.analysis.krylov import solve
from jaxepi.integrate.gmres import gmres
from jaxepi.integrate.krylov import krylov_solver
from jaxepi.integrate.preconditioner import Preconditioner
from jaxepi.integrate.rodas import GAMMA
from jaxepi.model.layout import Layout

AGES, REGIONS = 6, 8
RNG = np.random.default_rng(0)
PEOPLE = 1e4 * RNG.uniform(0.3, 3, (AGES, REGIONS))


def generator(rates):
    rates = rates - np.diag(np.diag(rates))
    return rates - np.diag(rates.sum(1))


def chain(n):
    return generator(np.eye(n, k=1) + 0.8 * np.eye(n, k=-1))


def slopes(xp, p, S, E, I, W):
    new = S * (p["beta"] * I.mean(0) / 1e4 + 0.1 * W)
    onset, recovery = p["onset"] * E, I / 5
    local = [recovery - new, new - onset, onset - recovery]
    moved = [x @ p["migration"] + p["ageing"].T @ x for x in (S, E, I)]
    return *(a + b for a, b in zip(local, moved, strict=True)), p["decay"] * (I.mean() / 1e4 - W)


class Regions(jaxepi.Model):
    rates: dict
    infected = ("E", "I")

    def vector_field(self, t, x, u):
        return dict(zip("SEIW", slopes(jnp, self.rates, *(x[c] for c in "SEIW")), strict=True))


MILD = {
    "beta": 0.4,
    "onset": np.full(PEOPLE.shape, 0.3),
    "migration": 0.01 * chain(REGIONS),
    "ageing": np.zeros((AGES, AGES)),
    "decay": 1.0,
}
STIFF = {
    "onset": 10 ** RNG.uniform(2, 6, PEOPLE.shape),
    "beta": 1e5,
    "decay": 1e6,
    "migration": 1e5 * generator(RNG.uniform(0, 1, (REGIONS, REGIONS))),
    "ageing": 1e5 * chain(AGES),
}


@pytest.mark.parametrize("fast", STIFF)
@pytest.mark.slow
def test_each_kind_of_stiffness_agrees_with_scipy(fast):
    rates, times = MILD | {fast: STIFF[fast]}, np.array([5.0, 20.0, 60.0])
    seeds = np.where(np.arange(REGIONS) == 0, 5.0, 0 * PEOPLE)
    start = {"S": PEOPLE, "E": 0 * PEOPLE, "I": seeds, "W": 0.0}
    model = Regions({k: jnp.asarray(v, float) for k, v in rates.items()}, initial=start)
    path = simulated(model, times)

    def field(t, y):
        parts = slopes(np, rates, *y[:-1].reshape(3, AGES, REGIONS), y[-1])
        return np.concatenate([np.ravel(part) for part in parts])

    y0 = np.concatenate([np.ravel(v) for v in start.values()])
    truth = solve_ivp(field, (0, 60), y0, "LSODA", times, rtol=1e-10, atol=1e-10).y.T
    found = np.hstack([np.reshape(path[c], (3, -1)) for c in "SEIW"])
    np.testing.assert_allclose(found, truth, rtol=2e-6, atol=1e-8)


@eqx.filter_jit
def simulated(model, times):
    # Explicit steps would number a million.
    return jaxepi.simulate(model, times=times, rtol=1e-8, max_steps=2000)


def sizes(jaxpr):
    for equation in jaxpr.eqns:
        yield from (getattr(v.aval, "size", 0) for v in equation.outvars)
        for inner in jaxprs_in_params(equation.params):
            yield from sizes(inner)


def test_no_array_is_of_states_by_states():
    layout = Layout(("S", "I"), ((40, 50), (40, 50)))

    def solved(y):
        return krylov_solver(layout, 0 * y + 1e-6, 1e-6, lambda y: y * y.sum(), y)(y).sum()

    assert max(sizes(jax.make_jaxpr(jax.grad(solved))(jnp.ones(4000)).jaxpr)) < 50 * 4000


@pytest.mark.slow
def test_derivatives_of_a_solve_with_an_integral_and_an_infinite_slope():
    layout, moves = Layout(("X",), ((2, 30),)), 1e4 * chain(30)
    y = jnp.asarray(np.append(RNG.uniform(1, 2, 60), 0.0)).at[59].set(0.0)
    b, weights, direction = jnp.asarray(RNG.normal(size=(3, 61)))

    def field(k, y):
        x = y[:60].reshape(2, 30)
        flow = k * x[0] ** 2
        rates = jnp.stack([-flow, flow]) + x @ moves
        return jnp.append(rates.ravel(), flow.sum())

    def by_krylov(k, b):
        def steep(y):
            return field(k, y) + jnp.sqrt(y[59])

        return krylov_solver(layout, 0 * y + 1e-6, 1e-9, lambda y: 0.5 * steep(y), y)(b)

    def by_inverse(k, b):
        jacobian = jax.jacfwd(lambda y: field(k, y))(y).at[:, 59].set(0.0)
        return jnp.linalg.solve(jnp.eye(61) / GAMMA - 0.5 * jacobian, b)

    def derivatives(solve):
        return jax.jvp(solve, (50.0, b), (1.0, direction)), jax.vjp(solve, 50.0, b)[1](weights)

    found, truth = (jax.jit(derivatives, static_argnums=0)(f) for f in (by_krylov, by_inverse))
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(truth), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8)


@jax.jit
def preconditioned(matrix, v):
    inverse = Preconditioner.of(Layout(("X",), ((40,),)), jnp.ones(40), lambda v: matrix @ v)
    return inverse.solve(v), inverse.transposed(v)


@pytest.mark.parametrize(
    ("moves", "within"),
    [(chain(40), 1e-9), (np.eye(40, k=1) - np.eye(40), 1e-9), (generator(np.ones((40, 40))), 0.05)],
    ids=["chain", "ageing", "even mixing"],
)
def test_the_preconditioner_inverts_plain_movement(moves, within):
    v, system = np.linspace(1, 2, 40), np.eye(40) - 1e3 * moves.T
    found = preconditioned(1e3 * moves.T, v)
    np.testing.assert_allclose(found[0], np.linalg.solve(system, v), rtol=within)
    np.testing.assert_allclose(found[1], np.linalg.solve(system.T, v), rtol=within)


def test_a_solve_that_does_not_converge_is_not_a_number():
    def solved(shift):  # a cyclic shift makes no progress until the basis is whole
        b = jnp.zeros(100).at[0].set(1.0)
        return gmres(lambda v: jnp.roll(v, shift), lambda v: v, b, jnp.ones_like, 1e-9, 200)

    stuck, fine = jax.jit(jax.vmap(solved))(jnp.array([1, 25]))
    assert np.isnan(stuck).all()
    np.testing.assert_allclose(fine, np.eye(100)[75], atol=1e-12)


def test_sweeps_and_gmres_solve_a_long_line_of_patches_unless_nobody_leaves():
    moves = np.eye(400, k=1) + np.eye(400, k=-1)
    b, outflow = np.random.default_rng(0).random(400), moves.sum(0)

    @jax.jit
    def settled(deaths):
        return solve(lambda v: (outflow + deaths) * v - moves @ v, outflow + deaths, b, 0.0)

    x, converged = settled(1e-5)
    assert converged
    np.testing.assert_allclose(x, np.linalg.solve(np.diag(outflow + 1e-5) - moves, b), rtol=1e-9)
    assert not settled(0.0)[1]
