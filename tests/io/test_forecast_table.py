"""Tables that continue the data."""

import numpy as np
import pandas as pd
import pytest
import torch

import hjsampler as hj
from hjsampler.io.forecast_table import continued

NAN = float("nan")
MODEL = {"names": ["x"], "process": {"drift": {"x": "u - x"}, "eps": 1}, "start": {}, "t_span": [0, 2]}


def same(found, expected):
    np.testing.assert_allclose(found.flatten(), expected)


def plain(**changes):
    data = hj.Observations([1, 2], [3, "<4"], 0.5, inputs={"u": [5, 6]}, reset=["x"])
    return hj.load_problem(MODEL | {"data": data} | changes)


def test_rows_join_the_data_and_leave_the_problem_alone():
    problem = plain()
    later = continued(problem, {"t": [4, 3], "u": [8, 7]})
    assert (later.end, problem.end, len(problem.data.times), later.events.reset) == (4, 2, 2, (0,))
    same(later.data.values, [3, 4, NAN, NAN])
    same(later.data.inputs["u"], [5, 6, 7, 8])
    same(later.data.censored, [0, 1, 0, 0])
    same(later.data.noise_std, [0.5] * 4)
    assert later.data.is_forecast.tolist() == [False, False, True, True]


def test_dates_are_read_as_those_of_the_data(tmp_path):
    (tmp_path / "data.csv").write_text("when,x,u\n30/01/2020,1,0\n01/02/2020,2,0\n")
    (tmp_path / "later.csv").write_text("u;when\n0,5;03/02/2020\n")
    data = {"file": tmp_path / "data.csv", "time_unit": "days", "inputs": "u", "noise_std": 1}
    problem = hj.load_problem(MODEL | {"data": data})
    frame = pd.DataFrame({"u": [0.5]}, pd.to_datetime(["2020-02-03"]))
    for table in (tmp_path / "later.csv", frame, {"when": 4, "u": 0.5}):
        later = continued(problem, table).data
        same(torch.stack([later.times, later.inputs["u"]]), [0, 2, 4, 0, 0, 0.5])
    with pytest.raises(hj.InputError, match="number for a date"):
        continued(problem, {"date": 43864, "u": 0.5})


@pytest.mark.parametrize(("interpolate", "expected"), [("hold", [0, 0, 0, 50, 70]), ("linear", [1, 2, 26, 60, 70])])
def test_a_scenario_replaces_a_table_of_inputs_only_after_the_data(interpolate, expected):
    table = hj.InputTable([0, 10], {"u": [0, 10], "w": [0, 20]}, interpolate)
    problem = plain(data=hj.Observations([1, 2], [3, 4], 0.5), inputs=table)
    values = continued(problem, {"t": [4, 6], "u": [50, 70]}).input_table.at(
        t := torch.tensor([1, 2, 3, 5, 6.0]).double()
    )
    same(values["u"], expected)
    same(values["w"], table.at(t)["w"])
    assert continued(problem, [3, 4]).input_table is table


def dosed():
    rows = {"ID": ["a", "a", "b"], "TIME": [0, 2, 1], "AMT": [5, 0, 0], "DV": [0, 1, 2], "u": [70, 71, 60]}
    return hj.load_problem(MODEL | {"data": {"file": rows, "layout": "nonmem", "noise_std": 1}})


def test_each_subject_gets_its_own_doses_or_all_get_the_same():
    own = continued(dosed(), {"ID": "b", "TIME": [1, 1.5], "AMT": [9, None], "II": 12, "ADDL": [2, 0]}).data
    same(own.doses.amounts, [5, 0, 0, 9, 0])
    same(own.doses.additional, [0, 0, 0, 2, 0])
    same(own.inputs["u"], [70, 71, 60, 60, 60])
    shared = continued(dosed(), {"time": [3], "amt": [9]}).data
    same(torch.stack([shared.subject_of_row, shared.doses.amounts]), [0, 0, 0, 1, 1, 5, 0, 9, 0, 9])


def test_a_column_that_changes_nothing_is_doubted():
    with pytest.warns(hj.HJWarning, match="'lockdown' is no input"):
        continued(plain(), {"t": [3], "u": [1], "lockdown": [1]})


@pytest.mark.parametrize(
    ("problem", "table", "message"),
    [
        (plain, {"t": [3, 2], "u": 1}, "row 1.*not after the last measurement"),
        (plain, {"t": [3]}, "needs a column 'u'"),
        (plain, {"t": [3, 4], "u": [1, None]}, "row 1.*input is missing"),
        (plain, {"t": ["2020-01-01"], "u": 1}, "the data have numbers"),
        (plain, {"t": [], "u": []}, "at least one row"),
        (plain, 5, "must be the path"),
        (dosed, {"ID": ["c"], "TIME": [3]}, "Unknown subject 'c'"),
        (dosed, {"TIME": [1.5]}, "of subject 'a', at 2"),
        (dosed, {"TIME": [3], "AMT": [1], "RATE": [-1]}, "forecast, row 0, column 'RATE'"),
    ],
)
def test_a_wrong_table_is_refused_with_its_place(problem, table, message):
    with pytest.raises(hj.InputError, match=message):
        continued(problem(), table)
