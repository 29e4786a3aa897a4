"""Runs each page as a reader would: against the installed package, in a folder of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import manual
import pytest


def follow(page, folder):
    # What a reader has after the README's first command: a clone's configs, and its .venv.
    shutil.copytree(manual.ROOT / "configs", folder / "configs")
    (folder / ".venv").symlink_to(sys.prefix)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.run(
        [sys.executable, manual.__file__, page],
        cwd=folder,
        env=os.environ | {"PATH": path},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=1800,
    )


@pytest.mark.examples
@pytest.mark.parametrize("page", manual.PAGES, ids=lambda page: page.stem)
def test_the_examples_run(page, tmp_path):
    done = follow(page, tmp_path)
    print(done.stdout)
    assert done.returncode == 0


@pytest.mark.examples
@pytest.mark.parametrize("path", manual.NOTEBOOKS, ids=lambda path: path.stem)
def test_the_notebook_runs(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    notebook = nbclient.execute(nbformat.read(path, 4), cwd=tmp_path, timeout=900)
    shown = [
        kind for c in notebook.cells for o in c.get("outputs", ()) for kind in o.get("data", ())
    ]
    assert {"text/html", "image/png"} <= set(shown)


@pytest.mark.parametrize(
    ("fence", "code", "cause"),
    [
        ("python", "\n1 / 0", 'page.md", line 3'),
        ("sh", "false | cat\necho after", "exit status 1"),
        ("toml from=configs/boarding_school.toml", "initial.S = 1", "not what"),
        ("py", "def", "SyntaxError"),
        ("pyhton", "pass", "unknown kind"),
    ],
)
def test_a_broken_example_fails_its_page(fence, code, cause, tmp_path):
    (tmp_path / "page.md").write_text(f"```{fence}\n{code}\n```\n")
    done = follow(tmp_path / "page.md", tmp_path)
    assert done.returncode == 1
    assert cause in done.stdout
