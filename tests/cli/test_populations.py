"""People and mosquitoes are counted apart."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi.figures.policies import plot_plane


@pytest.fixture
def run(cli):
    shutil.copy(Path(__file__).parents[1] / "data/faults/host_vector.toml", "m.toml")
    return cli


def infections_by_scipy(times, controls):
    """Of people and of mosquitoes, under a control that is constant between the times."""

    def rates(t, state, u):
        S, I, X, Y, _, _ = state
        people, vectors = (1 - u) * 0.05 * S * Y / 1000, (1 - u) * 0.2 * X * I / 1000
        return [-people, people - I / 7, 1000 - vectors - X / 10, vectors - Y / 10, people, vectors]

    state = [990, 10, 10000, 0, 0, 0]
    for start, end, u in zip(times[:-1], times[1:], controls, strict=True):
        state = solve_ivp(rates, (start, end), state, args=(u,), rtol=1e-10, atol=1e-10).y[:, -1]
    return state[4:]


def test_each_population_has_its_own_ratios(fault):
    times, options = [0.0, 150.0], {"weak": 0.3, "strong": 0.7}
    optima = {
        name: SimpleNamespace(t=times, policy=jaxepi.Policy(times, {"u": [u]}), converged=True)
        for name, u in options.items()
    }
    with pytest.warns(UserWarning, match="2 separate populations"):
        table = jaxepi.compare_strategies(fault("host_vector"), optima)
    plain = infections_by_scipy(times, [0])
    for name, u in options.items():
        people, vectors = plain - infections_by_scipy(times, [u])
        found = table.loc[name, ["averted(S)", "averted(X)", "averted", "acer(S)"]].tolist()
        expected = [people, vectors, people + vectors, 150 * 50 * u**2 / people]
        assert found == pytest.approx(expected, 1e-5)
    assert table.loc["weak", "verdict(S)"] == "extendedly dominated"
    frontier = plot_plane(table).axes[0].lines[0]
    assert frontier.get_xdata() == pytest.approx([0, table.loc["strong", "averted(S)"]])


@pytest.mark.slow
def test_the_command_gives_each_population_s_cost_effectiveness(run):
    answer = run("optimize m.toml --compare --json --out out").json
    best, rows = answer["strategies"]["all"], answer["comparison"]
    plain = infections_by_scipy([0, 150], [0])
    averted = plain - infections_by_scipy(best["t"], best["controls"]["u"])
    row = rows["all"]
    assert [rows["uncontrolled"][f"infections({n})"] for n in "SX"] == pytest.approx(plain, 1e-6)
    assert [row["averted(S)"], row["averted(X)"]] == pytest.approx(averted, 1e-6)
    assert row["averted"] == pytest.approx(averted.sum(), 1e-6)
    assert row["acer(S)"] == row["icer(S)"] == pytest.approx(row["control_cost"] / averted[0])
    (warning,) = answer["warnings"]
    assert "2 separate populations" in warning
    saved = pd.read_csv("out/optimize-comparison.csv", index_col="strategy")
    assert saved.loc["all", "averted(S)"] == pytest.approx(averted[0], 1e-6)
    assert "Cost-effectiveness in the population of S" in run("optimize m.toml --compare").out


@pytest.mark.slow
def test_each_population_has_its_own_final_size(run):
    answer = run("simulate m.toml --stochastic steps --runs 20 --until 30 --points 3 --json").json
    means = {name: found["mean"] for name, found in answer["outcomes"].items()}
    assert means["final_size(S)"] == pytest.approx(990 - answer["mean"]["S"][-1])
    assert means["final_size"] == pytest.approx(means["final_size(S)"] + means["final_size(X)"])
    assert sum("2 separate populations" in each for each in answer["warnings"]) == 1
