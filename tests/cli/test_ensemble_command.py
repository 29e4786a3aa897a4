import json
import re
import signal
import socket
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import jaxepi
from jaxepi.cli import cluster
from jaxepi.cli.commands import ensemble
from jaxepi.cli.console import Console
from jaxepi.drawing import style
from jaxepi.ensemble import memory, runner
from jaxepi.modelfile.reader import read_spec
from jaxepi.page import ensemble as uncertainty
from jaxepi.page.section import Context, Unsupported
from jaxepi.studies.file_names import ensemble_files, figure_files

RUN = "ensemble sir --members 64 --json"


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    """One chunk size compiles once, and figures are built but not rasterised."""
    monkeypatch.setattr(runner, "default_chunk_size", lambda *_: 4)
    monkeypatch.setattr(
        style, "render", lambda stem, _: dict.fromkeys(figure_files(stem), b"figure")
    )


def test_the_json_and_files_agree_with_the_closed_form(cli):
    answer = cli("ensemble sir --members 64 --sobol --out out --json")
    found, saved = answer.json, jaxepi.load_ensemble("out/ensemble-results.nc")
    assert (answer.code, found["members"], found["failed"], found["warnings"]) == (0, 256, 0, [])
    assert "256 of 256 members" in answer.err
    r0 = (saved["draws"][:, 0] / saved["draws"][:, 1]).values
    np.testing.assert_allclose(saved["R0"], r0)
    assert found["quantiles"]["R0"]["0.5"] == pytest.approx(np.median(r0[:128]))
    assert list(found["prcc"]) == ["R0", "cost", "peak_S", "peak_I", "peak_R"]
    low, high = found["prcc_intervals"]["R0"]["gamma"]
    assert low < found["prcc"]["R0"]["gamma"] < high < -0.9
    assert found["prcc_p_values"]["R0"]["beta"] < 1e-9
    assert found["sobol"]["R0"]["total"] == pytest.approx({"beta": 0.5, "gamma": 0.5}, abs=0.06)
    assert found["series"]["states"]["S"]["0.5"][0] == 990
    planned = {f"ensemble-{name}" for name in ensemble_files(True, False, True)}
    assert {path.name for path in Path("out").iterdir()} == {*planned, "ensemble.json"}


def test_the_chunk_size_can_be_chosen(cli, monkeypatch):
    monkeypatch.setattr(runner, "default_chunk_size", lambda *_: pytest.fail("it was given"))
    answer = cli(f"{RUN} --chunk-size 4")
    assert answer.code == 0 and "4 of 64 members" in answer.err
    assert cli(f"{RUN} --chunk-size 0").code == 2


def test_failed_members_are_counted_and_too_few_is_a_note(cli):
    Path("draws.csv").write_text("beta;gamma\n0,2;0,1\n0,3;0,1\n0,4;0,1\n0,3;0\n", "utf-16")
    answer = cli("ensemble sir --draws draws.csv --json")
    found = answer.json
    assert (answer.code, found["members"], found["failed"], found["prcc"]) == (1, 4, 1, {})
    assert [why["members"] for why in found["failures"]] == [1]
    assert found["error"].startswith("1 of 4 members failed.")
    assert found["quantiles"]["R0"]["0.5"] == pytest.approx(3)
    assert "PRCC needs at least 5" in found["notes"][0]
    assert "left out" in found["warnings"][0]


def test_results_are_saved_when_every_member_fails(cli):
    Path("draws.csv").write_text("beta,gamma\n" + "0.3,0\n" * 4)
    found = cli("ensemble sir --draws draws.csv --out out --json").json
    assert (found["failed"], found["quantiles"]["R0"]["0.5"]) == (4, None)
    assert jaxepi.load_ensemble("out/ensemble-results.nc")["status"].all()


def test_a_model_without_r0_and_series_over_the_budget_go_on_without(cli, monkeypatch):
    monkeypatch.setattr(ensemble, "SERIES_BYTES", 64 * 3 * 8 * 10)
    answer = cli(f"{RUN} --set gamma=0")
    found = answer.json
    assert (answer.code, found["series"], next(iter(found["prcc"]))) == (0, None, "cost")
    for part in ("--points 10 would fit", "overriding --set gamma", "R0 is left out"):
        assert any(part in warning for warning in found["warnings"])


def test_a_stopped_run_resumes_and_other_inputs_are_refused(cli, monkeypatch):
    def stopped(line):
        def progress(self, message):
            if message.startswith("32 of"):
                raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            patch.setattr(Console, "progress", progress)
            patch.setattr(ensemble, "_SECONDS_BETWEEN_LINES", 0)
            return cli(line).code == 130

    assert stopped(f"{RUN} --out out --seed 1")
    refused = cli(f"{RUN} --out out")
    assert refused.code == 2
    assert "other draws" in refused.err and "--force starts afresh" in refused.err
    assert stopped(f"{RUN} --out out --force")

    whole, chunks, run_chunk = cli(RUN).json, [], runner.run_chunk
    monkeypatch.setattr(runner, "run_chunk", lambda *a, **k: chunks.append(1) or run_chunk(*a, **k))
    resumed = cli(f"{RUN} --out out --force").json
    assert len(chunks) == 8
    assert {key: resumed[key] for key in whole} == whole
    assert not Path("out/ensemble-checkpoint").exists()


def test_a_scheduler_gives_the_same_results(cli):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "n_workers": 1}
    with distributed.LocalCluster(dashboard_address="127.0.0.1:0", **options) as local:
        remote = cli(f"{RUN} --scheduler {local.scheduler_address}").json
        assert local.workers[0].state.executed_count == 16
    assert [(w["members"], w["precision"]) for w in remote["workers"]] == [(64, "double")]
    assert remote["quantiles"] == cli(RUN).json["quantiles"]


SCHEDULER = """
import asyncio, signal, distributed
async def serve():
    async with distributed.Scheduler(host="127.0.0.1", dashboard_address="127.0.0.1:0") as s:
        async with distributed.Worker(s.address, nthreads=1, dashboard_address="127.0.0.1:0"):
            loop = asyncio.get_running_loop()
            loop.add_signal_handler(signal.SIGTERM, lambda: loop.create_task(s.close()))
            print(s.address, flush=True)
            await s.finished()
asyncio.run(serve())
"""
DOUBLING = """
from jaxepi.cli import cluster, main
from jaxepi.ensemble import runner
import os, sys, time
def run_chunk(task, model, draws, **_):
    import numpy
    time.sleep(0.05)
    return {"R0": 2 * draws["beta"], "status": numpy.zeros(len(draws["beta"]), "int8")}
runner.run_chunk, runner.default_chunk_size, cluster.TIMEOUT = run_chunk, lambda *_: 1, 2
runner.fingerprints = lambda *_: {}
import jaxepi.studies.ensemble
jaxepi.studies.ensemble.without_r0 = lambda _: None
sys.exit(main.main())
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("ending", ["SIGKILL", "SIGTERM"])
@pytest.mark.slow
def test_a_scheduler_lost_in_mid_run_gets_one_line(python, tmp_path, ending):
    scheduler = python("-c", SCHEDULER)
    address = scheduler.stdout.readline().strip()
    run = python("-c", DOUBLING, "ensemble", "sir", "--out", "out", "--scheduler", address)
    assert any(line.startswith("1 of 1,000") for line in run.stderr)
    scheduler.send_signal(getattr(signal, ending))
    [line] = [line for line in run.stderr if " of 1,000 members, about" not in line]
    assert run.wait() == 1
    assert line.startswith(f"error: Lost the Dask scheduler at {address}")
    kept = re.search(r"(\d+) of 1,000 members are kept in", line)[1]
    assert len(list(tmp_path.glob("out/ensemble-checkpoint/*.npz"))) == int(kept) > 0


def test_a_large_run_says_its_size_and_time_or_is_refused(cli, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 16e9)
    tracemalloc.start()
    refused = cli("ensemble sir --members 100000000 --json")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (refused.code, peak < 1e7) == (2, True)
    assert "of memory, and 16.0 GB is available: at most" in refused.json["error"]

    monkeypatch.setattr(ensemble, "_BYTES_WORTH_SAYING", 0)
    monkeypatch.setattr(ensemble, "_SECONDS_BETWEEN_LINES", 0)
    answer = cli(RUN)
    assert "Running 64 members in about" in answer.err
    assert re.search(r"32 of 64 members, about \d+ s left", answer.err)


def test_an_unreachable_scheduler_or_missing_extra_gets_one_line(cli, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "TIMEOUT", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        line = f"{RUN} --scheduler tcp://127.0.0.1:{silent.getsockname()[1]}"
        answer = cli(line)
        assert (answer.code, "no Dask scheduler answered" in answer.json["error"]) == (2, True)
        monkeypatch.setitem(sys.modules, "distributed", None)
        assert "jaxepi[dask]" in cli(line).json["error"]


def test_bad_input_is_refused_before_jax_loads(python, tmp_path):
    (tmp_path / "joint.toml").write_text('extends = "sir"\nuncertainty.beta.draws = [0.2, 0.3]')
    causes = {
        "joint.toml --sobol": "not joint draws: beta",
        "seqiahr": "no [uncertainty]",
        "sir --optimize al": "Did you mean 'all'",
        "sir --members 0": "whole number",
        "sir --members 1e8 --sobol": "400,000,000",
        "sir --points 1": "at least 2",
        "sir --draws none.csv": "no file",
        "sir --draws none.csv --sobol": "cannot take --sobol",
        "sir --sobol --design lhs": "cannot take --design",
        "sir --scheduler=": "needs an address",
    }
    program = (
        "import sys\nfrom jaxepi.cli.main import main\n"
        "codes = {main(['ensemble', '--json', *line.split()]) for line in sys.argv[1:]}\n"
        "print(codes, 'jax' in sys.modules)"
    )
    *answers, last = python("-c", program, *causes).communicate()[0].splitlines()
    assert last == "{2} False"
    for answer, cause in zip(answers, causes.values(), strict=True):
        assert cause in json.loads(answer)["error"]


def test_the_report_has_an_ensemble_only_with_uncertainty(monkeypatch):
    monkeypatch.setattr(uncertainty, "MEMBERS", 64)
    monkeypatch.setattr(uncertainty, "figure", lambda _, caption: f"[{caption}]")
    part = uncertainty.build(Context(read_spec("sir", {}), {}, 120.0))
    assert (part.status, part.results["members"]) == ("done", 64)
    assert float(part.facts[0].value) == pytest.approx(2.9, abs=0.15)
    assert "[Each compartment over the members" in str(part.body)
    with pytest.raises(Unsupported, match="uncertainty"):
        uncertainty.build(Context(read_spec("seqiahr", {}), {}, 120.0))


@pytest.mark.slow
def test_a_models_outputs_have_peaks_and_bands(cli):
    Path("model.toml").write_text("""
        flows = ["X -> Y: k * X"]
        outputs = ["hump", "odds"]
        definitions = { hump = "t * X", odds = "X / Y" }
        initial = { X = 1, Y = 0 }
        parameters.k = 1
    """)
    Path("draws.csv").write_text("k\n0.5\n1\n2\n3\n4\n")
    found = cli("ensemble model.toml --draws draws.csv --until 4 --points 3 --out out --json").json
    assert found["failed"] == 0
    assert found["quantiles"]["peak_hump"]["0.5"] == pytest.approx(0.5 / np.e, rel=1e-5)
    assert found["prcc"]["peak_hump"]["k"] == pytest.approx(-1)
    median = found["series"]["states"]["hump"]["0.5"]
    assert median == pytest.approx([0, 2 * np.exp(-4), 4 * np.exp(-8)], rel=1e-4)
    assert found["prcc"]["peak_odds"]["k"] is None and "not ranked: peak_odds" in found["notes"][0]
    assert "hump" in Path("out/ensemble-states.csv").read_text()
    assert list(jaxepi.load_ensemble("out/ensemble-results.nc")["output"]) == ["hump", "odds"]
