"""The same problem, stated in different but equal ways, has the same score and evidence."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import hjsampler as hj

NAMES = ["a", "b", "c"]
SEEDS = st.integers(0, 10**6)


class Linear:
    """A random linear problem with data, some of them missing."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.process = hj.LinearSDE(rng.normal(size=(3, 3)) - np.eye(3), 0.5, rng.normal(size=3))
        self.mean, self.std, self.noise = rng.normal(size=3), rng.uniform(0.5, 2, 3), rng.uniform(0.1, 1, 3)
        self.times, self.values = np.arange(4) / 4, rng.normal(size=(4, 3))
        self.values[rng.integers(4, size=3), [0, 1, 2]] = np.nan
        self.prior, self.data = hj.Gaussian(self.mean, self.std), hj.Observations(self.times, self.values, self.noise)
        self.states = rng.normal(size=(5, 3))

    def solved(self, prior=None, data=None):
        return hj.solve(hj.Problem(self.process, prior or self.prior, (0, 1), data or self.data, NAMES), "riccati")

    def assert_same(self, shift=0.0, **parts):
        plain, other = self.solved(), self.solved(**parts)
        torch.testing.assert_close(other(self.states, 0.6), plain(self.states, 0.6), rtol=1e-6, atol=1e-8)
        assert other.log_evidence(1) == pytest.approx(plain.log_evidence(1) + shift, abs=1e-6)


@settings(max_examples=10)
@given(SEEDS, st.lists(st.permutations(NAMES), min_size=4, max_size=4), st.permutations(range(4)), st.booleans())
def test_labels_in_any_order_and_rows_in_any_order(seed, orders, rows, nullable):
    case = Linear(seed)
    mean, std, noise = (
        pd.Series(x, NAMES)[order] for x, order in zip((case.mean, case.std, case.noise), orders[1:], strict=True)
    )
    frame = pd.DataFrame(case.values, case.times, NAMES)[orders[0]].iloc[rows]
    data = hj.Observations(frame.index, frame.convert_dtypes() if nullable else frame, noise)
    case.assert_same(prior=hj.Gaussian(mean, std), data=data)


@settings(max_examples=10)
@given(SEEDS, st.sampled_from([("days", "D"), ("h", "h"), ("Minutes", "min")]), st.booleans())
def test_dates_and_durations_for_numbers_and_masks_for_nan(seed, unit, dated):
    case = Linear(seed)
    times = pd.to_timedelta(case.times, unit=unit[1])
    masked = np.ma.masked_equal(np.nan_to_num(case.values, nan=-999), -999)
    times = pd.Timestamp("2020-02-28 23:59") + times if dated else list(times.to_numpy())
    case.assert_same(data=hj.Observations(times, masked, case.noise, time_unit=unit[0]))


@settings(max_examples=10)
@given(SEEDS, st.floats(-6, 6))
def test_measurements_in_other_units(seed, log_unit):
    case, unit = Linear(seed), 10**log_unit
    data = hj.Observations(case.times, unit * case.values, unit * case.noise, unit * np.eye(3))
    case.assert_same(shift=-9 * np.log(unit), data=data)


@settings(max_examples=5)
@given(SEEDS, st.floats(0.01, 0.99))
def test_a_gaussian_as_a_mixture_or_a_torch_distribution(seed, weight):
    case = Linear(seed)
    case.assert_same(prior=hj.GaussianMixture([weight, 1 - weight], [case.mean] * 2, [np.diag(case.std**2)] * 2))
    case.assert_same(prior=torch.distributions.Normal(torch.tensor(case.mean), torch.tensor(case.std)))


@settings(max_examples=4)
@given(st.floats(-4, 4), st.floats(-1e3, 1e3), st.sampled_from([-1, 1]))
def test_a_bound_anywhere_on_either_side_and_in_any_unit(log_unit, offset, side):
    """Brownian motion that a bound reflects has the density of the method of images."""
    unit = side * 10**log_unit
    bound = offset * unit
    prior = hj.Gaussian([bound + unit], 0.2 * abs(unit))
    problem = hj.Problem(hj.Brownian(1, unit**2), prior, (0, 1), bounds={"y0": [bound, None][::side]})
    x = np.array([[0.0], [0.3], [1.0], [3.0]])
    exact = (np.tanh(x / 1.04) - x) / 1.04
    np.testing.assert_allclose(hj.solve(problem, "grid")(bound + unit * x, 1) * unit, exact, atol=3e-3)
