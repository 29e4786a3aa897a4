import gc
import json
import os
from pathlib import Path

import jax
import pytest

import jaxepi

ROOT = Path(__file__).parent.parent

# Tracing makes many objects and little garbage, and searching them takes a good part of the tests.
gc.set_threshold(200_000)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep the command line's cache out of the user's home, and let test workers share theirs."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))
    if "PYTEST_XDIST_WORKER" in os.environ and not jax.config.jax_compilation_cache_dir:
        shared = tmp_path_factory.getbasetemp().parent / "compiled"
        jax.config.update("jax_compilation_cache_dir", str(shared))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(scope="session")
def reference():
    """Values computed without JAX: by SymPy, SciPy's Radau, and collocation with IPOPT."""
    return json.loads((ROOT / "tests/data/reference.json").read_text())


@pytest.fixture(scope="session")
def model_named():
    """A built-in model, or one from configs/."""

    def load(name, **overrides):
        path = ROOT / "configs" / f"{name}.toml"
        return jaxepi.load(path if path.exists() else name, overrides)

    return load


@pytest.fixture
def model_from(tmp_path):
    """A model from the text of a file."""

    def load(text):
        path = tmp_path / "model.toml"
        path.write_text(text, encoding="utf-8")
        return jaxepi.load(path)

    return load


@pytest.fixture(scope="session")
def fault():
    """A small model that is easy to get wrong, from tests/data/faults."""
    return lambda name, **overrides: jaxepi.load(ROOT / f"tests/data/faults/{name}.toml", overrides)


@pytest.fixture(scope="session")
def compilations():
    """The names of all programs compiled so far, or found in JAX's cache."""
    names = []

    def note(event, _, fun_name=None, **__):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    return names


@pytest.fixture(scope="session")
def arranged():
    """Turns a SymPy expression into a formula to print."""
    from jaxepi.symbolic.arrangement import Arrangement

    return Arrangement(jaxepi.derive(jaxepi.load("sir")))
