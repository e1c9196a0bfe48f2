from datetime import date, datetime

import numpy as np
import openpyxl
import pytest

from hjsampler.errors import HJWarning, InputError
from hjsampler.io.tables import read_series

pytestmark = pytest.mark.filterwarnings("error::hjsampler.errors.HJWarning")


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "series.csv").write_text(text, encoding="utf-8")
        return read_series(tmp_path / "series.csv", **options)

    return read


def dated(*dates):
    return "date;x\n" + "".join(f"{day};{n}\n" for n, day in enumerate(dates))


def test_rows_are_sorted_and_repeats_and_gaps_are_kept(read):
    series = read("a,Year,b\n1,1873,\n2,1871,5\n3,1873,NA\n,1875,\n")
    assert (series.columns, series.time_label, series.coordinates) == (["a", "b"], "Year", None)
    assert series.times.tolist() == [1871, 1873, 1873, 1875]
    np.testing.assert_array_equal(series.values, [[2, 5], [1, np.nan], [3, np.nan], [np.nan, np.nan]])


@pytest.mark.parametrize(
    ("text", "options", "values", "coordinates"),
    [
        ("7 1 2\n", {}, [1, 2], None),
        ("1 2 7\n", {"time_column": 3, "columns": [2]}, [2], None),
        ("t,r,s\n7,1,2\n", {"names": ["S", "I", "R"]}, [1, 2], [2, 0]),
        ("T,time\n1,7\n", {}, [1], None),
        ("T,t\n1,7\n", {"names": ["T"]}, [1], [0]),
        ("T,t\n1,7\n", {}, [1], None),
        (",t,x\n0,7,1\n", {}, [1], None),
        (",x,v\n7,1,2\n", {"names": ["v", "x"]}, [1, 2], [1, 0]),
        ("a,age,x\n1,7,2\n", {"time_column": "Age", "columns": "X", "names": ["v", "x"]}, [2], [1]),
        ("t,x,sum\n7,1,2\n", {"columns": ["sum", "x"], "names": ["x", "v"]}, [2, 1], None),
        ("time,1,2\n7,1,2\n", {}, [1, 2], None),
    ],
)
def test_choice_of_columns(read, text, options, values, coordinates):
    series = read(text, **options)
    assert (series.times.tolist(), series.values.tolist(), series.coordinates) == ([7], [values], coordinates)


@pytest.mark.parametrize(
    ("text", "options", "doubt"),
    [
        ("t,x,note\n7,1,windy\n", {}, "'note' is left out"),
        ("t,depth,x\n7,5,1\n", {"names": ["x"]}, "'depth' is left out"),
        ("age,x\n7,1\n", {}, "'age', is taken as the time"),
    ],
)
def test_a_guess_about_columns_is_announced(read, text, options, doubt):
    with pytest.warns(HJWarning, match=doubt):
        assert read(text, **options).values.tolist() == [[1]]


@pytest.mark.parametrize(
    "dates",
    [
        ("2020-03-01", "2020-01-31"),
        ("2020/3/1", "2020/1/31"),
        ("01.03.2020", "31.01.2020"),
        ("3/1/2020 12:00 AM", "1/31/2020 0:00"),
        ("1 Mar 2020", "31-JAN-2020"),
        ("March 1, 2020", "Jan 31, 2020"),
        ("20200301", "20200131"),
        ("2020-03", "2020-01-31T00:00:00.000"),
    ],
)
def test_spellings_of_dates(read, dates):
    series = read(dated(*dates), time_unit="days")
    assert (series.times.tolist(), series.values.tolist()) == ([0, 30], [[1], [0]])
    assert series.time_label == "days since 2020-01-31"


@pytest.mark.parametrize(
    ("dates", "options", "times"),
    [
        (("01/02/2021", "01/03/2021"), {"time_unit": "day", "day_first": True}, [0, 28]),
        (("01/02/2021", "01/03/2021"), {"time_unit": "d", "day_first": False}, [0, 1]),
        (("2021-01-08",), {"time_unit": "weeks", "time_origin": date(2021, 1, 1)}, [1]),
        (("2024-01-01",), {"time_unit": "years", "time_origin": 2020}, [4]),
        (("2021-03-28T01:00+01:00", "2021-03-28T03:00+02:00"), {"time_unit": "hours"}, [0, 1]),
        (("2021-01-01 1:30 pm",), {"time_unit": "minutes", "time_origin": "2021-01-01 13:00"}, [30]),
    ],
)
def test_units_origins_and_zones(read, dates, options, times):
    assert read(dated(*dates), **options).times.tolist() == times


@pytest.mark.parametrize("separator", ", ")
@pytest.mark.parametrize("header", ["", "date,time,x\n"])
def test_a_time_of_day_beside_the_date_belongs_to_it(read, header, separator):
    text = header + "2020-01-01,12:00,5\n2020-01-02,13:30,6\n"
    series = read(text.replace(",", separator), time_unit="hours")
    assert (series.times.tolist(), series.values.tolist()) == ([0, 25.5], [[5], [6]])


def test_a_guessed_century_is_announced(read):
    with pytest.warns(HJWarning, match="1999-12-31 to 2000-01-02"):
        assert read(dated("12/31/99", "1/2/00"), time_unit="days").times.tolist() == [0, 2]


DAYS = {"time_unit": "days"}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (dated("2020-01-01"), {}, "data.time_unit"),
        (dated("2020-01-01"), {"time_unit": "dasy"}, "Did you mean 'days'"),
        (dated("01/01/2020", "01/02/2020"), DAYS, "row 3.*data.day_first"),
        (dated("31/01/2020", "01/31/2020"), DAYS, "row 3.*data.day_first: true"),
        (dated("31/01/2020"), {**DAYS, "day_first": False}, "data.day_first: false"),
        (dated("2020-01-01"), {**DAYS, "day_first": "no"}, "true or false"),
        (dated("2020-01-01", "2021-02-30"), DAYS, "row 3, column 1"),
        (dated("2020-01-01", "2020-01-01 10:00Z"), DAYS, "time zone"),
        (dated("2020-01-01"), {**DAYS, "time_origin": "01/02/2020"}, "data.time_origin"),
        (dated(43831, 43832), DAYS, "not a date"),
        ("t,x\n1,2\n", {"time_origin": "2020-01-01"}, "data.time_origin"),
        ("t,x\n1,2\n,3\n", {}, "row 3.*time is missing"),
        ("year,month,x\n2020,1,2\n", {}, "data.time_column"),
        (",age,x\n0,1,2\n3,2,3\n", {}, "data.time_column"),
        ("x,v\n1,2\n", {"names": ["x", "v"]}, "data.time_column"),
        ("t,flow\n1,2\n", {"columns": ["flwo"]}, "data.columns.*Did you mean 'flow'"),
        ("1,2\n", {"time_column": "t"}, "no header"),
        ("t,v,pos\n1,2,3\n", {"names": ["x", "v"]}, "data.columns"),
        ("t,x\n0,1,5\n1,2,25\n", {}, "decimal commas"),
        ("t,x,v\n0,~1,2\n1,~1,3\n", {}, "row 2, column 2"),
        ("t\n1\n2\n", {}, "other columns"),
        ("t,x\n1,\n2,\n", {}, "no values"),
    ],
)
def test_a_mistake_names_its_key_or_its_cell(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_dates_in_workbooks_and_arrays(tmp_path):
    book = openpyxl.Workbook()
    for row in (["when", "x"], [date(2020, 1, 1), 0.5], [datetime(2020, 1, 2, 12), None]):
        book.active.append(row)
    book.save(tmp_path / "s.xlsx")
    np.savez(tmp_path / "s.npz", x=[0.5, np.nan], when=np.array(["2020-01-01", "2020-01-02T12"], "M8[ns]"))
    for name in ("s.xlsx", "s.npz"):
        series = read_series(tmp_path / name, time_unit="days")
        assert (series.times.tolist(), series.columns) == ([0, 1.5], ["x"])
        np.testing.assert_array_equal(series.values, [[0.5], [np.nan]])


def test_inputs_and_labels_are_neither_measurements_nor_the_time(tmp_path):
    path = tmp_path / "long.csv"
    path.write_text("id,dose,day,level\nb,5,2,0.1\nb,,1,0.2\na,7,0,0.3\n")
    series = read_series(path, inputs=["dose"], series_column="id")
    assert (series.columns, series.labels, series.rows.tolist()) == (["level"], ["b", "b", "a"], [2, 3, 4])
    np.testing.assert_array_equal(np.c_[series.times, series.inputs], [[2, 5], [1, np.nan], [0, 7]])
    path.write_text("id,day,level\nb,2,0.1\n,1,0.2\n")
    with pytest.raises(InputError, match="row 3, column 1.*label"):
        read_series(path, series_column="id")
