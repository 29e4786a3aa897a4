import json

import pytest

from jaxepi.cli.commands import check
from jaxepi.selfcheck.checks import REFERENCE


def test_the_values_that_ship_are_the_independent_ones(reference):
    assert tuple(REFERENCE) == check.MODELS
    for name, values in REFERENCE.items():
        assert values == {key: reference[name][key] for key in values}


@pytest.mark.slow
def test_a_wrong_value_fails_the_check_and_no_other(cli, monkeypatch):
    line = "check --model seqiahr --members 0 --json"
    answer = cli(line)
    assert answer.code == 0 and len(answer.json["checks"]) == 4
    assert (answer.json["backend"], answer.json["precision"]) == ("cpu", "double")
    monkeypatch.setitem(REFERENCE["seqiahr"], "R0", 12.7667)
    answer = cli(line)
    assert answer.code == 1 and "seqiahr, R0" in answer.json["error"]
    assert [found["work"] for found in answer.json["checks"] if not found["passed"]] == ["R0"]


@pytest.mark.slow
def test_stiff_models_hold_in_single_precision(python):
    line = "-m jaxepi check --model seirw --model carriers --json"
    process = python(*line.split(), JAX_ENABLE_X64="0")
    answer = json.loads(process.communicate()[0])
    assert process.returncode == 0 and answer["precision"] == "single"
    assert len(answer["checks"]) == 8 and all(found["passed"] for found in answer["checks"])
