"""Arrays and series that a model file takes from data files."""

import io
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxepi
from jaxepi.data.labels import Labels
from jaxepi.modelfile.reader import read_spec

TABLES = Path(__file__).parents[1] / "data/tables"
MATRIX = ((5, 2), (1, 3))


@pytest.fixture
def read(tmp_path):
    def run(content, keys="", labels=("0-4", "5+")):
        (tmp_path / "x.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        (tmp_path / "m.toml").write_text(f"""
            flows = ["X ->: X"]
            strata = {{ age = {list(labels)} }}
            initial.X = 1
            parameters.P = {{ csv = "x.csv" {keys} }}
        """)
        return read_spec(tmp_path / "m.toml").parameters["P"]

    return run


def workbook(frame):
    frame.to_excel(stream := io.BytesIO())
    return stream.getvalue()


LABELLED = pd.DataFrame(MATRIX, ["[0,5)", "[5,Inf)"], ["[0,5)", "[5,Inf)"])
MATRICES = {
    "R": (TABLES / "matrix_R.csv").read_text(),
    "R without row names": '"V1","V2"\n5,2\n1,3\n',
    "R's write.table": '"V1" "V2"\n"1" 5 2\n"2" 1 3\n',
    "R's mangled names": '"","X0.4","X5."\n"1",5,2\n"2",1,3\n',
    "pandas": pd.DataFrame(MATRIX).to_csv(),
    "pandas without an index": pd.DataFrame(MATRIX).to_csv(index=False),
    "NumPy": "5.000000000000000000e+00 2.0e+00\n1.0e+00 3.0e+00\n",
    "intervals": LABELLED.to_csv(),
    "a workbook": workbook(LABELLED),
    "long": LABELLED.stack().rename_axis(["from", "to"]).rename("contacts").reset_index().to_csv(),
    "margins": "Contacts,,,\nAge,0-4,5+,Total\n5+,1,3,4\n0-4,5,2,7\nTotal,6,5,11\nSource: us",
    "an extra column": "age,note,00-04,05+\n0 to 4 years,guess,5,2\n5 and over,,1,3\n",
    "an index and no header": "0,5,2\n1,1,3\n",
    "a title": "Contacts in 2008\n5,2\n1,3\n",
}


@pytest.mark.parametrize("form", MATRICES)
def test_matrices_as_people_save_them(read, form):
    assert read(MATRICES[form]) == MATRIX


COLUMNS = {
    "bare": "600\n400\n",
    "a title and a total": "Census of 2020\nAge group,People\n0-4,600\n5+,400\nAll ages,1000\n",
    "a total known by its value": "age,n\n5+,400\n0-4,600\nRuritania,1000\n",
    "R": '"","x"\n"1",600\n"2",400\n',
    "R's data frame": '"","age","population"\n"1","0-4",600\n"2","5+",400\n',
    "pandas": pd.Series([600, 400]).to_csv(),
    "pandas by label": pd.Series([600, 400], ["<5", "5+"]).to_csv(),
    "words beside": "country,age,n\nX,0-4,600\nX,5+,400\n",
    "a row": "0-4,5+\n600,400\n",
    "decimal commas": "n\n600,0\n400,0\n",
    "headed by a year": "age,2020\n0-4,600\n5+,400\n",
    "named as the parameter": "age,P,share\n0-4,600,0.6\n5+,400,0.4\n",
}


def test_a_total_shows_the_mark_between_thousands(read):
    table = 'age,n\n0-4,"600,000"\n5+,"400,000"\nAll ages,"1,000,000"\n'
    assert read(table, ', over = "age"') == (600_000, 400_000)


@pytest.mark.parametrize("form", COLUMNS)
def test_columns_as_people_save_them(read, form):
    assert read(COLUMNS[form], ', over = "age"') == (600, 400)


@pytest.mark.parametrize(
    "index", [(0, 1, 2, 3), (1, 2, 3, 4), (0, 5, 10, 15), (0.0, 1.0, 2.0, 3.0)]
)
@pytest.mark.parametrize("separator", ",;\t ")
def test_an_index_and_a_value_need_no_header(read, index, separator):
    people, ages = (5100, 5400, 6200, 6600), ("0-4", "5-9", "10-14", "15-19")
    text = pd.Series(people, index).to_csv(header=False, sep=separator)
    assert read(text, ', over = "age"', ages) == people
    assert read_spec(TABLES / "ages.toml").parameters["N"] == people


@pytest.mark.parametrize("text", ["0,5\n1,25\n2,5", "1,200\n2,300\n3,100", "1 200\n2 300\n3 100"])
def test_what_may_be_one_number_is_not_split_into_an_index_and_a_value(read, text):
    with pytest.raises(jaxepi.ModelError, match="may be one number, or an index and a value"):
        read(text, ', over = "age"', ("a", "b", "c"))


def test_a_column_and_rows_can_be_chosen(read):
    text = (TABLES / "population.csv").read_text()
    with pytest.raises(jaxepi.ModelError, match=r"people, share with column = "):
        read(text, ', over = "age"')
    assert read(text, ', over = "age", column = "People"') == (600, 400)
    text = "land,age,n\na,0-4,1\na,5+,2\nb,0-4,3\nb,5+,4\n"
    assert read(text, ', column = "n", where = { land = "b" }') == (3, 4)
    with pytest.raises(jaxepi.ModelError, match="given twice"):
        read(text, ', column = "n"')


@pytest.mark.parametrize(
    "text", ["age,n\n0-4,6\n5+,4\n65+,3\n", "age,n\n0-4,6\n5-9,4\n", "0,25\n1,5\n", "6\n4\n3\n"]
)
def test_no_group_is_lost_or_guessed(read, text):
    with pytest.raises(jaxepi.ModelError):
        read(text, ', over = "age"')


def test_ages_match_however_they_are_spelt():
    labels = Labels(["0-4", "5-9", "10-14", "15+"])
    spelt = [
        "<5",
        "A00-A04",
        "[5,10)",
        "05-Sep",
        "(9,14]",
        "Oct-14",
        "Y10-14",
        "15plus",
        "[15, Inf)",
    ]
    assert list(map(labels.place, spelt)) == [0, 0, 1, 1, 2, 2, 2, 3, 3]
    assert list(map(labels.place, ["0-5", "[0,4)", "15", "unknown"])) == [None] * 4


def test_labels_may_be_intervals(model_from):
    model = model_from("""
        flows = ["X ->: k * X * X[[0,5), a] / X[(5,10],b]"]
        strata = { age = ["[0,5)", "(5,10]"], risk = ["a", "b"] }
        initial.X = { over = ["age", "risk"], value = [[2, 1], [1, 4]] }
        parameters.k = { "[0,5)" = 1, "(5,10]" = 3 }
        constraints.cap.path = "X[[0,5),a] <= 9"
    """).replace({"k[(5,10]]": 5, "X[[0,5),b]": 6})
    change = model.vector_field(0.0, model.initial_state(), {})["X"]
    np.testing.assert_allclose(change, [[-1, -3], [-2.5, -10]])


DOSES = "date,place,doses\n" + "".join(
    f"2021-01-{day:02},{place},{n}\n"
    for place, ns in (("a", [10, 30, "", 20]), ("b", [1, 1, 1, 1]))
    for day, n in zip((3, 4, 5, 7), ns, strict=True)
)


@pytest.fixture
def dosed(tmp_path, model_from):
    (tmp_path / "doses.csv").write_text(DOSES)

    def load(keys, more="initial.V = 0"):
        return model_from(f"""
            flows = ["-> V: k * doses"]
            parameters.k = 1
            {more}
            definitions.doses = {{ csv = "doses.csv", column = "doses", {keys} }}
        """)

    return load


@pytest.mark.parametrize(
    ("keys", "total"),
    [
        ("", 20 + 75 + 20 * 6),
        (', interpolation = "constant"', 10 + 90 + 20 * 6),
        (", outside = 0, day_zero = 2021-01-01", 20 + 75),
    ],
)
def test_a_rate_follows_a_column(dosed, keys, total):
    model = dosed('where = { place = "a" }' + keys)
    assert jaxepi.simulate(model, 10.0)["V"][-1] == pytest.approx(total, rel=1e-10)


def test_a_series_by_group_has_derivatives_and_is_printed(dosed):
    model = dosed('group = "place"', 'strata.where = ["b", "a"]\ninitial.V = [0, 0]')
    slopes = jax.jacfwd(lambda k: jaxepi.simulate(model.replace(k=k), 4.0)["V"][-1])(2.0)
    np.testing.assert_allclose(slopes, [4, 95], rtol=1e-10)
    assert "doses" in model._repr_html_()
    assert r"\text{doses}(t)" in jaxepi.derive(dosed('where = { place = "a" }')).latex()


def test_a_series_that_starts_late_needs_a_value_before(dosed):
    with pytest.raises(jaxepi.ModelError, match=r"line \d+: 'doses' starts at t = 33.*outside"):
        dosed('where = { place = "a" }, day_zero = "2020-12-01"')
