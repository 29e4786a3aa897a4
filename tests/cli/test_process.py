"""What only a whole process shows: pipes, encodings, signals and the compilation cache."""

import os
import signal
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX pipes and signals")

PROGRAM = (
    "from jaxepi.cli import main; from jaxepi.cli.commands import models\n{}\nmodels.run = "
    "run\nmain.main()"
)
COMPILE = """
def run(*_):
    import jax, numpy
    return main.Outcome(text=str(jax.jit(lambda x: 2 * x)(numpy.array(21))))
"""
SPIN = """
def run(*_):
    import jax
    spin = jax.jit(lambda x: jax.lax.while_loop(lambda x: x > 0, lambda x: (x + 1 / x) / 2, x))
    spin(0.0).block_until_ready()
    print("compiled", flush=True)
    spin(1.0).block_until_ready()
"""


@pytest.mark.parametrize("argument", ["models", "--help"])
def test_a_closed_pipe_is_quiet(python, argument):
    reader, writer = os.pipe()
    os.close(reader)
    process = python("-m", "jaxepi", argument, stdout=writer)
    os.close(writer)
    assert process.communicate()[1] == ""
    assert process.returncode == 0


def test_an_ascii_terminal_gets_escapes(python):
    process = python("-m", "jaxepi", "new", "β.toml", PYTHONIOENCODING="ascii")
    out, err = process.communicate()
    assert (process.returncode, err) == (0, "")
    assert r"\u03b2.toml" in out


def test_ctrl_c_stops_compiled_code(python):
    # A test runner started in the background passes on an ignored SIGINT.
    listen = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    process = python("-c", listen + PROGRAM.format(SPIN), "models")
    assert process.stdout.readline() == "compiled\n"
    process.send_signal(signal.SIGINT)
    assert process.communicate(timeout=120)[1] == ""
    assert process.returncode == -signal.SIGINT


def test_the_cache_survives_two_runs_and_mends_a_corrupt_entry(python, tmp_path):
    def start():
        return python("-c", PROGRAM.format(COMPILE), "models")

    assert [run.communicate() for run in (start(), start())] == [("42\n", "")] * 2
    assert start().communicate() == ("42\n", "")  # this one is sure to load the entry
    [entry] = (tmp_path / "cache" / "jaxepi").glob("*lambda*-cache")
    entry.write_bytes(b"corrupt")
    assert start().communicate() == ("42\n", "")
    assert entry.read_bytes() != b"corrupt"


@pytest.mark.parametrize("variable", ["XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR"])
def test_a_cache_that_cannot_be_written_is_quiet(python, tmp_path, variable):
    # A file in the way stops even root, whom permissions do not.
    (tmp_path / "file").touch()
    blocked = {variable: str(tmp_path / "file" / "cache")}
    assert python("-c", PROGRAM.format(COMPILE), "models", **blocked).communicate() == ("42\n", "")
    assert not (tmp_path / "cache" / "jaxepi").exists()
