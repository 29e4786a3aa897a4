"""A checkpoint gives back only what this very run would compute."""

import functools
import json
import os
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, special, stats

import jaxepi
from jaxepi.compiling.callbacks import digest_of_callbacks
from jaxepi.compiling.fingerprint import UnknownCodeError
from jaxepi.ensemble.checkpoint import fingerprints

SIR = jaxepi.load("sir")
BETA = np.array([0.2, 0.3, 0.4, 0.5])


def run(task, folder=None):
    return jaxepi.run_ensemble(SIR, {"beta": BETA}, task, chunk_size=2, checkpoint=folder)


def interrupted(task, folder):
    """Leave the first of two chunks, and return its file."""
    run(task, folder)
    (folder / "chunk-0000001.npz").unlink()
    return folder / "chunk-0000000.npz"


def on_host(function, value):
    return jax.pure_callback(function, jax.typeof(value), value, vmap_method="sequential")


def test_renamed_outputs_are_refused_by_a_checkpoint_and_followed_without_one(tmp_path):
    def task(member):
        return {names[0]: member.parameters["beta"], names[1]: 2 * member.parameters["beta"]}

    names = "ab"
    interrupted(task, tmp_path)
    for names in ("ac", "ba"):
        with pytest.raises(jaxepi.ModelError, match=r"other outputs: 'a' float64\[\], 'b'"):
            run(task, tmp_path)
        np.testing.assert_array_equal(run(task)[names[1]], 2 * BETA)
    names = "ab"
    np.testing.assert_array_equal(run(task, tmp_path)["b"], 2 * BETA)


def test_a_chunk_that_does_not_fit_is_never_used(tmp_path):
    def task(member):
        return member.parameters["beta"] * jnp.ones(3)

    path = interrupted(task, tmp_path)
    with np.load(path) as file:
        stored = dict(file)
    np.savez(path, **stored | {name: stored[name][:1] for name in ("_value", "_status")})
    np.testing.assert_array_equal(run(task, tmp_path)["value"][:, 0], BETA)
    for value in (stored["_value"][:, :1], stored["_value"].astype(int)):
        np.savez(path, **stored | {"_value": value})
        with pytest.raises(jaxepi.ModelError, match="other outputs"):
            run(task, tmp_path)


def test_another_stream_of_random_numbers_is_refused(tmp_path):
    def task(member):
        return jax.random.uniform(jax.random.key(0))

    interrupted(task, tmp_path)
    with jax.threefry_partitionable(False), pytest.raises(jaxepi.ModelError, match="threefry"):
        run(task, tmp_path)


def test_an_edited_callback_is_refused_by_a_checkpoint_and_followed_without_one(tmp_path):
    def times(factor):
        return lambda x: factor * np.asarray(x)

    def task(member):
        jax.debug.callback(lambda: seen.append(None))  # which returns nothing, so does not count
        return on_host(times(factor), member.parameters["beta"])

    factor, seen = 2, []
    written = (path := interrupted(task, tmp_path)).stat().st_mtime_ns
    for factor in (3, 4, 5):
        with pytest.raises(jaxepi.ModelError, match="other host callbacks"):
            run(task, tmp_path)
        np.testing.assert_array_equal(run(task)["value"], factor * BETA)
    factor = 2
    np.testing.assert_array_equal(run(task, tmp_path)["value"], 2 * BETA)
    assert path.stat().st_mtime_ns == written

    manifest = json.loads((tmp_path / "checkpoint.json").read_text())
    manifest["inputs"] = dict(list(manifest["inputs"].items())[:3])  # as version 0.2.0 wrote it
    (tmp_path / "checkpoint.json").write_text(json.dumps(manifest))
    factor = 3
    with pytest.warns(UserWarning, match="did not record host callbacks"):
        np.testing.assert_array_equal(run(task, tmp_path)["value"], 3 * BETA)


def test_a_callback_that_reads_a_file_runs_without_its_checkpoint(tmp_path):
    file = str(tmp_path / "factor.txt")

    def task(member):
        return on_host(lambda x: np.loadtxt(file) * np.asarray(x), member.parameters["beta"])

    for factor in (2, 3):
        np.savetxt(file, [factor])
        with pytest.warns(UserWarning, match="neither read nor written"):
            np.testing.assert_array_equal(run(task, tmp_path / "chunks")["value"], factor * BETA)


@pytest.mark.slow
def test_an_edited_rule_of_differentiation_changes_the_fingerprints():
    def task(member):
        return jax.grad(lambda m: jaxepi.simulate(m, times=[1.0])["X"][0])(member).k

    def with_slope(slope):
        rate = jax.custom_jvp(lambda k: k)
        rate.defjvps(lambda tangent, *_: slope * tangent)

        class Decay(jaxepi.Model):
            k: float

            def flows(self, t, x, u):
                return [("X", None, rate(self.k) * x["X"])]

        return fingerprints(task, Decay(1.0, initial={"X": 1.0}), {"k": BETA})

    assert with_slope(1.0) == with_slope(1.0) != with_slope(2.0)


CALLBACKS = [
    "f = lambda x: K * x",
    "def g(x, k=K): return k * x if x < 1 else g(x - 1)\nf = lambda x: g(x)",
    "table = np.r_[np.ones(5000), K, np.ones(5000)]\nf = lambda x: table.sum() * x",
    "table = jnp.array([K])\nf = lambda x: table * x",
    "table = pd.DataFrame({'k': [K]})\nf = lambda x: table['k'].sum() * x",
    "f = functools.partial(np.multiply, K)",
    "f = functools.cache(lambda x: K * x)",
    "f = jax.jit(lambda x: K * x)",
    "f = np.vectorize(lambda x: K * x)",
    "f = np.poly1d([K, 0])",
    "f = interpolate.CubicSpline([0, 1], [0, K])",
    "f = stats.gamma(K).cdf",
    "f = [special.erf, special.erfc][K - 2]",
    "f = lambda x: x * ('a' in {'a', 'b', 'c', 'K'})",
    "s = types.SimpleNamespace(k=K)\nf = lambda x: s.k * x",
    "m = types.ModuleType('helpers')\nm.g = lambda x: K * x\nf = lambda x: m.g(x)",
    "class C:\n def __call__(self, x): return K * x\nf = C()",
    "class C:\n def __init__(self): self.k = K\nf = lambda x: C().k * x",
    "class C:\n @staticmethod\n def k(): return K\n def g(self, x): return self.k()\nf = C().g",
    "model = jaxepi.load('sir').replace(beta=K)\nf = lambda x: model.parameters['beta'] * x",
]


def digest(source, k=2):
    modules = {"np": np, "jnp": jnp, "pd": pd, "__name__": "script"}
    others = functools, types, jax, jaxepi, interpolate, special, stats
    scope = modules | {module.__name__.split(".")[-1]: module for module in others}
    exec(source.replace("K", str(k)), scope)
    return digest_of_callbacks([scope["f"]])


@pytest.mark.parametrize("source", CALLBACKS)
def test_a_callback_is_known_by_its_code_and_all_that_it_reads(source):
    assert digest(source) == digest(f"# moved down a line\n{source}") != digest(source, 3)


@pytest.mark.slow
def test_a_callback_has_the_same_digest_in_another_process():
    program = "from test_checkpoint import *; print(*map(digest, CALLBACKS))"
    path = os.pathsep.join([os.path.dirname(__file__), *sys.path])
    environment = os.environ | {"PYTHONPATH": path, "PYTHONHASHSEED": "1"}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert printed.split() == [digest(source) for source in CALLBACKS]


@pytest.mark.parametrize(
    "source",
    [
        "f = lambda x: float(open('k').read())",
        "from numpy import loadtxt as get\nf = lambda x: get('k')",
        "f = lambda x: pd.read_csv('k')",
        "from pathlib import Path\np = Path('k')\nf = lambda x: p.stat().st_size",
        "import time\nf = lambda x: time.time()",
        "f = lambda x: stats.norm.rvs()",
        "from numpy.random import rand\nf = lambda x: rand()",
        "def f(x):\n import helpers\n return helpers.g(x)",
    ],
)
def test_a_callback_that_may_read_elsewhere_has_no_digest(source):
    with pytest.raises(UnknownCodeError):
        digest(source)
