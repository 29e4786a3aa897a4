"""After any edit to a model file, a warm cache gives the right answer, as an empty one does."""

import json
import os
import sys

import numpy as np
import pytest

from jaxepi.cli import cache
from jaxepi.compiling.fingerprint import UnknownCodeError, _surroundings, fingerprint

DECAY = """
flows = ["X -> : k * X"]
initial = { X = 1 }
parameters = { k = 1 }
objective = { horizon = 1, running = "X" }
"""


def aim(upper=0.9, target=4.0, horizon=1.0, power=2):
    """Over so many groups that the bounds are too large a constant to be printed."""
    return f"""
    strata.g = {[f"g{i}" for i in range(130)]}
    initial.x = {{ over = "g", value = 0 }}
    equations.x = "u"
    controls.u = {{ over = "g", bounds = [0, {upper}] }}
    [objective]
    horizon = {horizon}
    running = "sum(u^{power})"
    terminal = "sum((x - {target})^2)"
    """


def least_cost(upper=0.9, target=4.0, horizon=1.0, power=2):
    u = np.linspace(0, upper, 200_001)
    return 130 * (horizon * u**power + (horizon * u - target) ** 2).min()


@pytest.fixture
def run(python, tmp_path):
    def run(command, text):
        (tmp_path / "model.toml").write_text(text)
        out, err = python("-m", "jaxepi", command, "model.toml", "--json").communicate()
        return json.loads(out), err

    return run


@pytest.mark.slow
def test_edited_numbers_compile_nothing_and_no_edit_finds_the_wrong_code(run, tmp_path):
    rng = np.random.default_rng(0)
    numbers = dict(zip(("upper", "target", "horizon"), rng.uniform(1, 3, 3).round(3), strict=True))
    stored = []
    for edit in ({}, {"upper": 0.2}, numbers, {"power": 4, "target": 1.0}):
        found = run("optimize", aim(**edit))[0]["strategies"]["all"]
        assert found["cost"] == pytest.approx(least_cost(**edit), rel=5e-5)
        stored.append(len(list((tmp_path / "cache/jaxepi").glob("*.entry"))))
    assert 0 < stored[0] == stored[1] == stored[2] < stored[3]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX")
def test_a_folder_that_takes_no_files_costs_only_time(run, tmp_path):
    # Permissions do not stop root, but the kernel's own folders do.
    if os.geteuid() == 0 and not os.path.isdir("/proc/self"):
        pytest.skip("no folder is read-only for root")
    (tmp_path / "cache").mkdir()
    if os.geteuid() == 0:
        (tmp_path / "cache" / "jaxepi").symlink_to("/proc/self")
    else:
        (tmp_path / "cache" / "jaxepi").mkdir(mode=0o500)
    found, err = run("simulate", DECAY)
    assert round(found["cost"], 4) == 0.6321  # 1 - 1/e
    assert "warning" not in err.lower()


def test_the_oldest_entries_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_LARGEST_FOLDER", 2500)
    for age, key in enumerate("bac"):
        (tmp_path / f"{key}-cache").write_text(key * 1000)
        os.utime(tmp_path / f"{key}-cache", (age, age))
    cache._drop_oldest(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-cache", "c-cache"]


@pytest.mark.slow
def test_a_second_run_traces_nothing_and_a_damaged_executable_costs_only_time(python, tmp_path):
    program = (
        "import sys; from jaxepi.cli.main import main; main()\n"
        "from jaxepi.integrate.simulate import run_simulation as kernel\n"
        "print(kernel._traces, file=sys.stderr)"
    )

    def run(name, text):
        (tmp_path / name).write_text(text)
        out, err = python("-c", program, "simulate", name, "--json").communicate()
        return round(json.loads(out)["cost"], 4), int(err.splitlines()[-1])

    assert run("a.toml", DECAY) == (0.6321, 1)
    assert run("b.toml", DECAY.replace("k = 1", "k = 2")) == (0.4323, 0)
    for path in (tmp_path / "cache/jaxepi").glob("*.entry"):
        path.write_bytes(path.read_bytes()[:-1])
    assert [run("a.toml", DECAY) for _ in range(2)] == [(0.6321, 1), (0.6321, 0)]


def test_a_stored_call_into_lapack_runs_in_a_new_process(python, tmp_path):
    program = (
        "import pathlib, jax, numpy; from jaxepi.compiling import store\n"
        "path, matrix = pathlib.Path('inverse.entry'), 4 * numpy.eye(5)\n"
        "lower = lambda: jax.jit(jax.numpy.linalg.inv).lower(matrix)\n"
        "found = store.load(path) if path.exists() else store.compile_into(path, lower(), 'inv')\n"
        "print(numpy.trace(found(matrix)))"
    )
    assert [python("-c", program).communicate()[0] for _ in range(2)] == ["1.25\n"] * 2
    assert (tmp_path / "inverse.entry").exists()


def test_code_from_outside_is_never_given_a_fingerprint():
    assert fingerprint(1) != fingerprint(1.0) != fingerprint(True)
    for value in (lambda: 0, json.JSONDecoder, object()):
        with pytest.raises(UnknownCodeError):
            fingerprint((1, [value]))


def test_the_text_of_a_file_of_xla_flags_is_in_the_fingerprint(tmp_path, monkeypatch):
    def with_flags(text):
        (tmp_path / "flags").write_text(text)
        _surroundings.cache_clear()
        return fingerprint(1)

    monkeypatch.setenv("XLA_FLAGS", str(tmp_path / "flags"))
    exact, fast = (f"--xla_cpu_enable_fast_math={value}" for value in ("false", "true"))
    try:
        assert with_flags(exact) == with_flags(exact) != with_flags(fast)
        monkeypatch.setenv("XLA_FLAGS", str(tmp_path / "missing"))
        with pytest.raises(UnknownCodeError):
            with_flags(exact)
    finally:
        _surroundings.cache_clear()
