import re
import zipfile
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from jaxepi import ModelError, read_data
from jaxepi.data.cells import read_sheets

ITALY = Path(__file__).parents[3] / "shared" / "data" / "italy_2020.csv"
PLAIN = "date,région,cases\n2020-02-12,Zürich,1234\n2020-02-13,Zürich,\n2020-02-15,Zürich,7.5\n"


@pytest.fixture
def read(tmp_path):
    def run(content, columns=("cases",), **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_data(path, columns, **options)

    return run


def series(*times, name="date"):
    return f"{name};cases\n" + "".join(f"{time};{i}\n" for i, time in enumerate(times))


def values(*cells):
    return "day;cases\n" + "".join(f"{i};{cell}\n" for i, cell in enumerate(cells))


FORMS = {
    "plain": PLAIN,
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16 with tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "a code page in other columns": PLAIN.encode("cp1252"),
    "old line ends": PLAIN.replace("\n", "\r"),
    "semicolons": PLAIN.replace(",", ";").replace("7.5", "7,5").replace("1234", "1.234"),
    "declared separator": "sep=|\n" + PLAIN.replace(",", "|"),
    "spaces": PLAIN.replace(",\n", ",NA\n").replace(",", "   "),
    "thousands": PLAIN.replace("1234", '"1,234"'),
    "titles": 'Weekly report,,\nSource,ECDC\nUpdated,2020-03-01\n# a "note\n\n' + PLAIN,
    "footer": PLAIN + ",,\nTotal,,1241.5\nSource: ministry of health, 2020\n",
    "repeated header": PLAIN.replace("2020-02-15", "date,région,cases\n2020-02-15"),
    "header case": PLAIN.replace("cases", " Cases "),
    "newest first": "\n".join(PLAIN.splitlines()[i] for i in (0, 3, 2, 1)),
    "clock times": PLAIN.replace("-12,", "-12T18:00:00,").replace("-13,", "-13 5:00 PM,"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(read, form):
    data = read(FORMS[form])
    assert data.index.tolist() == [0, 1, 3]
    np.testing.assert_array_equal(data["cases"], [1234, np.nan, 7.5])
    assert data.attrs["day_zero"] == "2020-02-12"
    notes = " ".join(data.attrs["notes"])
    assert "Day zero is 2020-02-12" in notes and "from t = 1 to 3" in notes


@pytest.mark.parametrize(
    "dates",
    [
        ("28/02/2020", "01/03/2020"),
        ("2/28/20", "3/1/20"),
        ("28.02.20", "01.03.20"),
        ("20200228", "20200301"),
        ("28-Feb-2020", "1-Mar-2020"),
        ("Friday, February 28th, 2020", "Sunday, March 1st, 2020"),
        ("28 février 2020", "1. März 2020"),
        ("2020年2月28日", "2020年3月1日"),
        ("2020-02-28T23:30:00+01:00", "2020-03-01T00:10:00Z"),
        ("43889", "43891"),
        ("1582848000000", "1583020800000"),
    ],
)
def test_spellings_of_dates(read, dates):
    data = read(series(*dates))
    assert (data.attrs["day_zero"], data.index.tolist()) == ("2020-02-28", [0, 2])


def test_an_ambiguous_order_needs_the_option(read):
    text = series("01/01/2020", "01/02/2020")
    with pytest.raises(ModelError, match=r"line 3: .*2020-02-01.*2020-01-02.*--date-order"):
        read(text)
    assert read(text, date_order="dmy").index.tolist() == [0, 31]
    assert read(text, date_order="mdy").index.tolist() == [0, 1]


def test_day_zero_moves_dates_but_not_numbers(read):
    assert read(PLAIN, day_zero="2020-02-01").index.tolist() == [11, 12, 14]
    data = read(series(3, "4,5", name="t"), day_zero="2020-02-01")
    assert (data.index.tolist(), data.attrs["day_zero"]) == ([3, 4.5], "2020-02-01")


def test_several_reports_a_day_keep_their_hours(read):
    stamps = [f"2020-03-0{day} {hour}:00" for day in (1, 2) for hour in (6, 18)]
    assert read(series(*stamps)).index.tolist() == [0.25, 0.75, 1.25, 1.75]


@pytest.mark.parametrize(
    "text",
    [
        series("2020;52", "2020;53", "2021;1", name="year;week"),
        series("2020-W52", "2020-W53", "2021-W01", name="when"),
        series("2020-52", "2020-53", "2021-01", name="year_week"),
        series("202052", "202053", "202101", name="epiweek"),
    ],
)
def test_weeks_run_on_across_a_year(read, text):
    data = read(text)
    assert (data.attrs["day_zero"], data.index.tolist()) == ("2020-12-27", [0, 7, 14])


def test_mmwr_weeks(read):
    for weeks, end in (
        (("2014;53", "2015;1"), "2015-01-03"),
        (("2015;52", "2016;1"), "2016-01-02"),
    ):
        text = series(*weeks, name="year;week")
        with pytest.raises(ModelError, match=r"line 2: .*--weeks"):
            read(text)
        data = read(text, time="year,week", weeks="mmwr")
        assert (data.attrs["day_zero"], data.index.tolist()) == (end, [0, 7])


def test_months_and_split_dates(read):
    assert read(series("2020-01", "2020-02", name="month")).index.tolist() == [0, 29]
    assert read(series("28;2;2020", "1;3;2020", name="day;month;year")).index.tolist() == [0, 2]


def test_an_ambiguous_mark_needs_the_option(read):
    with pytest.raises(ModelError, match=r"line 3: cases is '1.234'.*--decimal"):
        read(values(950, "1.234"))
    assert read(values(950, "1.234"), decimal=",")["cases"].tolist() == [950, 1234]
    assert read(values(950, "1.234"), decimal="point")["cases"].tolist() == [950, 1.234]
    assert read(values("1.234", "1.234.567", "1\u202f000"))["cases"].tolist() == [
        1234,
        1234567,
        1e3,
    ]


def test_a_code_page_is_asked_for_only_where_it_matters(read):
    content = "Tag;Fälle\n1;2\n".encode("cp1252")
    with pytest.raises(ModelError, match=r"line 1: .*--encoding"):
        read(content, ["Fälle"])
    assert read(content, ["Fälle"], encoding="cp1252")["Fälle"].tolist() == [2]


@pytest.mark.parametrize(("choice", "value"), [("missing", np.nan), ("zero", 0), ("keep", -4)])
def test_negative_counts(read, choice, value):
    with pytest.raises(ModelError, match=r"line 3: cases is '-4'.*--negative"):
        read(values(1, "−4"))
    np.testing.assert_array_equal(read(values(1, "−4"), negative=choice)["cases"], [1, value])


def test_repeated_times(read):
    text = "day,cases\n1,2\n2,5\n1,3\n2,\n"
    with pytest.raises(ModelError, match=r"line 4 repeats the time of line 2.*--repeated"):
        read(text)
    np.testing.assert_array_equal(read(text, repeated="sum")["cases"], [5, np.nan])
    np.testing.assert_array_equal(read(text, repeated="last")["cases"], [3, np.nan])


def test_only_the_columns_asked_for_are_checked(read):
    assert read("day,cases,other\n1,2,-1\n2,3,1.234\n3,4,<5\n")["cases"].tolist() == [2, 3, 4]
    assert list(read(PLAIN, None)) == ["cases"]
    assert read(",day,cases\na,1,3\nb,2,4\nc,3,5\n", None)["cases"].tolist() == [3, 4, 5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (values(1, "<5"), "line 3: cases is '<5'"),
        (values(1, "12¹"), "line 3: cases is '12¹'"),
        (values(1, "1e999"), "line 3: .*not a finite number"),
        (values("0.5", "0,5"), "line 3: .*decimal mark is a point"),
        (series(1, "#DIV/0!", 3, name="day"), "line 3: day is '#DIV/0!'"),
        (series("2020-02-28", "2020-02-30"), "line 3: .*not a date"),
        (series("13/01/2020", "01/14/2020"), "line 3: .*does not fit the order"),
        (series("2020-01-01", ""), "line 3: the row has values but no date"),
        (series("2020-01", "2020-02", name="when"), "a week or a month"),
        (series("2020-03-01 17:00", "2020-03-01 18:00"), "line 3 repeats"),
        ("day,cases\n1,2,5\n2,3\n", "line 2: there are more values than names"),
        ('day,cases,note\n1,2,"a\n2,3,b\n3,4,c\n', "line 2: a quotation mark"),
        ("day,case\n1,2\n", "no column 'cases'. Did you mean 'case'"),
        ("day,cases,cases\n1,2,3\n", "two columns are named"),
        ("onset,report,cases\n2020-01-01,2020-01-03,2\n", "onset, report with --time"),
        ("day,cases\n", "has no table"),
        (b"\xd0\xcf\x11\xe0\0\0\0\xff\xfe", "not CSV, TSV"),
        (b"PK\x03\x04broken", "not CSV, TSV"),
    ],
)
def test_bad_files_name_the_cause(read, text, message):
    with pytest.raises(ModelError, match=message):
        read(text)


@pytest.mark.parametrize("units", [",-,-", "(days),(people),[1/day]"])
def test_a_row_of_units_is_not_the_header(read, units):
    data = read(f"day,cases,rate\n{units}\n1,3,0.5\n2,8,0.25\n", None)
    assert data.to_dict("list") == {"cases": [3, 8], "rate": [0.5, 0.25]}


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    book.active.append(["About this file"])
    for name, last in (("North", 1.234), ("South", "=B3*2")):
        sheet = book.create_sheet(name)
        sheet.append(["Cases by day"])
        sheet.append(["date", "cases"])
        sheet.append([datetime(2020, 1, 2), 3])
        sheet.append([datetime(2020, 1, 3), None])
        sheet.append([datetime(2020, 1, 4), last])
    book.save(path)
    data = read_data(path, sheet="North")
    np.testing.assert_array_equal(data["cases"], [3, np.nan, 1.234])
    assert (data.attrs["day_zero"], data.index.tolist()) == ("2020-01-02", [0, 1, 2])
    with pytest.raises(ModelError, match="--sheet"):
        read_data(path, ["cases"])
    with pytest.raises(ModelError, match=r"sheet 'South', row 5: .*no saved value"):
        read_data(path, sheet="South")


def workbook(path, pattern, replacement):
    """Two reports, with an edit to the sheet's XML."""
    book = openpyxl.Workbook()
    for row in (["day", "cases"], [1, 3], [2, 8]):
        book.active.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    parts[sheet], edits = re.subn(pattern, replacement, parts[sheet].decode())
    assert edits
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path


END = "(?=</sheetData>)"
STYLED = "".join(f'<row r="{n}"><c r="XFD{n}" s="0"/></row>' for n in range(4, 3000))
FAR_OFF = {
    "empty row": (END, '<row r="2000000000"/>'),
    "styled cells": (END, STYLED),
    "styled column": (r'(r="B(\d)".*?)</row>', r'\1<c r="XFD\2" s="0"/></row>'),
    "too large a size": ('ref="A1:B3"', 'ref="A1:XFD1048576"'),
    "too small a size": ('ref="A1:B3"', 'ref="A1:A1"'),
    "last cell": (END, '<row r="1048576"><c r="XFD1048576"><v>5</v></c></row>'),
    "aside": ("(?=</row></sheetData>)", '<c r="XFD3"><v>5</v></c>'),
    "merged": ("</sheetData>", r'\g<0><mergeCells><mergeCell ref="D9:XFD1048576"/></mergeCells>'),
    "rows out of order": ('(<row r="2".*?</row>)(<row.*?</row>)', r"\2\1"),
}


@pytest.mark.parametrize("edit", FAR_OFF)
def test_a_workbook_costs_only_what_it_stores(edit, tmp_path):
    path = workbook(tmp_path / "data.xlsx", *FAR_OFF[edit])
    assert read_data(path).to_dict() == {"cases": {1: 3, 2: 8}}
    assert sum(len(row.cells) for row in read_sheets(path, "data", None)["Sheet"]) <= 16


def test_a_value_beside_a_workbook_s_table_needs_a_name(tmp_path):
    path = workbook(tmp_path / "data.xlsx", "(?=</row></sheetData>)", '<c r="C3"><v>5</v></c>')
    with pytest.raises(ModelError, match="row 3: there are more values than names"):
        read_data(path)


@pytest.mark.skipif(not ITALY.exists(), reason="the Italian series is not in the project")
@pytest.mark.parametrize("columns", [None, ["nuovi_positivi"]])
def test_the_italian_series_is_read_as_published(columns):
    data = read_data(ITALY, columns)
    assert data.attrs["day_zero"] == "2020-02-24"
    assert data.index.tolist() == list(range(128))
    assert data["nuovi_positivi"][[0, 26]].tolist() == [221, 6557]


R_TABLES = {
    "as it is": (Path(__file__).parents[1] / "data/tables/r_table.txt").read_text(),
    "some rows, with commas": '"day","cases"\n"4",0,5\n"9",1,0\n"7",2,9\n',
    "dates as row names": '"cases" "deaths"\n"2020-01-01" 5 1\n"2020-01-02" 0 2\n"2020-01-03" 9 1',
    "unquoted dates": "date\tcases\n1\t2020-01-01\t5\n2\t2020-01-02\t0\n3\t2020-01-03\t9\n",
    "trailing spaces": '"day" "cases" \n"1" 0 5 \n"2" 1 0 \n"3" 2 9 \n',
    "an empty last column": '"day","cases","x"\n"1",0,5,\n"2",1,0,\n"3",2,9,\n',
    "unquoted days": "day cases\n1 0 5\n2 7 0\n3 14 9\n",
}


@pytest.mark.parametrize("form", R_TABLES)
def test_r_writes_no_name_above_its_row_names(read, form):
    assert read(R_TABLES[form])["cases"].tolist() == [5, 0, 9]


@pytest.mark.parametrize(
    "text",
    [
        "day,cases\n1,1,5\n2,2,5\n3,3,5\n",
        "day,cases,\n1,10,5,\n2,11,0,\n3,12,9,\n",
        "day\tcases\n1\t5\t0.1\n2\t6\t0.2\n3\t9\t0.3\n",
        '"date" "cases"\n"2020-01-01" 1 200\n"2020-01-02" 2 100\n',
    ],
)
def test_a_split_value_or_a_missing_name_is_not_taken_for_row_names(read, text):
    with pytest.raises(ModelError, match="more values than names"):
        read(text)
