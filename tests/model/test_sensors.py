"""Fields whose data have one column for each site."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal, Poisson

import hjsampler as hj
from hjsampler.model.fingerprint import check_same, fingerprint
from hjsampler.model.spec import build_problem, describe

DRIFT = {1: "y[i+1] - y[i]^3", 2: "y[i+1, j] - y[i, j]^3"}


def field(shape, values, **data):
    data = hj.Observations(np.arange(1, len(values) + 1), values, **data)
    process = {"dim": list(shape), "drift": DRIFT[len(shape)], "eps": 1}
    return hj.Problem(process, hj.Gaussian(np.zeros(np.prod(shape)), 1), (0, len(values)), data)


def counts(*shape):
    random = np.random.default_rng(0)
    return np.where(random.random(shape) < 0.5, random.poisson(2, shape), np.nan)


@pytest.mark.parametrize("shape", [(300,), (4, 5)])
@pytest.mark.parametrize(
    ("data", "exact"),
    [
        ({"noise_std": 0.5}, lambda cells, y: stats.norm.logpdf(cells, y, 0.5)),
        ({"likelihood": "poisson(exp(y[i]))"}, lambda cells, y: stats.poisson.logpmf(cells, np.exp(y))),
        ({"likelihood": "normal(y[i], t)"}, lambda cells, y: stats.norm.logpdf(cells, y, 2)),
        ({"likelihood": lambda y: Poisson(y.exp())}, lambda cells, y: stats.poisson.logpmf(cells, np.exp(y))),
    ],
)
def test_each_cell_has_its_own_likelihood(shape, data, exact):
    values = counts(3, *shape)
    problem = field(shape, values, **data)
    y = torch.randn(7, problem.dim, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    wanted = np.nan_to_num(exact(values[1].flatten(), y.numpy()))
    np.testing.assert_allclose(problem.sensors.log_prob(y, 1), wanted, atol=1e-9)
    np.testing.assert_allclose(problem.measurements[2.0].log_likelihood(y), wanted.sum(1))
    assert problem.sensors.reach == 0
    assert problem.sensors.sample(y, 1).shape == y.shape


def test_a_censored_cell_counts_with_its_tail():
    problem = field((3,), [["<1", 2, None]], likelihood="normal(y[i], 2)")
    each = problem.sensors.log_prob(torch.zeros(1, 3, dtype=torch.float64), 0)
    np.testing.assert_allclose(each[0], [stats.norm.logcdf(0.5), stats.norm.logpdf(2, 0, 2), 0])


def test_the_reach_of_sensors_is_found():
    assert field((30,), counts(2, 30), likelihood="normal(y[i+2] - y[i], 1)").sensors.reach == 2
    assert field((30,), counts(2, 30), likelihood=lambda y: Normal(y.roll(15, 1), 1)).sensors.reach == 15


def test_a_matrix_that_picks_sites_is_read_as_sensors():
    problem = field((4,), [[5.0, 6.0]], noise_std=[1, 2], matrix=np.eye(4)[[3, 1]])
    np.testing.assert_array_equal(problem.sensors.values, [[np.nan, 6, np.nan, 5]])
    assert problem.sensors.noise_std[0, 1] == 2
    assert field((4,), [[5.0]], noise_std=1, matrix=[[1, 1, 0, 0]]).sensors is None


@pytest.mark.parametrize("data", [{"noise_std": 1}, {"likelihood": "poisson(exp(y[i]))"}])
def test_the_largest_field_needs_no_matrix(data):
    problem = field((256, 256), counts(2, 65_536), **data)
    again = build_problem(describe(problem))
    assert again.sensors.values.shape == (2, 65_536)
    assert "matrix" not in vars(again.data) or again.data.matrix is None


def test_other_data_of_a_large_field_are_noticed():
    trained = fingerprint(field((300,), counts(2, 300), noise_std=1))
    check_same(field((300,), counts(2, 300), noise_std=1), trained)
    with pytest.raises(hj.InputError, match="data"):
        check_same(field((300,), counts(2, 300), noise_std=2), trained)


@pytest.mark.parametrize(
    ("shape", "values", "data", "message"),
    [
        ((300, 300), [[1.0]], {"noise_std": 1}, "limit is 65,536"),
        ((5,), [[1.0, 2.0]], {"noise_std": 1}, "one column for each site"),
        ((5,), [[1.0, 2.0]], {"likelihood": "poisson(exp(y[i]))"}, "one column for each site"),
        ((3,), [[1, 2, 2.5]], {"likelihood": "poisson(exp(y[i]))"}, "column2.*2.5 is impossible"),
    ],
)
def test_bad_fields_are_refused(shape, values, data, message):
    with pytest.raises(hj.InputError, match=message):
        field(shape, values, **data)
