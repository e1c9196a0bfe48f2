"""Tables in NONMEM's layout, censored cells, labels, and tables of inputs."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import hjsampler as hj
from hjsampler.errors import HJNotice
from hjsampler.model.spec import build_problem, describe

NAN = float("nan")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(text, name="data.csv"):
    Path(name).write_text(text.replace(" | ", "\n") + "\n", encoding="utf-8")
    return name


def problem(table, mean="central", layout="nonmem", changes=None, **keys):
    file = written(table) if isinstance(table, str) and " | " in table else table
    data = {"file": file, "layout": layout, "likelihood": {"DV": f"normal({mean}, 1)"}} | keys
    spec = {"names": ["gut", "central"], "process": {"reactions": {"gut -> central": "gut"}}, "start": {}}
    return hj.load_problem(spec | {"data": data, "t_span": [0, 100]} | (changes or {}))


def same(found, expected):
    np.testing.assert_array_equal(found.flatten(), expected)


FULL = """id,time,amt,dv,evid,mdv,cmt,rate,ii,addl,cens,ss,Wt,note
7,0,.,0.5,0,0,2,.,.,.,1,0,70,a
7,0,100,0,1,1,.,0,12,3,0,0,.,b
7,0,0,2,0,0,2,0,0,0,0,0,.,c
7,5,50,.,4,1,Central,10,.,.,.,.,72,d
7,6,.,BLQ,0,1,2,.,.,.,.,.,.,e
7,7,.,.,3,1,.,.,.,.,.,.,.,f
8,1,.,9,2,1,.,.,.,.,.,.,.,g
8,2,.,30,0,0,2,.,.,.,-1,.,55,h"""


def test_every_column_is_read_as_nonmem_does():
    first = problem(written(FULL), "central / WT")
    for data in (
        first.data,
        build_problem(describe(first)).data,
        problem(pd.read_csv("data.csv"), "central / WT").data,
    ):
        assert (data.subjects, list(data.inputs)) == (("7", "8"), ["WT"])
        same(data.values, [0.5, NAN, 2, NAN, NAN, NAN, NAN, 30])
        same(data.censored, [1, 0, 0, 0, 0, 0, 0, -1])
        same(data.inputs["WT"], [70, 70, 70, 72, 72, 72, 55, 55])
        rows = torch.stack([part.double() for part in data.doses], 1).tolist()
        assert (rows[1], rows[3], rows[5]) == ([100, 0, 0, 12, 3, 0], [50, 10, 1, 0, 0, 1], [0, 0, 0, 0, 0, 1])
        assert not np.any([rows[k] for k in (0, 2, 4, 6, 7)])


def test_with_no_evid_an_amount_makes_a_dose():
    data = problem("TIME,AMT,DV | 0,5,0 | 1,0,<2 | 2,.,3").data
    assert data.subjects is None
    same(data.doses.amounts, [5, 0, 0])
    same(data.values, [NAN, 2, 3])
    same(data.censored, [0, 1, 0])
    with pytest.warns(HJNotice, match="row 2.*is no measurement"):
        same(problem("TIME,AMT,DV | 0,5,0.7 | 1,0,2").data.values, [NAN, 2])


def test_occasions_that_restart_the_clock_follow_each_other():
    with pytest.warns(HJNotice, match="row 4: TIME starts again"):
        data = problem(
            "ID,TIME,AMT,DV,EVID | 1,0,5,.,1 | 1,8,.,1,0 | 1,0,6,.,4 | 1,2,.,2,0 | 1,0,7,.,4 | 1,3,.,3,0"
        ).data
    same(data.times, [0, 8, 8, 10, 10, 13])
    same(data.values, [NAN, 1, NAN, 2, NAN, 3])


def test_kinds_of_measurement_are_told_apart_or_doubted():
    table = "TIME,AMT,DV,CMT | 0,5,.,1 | 1,.,2,1 | 1,.,3,central"
    same(problem(table, "where(CMT == 1, gut, central)").data.inputs["CMT"], [1, 1, 2])
    with pytest.warns(hj.HJWarning, match="different values of CMT"):
        problem(table)
    for first, second in [("cp", "pca"), (2, 1)]:
        table = f"TIME,AMT,DV,dvid,CENS | 0,5,0,{first},0 | 1,.,2,{second},0 | 1,.,3,{first},1"
        data = problem(table, likelihood={first: "normal(central, 1)", second: "poisson(gut)"}).data
        same(data.values, [NAN, NAN, NAN, 2, 3, NAN])
        same(data.censored, [0, 0, 0, 0, 1, 0])
        with pytest.raises(hj.InputError, match="row 3.*no key of data.likelihood"):
            problem(table, likelihood={first: "normal(central, 1)"})


def test_rows_that_are_commented_out_are_left_out():
    with pytest.warns(HJNotice, match="IGNORE=C"):
        same(problem("C,ID,TIME,DV | .,1,1,2 | C,1,2,900 | .,1,3,4").data.values, [2, 4])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("TIME,AMT,DV,SS | 0,5,.,1 | 1,.,2,0", r"row 2, column 4 \('SS'\): SS is not supported"),
        ("TIME,AMT,DV,dur | 0,5,.,2 | 1,.,2,0", "row 2.*DUR is not supported"),
        ("TIME,AMT,DV,RATE | 0,5,.,-2 | 1,.,2,0", "row 2.*'RATE'.*not supported"),
        ("TIME,AMT,DV | 1,.,2 | 2,-5,.", "row 3.*'AMT'.*cannot be negative"),
        ("TIME,AMT,DV,EVID | 0,5,.,0 | 1,.,2,0", "row 2.*not that of a dose"),
        ("TIME,AMT,DV,EVID | 0,.,.,1 | 1,.,2,0", "row 2.*needs its amount"),
        ("TIME,AMT,DV,EVID | 0,5,.,101 | 1,.,2,0", "row 2.*EVID must be"),
        ("TIME,AMT,DV,CMT | 0,5,.,3 | 1,.,2,1", "row 2.*names lists 2"),
        ("TIME,AMT,DV,CMT | 0,5,.,depot | 1,.,2,1", "row 2.*Unknown coordinate 'depot'"),
        ("TIME,AMT,DV,CMT | 0,5,.,-1 | 1,.,2,1", "row 2.*negative one is not supported"),
        ("TIME,AMT,DV,ADDL | 0,5,.,2 | 1,.,2,0", "row 2.*'II'"),
        ("TIME,DV,CENS | 0,.,1 | 1,2,0", "row 2.*must hold its limit"),
        ("TIME,DV,CENS | 0,>1,1 | 1,2,0", "row 2.*contradict"),
        ("TIME,DV | 0,1 | 1,BLQ | 2,3", "row 3.*like <0.5"),
        ("TIME,DV | 0,1 | <1,2 | 2,3", "row 3.*only a measurement"),
        ("TIME,AMT,DV | 0,5,1 | 1,5,2", "has no measurement"),
        ("TIME,CONC | 0,1 | 1,2", "'DV'"),
    ],
)
def test_a_wrong_row_is_refused_with_its_place(table, message):
    with pytest.raises(hj.InputError, match=message):
        problem(table)


@given(
    st.lists(st.sampled_from(["3.1", "3.10", "01", "1", "1e0", "10000000000000001", "10000000000000000"]), min_size=2)
)
def test_labels_are_text(labels):
    table = " | ".join(["ID,TIME,DV", *(f"{label},{k % 50},1.5" for k, label in enumerate(labels))])
    for layout in ("plain", "nonmem"):
        assert problem(table, layout=layout, series_column="ID").subjects == tuple(dict.fromkeys(labels))


def test_long_labels_in_arrays_and_kinds_of_space():
    np.savez("data.npz", ID=10**17 + np.arange(2), TIME=np.ones(2), DV=np.ones(2))
    assert len(problem("data.npz").subjects) == 2
    assert problem("ID,TIME,DV | A 1,1,2 | A\u00a01,2,3", layout="plain", series_column="ID").subjects == ("A 1",)


def test_any_table_takes_dots_truths_and_limits():
    same(problem("t,DV | 0,. | 1,2", layout="plain").data.values, [NAN, 2])
    hits = problem("t,hit | 0,True | 1, | 2,FALSE", layout="plain", likelihood="bernoulli(0.5)")
    same(hits.data.values, [1, NAN, 0])
    data = problem("t;central;gut | 2;<0,5;1 | 1;3,5;>= 7", layout="plain", likelihood=None, noise_std=1).data
    same(data.values, [7, 3.5, 1, 0.5])
    same(data.censored, [-2, 0, 0, 1])


DATED = {"table": "date,DV | 20/03/2020,1 | 30/03/2020,2", "layout": "plain", "time_unit": "days", "reset": ["gut"]}


def with_inputs(text, **keys):
    inputs = {"file": written(text, "inputs.csv"), "interpolate": "linear"} | keys
    return problem(**DATED, mean="central * pop", changes={"inputs": inputs, "t_span": ["2020-03-15", "2020-03-30"]})


def test_a_table_of_inputs_is_counted_by_the_clock_of_the_data():
    found = with_inputs("date,pop,source | 04/04/2020,50,b | 10/03/2020,25,a")
    assert (found.input_table.times.tolist(), found.events.reset) == ([-10, 15], (0,))
    assert float(build_problem(describe(found)).context.at(0.0)["pop"]) == 35


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("t,pop | -5,1 | 9,2", "does not cover"),
        ("t,pop | -5,1 | 0, | 10,2", "row 3.*input is missing"),
        ("t,pop | -5,1 | 10,2 | -5,2", "row 4.*row 2 has the same time"),
        ("t,popp | -5,1 | 10,2", "Did you mean 'popp'"),
        ("-5,1 | 10,2", "needs a header"),
    ],
)
def test_a_wrong_table_of_inputs_is_refused(table, message):
    with pytest.raises(hj.InputError, match=message):
        with_inputs(table)
