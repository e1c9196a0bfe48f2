"""What the picture of a series shows: dates, scales, doses, censored values, forecasts and subjects."""

import dataclasses
from datetime import UTC, datetime

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import dates

import hjsampler as hj
from hjsampler.plots.axes import spans_decades

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error:.*layout:UserWarning")


def points(ax, label):
    return [point for line in ax.lines if line.get_label() == label for point in line.get_xydata().tolist()]


def day(number):
    return dates.date2num(datetime(2021, 3, number, tzinfo=UTC))


@pytest.fixture(scope="module")
def outbreak():
    """New cases that grow tenfold in two days, from a known start."""
    data = {"times": ["2021-03-03", "2021-03-05", "2021-03-07"], "values": [8, 95, 880], "time_unit": "days"}
    problem = hj.load_problem({
        "names": ["I", "C"],
        "parameters": {"r": "lognormal(log(1.15), 0.1)"},
        "define": {"doubling": "log(2) / r", "share": "1 / (1 + t^2)", "broken": "log(3 - I)"},
        "process": {"drift": ["r * I", "r * I"]},
        "start": {"I": 1},
        "t_span": ["2021-03-01", "2021-03-07"],
        "data": {**data, "reset": ["C"], "likelihood": {"cases": "poisson(C)"}},
    })  # fmt: skip
    return hj.sample(hj.solve(problem, effort=0.2), forecast=["2021-03-09"], num_samples=200, seed=0)


def test_the_data_come_first_over_real_dates_on_a_log_scale_and_a_known_start_has_no_histogram(outbreak, tmp_path):
    axes = outbreak.plot(tmp_path / "p.png").axes
    assert [ax.get_ylabel() for ax in axes] == ["cases, predicted", "I", "share", "broken"]
    assert [ax.get_yscale() for ax in axes[:3]] == ["log", "log", "linear"]
    assert points(axes[0], "observed") == [[day(3), 8], [day(5), 95], [day(7), 880]]
    # Between two rows a total is only partly gathered.
    assert [x for x, _ in points(axes[0], "median")] == [day(3), day(5), day(7), day(9)]
    assert all(points(ax, "forecast starts")[0][0] == day(7) for ax in axes)
    assert isinstance(axes[-1].xaxis.get_major_formatter(), dates.ConciseDateFormatter)
    assert "2021-03-09" in repr(outbreak.summary(["2021-03-09"], of="predicted"))


def test_show_chooses_and_a_file_keeps_that_with_the_forecast(outbreak, tmp_path):
    dataclasses.replace(outbreak, show=("doubling",)).save(tmp_path / "r.npz")
    loaded = hj.load_result(tmp_path / "r.npz")
    first, second = loaded.plot().axes
    assert (first.get_ylabel(), second.get_ylabel()) == ("cases, predicted", "doubling")
    assert points(second, "forecast starts")[0][0] == day(7)
    assert loaded.plot(coordinates=["share"]).axes[1].get_ylabel() == "share"


@pytest.mark.parametrize("count", [5, 13])
def test_subjects_have_their_labels_doses_and_censored_values(tmp_path, count):
    rows = "{0},0,.,10,1,4,1,5\n{0},1,4,0,0,0,0,0\n{0},2,>7,0,0,0,0,0\n{0},20,<0.5,0,0,0,0,0\n"
    table = "ID,TIME,DV,AMT,EVID,II,ADDL,RATE\n" + "".join(rows.format(f"${k}^") for k in range(count))
    (tmp_path / "pk.csv").write_text(table)
    data = {"file": str(tmp_path / "pk.csv"), "layout": "nonmem", "likelihood": {"DV": "normal(a, 1)"}}
    problem = hj.load_problem({"names": ["a"], "process": {"drift": ["-a/4"]}, "start": {}, "data": data})
    posterior = hj.sample(hj.solve(problem), num_samples=20, times=torch.arange(21.0), seed=0)
    axes = posterior.plot().axes
    assert axes[4].get_title("left") == r"Subject \$4^" and len(axes) == count
    assert points(axes[4], "observed") == [[1, 4]] and points(axes[4], "dose") == [[0, 0], [4, 0]]
    assert (points(axes[4], "above the limit"), points(axes[4], "below the limit")) == ([[2, 7]], [[20, 0.5]])
    assert [bar[:, 0].tolist() for bar in axes[4].collections[-1].get_segments()] == [[0, 2], [4, 6]]
    if count > 12:
        assert axes[-1].get_xticklabels()[12].get_text() == r"\$12^"
    assert posterior.plot(observations="$3^").subfigs[0].get_suptitle().startswith(r"Subject \$3^")


@given(st.floats(-30, 30), st.floats(0, 8))
def test_the_scale_follows_the_decades_and_not_the_units(unit, decades):
    curve, none = 10**unit * np.logspace(0, decades, 101), np.empty(0)
    if abs(0.9 * decades - 2) > 0.01:
        assert spans_decades(curve, none) == (0.9 * decades > 2)
    assert not spans_decades(curve, -curve[:1]) and not spans_decades(curve - curve.mean(), none)
