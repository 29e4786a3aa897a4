"""Files as version 0.1.0 wrote or read them. They must stay readable: never regenerate them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxepi
from jaxepi.cli.main import main
from jaxepi.ensemble.checkpoint import fingerprints
from jaxepi.integrate.status import Code
from jaxepi.modelfile.reader import read_spec

FILES = Path(__file__).parent / "files"
BETAS = {"beta": np.array([0.2, 0.3, 0.4, 0.5])}


def doubled(model):
    return 2 * model.parameters["beta"]


def floats(values):
    return {name: np.asarray(value).tolist() for name, value in values.items()}


def test_a_model_file():
    model = jaxepi.load(FILES / "model.toml")
    assert (model.name, model.infected, model.horizon) == ("released", ("I",), 50)
    assert floats(model.parameters) == {"N0": 1000, "b": 0.5, "gamma": 0.25, "mu": 0.01, "w": 2}
    x, u = model.initial_state(), model.held
    assert (floats(x), floats(u)) == ({"S": 990, "I": 10, "R": 0}, {"u": 0.2})
    for t, beta in [(0, 0.5), (20, 0.375), (40, 0.6)]:
        new = 0.8 * beta * 9.9
        expected = {"S": 0.1 - new, "I": new - 2.5, "R": 2.5}
        assert floats(model.vector_field(t, x, u)) == pytest.approx(expected)
    assert (model.running_cost(0, x, u), model.terminal_cost(50, x)) == pytest.approx((10.08, 1))
    assert model.controls["u"].bounds == (0.1, 0.9)
    assert model.strategies == {
        "A": jaxepi.Strategy(("u",)),
        "B": jaxepi.Strategy(("u",), {"w": 3}),
    }
    assert [rule.kind for rule in model.constraints.values()] == ["path", "total", "final"]

    members = jaxepi.sample(model, 3000)
    drawn = members.parameters | members.initial | members.held
    means = {
        "b": 0.5,
        "gamma": 0.391,
        "N0": 1000,
        "mu": 0.00677,
        "w": 2,
        "u": 2 / 7,
        "I": 10,
        "R": 1,
    }
    assert {name: float(v.mean()) for name, v in drawn.items()} == pytest.approx(means, rel=1e-3)

    structure = read_spec(FILES / "model.toml").structure
    assert structure.assumed == {"b"}
    kinds = {claim.kind for claim in structure.claims.rows}
    assert kinds == {"R0", "adjoints", "controls", "endemic", "elasticities"}


def test_a_model_file_that_extends_another_with_strata_and_equations():
    model = jaxepi.load(FILES / "strata.toml")
    x, u = model.initial_state(), model.held
    new = 0.3 * np.array([600 * 5, 400 * 10]) / 1003
    np.testing.assert_allclose(model.new_infections(0, x, u)["I"], new)
    np.testing.assert_allclose(model.vector_field(0, x, u)["I"], new - [0.1, 0.2])
    assert model.running_cost(0, x, u) == 5
    assert [(axis.name, axis.labels) for axis in model.axes["S"]] == [("age", ("young", "old"))]


def test_an_ensemble_file():
    results = jaxepi.load_ensemble(FILES / "ensemble.nc")
    assert dict(results.sizes) == {"member": 8, "parameter": 2, "compartment": 3, "time": 3}
    assert set(results) == {"draws", "status", "R0", "cost", "peak", "peak_time", "final", "states"}
    beta, gamma = (results["draws"].sel(parameter=name) for name in ("beta", "gamma"))
    np.testing.assert_allclose(results["R0"], beta / gamma)
    np.testing.assert_allclose(results["states"].sum("compartment"), 1000)
    assert jaxepi.prcc(results, "R0")["prcc"].sel(parameter="gamma") < -0.8
    assert (results.attrs["jaxepi_format"], results.attrs["seed"]) == (1, 0)
    assert json.loads(results.attrs["model_sources"])[0]["name"] == "sir"
    flags = results["status"].attrs
    meanings = [Code(value).name.lower() for value in flags["flag_values"]]
    assert meanings == flags["flag_meanings"].split()


def test_a_record_is_recognised_and_refreshed(tmp_path, monkeypatch):
    shutil.copytree(FILES / "record", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    old = json.loads(Path("out/simulate.json").read_text())
    line = ["simulate", "decay.toml", "--points", "3", "--out", "out", "--set"]
    assert main([*line, "k=3"]) == 2
    assert main([*line, "k=2"]) == 0
    new = json.loads(Path("out/simulate.json").read_text())
    for key in ("format", "command", "fingerprint", "inputs", "sources"):
        assert new[key] == old[key]
    for key in ("versions", "results", "files"):
        assert set(old[key]) <= set(new[key])
    np.testing.assert_allclose(new["results"]["states"]["X"], old["results"]["states"]["X"])


@pytest.fixture
def resume(tmp_path):
    """Resumes the stored checkpoint, which has one of its two chunks, with a changed manifest."""
    shutil.copytree(FILES / "checkpoint", tmp_path, dirs_exist_ok=True)
    manifest = tmp_path / "checkpoint.json"

    def run(**changes):
        manifest.write_text(json.dumps(json.loads(manifest.read_text()) | changes))
        return jaxepi.run_ensemble(jaxepi.load("sir"), BETAS, doubled, checkpoint=tmp_path)

    return run


def test_a_checkpoint_resumes_where_its_run_compiles_alike(resume, tmp_path):
    stored = (tmp_path / "chunk-0000000.npz").stat().st_mtime_ns
    results = resume(inputs=fingerprints(doubled, jaxepi.load("sir"), BETAS))
    np.testing.assert_array_equal(results["value"], 2 * BETAS["beta"])
    assert (tmp_path / "chunk-0000000.npz").stat().st_mtime_ns == stored
    assert (tmp_path / "chunk-0000001.npz").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inputs": {"renamed": ""}, "versions": {"jaxepi": "0.0.1"}}, "written with jaxepi 0.0.1"),
        ({"format": 2}, "newer jaxepi"),
        ({"inputs": "damaged"}, "cannot serve as a checkpoint"),
    ],
)
def test_a_checkpoint_that_cannot_resume_says_why(resume, changes, message):
    with pytest.raises(jaxepi.ModelError, match=message):
        resume(**changes)
