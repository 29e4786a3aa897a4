"""Events, decisions, seasons and chance on the command line."""

import shutil
from pathlib import Path

import numpy as np
import pytest

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.fixture
def configs(cli):
    for name in ("distancing", "distancing_rule", "seasonal"):
        shutil.copy(CONFIGS / f"{name}.toml", ".")


@pytest.mark.slow
def test_a_rule_is_run_tuned_and_reported(cli, configs):
    run = cli("simulate distancing_rule.toml --out out --json").json
    shut = np.searchsorted(run["t"], run["events"]["shut"][0])
    assert run["varying_parameters"]["level"][shut - 1 : shut + 1] == pytest.approx([0, 0.4])
    assert Path("out/simulate-events.csv").read_text().splitlines()[1].endswith(",shut")
    found = cli("optimize distancing_rule.toml --out out --json").json
    best = found["strategies"]["rule"]
    chosen = " ".join(f"--set {name}={value!r}" for name, value in best["decisions"].items())
    again = cli(f"simulate distancing_rule.toml {chosen} --json").json
    assert again["cost"] == pytest.approx(best["cost"], rel=1e-7)
    assert best["converged"] and best["cost"] < found["cost_uncontrolled"]
    assert cli("report distancing_rule.toml").code == 0
    page = Path("distancing_rule-report.html").read_text(encoding="utf-8")
    assert "Decisions" in page and "The event shut fires when I &gt;= on" in page


@pytest.mark.slow
def test_a_seasonal_model(cli, configs):
    assert "--period" in " ".join(cli("analyze seasonal.toml --json").json["notes"])
    found = cli("analyze seasonal.toml --period 365 --json").json
    assert (found["R0"], found["elasticities"]["most"]) == pytest.approx((3.388861, 1), abs=1e-6)
    assert found["endemic"] is None and found["period"] == 365
    assert cli("analyze seasonal.toml --period 365 --theorems").code == 2


@pytest.mark.slow
def test_a_decision_on_its_bound_under_weekends(cli):
    Path("weekly.toml").write_text("""
    flows = ["X -> : (1 + step(mod(t, 7) - 5)) * u * X / 10"]
    initial.X = 1
    parameters.day = 10
    controls.u = { bounds = [-5, 5] }
    events.halve = { at = "day", move = "X -> : X / 2" }
    decisions.day = { bounds = [0, 20] }
    objective = { horizon = 28, running = "X + u^2" }
    """)
    assert cli("optimize weekly.toml --json").json["strategies"]["all"]["decisions"] == {"day": 0}
    assert "interior throughout" in cli("optimize weekly.toml").out


def test_stochastic_runs(cli):
    line = "simulate sir --stochastic exact --runs 2000 --seed 1 --set I=1 --points 5 --json"
    found = cli(line).json
    assert found["runs"] == 2000 and found["mean"]["S"][0] == 990 and found["sd"]["S"][0] == 0
    assert found["outbreak_probability"] == pytest.approx(2 / 3)
    assert found["chances"]["major"]["mean"] == pytest.approx(2 / 3, abs=0.04)
    assert found["extinct"][1] == pytest.approx(1 / 3, abs=0.04)
    assert found["quantiles"]["I"]["0.025"][-1] == 0 and cli(line).json == found
    for wrong in (
        "--runs 5",
        "--stochastic exact --step 1",
        "--stochastic exact --set S=0.5 --set I=0.5",
    ):
        assert cli(f"simulate sir {wrong}").code == 2


@pytest.mark.slow
def test_a_strategy_is_scored_under_chance(cli):
    line = "simulate sir --stochastic steps --strategy all --check-step --out out --json"
    found = cli(line).json
    assert found["outcomes"]["cost"]["mean"] == pytest.approx(found["cost"], rel=0.2)
    check = found["step_check"]["cost"]
    assert abs(check["mean"] - check["halved"]) < 4 * check["standard_error"]
    assert Path("out/simulate-fan.png").exists()
