import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi.display.series import series_table
from jaxepi.model.base import rates, state_layout
from jaxepi.model.validate import undefined_at_start

ROOT = Path(__file__).parents[2]
POLYMOD = ROOT / "configs" / "age_structured.toml"


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "model.toml").write_text(text)
        return jaxepi.load(tmp_path / "model.toml")

    return load


def test_polymod_matches_the_published_results():
    known = json.loads((ROOT / "tests" / "data" / "reference.json").read_text("utf-8"))["polymod"]
    model = jaxepi.load(POLYMOD)
    assert jaxepi.reproduction_number(model) == pytest.approx(known["published_R"], abs=1e-6)
    path = jaxepi.simulate(model, times=np.linspace(0, 1000, 11))
    attack = path["R"][-1] / np.array(known["population"])
    np.testing.assert_allclose(attack, known["published_attack_rates"], atol=1e-4)
    assert path.to_xarray()["R"].sel(age="40+")[-1] == path["R"][-1, 2]
    assert series_table(path.t, path.states, path.axes).header[1] == "S[0-19]"


def test_an_asymmetric_matrix_agrees_with_scipy():
    C, N = np.array([[3, 9, 0.1], [0.5, 2, 4], [1, 0, 2]]) / 1000, np.array([100.0, 300, 200])
    model = jaxepi.load(POLYMOD, {"C": C, "N": N, "seed": 0.01})
    s = np.array([1, 0.5, 0.5])
    radius = np.abs(np.linalg.eigvals(1.5 * (s * N)[:, None] * C)).max()
    assert jaxepi.reproduction_number(model) == pytest.approx(radius, rel=1e-8)

    def field(t, y):
        new = 1.5 / 4 * s * y[:3] * (C @ y[3:])
        return np.concatenate([-new, new - y[3:] / 4])

    t = np.linspace(0, 60, 11)
    start = np.concatenate([0.99 * N, 0.01 * N])
    expected = solve_ivp(field, (0, 60), start, t_eval=t, rtol=1e-10, atol=1e-10).y
    np.testing.assert_allclose(jaxepi.simulate(model, times=t)["I"], expected[3:].T, rtol=1e-5)


def test_axes_broadcast_by_name_and_pooling_conserves_people(load):
    model = load("""
        flows = [
          "S -> I: b * S * C @ I", "I -> H: g * I", "H -> D: H", "D -> H: D * b / sum(b)",
          "S -> : a * S", "-> S: previous(a * S, age) + transpose(C) @ I * I[old] / I[low, old]",
        ]
        [strata]
        age = ["young", "old"]
        risk = ["low", "high"]
        [initial]
        S = { over = ["age", "risk"], value = [[1, 2], [3, 4]] }
        I = { young = { low = 5, high = 6 }, old = { low = 7, high = 9 } }
        H = { low = 1, high = 2 }
        D = 3
        [parameters]
        b = { low = 1, high = 3 }
        g = { young = 0.5, old = 0.25 }
        a = { young = 0.1, old = 0 }
        C = { over = ["age", "age"], value = [[1, 2], [3, 5]] }
    """)
    x = model.initial_state()
    S, sick, H, C = (np.asarray(v) for v in (x["S"], x["I"], x["H"], model.parameters["C"]))
    new, ill = [1, 3] * S * (C @ sick), [[0.5], [0.25]] * sick
    arrivals = C.T @ sick * sick[1] / 7
    change = rates(model, 0.0, x, {})
    np.testing.assert_allclose(change["S"], -new + np.outer([-0.1, 0.1], S[0]) + arrivals)
    np.testing.assert_allclose(change["I"], new - ill)
    np.testing.assert_allclose(change["H"], ill.sum(0) - H + [0.75, 2.25])
    assert sum(v.sum() for v in change.values()) == pytest.approx(arrivals.sum())
    assert state_layout(model).labels[1] == "S[young,high]"


def test_the_program_does_not_grow_with_the_groups(load):
    def size(n):
        model = load(f"""
            infected = ["I"]
            flows = ["S -> I: S * C @ I", "I -> R: I", "S -> : S", "-> S: previous(S, age)"]
            strata.age = {[f"g{k}" for k in range(n)]}
            initial = {{ S = {[1] * n}, I = "0.01 * sum(C, age)", R = 0 }}
            parameters.C = {np.eye(n).tolist()}
            objective = {{ horizon = 1, running = "sum(I)" }}
        """)
        return equations(jax.make_jaxpr(lambda m: jaxepi.simulate(m).cost)(model).jaxpr)

    def equations(jaxpr):
        inner = [v for e in jaxpr.eqns for v in jax.tree.leaves(list(e.params.values()))]
        inner = [getattr(v, "jaxpr", v) for v in inner]
        return len(jaxpr.eqns) + sum(equations(v) for v in inner if hasattr(v, "eqns"))

    assert size(3) == size(16) > 100


def test_one_group_can_be_replaced_and_drawn():
    model = jaxepi.load(POLYMOD)
    assert model.replace({"u[40+]": 0.5}).held["u"].tolist() == [0, 0, 0.5]
    assert model.replace(susceptibility=2).parameters["susceptibility"].tolist() == [2, 2, 2]
    drawn = np.asarray(jaxepi.sample(model, 8).parameters["susceptibility"])
    assert (drawn[:, :2] == [1, 0.5]).all()
    assert 0.4 < drawn[:, 2].min() < 0.45 < 0.55 < drawn[:, 2].max() < 0.6
    with pytest.raises(jaxepi.ModelError, match="strata"):
        jaxepi.derive(model)


def test_a_group_replaces_its_share_of_inherited_draws(load, tmp_path):
    whole = "uncertainty.susceptibility = { draws = [[1, 2, 3], [4, 5, 6]] }\n"
    group = 'uncertainty."susceptibility[20-39]" = { uniform = [7, 8] }\n'
    (tmp_path / "parent.toml").write_text(f"extends = '{POLYMOD}'\n{whole}")
    members = jaxepi.sample(load(f'extends = "parent.toml"\n{group}'), 8)
    drawn = np.asarray(members.parameters["susceptibility"])
    assert {tuple(row) for row in drawn[:, ::2]} == {(1, 3), (4, 6)}
    assert (abs(drawn[:, 1] - 7.5) < 0.5).all()
    with pytest.raises(jaxepi.ModelError, match="uncertain already"):
        load(f"extends = '{POLYMOD}'\n{whole}{group}")


def test_an_array_control_finds_each_regulator(load):
    """x' = -u at a cost of q x^2 + u^2 costs sqrt(q) tanh(sqrt(q) T); the last group is held."""
    model = load("""
        strata.place = ["a", "b", "c"]
        initial.x = [1, 1, 1]
        equations.x = "-u"
        parameters.q = [1, 4, 2]
        controls.u = { bounds = [0, [5, 5, 0]] }
        objective = { horizon = 1, running = "sum(q * x^2 + u^2)" }
    """)
    best = jaxepi.optimize(model)
    assert best.cost == pytest.approx(np.tanh(1) + 2 * np.tanh(2) + 2, rel=1e-4)
    np.testing.assert_allclose(best.controls["u"][0], [np.tanh(1), 2 * np.tanh(2), 0], rtol=0.03)
    assert [text.get_text() for text in best.plot().legends[0].get_texts()] == ["a", "b", "c"]


def test_ageing_is_a_transfer_in_the_next_generation_matrix(load):
    model = load("""
        infected = ["I"]
        flows = [
          "S -> I: S * C @ I", "I -> D: I",
          "S -> : a * S", "-> S: previous(a * S, age) + births",
          "I -> : a * I", "-> I: previous(a * I, age)",
        ]
        strata.age = ["young", "old"]
        initial = { S = [1, 1], I = [0.1, 0], D = 0 }
        parameters = { a = [0.5, 0.25], births = [1, 0], C = [[1, 2], [0.1, 0.3]] }
    """)
    F, V = np.array([[2], [4]]) * [[1, 2], [0.1, 0.3]], [[1.5, 0], [-0.5, 1.25]]
    radius = np.abs(np.linalg.eigvals(F @ np.linalg.inv(V))).max()
    assert jaxepi.reproduction_number(model) == pytest.approx(radius, rel=1e-8)


def test_an_empty_group_is_named_though_contacts_spread_its_nan(load):
    text = (ROOT / "tests/data/faults/empty_group.toml").read_text()
    model = load(text).replace({"N[old]": 0})
    for attempt in (lambda: jaxepi.simulate(model, 10), lambda: jaxepi.reproduction_number(model)):
        with pytest.raises(jaxepi.SolveError, match=r"because N\[old\] is 0"):
            attempt()
    summed = load(text.replace("I / N", "I / (S + I + R)")).replace({"N": 0, "I0": 0})
    assert "because S[young] and S[old] are 0" in undefined_at_start(summed)
    rooted = load(text.replace("0.25 * I", "sqrt(1500 - N) * I"))
    assert undefined_at_start(rooted).startswith(
        "The rate of I[old], R[old] is not finite at t = 0:"
    )
    assert undefined_at_start(load(text.replace("I / N", "I / max(N, 1e-9)"))) is None
