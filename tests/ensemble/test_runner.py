import dataclasses
import json
import os
import signal
import subprocess
import sys
import warnings
from unittest import mock

import equinox as eqx
import jax
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import jaxepi
from jaxepi.ensemble.chunk_size import default_chunk_size
from jaxepi.ensemble.kernel import many_members
from jaxepi.model.base import with_fields

SIR = jaxepi.load("sir")
TASK = jaxepi.Summaries(points=5)


@pytest.fixture(scope="module")
def whole():
    return jaxepi.run_ensemble(SIR, 203, TASK, seed=3, chunk_size=8)


def test_summaries_match_closed_forms(whole):
    beta, gamma = whole["draws"].values.T
    r0 = beta / gamma
    np.testing.assert_allclose(whole["R0"], r0, rtol=1e-10)
    peak = 1000 * (1 - (1 + np.log(0.99 * r0)) / r0)
    np.testing.assert_allclose(whole["peak"].sel(compartment="I"), peak, rtol=1e-5)
    path = jaxepi.simulate(SIR.replace(beta=beta[7], gamma=gamma[7]))
    np.testing.assert_allclose(whole["states"][7, :, 0], path["S"][::125], rtol=1e-5)
    assert whole["peak_time"][7, 1] == pytest.approx(float(path.t[path["I"].argmax()]), abs=0.13)


@pytest.mark.slow
def test_a_stiff_or_failed_member_neither_spoils_nor_hides(whole):
    beta, gamma = whole["draws"].values[:2].T
    table = {"beta": [beta[0], 1e6, 0.3, 0.3, beta[1]], "gamma": [gamma[0], 0.1, -9, 0.1, gamma[1]]}
    with pytest.warns(UserWarning, match="3 of 5: ok"):
        found = jaxepi.run_ensemble(
            SIR, table | {"R": [0, 0, 0, -1, 0]}, TASK, chunk_size=5, vectorize=True
        )
    assert (found["status"] == 0).values.tolist() == [True, True, False, False, True]
    np.testing.assert_allclose(found["states"][[0, 4]], whole["states"][:2], rtol=1e-9)
    assert found["cost"][1] == pytest.approx(1e4 * (1 - np.exp(-12)), rel=1e-4)


@pytest.mark.slow
def test_optimal_controls_of_members_match_single_solves():
    results = jaxepi.run_ensemble(SIR, 12, jaxepi.Summaries(optimize="all", points=7, r0=False))
    for member in (0, 5, 11):
        best = jaxepi.optimize(SIR.replace(results["draws"][member].to_series().to_dict()))
        assert results["optimal_cost"][member] == pytest.approx(float(best.cost), rel=1e-6)
        expected = best.policy(results["time"].values)["u"]
        np.testing.assert_allclose(results["controls"][member, :, 0], expected, atol=1e-4)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Has jaxepi trace the programs that other devices get. Its model is in no other trace."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    return with_fields(SIR, {"structure": dataclasses.replace(SIR.structure, name="on a GPU")})


@pytest.mark.slow
def test_the_path_of_a_gpu_gives_the_same_results(as_on_a_gpu, monkeypatch):
    task, draws = jaxepi.Summaries(optimize="all", points=3), {"beta": np.array([0.15, 0.3, 0.6])}
    found = jaxepi.run_ensemble(as_on_a_gpu, draws, task, chunk_size=3)
    monkeypatch.undo()
    for member, beta in enumerate(draws["beta"]):
        best = jaxepi.optimize(SIR.replace(beta=beta))
        assert found["optimal_cost"][member] == pytest.approx(float(best.cost), rel=1e-6)
        assert found["R0"][member] == pytest.approx(beta / float(SIR.parameters["gamma"]))


@pytest.mark.slow
def test_members_in_lockstep_keep_their_own_constraints_and_failures(model_named, monkeypatch):
    model, betas = model_named("flatten_curve"), np.array([0.45, np.nan, 0.3, 0.6])
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    batch = jax.vmap(lambda beta: jaxepi.optimize(model.replace(beta=beta)))(betas)
    monkeypatch.undo()
    assert batch.converged.tolist() == [True, False, True, True]
    for k in (0, 2, 3):
        alone = jaxepi.optimize(model.replace(beta=betas[k]))
        assert batch.cost[k] == pytest.approx(float(alone.cost), rel=2e-4, abs=1e-9)


@pytest.mark.parametrize("optimize", [None, "all"])
def test_chunks_on_a_gpu_follow_its_free_memory(as_on_a_gpu, monkeypatch, optimize):
    def size(free):
        device = mock.Mock(
            memory_stats=lambda: {"bytes_limit": free + 10**9, "bytes_in_use": 10**9}
        )
        monkeypatch.setattr(jax, "local_devices", lambda: [device])
        return default_chunk_size(as_on_a_gpu, jaxepi.Summaries(optimize=optimize), 10**6)

    assert size(2**31) == 8 * size(2**28)
    assert size(2**31) >= (2048 if optimize else 2**18) and size(0) == 1


@pytest.mark.slow
def test_kernels_lower_for_cuda_with_no_host_callback(as_on_a_gpu):
    task = jaxepi.Summaries(optimize="all", points=3)
    kernel = jax.jit(lambda draws: dict(many_members(task, as_on_a_gpu, draws, None)))
    text = jax.export.export(kernel, platforms=["cuda"])({"beta": np.ones(4)}).mlir_module()
    assert "stablehlo.while" in text
    assert "custom_call" not in text  # which a callback, or a call into LAPACK, would be


KILLED = """
import os, signal, sys, jax, jaxepi
assert jax.device_count() == 3
jaxepi.run_ensemble(
    jaxepi.load("sir"), 203, jaxepi.Summaries(points=5), seed=3,
    chunk_size=8, checkpoint=sys.argv[1],
    progress=lambda done, _: done >= 80 and os.kill(os.getpid(), signal.SIGKILL),
)
"""


@pytest.mark.slow
def test_a_run_killed_on_three_devices_resumes_on_one(whole, tmp_path):
    flags = "--xla_force_host_platform_device_count=3"
    environment = os.environ | {"XLA_FLAGS": flags}
    killed = subprocess.run([sys.executable, "-c", KILLED, tmp_path], env=environment, check=False)
    assert killed.returncode == -signal.SIGKILL
    chunks = sorted(tmp_path.glob("*.npz"))
    assert len(chunks) == 10
    chunks[2].write_bytes(chunks[2].read_bytes()[:200])
    written = chunks[0].stat().st_mtime_ns
    resumed = jaxepi.run_ensemble(SIR, 203, TASK, seed=3, checkpoint=tmp_path)
    xr.testing.assert_allclose(resumed, whole, rtol=1e-10)
    assert chunks[0].stat().st_mtime_ns == written

    for model, task, seed, message in [
        (SIR, TASK, 4, "other draws"),
        (SIR.replace(I=11), TASK, 3, "other parameter values"),
        (SIR, jaxepi.Summaries(points=5, until=50), 3, "other equations, task"),
    ]:
        with pytest.raises(jaxepi.ModelError, match=message):
            jaxepi.run_ensemble(model, 203, task, seed=seed, checkpoint=tmp_path)


@pytest.mark.slow
def test_a_dask_worker_killed_in_mid_run_loses_nothing(whole):
    # The workers' own setting is single precision.
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["env"] = {"JAX_ENABLE_X64": "0"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        assert not any(client.run(lambda: __import__("jax").config.jax_enable_x64).values())
        victims = list(client.run(os.getpid).values())[:1]

        def kill_once(done, _):
            if done >= 16 and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        found = jaxepi.run_ensemble(
            SIR, 203, TASK, seed=3, chunk_size=8, client=client, progress=kill_once
        )
    assert not victims
    xr.testing.assert_identical(found, whole)


def test_a_task_is_compiled_once_for_all_chunks(compilations):
    traces, before = [], len(compilations)

    def task(model):
        traces.append(None)
        return 2 * model.parameters["beta"]

    for seed in (0, 1):
        found = jaxepi.run_ensemble(SIR, 50, task, seed=seed, chunk_size=7)
    np.testing.assert_array_equal(found["value"], 2 * found["draws"][:, 0])
    assert sum("_chunk" in str(name) for name in compilations[before:]) == 1
    assert len(traces) == 1 + 2  # each call also looks for a change in what the task reads


@pytest.mark.parametrize("name", ["results.nc", "results.zarr"])
def test_results_survive_storage_and_are_not_replaced(name, whole, tmp_path):
    results = whole.assign_coords(parameter=["β", "gamma"])
    jaxepi.save_ensemble(results, tmp_path / name)
    loaded = jaxepi.load_ensemble(tmp_path / name)
    xr.testing.assert_equal(loaded, results)
    assert loaded.attrs["seed"] == 3
    assert "beta = 0.3" in json.loads(loaded.attrs["model_sources"])[0]["text"]
    assert json.loads(loaded.attrs["versions"])["equinox"] == eqx.__version__
    with pytest.raises(jaxepi.ModelError, match="exists"):
        jaxepi.save_ensemble(results, tmp_path / name)
    jaxepi.save_ensemble(results.assign_attrs(jaxepi_format=99), tmp_path / name, overwrite=True)
    with pytest.raises(jaxepi.ModelError, match="newer jaxepi"):
        jaxepi.load_ensemble(tmp_path / name)


def test_a_strategy_that_sets_a_drawn_value_gets_a_warning(model_from):
    model = model_from('extends = "sir"\nstrategies.A = { optimize = ["u"], set = { beta = 0.2 } }')
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # which spares the optimisation
        with pytest.raises(UserWarning, match=r"strategy A sets beta = 0\.2 in every optimum"):
            jaxepi.run_ensemble(model, 4, jaxepi.Summaries(optimize="A"))
