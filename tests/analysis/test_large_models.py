"""Models beyond the dense limit, against matrices written by hand. They share one shape."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxepi
from jaxepi.analysis.spectral import spectral_radius

PATCHES = 130
ONES, RNG = np.ones(PATCHES), np.random.default_rng(0)
MIXING = 0.9 * np.eye(PATCHES) + 0.1 * RNG.dirichlet(ONES, PATCHES)
RING = np.roll(np.diag(RNG.uniform(0.5, 1.5, PATCHES)), 1, 0)
START = {"S": RNG.uniform(500, 1500, PATCHES), "V": 0 * ONES, "H": 20 * ONES, "W": ONES, "D": ONES}


class Patches(jaxepi.Model):
    """Hosts H and a reservoir W, with births, vaccination, waning and travel."""

    mixing: jax.Array
    travel: jax.Array
    beta: float = 4e-4
    births: float = 1.0
    mu: float = 1e-3
    nu: float = 0.01
    gamma: float = 0.2
    move: float = 0.05
    infected = ("H", "W")

    def flows(self, t, x, u):
        flows = [
            (None, "S", self.births * ONES),
            ("S", "V", self.nu * x["S"]),
            ("V", "S", 0.02 * x["V"]),
            ("S", "H", self.beta * x["S"] * (self.mixing @ x["W"])),
            ("H", "S", self.gamma * x["H"]),
            (None, "W", 3 * x["H"]),
            ("W", None, 2 * x["W"]),
        ]
        for name in "SVH":
            flows += [
                (name, "D", self.mu * x[name]),
                (name, None, self.move * self.travel.sum(0) * x[name]),
                (None, name, self.move * self.travel @ x[name]),
            ]
        return flows


def by_hand(model):
    """F, V and the susceptibles without infection."""
    p = {name: np.asarray(value) for name, value in model.parameters.items()}
    eye = np.eye(PATCHES)
    moves = p["move"] * (p["travel"] - np.diag(p["travel"].sum(0))) - p["mu"] * eye
    if p["mu"]:
        people = np.linalg.solve(-moves, p["births"] * ONES)
    else:
        people = np.asarray(model.initial["S"] + model.initial["H"])
        if p["move"]:
            shape = scipy.linalg.null_space(moves)[:, 0]
            people = shape / shape.sum() * people.sum()
    s = people - np.linalg.solve((p["nu"] + 0.02) * eye - moves, p["nu"] * people)
    new = np.block([[0 * eye, p["beta"] * s[:, None] * p["mixing"]], [0 * eye, 0 * eye]])
    return new, np.block([[p["gamma"] * eye - moves, 0 * eye], [-3 * eye, 2 * eye]]), s


def r0_by_hand(model):
    new, moves, _ = by_hand(model)
    return np.abs(np.linalg.eigvals((new @ np.linalg.inv(moves))[:PATCHES, :PATCHES])).max()


MODEL = Patches(MIXING, RING + RING.T**2, initial=START)
CLOSED = {"births": 0, "mu": 0}
CASES = {
    "open": {},
    "fading": {"beta": 1e-4},
    "closed": CLOSED,
    "reducible": CLOSED | {"move": 0, "mixing": np.eye(PATCHES)},
    "periodic": {"move": 0, "mixing": np.kron([[0, 1], [3, 0]], MIXING[:65, :65])},
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_r0(case):
    model = MODEL.replace(CASES[case])
    assert jaxepi.reproduction_number(model) == pytest.approx(r0_by_hand(model), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_elasticities_and_stability(case):
    model = MODEL.replace(CASES[case])
    r0, (new, moves, susceptible) = r0_by_hand(model), by_hand(model)
    found, values = jaxepi.elasticities(model, names=["nu", "move", "H"]), model.parameters
    for name, value in {"nu": values["nu"], "move": values["move"], "H": START["H"]}.items():
        up, down = (r0_by_hand(model.replace({name: value * (1 + h)})) for h in (1e-4, -1e-4))
        assert np.sum(found[name]) == pytest.approx((up - down) / 2e-4 / r0, abs=1e-7)

    free = jaxepi.disease_free_equilibrium(model)
    np.testing.assert_allclose(free.state["S"], susceptible, rtol=1e-8)
    assert free.stable == (r0 < 1)
    assert free.eigenvalues[0] == pytest.approx(np.linalg.eigvals(new - moves).real.max(), rel=1e-7)
    assert any("closed population" in note for note in free.notes) == (model.mu == 0)


@pytest.mark.slow
def test_no_transmission_gives_zero():
    assert jaxepi.reproduction_number(MODEL.replace(beta=0)) == 0


# Half of each case's infections fall in the next patch down a river.
ONE_WAY = {"move": 0, "mixing": np.eye(PATCHES) + np.eye(PATCHES, k=-1)}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (CLOSED | {"gamma": 0, "move": 0}, r"\(A5\) fails: infection in H\[0\]"),
        ({"beta": -1}, r"\(A1\) fails: W makes"),
        ({"mu": 0, "move": 0}, "no disease-free state"),
        (ONE_WAY, "did not converge"),
    ],
)
def test_a_failure_is_named(change, message):
    with pytest.raises(jaxepi.SolveError, match=message):
        jaxepi.reproduction_number(MODEL.replace(change))


def test_a_small_model_solves_a_long_one_way_chain():
    assert jax.jit(spectral_radius)(2 * ONE_WAY["mixing"]) == pytest.approx(2, rel=1e-12)


@pytest.mark.parametrize(
    "call",
    [
        jaxepi.next_generation,
        jaxepi.endemic_equilibria,
        jaxepi.endemic_state,
        jaxepi.check_theorems,
        lambda model: jaxepi.bifurcation(model, "beta"),
    ],
)
def test_dense_work_is_refused(call):
    with pytest.raises(jaxepi.ModelError, match="600 states, and Patches has 650"):
        call(MODEL)


@pytest.mark.slow
def test_r0_under_transformations():
    def r0(nu):
        return jaxepi.reproduction_number(MODEL.replace(nu=nu))

    rates = np.array([0.01, 0.03])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(r0)))(rates)
    exact = [[r0_by_hand(MODEL.replace(nu=nu + h)) for nu in rates] for h in (0, 1e-6, -1e-6)]
    np.testing.assert_allclose(values, exact[0], rtol=1e-8)
    np.testing.assert_allclose(slopes, np.subtract(*exact[1:]) / 2e-6, rtol=1e-6)
    assert jax.jacfwd(lambda nu: jax.vmap(r0)(nu).sum())(rates) == pytest.approx(slopes)
    for second in (jax.hessian(r0), jax.grad(jax.jit(jax.grad(r0)))):
        with pytest.raises(jaxepi.ModelError, match="only first derivatives"):
            second(0.01)


@pytest.mark.slow
def test_the_effective_number():
    path = jaxepi.simulate(MODEL, times=jnp.array([0.0, 30, 100]))
    stay, found = np.linalg.inv(by_hand(MODEL)[1]), []
    for susceptible in np.asarray(path["S"]):
        generation = 4e-4 * susceptible[:, None] * MIXING @ stay[PATCHES:, :PATCHES]
        found.append(np.abs(np.linalg.eigvals(generation)).max())
    np.testing.assert_allclose(jaxepi.effective_reproduction_number(MODEL, path), found, rtol=1e-8)
