"""Files with several series, running totals, seasons and other shapes that agencies publish."""

import bz2
import gzip
import io
import itertools
import lzma
import re
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxepi import ModelError, read_data

TABLES = Path(__file__).parents[1] / "data/tables"
NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def run(content, columns=("cases",), **options):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False)
        if isinstance(content, str) and content.endswith(".csv"):
            return read_data(TABLES / content, columns, **options)
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_data(path, columns, **options)

    return run


def same(data, expected):
    np.testing.assert_array_equal(data.to_numpy().squeeze(), expected)


def notes(data):
    return " ".join(data.attrs["notes"])


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize(
    ("name", "step"), [("week_wrap", 1), ("season_week", 7), ("season_year", 7), ("month_wrap", 1)]
)
def test_a_winter_runs_on_over_new_year(read, name, step, newest_first):
    header, *lines = (TABLES / f"{name}.csv").read_text().splitlines()
    data = read("\n".join([header, *lines[:: -1 if newest_first else 1]]))
    same(data, [3, 9, 20, 8] if name == "month_wrap" else [4, 9, 21, 40, 33, 15])
    assert set(np.diff(data.index)) == {step}


def test_each_group_and_each_season_passes_its_own_new_year(read):
    weeks = [51, 52, 53, 1, 2]
    rows = [(place, w, k + 10 * n) for n, place in enumerate("ab") for k, w in enumerate(weeks)]
    table = pd.DataFrame(rows, columns=["place", "week", "cases"])
    data = read(table, repeated="sum")
    same(data, [10, 12, 14, 16, 18])
    assert data.index.tolist() == [51, 52, 53, 54, 55]
    same(
        read("season,week,cases\n2018-19,1,3\n2018-19,52,2\n2019-20,1,5\n2019-20,52,4"),
        [2, 3, 4, 5],
    )
    same(read("month,cases\nNov,1\nDec,2\nJan,3\n"), [1, 2, 3])


@pytest.mark.parametrize(
    "weeks", [[1, 2, 3, 50, 51, 52], [2, 50, 1, 52, 51], [*range(1, 53), *range(1, 53)]]
)
def test_weeks_in_no_clear_order_are_refused(read, weeks):
    with pytest.raises(ModelError, match="calendar year"):
        read(pd.DataFrame({"week": weeks, "cases": 1}), repeated="sum")


def test_ordinary_weeks_stay_as_they_are(read):
    for weeks in (range(1, 53), range(52, 0, -1), sorted(range(1, 53), key=str), range(1, 120)):
        data = read(pd.DataFrame({"week": weeks, "cases": weeks}))
        same(data, data.index)


def test_mmwr_columns_are_mmwr_weeks(read):
    assert read("mmwr.csv").attrs["day_zero"] == "2026-01-10"
    assert read("mmwr.csv", weeks="iso").attrs["day_zero"] == "2026-01-04"


def test_repeats_are_named_before_any_value_is_judged(read):
    with pytest.raises(
        ModelError, match=r"told apart by region \('North', 'South'\).*--where region=North"
    ):
        read("neg_first.csv")
    same(read("neg_first.csv", where={"Region": "north"}), [3, 5])
    with pytest.raises(ModelError, match=r"no row has region=Nort. Did you mean 'North'"):
        read("neg_first.csv", where={"region": "Nort"})


def test_a_sum_with_a_group_absent_is_missing(read):
    same(read("absent_region.csv", ["total_cases"], repeated="sum"), [150, NAN, 190])
    same(read("absent_region.csv", None, repeated="sum", absent="zero"), [150, 110, 190])


@pytest.mark.parametrize("label", ["Total", "Ruritania", "00", "", "OWID_WRL"])
def test_a_total_is_known_by_its_values(read, label):
    data = read((TABLES / "total_rows.csv").read_text().replace("Total", label), repeated="sum")
    same(data, [7, 11])
    assert f"totals of other rows: '{label}'" in notes(data)


def test_one_part_may_be_nearly_all_of_the_total(read):
    text = "day,place,cases\n1,a,1300\n1,b,4\n1,c,1304\n2,a,1500\n2,b,6\n2,c,1506\n"
    same(read(text, repeated="sum"), [1304, 1506])
    same(read(re.sub(",(place|[abc]),", ",", text), repeated="sum"), [1304, 1506])


def cube(seed, days=6):
    """Counts by region, age and sex, of many sizes."""
    rng = np.random.default_rng(seed)
    sides = [range(days), [f"r{k}" for k in range(rng.integers(2, 6))], ["y", "m", "o"], ["f", "g"]]
    table = pd.DataFrame(itertools.product(*sides), columns=["day", "region", "age", "sex"])
    return table.assign(cases=rng.poisson(10 ** rng.uniform(-0.5, 3, len(table))))


def margins(table, *columns):
    kept = [name for name in table if name not in (*columns, "cases")]
    return table.groupby(kept, as_index=False)["cases"].sum().assign(**dict.fromkeys(columns, "zz"))


@pytest.mark.parametrize("seed", range(12))
def test_totals_in_any_columns_are_never_counted(read, seed):
    table, rng = cube(seed), np.random.default_rng(seed)
    every = [c for n in (1, 2, 3) for c in itertools.combinations(["region", "age", "sex"], n)]
    chosen = [c for c in every if rng.random() < seed / 11]
    whole = pd.concat([table, *(margins(table, *columns) for columns in chosen)])
    same(
        read(whole.sample(frac=1, random_state=seed), repeated="sum"),
        table.groupby("day")["cases"].sum(),
    )


@pytest.mark.parametrize("days", [4, 40])
def test_levels_within_one_column_are_never_counted(read, days):
    counts = pd.DataFrame(np.random.default_rng(0).poisson(80, (days, 5)), columns=list("abcde"))
    levels = counts.assign(east=counts.a + counts.b, west=counts.c + counts.d + counts.e)
    table = levels.assign(earth=counts.sum(axis=1)).rename_axis("day").reset_index()
    same(
        read(table.melt("day", var_name="place", value_name="cases"), repeated="sum"),
        counts.sum(axis=1),
    )


def test_a_total_that_is_not_quite_the_sum_is_refused(read):
    counts = pd.DataFrame(np.random.default_rng(0).poisson(300, (8, 3)), columns=list("abc"))
    table = counts.assign(land=counts.sum(axis=1) + 20).rename_axis("day").reset_index()
    table = table.melt("day", var_name="place", value_name="cases")
    with pytest.raises(ModelError, match="'land' in place looks like a total"):
        read(table, repeated="sum")
    same(read(table, repeated="sum", where={"place": list("abc")}), counts.sum(axis=1))
    same(read(table.replace("land", "All"), repeated="sum"), counts.sum(axis=1))


def test_a_total_that_is_only_near_the_sum_is_never_added(read):
    text = (TABLES / "both_sexes.csv").read_text()
    for name in ("ambos", "A"):
        with pytest.raises(ModelError, match=f"'{name}' in sexo looks like a total"):
            read(text.replace("ambos", name), ["uci"], repeated="sum")
    same(read(text, ["uci"], where={"sexo": "ambos"}), [310, 380, 520, 760, 830, 905, 1140])


def test_totals_with_noise_with_late_reports_or_of_some_groups_are_refused(read):
    random = np.random.default_rng(0)
    a, b, c = random.integers(100, 400, (3, 20))

    def summed(**groups):
        table = pd.DataFrame(groups).rename_axis("day").reset_index()
        return read(table.melt("day", value_name="cases"), repeated="sum")

    late = np.where(np.arange(20) % 7 == 0, 0.7, 1)
    for groups in (
        {"x": (a + b) * random.uniform(0.93, 1.07, 20)},
        {"x": (a + b) * late**4},
        {"x": (a + b) * late**0.3, "c": c},
    ):
        with pytest.raises(ModelError, match="'x' in variable looks like a total"):
            summed(a=a, b=b, **groups)
    with pytest.warns(UserWarning, match="'x' is about as large as the other groups together"):
        same(summed(a=a, b=b, x=(a + b) * 1.25), (a + b) * 2.25)
    with warnings.catch_warnings(action="error"):
        same(summed(a=a, b=b, c=c), a + b + c)


def test_groups_get_a_column_each(read):
    table = cube(0)
    data = read(pd.concat([table, margins(table, "sex")]), group=["age", "region"], repeated="sum")
    expected = table.groupby(["age", "region", "day"])["cases"].sum()
    same(data["cases[m,r1]"], expected["m", "r1"])


@pytest.mark.parametrize(
    "header",
    [
        "3/1/21,3/2/21,3/3/21",
        "X3.1.21,X3.2.21,X3.3.21",
        "2019,2020,2021",
        "2021-W01,2021-W02,2021-W03",
    ],
)
def test_wide_files(read, header):
    text = (TABLES / "wide.csv").read_text().replace("3/1/21,3/2/21,3/3/21", header)
    options = {"date_order": "mdy"}
    same(read(f"Source,Ministry\n{text}", None, where={"Country": "Aland"}, **options), [1, 4, 9])
    same(read(text, ["value"], where={"Province": ""}, difference="value", **options), [NAN, 3, 5])
    same(read(text, None, repeated="sum", **options), [3, 7, 16])
    with pytest.raises(ModelError, match="told apart by"):
        read(text, None, **options)
    with pytest.raises(ModelError, match="its numbers are called 'value'"):
        read(text, **options)


def test_line_lists(read):
    same(read("line_list.csv", None, count="cases"), [1, 2])
    text = "id,onset,report,sex\n1,2021-03-04,2021-03-09,f\n2,,,f\n3,2021-03-01,2021-03-02,m\n"
    data = read(text, count="cases", time="onset")
    same(data, [1, 0, 0, 1])
    assert "left out: 1" in notes(data)
    same(read(text, count="cases", time="onset", group="sex")["cases[m]"], [1, 0, 0, 0])
    same(read("onset\n2021-W03\n2021-W01\n2021-W03\n", count="cases"), [1, 0, 2])


TOTALS = "date,deaths\n" + "".join(
    f"2021-03-0{k},{n}\n" for k, n in enumerate([10, 12, 11, 15, "", 20, 26], 1)
)


@pytest.mark.parametrize(("negative", "value"), [("zero", 0), ("missing", NAN), ("keep", -1)])
def test_a_running_total_becomes_counts(read, negative, value):
    with pytest.raises(ModelError, match=r"falls from 12 to 11 at 2021-03-03.*--negative"):
        read(TOTALS, None, difference=["deaths"])
    same(
        read(TOTALS, None, difference=["deaths"], negative=negative),
        [NAN, 2, value, 4, NAN, NAN, 6],
    )


def test_a_window_keeps_its_first_count_and_ignores_faults_outside(read):
    text = TOTALS.replace(",10", ",oops")
    data = read(text, None, difference="deaths", since="2021-03-04", until="2021-03-05")
    same(data, [4, NAN])
    assert (data.attrs["day_zero"], data.index.tolist()) == ("2021-03-04", [0, 1])
    with pytest.raises(ModelError, match="run from 2021-03-01 to 2021-03-07"):
        read(text, None, since="2022-01-01")


def test_numeric_times_can_be_shifted_and_cut(read):
    data = read("years.csv", day_zero=2000, since=2002, until="2004")
    assert data.to_dict() == {"cases": {2: 20, 3: 35, 4: 41}}


def test_more_markers_of_a_missing_value(read):
    with pytest.raises(ModelError, match="--missing X"):
        read("x_missing.csv")
    same(read("x_missing.csv", missing=["X"]), [5, NAN, 9])
    same(read("day,cases\n1,-999.0\n2,4\n", missing=[-999]), [NAN, 4])


def zipped(data):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name in ("README.txt", "__MACOSX/._a.csv", "data/a.csv"):
            archive.writestr(name, data if name == "data/a.csv" else b"about")
    return stream.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_compressed_files(read, pack):
    packed = pack(b"day,cases\n1,3\n2,4\n")
    same(read(packed), [3, 4])
    with pytest.raises(ModelError, match="damaged"):
        read(packed[:-12])


def test_notes_are_summarised(read):
    data = read("day,cases\n1,3\n2,4\n" + "see the footnote,\n" * 500)
    assert len(data.attrs["notes"]) == 2 and "left out: 500" in notes(data)


@pytest.mark.parametrize(
    ("places", "days", "layers"),
    [(19, 6, [2]), (51, 10, [10, 4, 1]), (200, 28, [6]), (400, 10, [16, 1]), (50, 5, [])],
)
def test_subtotals_among_more_groups_than_times(read, places, days, layers):
    rng = np.random.default_rng(places)
    parts = rng.poisson(rng.lognormal(4, 1, (places, 1)) * np.linspace(1, 3, days))
    belongs = [rng.permutation(places) % count for count in layers]
    totals = [parts[owner == k].sum(0) for owner in belongs for k in range(owner.max() + 1)]
    table = pd.DataFrame(rng.permutation([*parts, *totals])).rename(index="area {}".format)
    long = table.stack().rename_axis(["place", "t"]).reset_index(name="cases")
    data = read(long, repeated="sum")
    same(data, parts.sum(0))
    assert ("can be missed" in notes(data)) == (places > 32)


def test_halves_that_are_alike_are_not_totals(read):
    counts = np.random.default_rng(0).poisson(500, (18, 5))
    rows = [
        {"group": f"{sex} {age}", "t": t, "cases": cases}
        for sex in "mf"
        for (age, t), cases in np.ndenumerate(counts)
    ]
    same(read(pd.DataFrame(rows), repeated="sum"), 2 * counts.sum(0))


@pytest.mark.parametrize(
    ("name", "cells", "times", "day_zero"),
    [
        ("period", "Dec 2019|Jan 2020|Feb 2020", [0, 31, 60], "2019-12-31"),
        ("date", "2019 December|2020 January|2020 February", [0, 31, 60], "2019-12-31"),
        ("TIME_PERIOD", "2019M12|2020M01|2020M02", [0, 31, 60], "2019-12-31"),
        ("month", "Dec-19|Jan-20|Feb-20", [0, 31, 60], "2019-12-31"),
        ("month", "12/2019|1/2020|2/2020", [0, 31, 60], "2019-12-31"),
        ("week", "52/2019|1/2020|2/2020", [0, 7, 14], "2019-12-29"),
        ("semaine", "2019-S52|2020-S01|2020-S02", [0, 7, 14], "2019-12-29"),
        ("week", "W52|W01|W02", [52, 53, 54], None),
        ("period", "2019-Q3|2019-Q4|2020-Q1", [0, 92, 183], "2019-09-30"),
        ("quarter", "Q3 2019|Q4 2019|Q1 2020", [0, 92, 183], "2019-09-30"),
        ("week", "5/1/2020 - 11/1/2020|12/1/2020 to 18/1/2020", [0, 7], "2020-01-11"),
        ("year", "2010/11|2011/12|2012/13", [2010, 2011, 2012], None),
        ("time", "Day 1|Day 2|Day 4", [1, 2, 4], None),
    ],
)
def test_spellings_of_weeks_and_months(read, name, cells, times, day_zero):
    data = read(f"{name},cases\n" + "".join(f"{cell},7\n" for cell in cells.split("|")))
    assert list(data.index) == times and data.attrs["day_zero"] == day_zero


def test_a_day_without_its_year_is_not_taken_for_a_month(read):
    with pytest.raises(ModelError, match="not a date"):
        read("date,cases\nNov-19,1\nNov-20,2\nNov-21,3\n")


@pytest.mark.parametrize(
    ("name", "parts", "times", "day_zero"),
    [
        ("quarter", "4|1|2", [0, 91, 182], "2019-12-31"),
        ("part", "Q4|Q1|Q2", [0, 91, 182], "2019-12-31"),
        ("part", "Dec|Jan|Feb", [0, 31, 60], "2019-12-31"),
        ("part", "52|1|2", [0, 7, 14], "2019-12-29"),
        ("week", "52.0|1.0|2.0", [0, 7, 14], "2019-12-29"),
        ("day", "365|1|61", [0, 1, 61], "2019-12-31"),
    ],
)
def test_a_year_and_a_part_of_it(read, name, parts, times, day_zero):
    rows = zip([2019, 2020, 2020], parts.split("|"), strict=True)
    text = f"year,{name},cases\n" + "".join(f"{year},{part},7\n" for year, part in rows)
    data = read(text, time=f"year,{name}")
    assert list(data.index) == times and data.attrs["day_zero"] == day_zero


def test_other_parts_of_a_year_are_not_taken_for_weeks(read):
    text = "year,biweek,cases\n1950,25,3\n1950,26,4\n1951,1,5\n"
    with pytest.raises(ModelError, match="no year runs past biweek 26"):
        read(text, time="year,biweek")
    with pytest.raises(ModelError, match="--time YEAR,QUARTER"):
        read("year,quarter,cases\n2019,1,3\n2019,2,4\n2020,1,5\n2020,2,5\n")


def test_a_line_list_by_quarters(read):
    data = read("id,quarter\na,2019Q3\nb,2019Q3\nc,2020Q1\n", count="cases")
    assert data["cases"].to_dict() == {0: 2, 92: 0, 183: 1}


@pytest.mark.parametrize(
    ("header", "first"),
    [("W51,W52,W1", 51), ("Nov,Dec,Jan", 11), ("Q3,Q4,Q1", 3), ("Day 1,Day 2,Day 3", 1)],
)
def test_wide_files_with_parts_of_a_year(read, header, first):
    data = read(f"region,{header}\nA,1,2,3\nB,5,6,7\n", None, where={"region": "B"})
    assert data["value"].to_dict() == {first: 5, first + 1: 6, first + 2: 7}


@pytest.mark.parametrize(
    "text",
    [
        "Year,Q1,Q2,Q3,Q4,Total\n2019,,,1,2,3\n2020,3,4,,,7\n",
        "Season,Q3,Q4,Q1,Q2\n2019/20,1,2,3,4\n",
    ],
)
def test_a_row_for_each_year_is_one_series(read, text):
    data = read(text, ["value"], day_zero="2019-09-30").dropna()
    assert data["value"].to_dict() == {0: 1, 92: 2, 183: 3, 274: 4}


def test_a_year_with_no_week_53_leaves_it_blank(read):
    data = read("Year,W51,W52,W53\n2019,1,2,\n2020,3,4,5\n", ["value"])
    assert data["value"].to_dict() == {0: 1, 7: 2, 364: 3, 371: 4, 378: 5}


@pytest.mark.parametrize(
    ("name", "cells", "time"),
    [("day", [0, 1], None), ("x", [0, 1], "x"), ("", ["2020-03-01", "2020-03-02"], None)],
)
def test_wards_are_not_weeks(read, name, cells, time):
    data = read(f"{name},W1,W2,W3\n{cells[0]},1,2,3\n{cells[1]},5,6,7\n", None, time=time)
    assert data["W2"].to_dict() == {0: 2, 1: 6}


def test_a_row_of_tags_is_not_the_header(read):
    same(
        read("Date,Cases\n#date,#affected+new\n2020-03-01,1\n2020-03-02,3\n", None)["Cases"], [1, 3]
    )


def test_a_sum_notes_rows_that_repeat_their_group(read):
    data = read("day,region,cases\n1,A,1\n1,B,2\n2,A,3\n2,B,5\n2,B,5\n", repeated="sum")
    assert "repeat both a group and a time, and were added too: 1." in notes(data)


def test_options_of_the_wrong_kind_are_named(read):
    text = "day,region,cases\n1,,1\n1,B,2\n2,,3\n2,B,5\n"
    same(read(text, where={"region": None}), [1, 3])
    with pytest.raises(ModelError, match="no value for 'region'"):
        read(text, where={"region": []})
    with pytest.raises(ModelError, match="`count` takes a column's name"):
        read(text, count=True)


def test_a_sum_that_may_be_chance_is_named(read):
    sizes = {"Nation": 9, "East": 5, "Maine": 2, "Vermont": 3, "West": 4, "Oregon": 1, "Utah": 3}
    rows = [(t, area, size * t) for area, size in sizes.items() for t in range(1, 5)]
    data = read(pd.DataFrame(rows, columns=["t", "area", "cases"]), repeated="sum")
    assert "count twice: 'Nation', 'East', 'West'" in notes(data)


@pytest.mark.parametrize(
    ("name", "cells", "times"), [("TIME_PERIOD", "2020-W0", [0, 7, 14]), ("day", "", [1, 2, 3])]
)
def test_the_date_of_the_download_is_not_the_time(read, name, cells, times):
    rows = "".join(f"2024-03-12 23:00:00,{cells}{k},{5 * k}\n" for k in (1, 2, 3))
    data = read(f"LAST UPDATE,{name},cases\n{rows}")
    assert list(data.index) == times
    same(data, [5, 10, 15])


def test_one_time_in_every_row_points_to_another_column(read):
    with pytest.raises(ModelError, match=r"So does every row.*--time"):
        read("Period,cases,Modified\n2010,5,2021-06-13\n2011,7,2021-06-13\n")


def test_six_digits_over_new_year_are_not_plain_numbers(read):
    text = "SE,cases\n202052,4\n202053,5\n202101,6\n"
    with pytest.raises(ModelError, match="could be a week or a month"):
        read(text, time="SE")
    assert list(read(text, time="SE", weeks="mmwr").index) == [0, 7, 14]


def test_a_label_with_a_footnote_is_noted(read):
    data = read(
        "t,state,cases\n1,Ohio†,5\n2,Ohio,6\n3,Ohio,7\n3,Utah*,1\n", where={"state": "ohio"}
    )
    same(data, [6, 7])
    assert "'Ohio†' are left out" in notes(data) and "Utah" not in notes(data)


def test_a_number_with_an_exponent_has_no_thousands(read):
    same(read("t,cases\n1,1.200E+03\n2,1.500E+03\n"), [1200, 1500])
