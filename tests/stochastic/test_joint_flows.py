"""Flows in which one event moves several things, from a file, a subclass and SBML."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxepi
from jaxepi import ModelError, simulate_stochastic
from jaxepi.stochastic.draws import rounded_together

FAULTS = Path(__file__).parents[1] / "data/faults"
METHODS = ["exact", pytest.param("steps", marks=pytest.mark.slow)]
JOINT = """
infected = ["I", "W"]
flows = [
  "S + W -> I: beta * S * W", "I -> n W: g * I", "W ->: 2 * W", "P + 2 Dose -> V: k * P",
  "2 A -> B: 0.1 * A * (A - 1)", "X + Y -> 2 Y: 0.01 * X * Y",
]
initial = { S = 98, I = 2, W = 0, P = 40, Dose = 31, V = 0, A = 9, B = 0, X = 20, Y = 1 }
parameters = { beta = 0.01, n = 4, g = 0.5, k = 1 }
"""


class Joint(jaxepi.Model):
    beta: float
    n: float
    infected = ("I", "W")

    def flows(self, t, x, u):
        return [
            (("S", "W"), "I", self.beta * x["S"] * x["W"]),
            ("I", {"W": self.n}, 0.5 * x["I"]),
            ("W", None, 2 * x["W"]),
            ("P + 2 Dose", "V", x["P"]),
            ("2 A", "B", 0.1 * x["A"] * (x["A"] - 1)),
            ("X + Y", "2 Y", 0.01 * x["X"] * x["Y"]),
        ]


@pytest.fixture(params=["file", pytest.param("subclass", marks=pytest.mark.slow)])
def joint(request, model_from):
    model = model_from(JOINT)
    return model if request.param == "file" else Joint(0.01, 4, initial=model.initial)


def test_joint_flows_give_the_equations_and_R0(joint):
    def rates(t, y):
        S, I, W, P, _, _, A, _, X, Y = y
        caught, paired, met = 0.01 * S * W, 0.1 * A * (A - 1), 0.01 * X * Y
        shed = 2 * I - 2 * W - caught
        return [-caught, caught - I / 2, shed, -P, -2 * P, P, -2 * paired, paired, -met, met]

    start = [float(x) for x in joint.initial.values()]
    expected = solve_ivp(rates, (0, 0.4), start, rtol=1e-10, atol=1e-12).y[:, -1]
    path = jaxepi.simulate(joint, times=[0.4])
    np.testing.assert_allclose([x[0] for x in path.states.values()], expected, 1e-6)
    # A case releases four particles, and each infects someone before it decays one time in three.
    assert jaxepi.reproduction_number(joint) == pytest.approx(4 / 3)


@pytest.mark.slow
def test_a_count_has_a_derivative_and_a_formula(model_from):
    model = model_from(JOINT.replace(JOINT[JOINT.index('"P + 2') : JOINT.index("]\ninitial")], ""))
    slope = jax.grad(lambda n: jaxepi.reproduction_number(model.replace(n=n)))(4.0)
    assert slope == pytest.approx(1 / 3)
    found = jaxepi.derive(model)
    S, I, W, beta, n, g = (found.symbols[name] for name in ("S", "I", "W", "beta", "n", "g"))
    assert (found.equations["W"] - (n * g * I - 2 * W - beta * S * W)).expand() == 0
    costate = found.costates
    assert (found.adjoints["I"] - g * (costate["I"] - n * costate["W"])).expand() == 0


def test_the_branching_process_knows_a_burst(model_from):
    model = model_from(JOINT)
    # The line of a case dies out if those of its four particles all do.
    (q,) = [
        r.real
        for r in np.roots(np.polysub(np.poly([-2] * 4) / 81, [1, 0]))
        if 0 < r.real < 0.99 and abs(r.imag) < 1e-9
    ]
    assert jaxepi.outbreak_probability(model) == pytest.approx(1 - q**2)


@pytest.mark.parametrize("method", METHODS)
def test_one_event_moves_all_its_ends(joint, method):
    path = simulate_stochastic(joint, times=[0.5, 12.0], runs=4000, method=method)
    assert (path["Dose"] + 2 * path["V"] == 31).all() and (path["P"] + path["V"] == 40).all()
    assert (path["V"][:, -1] == 15).all() and (path["X"] + path["Y"] == 21).all()
    assert (path["A"] + 2 * path["B"] == 9).all() and min(
        x.min() for x in path.states.values()
    ) == 0
    left = np.array([9, 7, 5, 3, 1])
    rates = 0.1 * left * (left - 1)
    chances = expm(0.5 * (np.diag(rates[:-1], 1) - np.diag(rates)))[0]
    seen = (np.asarray(path["A"][:, :1]) == left).mean(0)
    np.testing.assert_allclose(seen, chances, atol=0.03)  # four standard errors


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore:Dose is negative")
def test_a_subclass_says_ageing_migration_and_a_shared_stock(method):
    M = np.array([[0, 0.5, 0.1], [0.2, 0, 0.3], [0, 0.6, 0]])

    class Groups(jaxepi.Model):
        def flows(self, t, x, u):
            return [
                ("X[:-1]", "X[1:]", 0.7 * x["X"][:-1]),
                ("X[:, None]", "X[None, :]", M * x["X"][:, None]),
                ("S + Dose", "V + Given", 3.0 * x["S"]),
            ]

    none = np.zeros(3)
    model = Groups(initial=dict(X=[30, 0, 0], S=[50, 30, 20], V=none, Dose=25, Given=0))
    generator = M + np.diag([0.7, 0.7], 1)
    shares = expm(2 * (generator - np.diag(generator.sum(1))))[0]
    np.testing.assert_allclose(jaxepi.simulate(model, times=[2.0])["X"][0], 30 * shares, 1e-6)
    path = simulate_stochastic(model, times=[2.0], runs=10_000, method=method)
    found = np.asarray(path["X"][:, 0])
    assert (found.sum(1) == 30).all()
    np.testing.assert_allclose(found.var(0), 30 * shares * (1 - shares), rtol=0.06)
    assert (path["Given"] == 25).all() and (path["V"].sum(-1) == 25).all()
    np.testing.assert_allclose(path["V"].mean(0)[0], [12.5, 7.5, 5], atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_source_that_is_listed_twice_must_have_enough_for_both(model_from, method):
    model = model_from('flows = ["A + n A -> B: 1"]\ninitial = { A = 20, B = 0 }\nparameters.n = 2')
    path = simulate_stochastic(model, times=[400.0], runs=20, method=method)
    assert (path["A"] == 2).all() and (path["B"] == 6).all()


def test_shares_that_add_up_to_one_empty_their_source(fault):
    path = simulate_stochastic(fault("split_event"), times=[1.5], runs=500)
    assert (path["I"] == 0).all() and (path["R"] + path["Q"] == 10).all()


@pytest.mark.slow
def test_the_shares_of_an_event_are_one_multinomial_draw(model_from):
    model = model_from("""
    flows = ["E ->: 0 * E"]
    strata.age = ["young", "old"]
    initial = { I = 10, R = 0, Q = 0, S = [7, 13], V = [0, 0], A = 9, B = 0, C = 0, D = 5, E = 0 }
    [events.all]
    at = 1
    move = [
      "I -> R: 0.5 * I", "I -> Q: 0.2 * I", "S -> V: 9 * S / sum(S)",
      "A -> B: 2.5", "A -> C: A * 13 / 18",
    ]
    set = { D = "0.3 * D", E = "E + 0.7 * D" }
    """)
    path = simulate_stochastic(model, times=[2.0], runs=20_000)
    found = np.cov(path["R"][:, 0], path["Q"][:, 0])
    np.testing.assert_allclose(
        found, stats.multinomial(10, [0.5, 0.2, 0.3]).cov()[:2, :2], atol=0.1
    )
    # Fixed amounts are rounded, so as to keep their means and any whole total.
    assert (path["V"].sum(-1) == 9).all() and (path["A"] == 0).all()
    assert (path["D"] + path["E"] == 5).all() and set(np.unique(path["B"])) == {2, 3}
    means = [path["V"][..., 0].mean(), path["B"].mean(), path["D"].mean()]
    np.testing.assert_allclose(means, [3.15, 2.5, 1.5], atol=0.015)


@pytest.mark.parametrize("double", [True, False])
def test_rounding_keeps_a_whole_total_and_the_means(double):
    bits = np.random.default_rng(0).integers(2**32, size=20_000, dtype=np.uint32)
    with jax.enable_x64(double):
        amounts = jnp.array([0.9, 0.1, 0, 1]) * 9003
        found = np.asarray(jax.jit(jax.vmap(rounded_together, (None, 0)))(amounts, bits), float)
    assert (found.sum(1) == 2 * 9003).all() and (found[:, 2:] == [0, 9003]).all()
    np.testing.assert_allclose(found.mean(0)[:2], [8102.7, 900.3], rtol=0, atol=0.013)


@pytest.mark.slow
def test_rounding_never_overdraws_a_source_of_joint_moves(model_from):
    model = model_from("""
    flows = ["Z ->: 0 * Z"]
    initial = { Z = 0, A = 9, B = 0, S = 10, P = 10, Dose = 5, V = 0 }
    events.all.at = 1
    events.all.move = ["2 A -> B: A / 2", "S + Dose -> V: 0.3 * Dose", "P + Dose -> V: 0.7 * Dose"]
    """)
    path = simulate_stochastic(model, times=[2.0], runs=2000)
    assert (path["B"] == 4).all() and (path["A"] == 1).all() and (path["V"] == 5).all()
    assert path["S"].mean() == pytest.approx(8.5, abs=0.045)  # four standard errors


@pytest.mark.parametrize("method", METHODS)
def test_sbml_is_its_own_markov_chain(method):
    def run(name, until):
        model = jaxepi.load(FAULTS / f"{name}.xml")
        return simulate_stochastic(model, times=[until], runs=2000, method=method)

    assert (run("doses", 100.0)["V"] == 30).all()
    assert (run("burst", 200.0)["V"] == 10).all()
    people, chance = 10 * np.asarray(run("volume", 10.0)["I"]), np.exp(-1)
    assert people.mean() == pytest.approx(1000 * chance, rel=0.004)
    assert people.var() == pytest.approx(1000 * chance * (1 - chance), rel=0.12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The branching process holds", "ignore:Initial values are")
def test_volumes_count_individuals_in_flows_events_and_outcomes(model_from):
    model = model_from("""
    infected = ["I"]
    flows = ["S -> 0.25 I: 8 * S * I", "I -> 4 R: I", "-> C: I", "-> D: I"]
    initial = { S = 0.5, I = 0.0025, R = 0, C = 0, D = 0 }
    volumes = { S = 100, I = 400, R = 100, C = 400, D = 800 }
    events.some = { at = 50, move = "R -> S: min(R, 0.01)" }
    """)
    path = simulate_stochastic(model, times=[49.0, 51.0], runs=2000)
    np.testing.assert_allclose(100 * (path["S"] + path["R"]) + 400 * path["I"], 51)
    np.testing.assert_allclose(100 * np.diff(path["S"]), 1)
    # A counter in the same units counts the recoveries. One in other units has only their mean.
    np.testing.assert_allclose(4 * path["C"][:, 0], path["R"][:, 0])
    assert path["D"].mean() == pytest.approx(path["C"].mean(), rel=0.04)
    # The one case infects at the rate 1 and recovers at the rate 1.
    assert (path["S"][:, 0] == 0.5).mean() == pytest.approx(0.5, abs=0.045)
    assert jaxepi.outbreak_probability(model.replace(S=1.9975)) == pytest.approx(0.75)


@pytest.mark.slow
def test_sides_that_are_marked_apart_are_drawn_apart(model_from):
    model = model_from("""
    flows = ["X ~> Y: X", "~> C: X", "X -> Z: 0 * X"]
    initial = { X = 20, Y = 0, Z = 0, C = 0 }
    """)
    path = simulate_stochastic(model, times=[30.0], runs=4000)
    for name in "YC":  # Poisson, over the sum of twenty exponential times
        assert (path[name].mean(), path[name].var()) == pytest.approx((20, 40), rel=0.1)


@pytest.mark.slow
def test_each_population_has_its_own_final_size(fault):
    with pytest.warns(UserWarning, match=r"2 separate populations \(S, I, R; X, Y\)"):
        found = jaxepi.stochastic_outcomes(fault("host_vector"), 30, runs=8, method="steps")
    assert (found["final_size(S)"] + found["final_size(X)"] == found["final_size"]).all()
    path = simulate_stochastic(fault("host_vector"), times=[30.0], runs=8, method="steps")
    np.testing.assert_array_equal(found["final_size(S)"], 990 - path["S"][:, 0])


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        ("S + Q -> I: S", "'Q' is not a compartment"),
        ("S I -> I: S", "count of 'I' must be constant, but it depends on the compartment 'S'"),
        ("S -> -2 I: S", "count of 'I' is negative"),
        ("S + -> I: S", "not a compartment"),
        ("S, I -> : S", "Join them with '\\+'"),
        ("S -> I * 2: S", "put a count before its name"),
        ("S[0] -> I: S", "To move one group"),
        ("S + I -> I + S: S", "to itself"),
    ],
)
def test_a_side_that_is_wrong_is_named(model_from, flow, message):
    with pytest.raises(ModelError, match=message):
        model_from(f"flows = [{flow!r}]\ninitial = {{ S = 1, I = 1 }}")


def test_counts_that_cannot_be_drawn_are_refused(model_from):
    model = model_from('flows = ["S -> n I: S"]\ninitial = { S = 20, I = 0 }\nparameters.n = 2.5')
    with pytest.raises(ModelError, match=r"The flow S -> I takes or adds a number .* not whole"):
        simulate_stochastic(model, 1.0)
    codes = jax.vmap(lambda n: simulate_stochastic(model.replace(n=n), 1.0, runs=1).status.code)
    assert codes(jnp.array([2.0, 2.5])).tolist() == [[0], [19]]

    class Varying(jaxepi.Model):
        def flows(self, t, x, u):
            return [("S", {"I": jnp.where(x["S"] > 5, 2, 1)}, x["S"])]

    with pytest.raises(ModelError, match="counts that stay the same"):
        simulate_stochastic(Varying(initial={"S": 20, "I": 0}), 1.0)


def test_counts_that_the_branching_process_cannot_draw_are_refused(model_from):
    model = model_from(JOINT)
    with pytest.raises(ModelError, match=r"The flow I -> W takes or adds a number .* not whole"):
        jaxepi.outbreak_probability(model.replace(n=4.4))


def test_a_volume_that_is_set_must_be_positive(model_from):
    model = model_from('flows = ["E ->: E"]\ninitial.E = 50\nvolumes.E = "v"\nparameters.v = 1')
    with pytest.raises(ModelError, match="The volume of E is -10"):
        simulate_stochastic(model.replace(v=-10), 1.0)


def test_a_subclass_says_what_each_group_of_a_joint_flow_gets():
    class Flows(jaxepi.Model):
        sides: tuple = eqx.field(static=True)

        def flows(self, t, x, u):
            return [(*self.sides, 2.0)]

    def change(*sides):
        model = Flows(sides, initial={"S": np.ones(3), "V": np.ones(3), "Dose": 9})
        return [x.tolist() for x in model.vector_field(0.0, model.initial, {}).values()]

    assert change("S", "V") == [[-2] * 3, [2] * 3, 0]  # one number is the rate in every group
    assert change("S[:-1]", "S[1:]") == [[-2, 0, 2], [0] * 3, 0]
    for sides in ("S + Dose", "V"), ("S[:, None]", "V[None, :]"):
        with pytest.raises(ModelError, match=r"has the shape \(\), which does not fit"):
            change(*sides)


def test_a_joint_flow_is_replaced_whole(model_from, tmp_path):
    (tmp_path / "base.toml").write_text(JOINT.replace("n W", "(n + 1) W"))
    model = model_from(
        'extends = "base.toml"\n'
        'replace_flows = ["2*Dose+P -> 1 V: 3 * inherited", "I -> (n+1) W: inherited / 5"]'
    )
    change = model.vector_field(0.0, model.initial, {})
    assert (change["Dose"], change["V"], change["W"]) == pytest.approx((-240, 120, 1))
    with pytest.raises(ModelError, match=r"did you mean 'P \+ 2 Dose -> V'"):
        model_from('extends = "base.toml"\nreplace_flows = ["P -> V: inherited"]')
