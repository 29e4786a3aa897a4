"""Files as version 0.2.0 wrote or read them. They must stay readable: never regenerate them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxepi
from jaxepi.cli.main import main
from jaxepi.drawing import style
from jaxepi.modelfile.reader import read_spec

FILES = Path(__file__).parent / "files" / "0.2.0"
BETAS = {"beta": np.array([0.2, 0.3, 0.4, 0.5])}


@pytest.mark.parametrize("name", ["model", "groups"])
def test_a_model_file_gives_the_values_that_it_gave(name):
    path = jaxepi.simulate(jaxepi.load(FILES / f"{name}.toml"), times=[12.0, 30.0])
    found = {**path.states, **path.outputs, "cost": path.cost}
    expected = json.loads((FILES / "values.json").read_text())[name]
    assert list(found) == list(expected)
    for key, values in expected.items():
        np.testing.assert_allclose(found[key], values, rtol=1e-7)


def test_the_keys_that_a_run_does_not_show():
    model = jaxepi.load(FILES / "model.toml")
    assert model.maximize and model.constraints["over"].equal
    assert {name: tuple(bounds) for name, bounds in model.decisions.items()} == {"p": (0, 0.5)}
    assert list(model.events) == ["campaign", "pulses", "shut"]
    assert read_spec(FILES / "model.toml").structure.outputs == ("incidence", "closed")


def test_an_ensemble_file():
    results = jaxepi.load_ensemble(FILES / "ensemble.nc")
    assert set(results) == {"draws", "status", "R0", "cost", "peak", "peak_time", "final", "states"}
    np.testing.assert_allclose(results["R0"], BETAS["beta"] / 0.1)
    np.testing.assert_allclose(results["states"].sum("compartment"), 1000)
    assert [worker["members"] for worker in json.loads(results.attrs["workers"])] == [4]


def test_an_ensemble_file_of_stochastic_runs():
    results = jaxepi.load_ensemble(FILES / "chance.nc")
    outcomes = {"cost", "peak", "final_size", "major", "extinct", "duration"}
    assert set(results) == {"draws", "status", "states", *outcomes}
    assert results["states"].dims == ("member", "run", "time", "compartment")
    assert (results["major"].dtype, results.attrs["seed"]) == (bool, 1)
    susceptible = results["states"].sel(compartment="S").isel(time=-1)
    np.testing.assert_array_equal(results["final_size"], 990 - susceptible)


def test_an_ensemble_file_with_stand_ins_for_names():
    results = jaxepi.load_ensemble(FILES / "stand_ins.nc")
    np.testing.assert_allclose(results["beta/gamma"], BETAS["beta"] / 0.1)


def test_a_checkpoint_of_runs_that_now_take_other_steps_is_refused_and_kept(tmp_path):
    shutil.copytree(FILES / "checkpoint", tmp_path, dirs_exist_ok=True)
    stored = (tmp_path / "chunk-0000000.npz").read_bytes()
    task = jaxepi.Summaries(points=3)
    with pytest.raises(jaxepi.ModelError, match=r"written with jaxepi 0\.2\.0"):
        jaxepi.run_ensemble(jaxepi.load("sir"), BETAS, task, checkpoint=tmp_path)
    assert (tmp_path / "chunk-0000000.npz").read_bytes() == stored


def assert_within(old, new):
    """Each key of the old JSON is in the new, with the same numbers."""
    if isinstance(old, dict):
        for key in old.keys() - {"warnings", "notes"}:
            assert_within(old[key], new[key])
    elif old is None or isinstance(old, str):
        assert new == old
    else:
        assert new == pytest.approx(old, rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("line", ["simulate", "ensemble --members 8"])
def test_a_record_is_recognised_and_refreshed(line, tmp_path, monkeypatch):
    shutil.copytree(FILES / "record", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(style, "render", lambda *_: {})  # the sample's figures are not kept
    record = Path("out", f"{line.split()[0]}.json")
    old = json.loads(record.read_text())
    arguments = [*line.split(), "decay.toml", "--points", "3", "--out", "out"]
    assert main([*arguments, "--set", "X=3"]) == 2
    assert main(arguments) == 0
    new = json.loads(record.read_text())
    for key in ("format", "command", "fingerprint", "inputs", "sources"):
        assert new[key] == old[key]
    assert {name for name in old["files"] if not name.endswith(("png", "pdf"))} <= set(new["files"])
    assert_within(old["results"], new["results"])
