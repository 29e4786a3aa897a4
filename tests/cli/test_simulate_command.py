import json
from pathlib import Path

import numpy as np

from jaxepi.cli.folder import Folder


def test_json_follows_the_sir_invariant(cli):
    answer = cli("simulate sir --set beta=1/4 --until 50 --json")
    assert (answer.code, answer.err) == (0, "")
    np.testing.assert_allclose(answer.json["t"], np.linspace(0, 50, 501))
    S, R = (np.array(answer.json["states"][name]) for name in "SR")
    np.testing.assert_allclose(S, 990 * np.exp(-2.5 * R / 1000), rtol=1e-6)


def test_a_named_solver_is_used(cli):
    answer = cli("simulate sir --set beta=1/4 --until 50 --solver rodas5p --json")
    S, R = (np.array(answer.json["states"][name]) for name in "SR")
    np.testing.assert_allclose(S, 990 * np.exp(-2.5 * R / 1000), rtol=1e-6)
    assert answer.json != cli("simulate sir --set beta=1/4 --until 50 --json").json
    for line in ("--solver euler", "--solver tsit5 --stochastic exact"):
        refused = cli(f"simulate sir {line}")
        assert refused.code == 2 and "--solver" in refused.err


def test_out_records_its_inputs_and_guards_them(cli):
    assert cli("simulate sir --set beta=0.4 --out run").code == 0
    record = json.loads(Path("run/simulate.json").read_text())
    assert (record["format"], record["command"]) == (1, "simulate")
    assert record["inputs"]["set"] == {"beta": "0.4"}
    assert "[parameters]" in record["sources"][0]["text"]
    assert {"jaxepi", "jax", "diffrax"} <= set(record["versions"])
    table = np.genfromtxt("run/simulate-states.csv", delimiter=",", names=True)
    assert table["I"].tolist() == record["results"]["states"]["I"]
    assert cli("simulate sir --set beta=0.4 --out run").code == 0
    assert cli("simulate sir --set beta=0.4 --until 9 --out run").code == 2
    assert cli("simulate sir --out run").code == 2
    assert cli("simulate sir --out run --force").code == 0


def test_results_are_printed_even_if_they_cannot_be_saved(cli, monkeypatch):
    def fill_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Folder, "write", fill_disk)
    answer = cli("simulate sir --out run")
    assert answer.code == 1
    assert "peak time" in answer.out
    assert "No space left" in answer.err


def test_doubtful_models_are_explained(cli):
    Path("x.toml").write_text(
        '[initial]\nX = 1 # assumed\n[parameters]\na = 0\n[equations]\nX = "a * X^2 - 1"\n'
    )
    drained = cli("simulate x.toml")
    assert drained.code == 0
    assert "running to 100" in drained.err
    assert "X is negative" in drained.err
    assert "Assumed values: X=1" in drained.out

    exploded = cli("simulate x.toml --set a=2 --until 2 --out run --json")
    assert exploded.code == 1
    assert "X" in exploded.json["error"]
    states = exploded.json["states"]["X"]
    assert (states[0], states[-1]) == (1, None)
    assert all(Path(file).stat().st_size for file in exploded.json["files"])
