"""Whole commands with an empty cache, beside version 0.1.0."""

import compileall
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks import process
from benchmarks.accuracy import ROOT
from benchmarks.measure import measure
from benchmarks.results import Line, Row, ratio

_RELEASE = "b703d1e"
_NOTE = (
    "Each time is one whole process. A command marked 'again' or 'edited' has the cache of the "
    "one before. The edit changes the horizon, a bound and a literal."
)
_MODEL = """
infected = ["E", "I"]
flows = [
  "S -> E: (1 - u) * {beta} * S * I / 1e6", "E -> I: E / 3", "I -> R: I / 5", "S -> R: v * S",
]
initial = {{ S = 1e6, E = 0, I = 100, R = 0 }}
controls = {{ u.bounds = [0, {upper}], v.bounds = [0, 0.01] }}
objective = {{ horizon = {horizon}, running = "I + 1e5 * u^2 + 1e8 * v^2" }}
"""
# A label, the arguments, the aim, and whether the cache is first emptied.
_COMMANDS = [
    ("optimize seqiahr", "optimize seqiahr", 3, True),
    ("the same again", "optimize seqiahr", None, False),
    ("the same with --out", "optimize seqiahr --out a", None, False),
    ("the same with --out, again", "optimize seqiahr --out b", None, False),
    ("optimize seirw, which is stiff", "optimize seirw", 2, True),
    ("optimize an SEIR file", "optimize own.toml", 3, True),
    ("that file again", "optimize own.toml", None, False),
    ("that file edited", "optimize edited/own.toml", None, False),
    ("analyze seqiahr", "analyze seqiahr", 3, True),
    ("report seqiahr", "report seqiahr", 3, True),
    ("report seqiahr again", "report seqiahr", 3, False),
]


def _run(package, folder, arguments, cache):
    program = f"import os, runpy, sys; os.chdir({str(folder)!r}); sys.path[0] = {str(package)!r}; "
    program += "runpy.run_module('jaxepi', run_name='__main__')"
    case = {"arguments": [sys.executable, "-c", program, *arguments.split()]}
    return measure(process.command, case, once=True, compiles=False, environment=cache)


def _side(package, folder, commands):
    (folder / "edited").mkdir(parents=True)
    (folder / "own.toml").write_text(_MODEL.format(beta=0.5, upper=0.6, horizon=200))
    (folder / "edited/own.toml").write_text(_MODEL.format(beta=0.45, upper=0.5, horizon=250))
    compileall.compile_dir(package / "jaxepi", quiet=1)
    caches = 0
    for _, arguments, _, empty in commands:
        caches += empty
        # Matplotlib would otherwise list the fonts anew for each empty cache.
        cache = {"XDG_CACHE_HOME": str(folder / f"cache{caches}"), "MPLCONFIGDIR": str(folder)}
        yield _run(package, folder, arguments, cache)


def beside_release(quick):
    commands, lines, ratios = _COMMANDS[: 2 if quick else None], [], []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.run(
            ["git", "archive", _RELEASE, "jaxepi"], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        sides = _side(ROOT, folder / "now", commands), _side(folder, folder / "then", commands)
        for (work, _, aim, _), now, then in zip(commands, *sides, strict=True):
            pair = (
                Line(work, "jaxepi", now, None, True, ""),
                Line(work, "0.1.0", then, None, True, ""),
            )
            lines += pair
            ratios.append(ratio(work, [pair], aim))
    return Row("The first answer", _NOTE, lines, ratios)
