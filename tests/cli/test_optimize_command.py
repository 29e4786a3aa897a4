from pathlib import Path

import numpy as np
import pytest

import jaxepi
from jaxepi.studies import curves, optimization
from jaxepi.studies.file_names import optimization_files


def test_json_and_files_agree_with_the_library(cli):
    answer = cli("optimize sir --json --out run")
    assert answer.code == 0
    result, best = answer.json, answer.json["strategies"]["all"]
    assert best["converged"] is True
    assert (best["method"], best["interpolation"], best["status"]) == ("auto", "constant", "ok")
    assert max(best["residual"], best["mesh_error"], best["integration_error"]) <= 5e-5
    assert len(best["controls"]["u"]) + 1 == len(best["t"]) == len(best["costates"]["I"])

    model = jaxepi.load("sir")
    replayed, _ = curves.controlled_run(model, jaxepi.Policy(best["t"], best["controls"]))
    assert best["cost"] == pytest.approx(float(replayed.cost), rel=1e-6)
    assert result["cost_uncontrolled"] == pytest.approx(float(jaxepi.simulate(model).cost))
    assert best["cost"] < result["cost_uncontrolled"]

    planned = {f"optimize-{name}" for name in optimization_files(["all"])} | {"optimize.json"}
    assert {path.name for path in Path("run").iterdir()} == planned
    table = np.genfromtxt("run/optimize-strategy-all.csv", delimiter=",", names=True)
    assert table["u"][:-1].tolist() == best["controls"]["u"]


def test_an_unconverged_textbook_sweep_still_gives_results(cli):
    answer = cli("optimize sir --textbook --steps 100 --max-iterations 2 --json")
    best = answer.json["strategies"]["all"]
    assert answer.code == 1
    assert "iteration limit" in answer.json["error"]
    assert best["converged"] is False
    assert best["interpolation"] == "linear"
    assert len(best["controls"]["u"]) == len(best["t"]) == 101


@pytest.mark.slow
def test_a_failed_uncontrolled_run_is_only_a_warning(cli):
    answer = cli("optimize sir --set u=1e200 --json")
    assert answer.code == 0
    assert answer.json["cost_uncontrolled"] is None
    assert "uncontrolled run failed" in answer.json["warnings"][0]
    assert answer.json["strategies"]["all"]["converged"] is True


def test_strategies_keep_their_names_and_their_own_values(cli, monkeypatch):
    # Strategies are part of a model's structure, so sir stands in to save a compilation.
    optimize, sir = jaxepi.optimize, jaxepi.load("sir")
    monkeypatch.setattr(
        optimization,
        "optimize",
        lambda model, name, **options: optimize(sir, model.strategies[name]),
    )
    Path("odd.toml").write_text(
        'extends = "sir"\n[strategies]\nuncontrolled = ["u"]\nskipped = ["u"]\n'
        '"=../$x_$" = { optimize = ["u"], set = { w = 900 } }\n'
    )
    answer = cli("optimize odd.toml --strategy =../$x_$ --strategy uncontrolled --set w=5 --out o")
    assert answer.code == 0
    assert "sets w = 900, overriding --set w" in answer.err
    assert Path("o/optimize-strategy-x.csv").exists()
    rows = Path("o/optimize-summary.csv").read_text().splitlines()[1:]
    assert [row.split(",")[0] for row in rows] == ["(uncontrolled)", "uncontrolled", "'=../$x_$"]
