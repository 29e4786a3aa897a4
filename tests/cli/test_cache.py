"""The cache holds code, so it is used only where nobody else can change it."""

import os
import sys
import warnings
from pathlib import Path

import pytest

from jaxepi.cli import cache

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX owners and modes")

VARIABLE = "JAX_COMPILATION_CACHE_DIR"
COUNT_HITS = """
from jaxepi.cli import main; from jaxepi.cli.commands import models
def run(*_):
    import jax, numpy
    events = []
    jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
    value = jax.jit(lambda x: 2 * x)(numpy.array(21))
    return main.Outcome(text=f"{value} {events.count('/jax/compilation_cache/cache_hits')}")
models.run = run
main.main()
"""


@pytest.fixture
def enable(tmp_path, monkeypatch):
    """Gives the folder that JAX is told to use, and what was said."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cache.location, "folder", None)

    def enable(chosen, **variables):
        monkeypatch.setattr(os, "environ", {VARIABLE: chosen} | variables)
        with warnings.catch_warnings(record=True, action="always") as caught:
            cache.enable()
        return os.environ.get(VARIABLE), "".join(f"{each.message}\n" for each in caught)

    return enable


def folder(name, mode):
    Path(name).mkdir()
    Path(name).chmod(mode)
    return Path(name).absolute()


@pytest.mark.slow
def test_jax_loads_nothing_from_a_folder_that_others_can_write_to(python, tmp_path):
    def run(**variables):
        return python("-c", COUNT_HITS, "models", **variables).communicate()

    kept = tmp_path / "cache" / "jaxepi"
    assert [run(), run(**{VARIABLE: str(kept)})] == [("42 0\n", ""), ("42 1\n", "")]
    kept.chmod(0o777)
    for out, err in (run(), run(**{VARIABLE: str(kept)})):
        [line] = err.splitlines()
        assert out == "42 0\n"
        assert f"without the cache of compiled code, since others can write to '{kept}'" in line


def test_each_way_in_is_found(enable, monkeypatch):
    monkeypatch.setattr(cache, "_is_own_group", lambda _: False)
    shared, sticky, private = folder("shared", 0o777), folder("sticky", 0o1777), folder("p", 0o700)
    group, readable = folder("group", 0o770), folder("readable", 0o755)
    (shared / "link").symlink_to(private)
    Path("to_shared").symlink_to("shared")
    Path("through").symlink_to("shared/link")
    (readable / "f-cache").touch()
    (readable / "f-cache").chmod(0o666)
    for chosen, culprit in {
        "shared/new": shared,
        f"file://{shared}": shared,
        "sticky": sticky,
        "group": group,
        "shared/link": shared,
        "to_shared": shared,
        "through": shared,
        "readable": readable / "f-cache",
    }.items():
        used, said = enable(chosen)
        assert (used, said.count("\n")) == (None, 1)
        assert f"others can write to '{culprit}'" in said
    assert not (shared / "new").exists()
    assert enable("shared", JAX_ENABLE_COMPILATION_CACHE="0")[1] == ""


@pytest.mark.parametrize("name", ["parent", "parent/link", "parent/own", "parent/own/f-cache"])
def test_what_another_user_owns_is_not_used(enable, name):
    if os.geteuid() != 0:
        pytest.skip("only root can give a file away")
    folder("parent", 0o755)
    (folder("parent/own", 0o700) / "f-cache").touch()
    Path("parent/link").symlink_to("own")
    os.lchown(name, 4321, -1)
    used, said = enable("parent/link")
    assert used is None
    assert f"{Path(name).name}' belongs to another user" in said


def test_safe_folders_are_used_by_their_real_path(enable, monkeypatch):
    monkeypatch.setattr(cache, "_is_own_group", lambda _: True)
    sticky, read_only = folder("sticky", 0o1777), folder("read_only", 0o555)
    own_group = folder("own_group", 0o775)
    Path("link").symlink_to("sticky")
    before = os.umask(0)
    try:
        assert enable("link/a/b") == (str(sticky / "a" / "b"), "")
    finally:
        os.umask(before)
    assert enable("read_only") == (str(read_only), "")
    assert enable("own_group") == (str(own_group), "")
    assert enable("") == ("", "")
    Path("loop").symlink_to("loop")
    assert enable("loop") == (None, "")
