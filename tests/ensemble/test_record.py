"""What an ensemble keeps: every name, and a true account of what ran it, within memory."""

import json
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, get_worker

import jaxepi
from jaxepi.ensemble import executors, memory, runner, sampling
from jaxepi.ensemble.chunk import this_worker

SIR = jaxepi.load("sir")
BETAS = {"beta": np.array([0.1, 0.2, 0.3, 0.4])}
NAMES = [
    *("beta/gamma", "beta_gamma", "a\\b", "/", "", " ", ".", "..", ".zarray", "zarr.json", "a."),
    *("_a", "__values__", "_nc4_non_coord_a", "a", "A", "a.npy", "a%2Enpy", "@worker", "file"),
    *("β", "é", "e\u0301", "a\0b", "a\nb", "\udc80", "NUL", "x" * 300, "Member", "time", "Status"),
]


def doubled(model):
    return 2 * model.parameters["beta"]


def awkward(model):
    beta = model.parameters["beta"]
    named = {name: beta * jnp.full((2,) * (i % 2), i) for i, name in enumerate(NAMES)}
    return named | {"narrow": jnp.bfloat16(1.5), "flag": beta > 0.25}


@pytest.mark.parametrize("file", ["results.nc", "results.zarr"])
def test_any_name_survives_a_checkpoint_and_a_file(file, tmp_path, monkeypatch):
    first = jaxepi.run_ensemble(SIR, BETAS, awkward, chunk_size=4, checkpoint=tmp_path / "chunks")
    monkeypatch.setattr(runner, "run_chunk", lambda *_, **__: pytest.fail("a chunk ran again"))
    results = jaxepi.run_ensemble(SIR, BETAS, awkward, checkpoint=tmp_path / "chunks")
    xr.testing.assert_identical(results, first)
    results = results.assign_coords(parameter=["a/\0\udc80b"]).assign_attrs(model="\udce9")
    jaxepi.save_ensemble(results, tmp_path / file)
    loaded = jaxepi.load_ensemble(tmp_path / file)
    xr.testing.assert_identical(loaded, results)
    for i, name in enumerate(NAMES):
        np.testing.assert_array_equal(loaded[name].values.reshape(4, -1)[:, 0], i * BETAS["beta"])
    assert loaded["narrow"].values.tolist() == [1.5] * 4
    with xr.open_dataset(tmp_path / file, engine="zarr" if "zarr" in file else "h5netcdf") as raw:
        assert len({name.casefold() for name in raw}) == len(results)
        assert {"β", "_a", "beta_gamma_2", "status"} <= set(raw)


class Timed(jaxepi.Summaries):
    def __call__(self, model):
        return {"states": jnp.zeros((2, 3)), "time": 1.0}


@pytest.mark.parametrize(
    ("task", "message"),
    [
        (lambda _: {"member": 1.0}, "its own 'member'"),
        (lambda _: {"x": jnp.ones(2), "x_axis_0": 1.0}, "its own 'x_axis_0'"),
        (lambda _: {1: 1.0}, "must be a string"),
        (Timed(points=2), "its own 'time'"),
    ],
)
def test_names_that_clash_are_refused_before_any_member_runs(task, message):
    with pytest.raises(jaxepi.ModelError, match=message):
        jaxepi.run_ensemble(SIR, BETAS, task, progress=lambda *_: pytest.fail("a chunk ran"))


def test_a_compartment_named_status_does_not_vanish(model_from):
    model = model_from('flows = ["status -> : k"]\ninitial.status = 1\nparameters.k = 1')
    with pytest.raises(jaxepi.ModelError, match="its own 'status'"):
        jaxepi.run_ensemble(model, {"k": [0.1]}, lambda member: jaxepi.simulate(member, 1))


def test_threads_take_the_precision_of_the_caller():
    with jax.enable_x64(False):
        results = jaxepi.run_ensemble(jaxepi.load("sir"), BETAS, doubled)
    assert results["value"].dtype == np.float32
    assert json.loads(results.attrs["workers"])[0]["precision"] == "single"


def test_the_record_is_of_the_workers_even_after_resuming(tmp_path, monkeypatch):
    def remote():
        get_worker()
        mine = this_worker()
        return mine | {"backend": "gpu", "versions": mine["versions"] | {"jax": "0.0.1"}}

    def failing(model):
        raise OSError("the task's own")

    options = {"processes": False, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        monkeypatch.context() as patch,
        LocalCluster(n_workers=1, protocol="tcp", **options) as cluster,
        Client(cluster) as client,
    ):
        patch.setattr(executors, "this_worker", remote)
        found = jaxepi.run_ensemble(SIR, BETAS, doubled, client=client, checkpoint=tmp_path)
        with pytest.raises(OSError, match="the task's own"):
            jaxepi.run_ensemble(SIR, BETAS, failing, client=client)
    assert (found.attrs["backend"], json.loads(found.attrs["versions"])["jax"]) == ("gpu", "0.0.1")
    assert json.loads(found.attrs["client_versions"])["jax"] == jax.__version__

    next(tmp_path.glob("*.npz")).unlink()
    mixed = jaxepi.run_ensemble(SIR, BETAS, doubled, checkpoint=tmp_path).attrs
    assert mixed["backend"] == "cpu, gpu"
    assert json.loads(mixed["versions"])["jax"] == f"0.0.1, {jax.__version__}"
    shares = {worker["backend"]: worker["members"] for worker in json.loads(mixed["workers"])}
    assert shares == {"cpu": 1, "gpu": 3}


def test_what_cannot_fit_is_refused_before_anything_is_drawn(monkeypatch):
    def wide(model):
        return jnp.full(10_000, model.parameters["beta"])

    monkeypatch.setattr(memory, "available", lambda: 1e8)
    with pytest.raises(jaxepi.ModelError, match="2,000 members need about 160 MB"):
        jaxepi.run_ensemble(SIR, 2000, wide, chunk_size=1)
    monkeypatch.setattr(sampling, "_unit_points", None)
    with pytest.raises(jaxepi.ModelError, match=r"80\.0 GB of memory.*at most 1,249 would fit"):
        jaxepi.run_ensemble(SIR, 10**6, wide)
    for call in (
        lambda: jaxepi.sample(SIR, 10**8),
        lambda: jaxepi.run_ensemble(SIR, 10**6, doubled, design="saltelli"),
        lambda: jaxepi.grid(beta=np.ones(10**4), gamma=np.ones(10**4)),
    ):
        with pytest.raises(jaxepi.ModelError, match="100 MB is available"):
            call()


def test_the_estimate_of_memory_is_near_the_truth():
    def task(model):
        return jnp.full(20, model.parameters["beta"])

    jaxepi.run_ensemble(SIR, 1000, task, chunk_size=1000)
    tracemalloc.start()
    jaxepi.run_ensemble(SIR, 100_000, task, chunk_size=1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak == pytest.approx(100_000 * memory.results_bytes(2, 8 * 20), rel=0.15)
    assert memory.available() > peak
