import subprocess
import sys
from pathlib import Path

import pytest

from jaxepi.errors import ModelError
from jaxepi.modelfile.reader import read_spec

BASE = """
infected = ["I"]
flows = ["S -> I: beta * S * C @ I", "I -> R: gamma * I"]
[strata]
age = ["<20", "20+"]
[initial]
S = [0.4, 0.5]
I = { "20+" = 0.1, "<20" = 0 }
R = 0
[parameters]
beta = [0.3, "1/5"]
gamma = 0.1
C = [[1.5, 2], [3, 4]]
"""
MATRIX = ((1.5, 2.0), (3.0, 4.0))


@pytest.fixture
def read(tmp_path):
    (tmp_path / "base.toml").write_text(BASE)

    def read(text="", overrides=None, csv=None):
        if csv is not None:
            (tmp_path / "c.csv").write_bytes(csv if isinstance(csv, bytes) else csv.encode())
            text = '[parameters]\nC = { csv = "c.csv" }'
        (tmp_path / "m.toml").write_text(f'extends = "base.toml"\n{text}')
        return read_spec(tmp_path / "m.toml", overrides)

    return read


def test_lists_tables_and_numbers_stand_side_by_side(read):
    spec = read()
    assert spec.parameters == {"beta": (0.3, 0.2), "gamma": 0.1, "C": MATRIX}
    assert spec.initial == {"S": (0.4, 0.5), "I": (0.0, 0.1), "R": 0.0}


@pytest.mark.parametrize(
    ("written", "value"), [("[1, 2]", (1, 2)), ("7", (7, 7)), ('{ "20+" = 9 }', (0.3, 9))]
)
def test_an_extension_keeps_the_axes_and_the_compiled_code(read, written, value):
    spec = read(f"[parameters]\nbeta = {written}")
    assert spec.parameters["beta"] == value
    assert spec.structure == read().structure


def test_settings_take_arrays_and_single_groups(read):
    spec = read(overrides={"beta[20+]": "1/2", "beta": 1, "S": "[1, 2]", "C[20+, <20]": 0})
    assert spec.parameters["beta"] == (1, 0.5)
    assert spec.parameters["C"] == ((1.5, 2), (0, 4))
    assert spec.initial["S"] == (1, 2)


def test_a_label_may_hold_a_comparison(read):
    spec = read('[constraints]\nyoung = { path = "I[<20] <= 0.1" }')
    assert spec.structure.constraints[0][1].right.value == 0.1


def test_draws_of_an_array_are_nested_lists(read):
    spec = read("[uncertainty]\nbeta = { draws = [[1, 2], [3, 4]] }")
    assert spec.structure.uncertainty[0][1].arguments == (1, 2, 3, 4)


@pytest.mark.parametrize(
    "csv",
    [
        "1.5,2\n3,4\n",
        "\ufeff1.5,2\r\n3,4\r\n\r\n",
        "sep=;\n1,5;2;\n3;4;\n;;\n",
        "\t<20\t20+\n<20\t1,5\t2\n20+\t3\t4".encode("utf-16"),
        '# source\n"","20+","<20"\n"<20",2,"1,5"\n"20+",4,3',
        "age;<20;20+\n20+;3;4\n<20;1.5;2",
        "<20,20+\n1.5,2\n3,4",
        "Contacts,,,\n,,<20,20+\n,<20,1.5,2\n,20+,3,4",
        "<20,20+\n20+,3,4\n<20,1.5,2",
    ],
)
def test_csv_spellings_give_one_matrix(read, csv):
    spec = read(csv=csv)
    assert spec.parameters["C"] == MATRIX
    assert spec.sources[-1][0].endswith("c.csv")


@pytest.mark.parametrize(
    ("csv", "cause"),
    [
        ("1,2\n3,NA", "c.csv, line 2: cell 2 is 'NA', not a number"),
        ("1,2\n3", "line 2: expected 2 numbers"),
        ("1,2", "has 1 rows"),
        ("<20,1\n20+,3", "expected 2 numbers after a label"),
        ("1,2\n3,4\n5,6", "has 3 rows of numbers"),
        ("20+,<20\n1,2\n3,4", "Label both rows and columns"),
        ("20+,1,2\n20+,3,4", "given twice"),
        ("1.500;2\n3;4", "could be 1.5 or 1500"),
    ],
)
def test_csv_faults_are_named(read, csv, cause):
    with pytest.raises(ModelError, match=cause):
        read(csv=csv)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[parameters]\nbeta = [1, 2, 3]", "has 3 entries, but age has 2 groups"),
        ('[parameters]\nk = { "<20" = 1 }', "no value for the group '20+'"),
        ("[parameters]\nC = [1, 2]", "a list of rows"),
        ('[parameters]\nC = { csv = "none.csv" }', "no file"),
        ("[initial]\nS = [1, -1]", "negative"),
        ('[objective]\nhorizon = 1\nrunning = "I"', "a cost must be one number"),
        ('[definitions]\nx = "C * I"', "C @ x"),
        ('[definitions]\nx = "I @ C"', "must be a matrix"),
        ('[definitions]\nx = "I[20]"', "Did you mean"),
        ('[definitions]\nx = "sum(R)"', "given one number"),
        ('[definitions]\nx = "piecewise(t, 0, beta, 1)"', "is one number"),
        ('flows = ["R -> S: R"]', "array of shares"),
        ('flows = ["R -> : I"]', "sum(...)"),
        ("[controls]\nu = { bounds = [[0, 2], 1] }", "reversed"),
        ('[strata]\nrisk = ["20+"]', "already a group of age"),
        ("[uncertainty]\nbeta = { draws = [1, 2, 3] }", "needs 2 numbers"),
    ],
)
def test_faults_give_the_file_and_line(read, text, cause):
    with pytest.raises(ModelError) as caught:
        read(text)
    assert f"m.toml, line {len(text.splitlines()) + 1}: " in str(caught.value)
    assert cause in str(caught.value)


def test_reading_needs_neither_jax_nor_numpy():
    path = Path(__file__).parents[2] / "configs" / "vaccine_allocation.toml"
    code = (
        "import sys; from jaxepi.modelfile.reader import read_spec; read_spec(sys.argv[1]);"
        "assert not {'jax', 'numpy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, path], check=True)
