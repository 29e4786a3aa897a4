import csv
import sys
from pathlib import Path

import pytest

from jaxepi.studies.file_names import analysis_files

VACCINE = Path(__file__).parents[2] / "configs" / "imperfect_vaccine.toml"
HEAD = 'format = 1\nname = "m"\n'
INFECTED = 'infected = ["I"]\n'
START = "[initial]\nS = 0.9\nI = 0.1\n"
FLOWS = 'flows = ["S -> I: 2 * S * I", "I -> S: I"]\n'
FILES = {
    "plain.toml": HEAD + FLOWS + START,
    "equations.toml": HEAD + INFECTED + START + '[equations]\nS = "-S * I"\nI = "S * I"\n',
    "imported.toml": HEAD + INFECTED + 'flows = ["S -> I: S", "I -> S: 3 * I"]\n' + START,
    "seasonal.toml": HEAD + INFECTED + FLOWS.replace("2 *", "(2 + sin(t)) *") + START,
}
BAD = {
    "plain.toml": "which compartments are infected",
    "equations.toml": "[new_infections]",
    "sir --bifurcation bta": "Did you mean 'beta'?",
    "sir --wavelet beta": "not a compartment",
    "sir --vary beta=1": "NAME=LOW:HIGH",
    "sir --vary beta=1/2:1/3": "the lower first",
    "sir --vary I=-1:1": "negative",
    "sir --vary horizon=1:2": "not a parameter",
    "sir --vary beta=1:2 --vary beta=2:3": "twice",
    "sir --vary beta=1:2 --vary I=2:3 --vary S=1:2": "once, for a curve",
}


@pytest.fixture(autouse=True)
def files(tmp_path):
    for name, text in {**FILES, "vaccine.toml": VACCINE.read_text()}.items():
        (tmp_path / name).write_text(text)


@pytest.mark.parametrize("line", BAD)
def test_bad_input(cli, line):
    answer = cli(f"analyze {line}")
    assert answer.code == 2 and BAD[line] in answer.err


def test_bad_input_is_refused_before_jax_loads(python):
    script = (
        "import sys; from jaxepi.cli.main import main\n"
        f"assert all(main(['analyze', *line.split()]) == 2 for line in {list(BAD)})\n"
        "assert 'jax' not in sys.modules"
    )
    process = python("-c", script)
    _, errors = process.communicate(timeout=60)
    assert process.returncode == 0, errors


def test_a_missing_extra_is_named(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "pywt", None)
    answer = cli("analyze sir --wavelet I")
    assert answer.code == 2 and "jaxepi[wavelet]" in answer.err


@pytest.mark.slow
def test_a_backward_bifurcation_with_every_file(cli):
    answer = cli(
        "analyze vaccine.toml --bifurcation beta --vary beta=0.9:1.8 --wavelet I --out o --json"
    )
    found = answer.json
    assert answer.code == 0
    free = found["disease_free"]["state"]
    assert found["R0"] == pytest.approx(0.9 * (free["S"] + 0.05 * free["V"]) / 0.1001)
    assert found["elasticities"]["beta"] == pytest.approx(1)
    assert [each["stable"] for each in found["endemic"]] == [True, False]
    turn = found["bifurcation"]
    assert turn["direction"] == "backward" and turn["folds"][0] < 0.9
    assert turn["threshold"] == pytest.approx(0.9 / found["R0"])
    assert found["sweep"]["R0"][-1] == pytest.approx(2 * found["R0"])
    planned = {f"analyze-{name}" for name in analysis_files(True, 1, True, False)}
    assert {path.name for path in Path("o").iterdir()} == planned | {"analyze.json"}
    rows = list(csv.DictReader(Path("o/analyze-equilibria.csv").read_text().splitlines()))
    assert float(rows[2]["endemic 2"]) == found["endemic"][1]["state"]["I"]


def test_without_a_disease_free_state_the_endemic_one_is_still_given(cli):
    answer = cli("analyze imported.toml --json")
    assert answer.code == 1 and "(A4) fails" in answer.json["error"]
    assert answer.json["R0"] is None
    assert answer.json["endemic"][0]["state"]["I"] == pytest.approx(0.25)


def test_assumptions_and_theorems_are_in_text_and_json(cli):
    line = "analyze seasonal.toml --theorems"
    text, found = " ".join(cli(line).out.split()), cli(f"{line} --json").json
    assert "R0 = 2" in text
    assert any("time zero" in note for note in found["notes"])
    assert all(note in text for note in found["notes"])
    assert found["theorems"]
    assert all(check["message"] in text for check in found["theorems"].values())


@pytest.mark.slow
def test_a_large_model_gets_totals_and_a_list_of_what_is_left_out(cli):
    Path("towns.toml").write_text(f"""
        infected = ["I"]
        flows = ["S -> I: beta * S * I", "I -> S: gamma * I"]
        strata = {{ town = {[f"t{k}" for k in range(400)]} }}
        initial = {{ S = {{ over = "town", value = 9 }}, I = {{ over = "town", value = 1 }} }}
        parameters = {{ beta = {[k / 400 for k in range(1, 401)]}, gamma = 4 }}
    """)
    answer = cli("analyze towns.toml --theorems")
    text = " ".join(answer.out.split())
    assert answer.code == 0 and len(answer.out.splitlines()) < 40
    assert "R0 = 2.5 " in text and "S (total) 4000" in text and "beta[t399] 1 +1.0000" in text
    assert "zero in some of beta" in text
    assert (
        "600 states: the matrices F and V, the search for endemic equilibria, the theorem" in text
    )
    found = cli("analyze towns.toml --until 0.1 --out o --json").json
    assert found["elasticities"]["beta[t399]"] == pytest.approx(1)
    assert found["effective"]["R"][0] == pytest.approx(2.25)
    assert found["endemic"] is None and found["next_generation"]["F"] is None


def test_a_first_answer_compiles_only_three_small_programs(python):
    process = python("-m", "jaxepi", "analyze", "vaccine.toml", JAX_LOG_COMPILES="1")
    _, errors = process.communicate(timeout=120)
    assert process.returncode == 0 and 1 <= errors.count("Finished XLA compilation") <= 3
