import math

import numpy as np

from jaxepi.display.series import series_table
from jaxepi.display.table import Table
from jaxepi.integrate.diagnose import negative_compartments
from jaxepi.studies.file_names import safe_stems
from jaxepi.tables.strict_json import to_json


def test_text_aligns_words_left_and_numbers_right():
    table = Table(("name", "x", "ok"), [("感染", 1.5, True), ("b", math.nan, False)], {"x": ".2f"})
    assert table.text().splitlines() == ["name     x  ok", "感染  1.50  yes", "b        -  no"]


def test_csv_keeps_text_as_text_and_numbers_as_numbers():
    table = Table(("@a", "b"), [("=1+1", -0.1), (" -2,", math.nan)])
    assert table.csv().decode().splitlines() == ["'@a,b", "'=1+1,-0.1", '"\' -2,",']
    assert Table(("β",), []).csv() == "\ufeffβ\r\n".encode()


def test_json_is_strict():
    value = {"x": np.array([1.0, np.nan, np.inf]), "ok": np.bool_(True)}
    assert to_json(value) == '{"x": [1.0, null, null], "ok": true}'


def test_file_stems_are_safe_and_distinct():
    stems = safe_stems(["A", "a", "a-2", "../a", "感", "染", "x" * 300])
    assert list(stems.values()) == ["A", "a-2", "a-2-2", "a-3", "unnamed", "unnamed-2", "x" * 60]


def test_an_array_gets_a_column_for_each_element():
    table = series_table([0, 1], {"S": [[1, 2], [3, 4]], "u": [5, 6]})
    assert table.header == ["t", "S[0]", "S[1]", "u"]
    assert table.rows == [[0, 1, 2, 5], [1, 3, 4, 6]]


def test_solver_error_is_not_a_negative_compartment():
    [message] = negative_compartments([0, 1, 2], {"S": [1e3, 1, -1e-9], "I": [1, -0.5, np.nan]})
    assert message.startswith("I is negative at t = 1 ")
