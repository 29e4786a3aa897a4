import pytest

import jaxepi
from jaxepi.symbolic.cost import Cost, Run
from jaxepi.tables.audit import results

MODEL = """
infected = ["E", "I"]
flows = [
  "-> S: Lambda",
  "S -> E: (1 - u) * S * (beta1 * I + beta2 * E) / N",
  "E -> I: sigma * E",
  "I -> S: v * I",
  "S ->: mu * S",
  "E ->: mu * E",
  "I ->: (mu + delta) * I",
]
initial = { S = 1e6, E = 20, I = 10 }
definitions = { N = "S + E + I" }
controls = { u = { bounds = [0, 1] }, v = { bounds = [0, 1] } }
objective = { horizon = 50, running = "I + w * (u^2 + v^4) / 2" }

[parameters]
Lambda = 1e-3
beta1 = 0.5
beta2 = 0.5
sigma = 0.2
delta = 0.25
mu = 1e-9
w = 100

[claims]
costates = ["a", "b", "c"]
definitions.force = "(beta1 * I + beta2 * E) / N"
definitions.k = "sigma + mu"
definitions.m = "mu + delta"
"""
CORRECT = {
    "adjoints.S": "(a - b) * (1 - u) * force * (1 - S / N) + mu * a",
    "adjoints.E": "(a - b) * (1 - u) * S * (beta2 - force) / N + k * b - sigma * c",
    "adjoints.I": "-1 + (a - b) * (1 - u) * S * (beta1 - force) / N + (m + v) * c - v * a",
    "controls.u": "(b - a) * S * force / w",
    "controls.v": "((c - a) * I / (2 * w))^(1/3)",
    "R0": "beta2 / k + beta1 * sigma / (k * m)",
    "elasticities.beta2": "beta2 / (k * R0)",
    "elasticities.delta": "-0.44",
}


@pytest.fixture
def audited(model_from):
    def run(rows, text=MODEL):
        lines = "".join(f'{key} = "{formula}"\n' for key, formula in rows.items())
        return jaxepi.audit(model_from(text + lines))

    return run


def blamed(result):
    wrong = [f for f in result.findings if f.agrees is not True]
    assert all(f.agrees is False for f in wrong)
    return ["R0" if f.kind == "R0" else f"{f.kind}.{f.name}" for f in wrong]


def test_correct_claims_agree(audited):
    result = audited(CORRECT)
    assert len(result.findings) == len(CORRECT) and blamed(result) == []


@pytest.mark.parametrize("key", CORRECT)
@pytest.mark.parametrize("error", ["({}) + mu", "({}) * beta1 / beta2", "({}) + sqrt(-mu)"])
def test_a_planted_error_is_found_and_no_other_row_is_blamed(audited, key, error):
    assert blamed(audited(CORRECT | {key: error.format(CORRECT[key])})) == [key]


def test_rounding_is_not_a_difference(audited):
    rows = {key: f"({CORRECT[key]}) + 1e7 * w - w * 1e7" for key in list(CORRECT)[:-1]}
    assert blamed(audited(rows)) == []


@pytest.mark.parametrize(
    ("printed", "agrees"),
    [("-0.4", True), ("-0.4444", True), ("-0.440", False), ("-0.45", False), ("0.44", False)],
)
def test_table_values_are_judged_to_their_printed_precision(audited, printed, agrees):
    assert audited({"elasticities.delta": printed}).elasticities["delta"].agrees is agrees


def test_the_difference_is_the_missing_term(audited):
    row = results(audited({"adjoints.I": CORRECT["adjoints.I"] + " + v * a"}))["adjoints"]["I"]
    assert row["difference"] == {"text": "-a*v", "latex": "- v a"}


def test_the_printed_row_and_the_difference_add_up(audited):
    result = audited({"adjoints.E": "k * b - sigma * c"})
    found, row = result.derivation, result.adjoints["E"]
    sigma, mu, (_, b, c) = found.symbols["sigma"], found.symbols["mu"], found.costates.values()
    assert found.expand((sigma + mu) * b - sigma * c + row.difference - row.correct).cancel() == 0


def test_sign_conventions_are_named(audited):
    right = CORRECT["adjoints.I"]
    result = audited({"adjoints.I": f"{right} + 2", "controls.u": "(a - b) * S * force / w"})
    assert all(f.agrees_if["negated_cost"] and "-cost" in f.cause for f in result.findings)
    assert "without the minus" in audited({"adjoints.I": f"-({right})"}).adjoints["I"].cause


def test_one_wrong_sign_among_right_claims_is_a_slip(audited):
    rows = {"adjoints.I": f"{CORRECT['adjoints.I']} + 2", "controls.u": CORRECT["controls.u"]}
    assert audited(rows).adjoints["I"].cause == "a sign slip in the running cost's term"


@pytest.mark.parametrize("inline", [False, True])
def test_a_constant_population_is_named(audited, inline):
    text = MODEL
    if inline:
        text = text.replace('E) / N",', 'E) / (I + S + E)",').replace("definitions = {", "# {")
        text += 'definitions.N = "S + E + I"\n'
    row = audited({"adjoints.S": "(a - b) * (1 - u) * force + mu * a"}, text).adjoints["S"]
    assert (row.agrees, row.cause) == (False, "N treated as constant")
    assert row.agrees_if["constant"] == {"N": True}


def test_clipping_neither_counts_nor_hides(audited):
    law = CORRECT["controls.u"]
    assert audited({"controls.u": f"min(1, max(0, {law}))"}).controls["u"].agrees
    assert not audited({"controls.u": f"min(1, max(0, 2 * {law}))"}).controls["u"].agrees


def test_endemic_formulas(audited):
    rows = {"endemic.E": "m * I / sigma", "endemic.S": "N / R0", "endemic.I": "sigma * E / delta"}
    result = audited(rows | {"elasticities.w": "0"})
    assert blamed(result) == ["endemic.I"]
    assert results(result)["endemic"]["I"]["correct"]["text"] == "E*sigma/(delta + mu)"


def test_a_claim_without_a_truth_is_not_judged(audited):
    result = audited({"R0": "1"}, MODEL.replace('infected = ["E", "I"]', ""))
    assert result.R0.agrees is None and "infected" in result.R0.cause


def test_an_excess_that_rounds_to_zero_has_no_sign():
    run = Run("settled", 99.9999)
    cost = Cost(100.0, True, run, run, steps=1000, weight=0.5, start="lower")
    assert " 0.00% " in jaxepi.Audit(None, (), {"all": cost}, ()).text()
