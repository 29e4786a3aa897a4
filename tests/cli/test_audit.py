from pathlib import Path

import pytest

MODEL = """
title = "50% of \\\\input{x}"
equations.x = "-a * x - u"
initial.x = 1
parameters.a = 0.5
controls.u.bounds = [0, 1]
objective = { horizon = 2, running = "x^2 + u^2" }
[claims]
costates = ["p"]
adjoints.x = { formula = "-2 * x", source = "(7)" }
controls.u = "p / 2"
"""


def test_a_difference_is_reported_with_exit_code_zero(cli):
    Path("m.toml").write_text(MODEL)
    answer = cli("audit m.toml --json --out results")
    row = answer.json["adjoints"]["x"]
    assert (answer.code, row["agrees"], row["difference"]["text"]) == (0, False, "a*p")
    assert answer.json["controls"]["u"]["agrees"] is True and answer.json["R0"] is None
    assert r"50\% of \textbackslash{}input" in Path("results/audit-derivation.tex").read_text()
    assert "adjoint of x (7)" in cli("audit m.toml").out


@pytest.mark.slow
def test_the_cost_of_a_wrong_adjoint(cli):
    Path("m.toml").write_text(MODEL)
    cost = cli("audit m.toml --cost --json").json["cost"]["all"]
    assert cost["correct"]["cost"] == pytest.approx(cost["optimum"], rel=1e-4)
    assert cost["printed"]["outcome"] == "settled" and cost["excess"] > 1e-3


def test_a_model_without_claims_still_gets_its_derivation(cli):
    answer = cli("audit sir --out results")
    assert answer.code == 0 and "no [claims]" in answer.out
    assert r"\mathcal{R}_0" in Path("results/audit-derivation.tex").read_text()
