"""A command prints each of the library's warnings once, and lists it in its JSON."""

import shutil
import warnings
from pathlib import Path

import pytest

import jaxepi
from jaxepi.cli.commands import models

FAULTS = Path(__file__).parents[1] / "data" / "faults"


def printed(answer):
    lines = answer.err.splitlines()
    return [line.removeprefix("warning: ") for line in lines if line.startswith("warning: ")]


def test_the_command_gives_the_warning_that_python_gives(cli):
    shutil.copy(FAULTS / "raw_warning.toml", ".")
    with pytest.warns(UserWarning, match="'act' already holds") as caught:
        jaxepi.simulate(jaxepi.load("raw_warning.toml"), 10)
    answer = cli("simulate raw_warning.toml --until 10 --json")
    assert answer.json["warnings"] == printed(answer) == [str(each.message) for each in caught]
    assert "UserWarning" not in answer.err


def test_any_warning_is_given_once_even_if_the_command_fails(cli, monkeypatch):
    def run(arguments, console):
        for category in (UserWarning, UserWarning, RuntimeWarning):
            warnings.warn(f"a {category.__name__}", category, stacklevel=1)
        raise jaxepi.SolveError("no luck")

    monkeypatch.setattr(models, "run", run)
    answer = cli("models --json")
    assert answer.code == 1
    assert answer.json["warnings"] == printed(answer) == ["a UserWarning", "a RuntimeWarning"]
