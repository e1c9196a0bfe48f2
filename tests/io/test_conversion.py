"""NumPy and pandas as people hold them: labels, nullable types, masks, dates and durations."""

from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from hjsampler import checks
from hjsampler.errors import HJWarning, InputError
from hjsampler.model import priors
from hjsampler.model.clock import Clock, to_times

NAMES = ("a", "b", "c")
HOLDERS = {
    "mapping": dict,
    "series": pd.Series,
    "nullable": lambda row: pd.Series(row).convert_dtypes(),
    "frame": lambda row: pd.DataFrame([{**row, "note": "text"}]),
    "rows": lambda row: [pd.Series(row)],
    "records": lambda row: pd.DataFrame([row]).to_records(index=False),
    "xarray": lambda row: xr.DataArray(list(row.values()), {"name": list(row)}),
}


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.permutations(NAMES), st.sampled_from(list(HOLDERS)))
def test_labels_decide_the_order(order, holder):
    value = HOLDERS[holder]({name: NAMES.index(name) + 0.5 for name in order})
    assert checks.array(value, "x", names=NAMES).flatten().tolist() == [0.5, 1.5, 2.5]


def test_labels_that_do_not_match():
    with pytest.raises(InputError, match="no entry for 'a'"):
        checks.array(pd.Series({"b": 1, "c": 2}), "x", names=NAMES)
    with pytest.raises(InputError, match="label of x 'bb'"):
        checks.array(pd.Series({"c": 1, "bb": 2, "a": 3}), "x", names=NAMES)
    with pytest.warns(HJWarning, match="in that order"):
        assert checks.array(pd.Series({"u": 1, "v": 2, "w": 3}), "x", names=NAMES).tolist() == [1, 2, 3]
    assert checks.array(pd.Series({"y1": 1, "y2": 2}), "x", names=("y0", "y1")).tolist() == [1, 2]


@pytest.mark.parametrize(
    "value",
    [
        [1, None, 3],
        [1, pd.NA, 3],
        [1, np.ma.masked, 3],
        pd.array([1, None, 3], dtype="Int64"),
        pd.DataFrame({"x": [1, np.nan, 3]}).convert_dtypes(),
        np.ma.masked_equal([1, -999, 3], -999),
        [np.ma.masked_equal([1.0, -999, 3], -999)],
        {"c": 3, "a": 1},
    ],
)
def test_every_mark_of_a_missing_cell_is_nan(value):
    names = NAMES if isinstance(value, dict) else None
    for missing in (True, "marked"):
        read = checks.array(value, "x", missing=missing, names=names)
        np.testing.assert_array_equal(read.flatten(), [1, np.nan, 3])
    with pytest.raises(InputError):
        checks.array(value, "x", names=names)


def test_hidden_prior_draws_are_refused_like_nan():
    with pytest.raises(InputError, match=r"prior draws\[30\] must be a finite number"):
        priors.as_prior(np.ma.masked_equal([*range(30), -999], -999))
    with pytest.raises(InputError, match=r"x\[1\] is nan"):
        checks.array(np.array([1, np.nan]), "x", missing="marked")


HOUR = np.timedelta64(3600 * 10**9, "ns")


@pytest.mark.parametrize("value", [HOUR, [HOUR], np.array([HOUR]), pd.Series([HOUR]), np.datetime64(5, "ns")])
def test_dates_and_durations_never_pass_for_numbers(value):
    for check in (checks.array, checks.integer):
        with pytest.raises(InputError, match="not dates or durations"):
            check(value, "x")
    with pytest.raises(InputError, match="time_unit"):
        to_times(value, "x")


@pytest.mark.parametrize(
    "value",
    [
        pd.date_range("2021-03-27", periods=3),
        pd.Series(pd.date_range("2021-03-27", periods=3, tz="UTC").tz_convert("Europe/Berlin")),
        pd.period_range("2021-03-27", periods=3, freq="D"),
        [date(2021, 3, day) for day in (27, 28, 29)],
        ["2021-03-27", datetime(2021, 3, 28), np.datetime64("2021-03-29", "ns")],
        [0 * HOUR, 24 * HOUR, 48 * HOUR],
        [timedelta(0), pd.Timedelta(days=1), np.timedelta64(2, "D")],
        pd.to_timedelta([0, 1, 2], unit="D"),
        torch.tensor([0, 24, 48]),
    ],
)
def test_dates_and_durations_are_counted_in_the_unit(value):
    times, clock = to_times(value, "times", "H")
    assert times.tolist() == [0, 24, 48]
    assert Clock.from_spec(**clock.spec()).times(value, "times").tolist() == [0, 24, 48]


def test_the_origin_and_missing_dates():
    times, clock = to_times(pd.date_range("2020-01-03", periods=2), "times", "day", "2020-01-01")
    assert (times.tolist(), clock.label) == ([2, 3], "days since 2020-01-01")
    assert clock.times(pd.Timestamp("2020-01-01 12:00"), "t_obs") == 0.5
    with pytest.raises(InputError, match=r"times\[1\]"):
        to_times(pd.to_datetime(["2020-01-01", None]), "times", "days")


def test_priors_follow_the_names():
    mean, std = pd.Series({"b": 2.0, "a": 1.0}), pd.Series({"a": 3.0, "b": 4.0})
    covariance = pd.DataFrame([[1.0, 9.0], [16.0, 1.0]], index=["a", "b"], columns=["b", "a"])
    pairs = [
        (priors.Gaussian(mean, std), priors.Gaussian([1, 2], [3, 4])),
        (priors.Gaussian(mean, [4, 3]), priors.Gaussian([1, 2], [3, 4])),
        (priors.Gaussian(mean, covariance=covariance), priors.Gaussian([1, 2], covariance=[[9, 1], [1, 16]])),
        (priors.GaussianMixture([1], [mean], [covariance]), priors.Gaussian([1, 2], covariance=[[9, 1], [1, 16]])),
        (priors.Uniform(mean, std + mean), priors.Uniform([1, 2], [4, 6])),
        (priors.LogNormal(mean, std), priors.LogNormal([1, 2], [3, 4])),
        (priors.Points(mean.to_frame().T), priors.Points([[1, 2]])),
        (lambda n: pd.DataFrame(dict(mean), index=range(n)), priors.Points([[1, 2]])),
    ]
    for labelled, plain in pairs:
        torch.testing.assert_close(priors.as_prior(labelled, ["a", "b"]).moments, plain.moments)


def test_a_choice_may_be_in_any_letter_case():
    assert checks.choice("Heun", "solver", ["euler", "heun"]) == "heun"
    assert checks.choice("S", "coordinate", ["s", "S"]) == "S"
    with pytest.raises(InputError, match="Unknown"):
        checks.choice("ab", "coordinate", ["Ab", "aB"])
