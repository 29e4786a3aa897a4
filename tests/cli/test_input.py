import json
from pathlib import Path

import pytest

from jaxepi.cli.commands import models
from jaxepi.modelfile.reader import builtin_names, read_spec
from jaxepi.versions import __version__

DECAY = 'flows = ["X ->: X"]\n[initial]\nX = 1\n'
FILES = {
    "decay.toml": DECAY,
    "free.toml": DECAY + "[controls]\nu = { bounds = [0, 1] }\n",
    "costly.toml": DECAY + '[controls]\nu.bounds = [0, 1]\n[objective]\nhorizon = 1\nrunning = "u"',
    "capped.toml": 'extends = "sir"\n[constraints]\nbeds = { path = "I <= 100" }\n',
    "broken.toml": "flows = [",
}
BAD = {
    "": "give a command",
    "simulat sir": "invalid choice",
    "simulate": "MODEL",
    "simulate sri": "Did you mean 'sir'?",
    "simulate broken.toml": "broken.toml",
    "simulate sir --set beta": "NAME=VALUE",
    "simulate sir --set bta=1": "Did you mean 'beta'?",
    "simulate sir --set I=-1": "negative",
    "simulate sir --until nan": "positive, finite",
    "simulate sir --until 0": "positive, finite",
    "simulate sir --points 1e9": "from 2 to",
    "simulate sir --unt 5": "unrecognized",
    "simulate sir --out=": "name of a folder",
    "simulate sir --out decay.toml/results": "is not a folder",
    f"simulate sir --out {'x' * 300}": "cannot write",
    "optimize decay.toml": "no controls",
    "optimize free.toml": "no cost",
    "optimize capped.toml --method sweep": "[constraints] (beds)",
    "optimize capped.toml --method gradient": "cannot honour",
    "optimize capped.toml --textbook": "cannot honour",
    "optimize capped.toml --set I=101": "broken at time zero, where it needs 101 <= 100",
    "optimize sir --hold 0": "positive, finite",
    "optimize sir --hold 1e-320": "too short",
    "optimize sir --hold 7 --max-intervals 9": "too short",
    "optimize sir --hold 7 --textbook": "cannot hold",
    "optimize sir --seed 0": "--seed needs --robust",
    "optimize sir --robust cvar --level 1": "between 0 and 1",
    "optimize sir --robust mean --method sweep": "cannot take --method",
    "optimize costly.toml --robust mean": "needs [uncertainty]",
    "optimize costly.toml --compare": "needs 'infected'",
    "optimize sir --trade-off bta": "Did you mean 'beta'?",
    "optimize sir --trade-off w --set w=0": "which is 0",
    "report decay.toml --hold 7": "no controls",
    "optimize seir --strategy bth": "Did you mean 'both'?",
    "optimize sir --tolerance 2": "1e-12",
    "optimize sir --max-iterations 0": "whole number",
    "optimize sir --steps 10": "needs --textbook",
    "optimize sir --textbook --method gradient": "is a sweep",
    "optimize sir --textbook --max-intervals 9": "fixed mesh",
    "new decay.toml": "already exists",
    "new decay.toml/inner.toml": "cannot write",
    "new .": "a name",
}


@pytest.fixture(autouse=True)
def model_files(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)


@pytest.mark.parametrize("line", BAD, ids=lambda line: line[:50])
def test_bad_input_names_its_cause(cli, line):
    plain = cli(line)
    assert (plain.code, plain.out) == (2, "")
    assert BAD[line] in plain.err
    as_json = cli(f"{line} --json")
    assert as_json.code == 2
    assert as_json.json["error"] in as_json.err
    assert {path.name: path.read_text() for path in Path().iterdir()} == FILES


def test_help_and_bad_input_do_not_import_jax(python):
    good = ["--help", "--version", "optimize --help", "simulate --help", "models", "new"]
    script = (
        "import json, sys\n"
        "from jaxepi.cli.main import main\n"
        f"codes = [main(line.split()) for line in {[*good, *BAD]!r}]\n"
        "print(json.dumps([codes, sorted({'jax', 'numpy', 'matplotlib'} & set(sys.modules))]))"
    )
    out, _ = python("-c", script).communicate()
    assert json.loads(out.splitlines()[-1]) == [[0] * len(good) + [2] * len(BAD), []]
    assert f"jaxepi {__version__}" in out


def test_models_lists_every_builtin(cli):
    listed = cli("models --json").json["models"]
    assert list(listed) == builtin_names()
    assert listed["seqiahr"]["strategies"] == ["A", "B", "C"]
    assert listed["sir"]["title"] in cli("models").out


def test_new_writes_a_model_named_after_its_file(cli):
    assert cli("new study/flu --from sir").code == 0
    spec = read_spec("study/flu.toml")
    assert spec.structure.name == "flu"
    assert spec.parameters == read_spec("sir").parameters


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [(KeyboardInterrupt(), 130, "interrupted"), (MemoryError("full"), 1, "MemoryError: full")],
)
def test_other_failures_are_one_line(cli, monkeypatch, error, code, message):
    def fail(*_):
        raise error

    monkeypatch.delenv("JAXEPI_TRACEBACK", raising=False)
    monkeypatch.setattr(models, "run", fail)
    answer = cli("models --json")
    assert answer.code == code
    assert message in answer.json["error"]
    assert len(answer.err.splitlines()) == 1
