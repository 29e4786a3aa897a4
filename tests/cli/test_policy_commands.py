"""One constrained model throughout, since each other would be compiled afresh."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxepi
from jaxepi.integrate.policy import padded
from jaxepi.page import build
from jaxepi.studies.file_names import optimization_files, policy_files
from jaxepi.studies.questions import Questions, Robustness


@pytest.fixture(autouse=True)
def town(tmp_path):
    shutil.copy(Path(__file__).parents[2] / "configs/hospital_policy.toml", tmp_path / "town.toml")


@pytest.mark.slow
def test_the_cap_holds_and_its_price_predicts_a_saving(cli):
    answer = cli("optimize town.toml --json")
    assert answer.code == 0
    best = answer.json["strategies"]["isolate"]
    cap = best["constraints"]["capacity"]
    assert (cap["kind"], cap["rule"]) == ("path", "I <= beds / severe")
    assert abs(cap["slack"]) < 0.03
    assert max(best["states"]["I"]) == pytest.approx(1000, rel=1e-4)
    roomier = cli("optimize town.toml --strategy isolate --set beds=51 --json").json
    saved = best["cost"] - roomier["strategies"]["isolate"]["cost"]
    assert saved == pytest.approx(20 * cap["shadow_price"], rel=0.05)
    assert roomier["comparison"] is None
    verdicts = {name: row["verdict"] for name, row in answer.json["comparison"].items()}
    assert (verdicts["both"], verdicts["isolate"]) == ("efficient", "dominated")


@pytest.mark.slow
def test_an_infeasible_cap_is_named_and_has_no_price(cli):
    answer = cli("optimize town.toml --strategy isolate --set beta=0.8 --json")
    assert answer.code == 1
    assert "infeasible" in answer.json["error"]
    assert "'capacity'" in answer.json["error"]
    cap = answer.json["strategies"]["isolate"]["constraints"]["capacity"]
    assert cap["slack"] < -1000
    assert cap["shadow_price"] is None


@pytest.mark.slow
def test_a_held_robust_policy_beats_the_nominal_one(cli):
    flags = "--strategy both --hold 14 --robust cvar --members 20 --compare --out o --json"
    answer = cli(f"optimize town.toml {flags}")
    assert answer.code == 0
    best = answer.json["strategies"]["both"]
    assert best["t"] == pytest.approx(np.arange(0, 85, 14))
    assert 0 < best["hold"]["excess"] < 0.1
    assert best["hold"]["cost_held"] == best["robust"]["nominal"]["cost"]
    robust, nominal, perfect = best["robust"]["scores"].values()
    assert perfect["cvar"] < robust["cvar"] < 0.95 * nominal["cvar"]
    assert robust["violating"] <= 0.1 < 0.4 < nominal["violating"]
    assert best["robust"]["value_of_information"] == pytest.approx(robust["mean"] - perfect["mean"])

    policy = padded(jaxepi.Policy(best["t"], best["controls"]))
    worst = jaxepi.simulate(jaxepi.load("town.toml").replace(beta=0.345), controls=policy)
    assert worst["I"].max() <= 1000

    asked = Questions(14, Robustness("cvar"), compare=True)
    structure = jaxepi.load("town.toml").structure
    planned = [*optimization_files(["both"]), *policy_files(["both"], asked, structure)]
    assert {p.name for p in Path("o").glob("optimize-*")} == {f"optimize-{n}" for n in planned}
    assert len(Path("o/optimize-fresh-members.csv").read_text().splitlines()) == 1 + 3 * 40


@pytest.mark.slow
def test_the_report_has_constraints_comparison_and_trade_off(cli, monkeypatch):
    keys = ("strategies", "comparison", "trade_off")
    monkeypatch.setattr(build, "SECTIONS", [s for s in build.SECTIONS if s.key in keys])
    answer = cli("report town.toml --json")
    assert answer.code == 0
    found, _, curves = (answer.json["sections"][key]["results"] for key in keys)
    curve = curves["both"]
    assert curve["weights"] == ["w_distancing", "w_isolation"]
    assert (np.diff(curve["burden"][:12]) > 0).all()
    own = curve["factors"].index(pytest.approx(1))
    total = curve["burden"][own] + curve["effort"][own]
    assert total == pytest.approx(found["strategies"]["both"]["cost"], rel=2e-4)
    page = Path("hospital_policy-report.html").read_text(encoding="utf-8")
    assert "I &lt;= beds / severe" in page
    assert "dominated" in page
