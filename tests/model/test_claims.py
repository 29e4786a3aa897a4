import pytest

from jaxepi.errors import ModelError
from jaxepi.modelfile.reader import read_spec

PARENT = """extends = "sir"
[claims]
costates = ["a", "b", "c"]
R0 = { formula = "beta / k", source = "(4)" }
definitions = { k = "rate", rate = "gamma" }
adjoints = { S = "(a - b) * (1 - u) * beta * I / N", R = 0 }
elasticities = { beta = 1.00, gamma = "−0.10", w = "1/2" }
"""


@pytest.fixture
def claims(tmp_path):
    (tmp_path / "parent.toml").write_text(PARENT, encoding="utf-8")

    def read(text, parent="parent.toml"):
        (tmp_path / "child.toml").write_text(f'extends = "{parent}"\n{text}', encoding="utf-8")
        return read_spec(tmp_path / "child.toml").structure.claims

    return read


def test_table_values_keep_their_precision(claims):
    found = claims("")
    units = {row.name: row.unit for row in found.rows}
    assert units == {"R0": None, "S": None, "R": None, "beta": 0.01, "gamma": 0.01, "w": None}
    assert [name for name, _ in found.definitions] == ["rate", "k"]


def test_claims_merge_key_by_key_and_each_is_replaced_whole(claims):
    rows = {
        row.name: row for row in claims('claims.R0.formula = 3.0\nclaims.adjoints.I = "k"').rows
    }
    assert (rows["R0"].source, rows["R0"].unit) == ("", 0.1)
    assert rows["S"].inherited and not rows["I"].inherited


@pytest.mark.parametrize(
    ("change", "lost"),
    [
        ("initial.D = 0", set()),
        ("parameters.rate = 2", {"R0"}),
        ("initial.a = 0", {"S"}),
        ('definitions.beta = "0.3"', {"beta"}),
        ('claims.costates = ["x", "y", "z"]', {"S"}),
    ],
)
def test_inherited_claims_never_make_a_file_unreadable(claims, change, lost):
    found = claims(change)
    assert {row.name for row in claims("").rows} - {row.name for row in found.rows} == lost
    assert bool(found.skipped) == bool(lost)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('adjoint.S = "0"', "Did you mean 'adjoints'"),
        ('R0 = "beta / gama"', "line 3: unknown name 'gama'"),
        ('R0 = { source = "(1)" }', "needs a 'formula'"),
        ('R0 = "1 / 0"', "division by zero"),
        ('adjoints.S = "0"', "names of the costates"),
        ('costates = ["a"]', "a name for each of S, I, R"),
        ('costates = ["a", "a", "b"]', "already has a meaning"),
        ('costates = ["a", "b", "c"]\nR0 = "a"', "involves a costate"),
        ('definitions.N = "S"', "already a definition"),
        ('definitions = { x = "y", y = "x" }', "cycle"),
        ("elasticities.S = 1", "not a parameter"),
    ],
)
def test_faults(claims, text, message):
    with pytest.raises(ModelError, match=message):
        claims(f"[claims]\n{text}", "sir")


def test_inherited_claims_do_not_hide_a_misspelt_parameter(claims):
    with pytest.raises(ModelError, match="Did you mean 'gamma'"):
        claims("parameters.gama = 1")
