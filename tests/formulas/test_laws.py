"""Every distribution's density and tails against mpmath, at ordinary and at extreme arguments."""

import math

import mpmath as mp
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hjsampler.formulas.distributions import DISTRIBUTIONS


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(80):
        yield


def log_choose(n, k):
    return mp.loggamma(n + 1) - mp.loggamma(k + 1) - mp.loggamma(n - k + 1)


def log_normal(x, mean, sd):
    return -(((x - mean) / sd) ** 2) / 2 - mp.log(sd * mp.sqrt(2 * mp.pi))


DENSITIES = {
    "normal": log_normal,
    "positive_normal": lambda x, mean, sd: log_normal(x, mean, sd) - mp.log(mp.ncdf(mean / sd)),
    "lognormal": lambda x, mean, sd: log_normal(mp.log(x), mean, sd) - mp.log(x),
    "student_t": lambda x, df, mean, scale: (
        -mp.log(mp.beta(df / 2, 0.5) * mp.sqrt(df) * scale) - (df + 1) / 2 * mp.log1p(((x - mean) / scale) ** 2 / df)
    ),
    "uniform": lambda x, low, high: -mp.log(high - low),
    "log_uniform": lambda x, low, high: -mp.log(x * mp.log(high / low)),
    "exponential": lambda x, rate: mp.log(rate) - rate * x,
    "gamma": lambda x, shape, rate: shape * mp.log(rate * x) - rate * x - mp.loggamma(shape) - mp.log(x),
    "beta": lambda x, a, b: (a - 1) * mp.log(x) + (b - 1) * mp.log1p(-x) - mp.log(mp.beta(a, b)),
    "poisson": lambda k, mean: k * mp.log(mean) - mean - mp.loggamma(k + 1),
    "negative_binomial": lambda k, mean, r: log_choose(k + r - 1, k) - k * mp.log1p(r / mean) - r * mp.log1p(mean / r),
    "binomial": lambda k, n, p: log_choose(n, k) + k * mp.log(p) + (n - k) * mp.log1p(-p),
    "bernoulli": lambda k, p: mp.log(p) if k else mp.log1p(-p),
}
# The value, and then the arguments.
EXTREMES = {
    "normal": [(1e-200, 0, 1e-200), (3e200, 0, 1e200), (1e8, 0, 1)],
    "positive_normal": [(6e-4, -1, 0.02), (1e-9, -1e6, 1e-1), (5, 5, 1e-9), (1e-300, 0, 1)],
    "lognormal": [(1e-300, 0, 20), (1e300, 700, 1e-3)],
    "student_t": [(1, 1e17, 0, 1), (1e100, 1e-3, 0, 1), (-40, 1e9, 0, 1)],
    "uniform": [(1e-300, 0, 1e-299), (1, 0, 1)],
    "log_uniform": [(1e-200, 1e-300, 1e300), (1e5, 1e-5, 1e5)],
    "exponential": [(1e-300, 1e300), (1e10, 1e5)],
    "gamma": [(1, 1e17, 1e17), (1e-300, 1e-3, 1e-3), (1.00001, 1e12, 1e12), (1e-310, 0.1, 1e-5)],
    "beta": [(0.5, 1e16, 1e16), (1e-300, 1e-3, 1e-3), (1e-15, 2, 1e15), (0.25001, 1e10, 3e10)],
    "poisson": [(1e15, 1e15 + 3e7), (0, 1e-300), (3, 1e-300), (1e7, 1e7), (1, 1e15)],
    "negative_binomial": [(30, 30, 1e17), (0, 30, 1e17), (30, 30, 1e-17), (1e12, 1e12, 10), (1e10, 1e10, 1e30)],
    "binomial": [(5e14, 1e15, 0.5), (3, 1e17, 1e-17), (0, 1e17, 1e-17), (10, 10, 1e-300)],
    "bernoulli": [(1, 1e-300), (0, 1e-300)],
}


def law(name, *arguments):
    return DISTRIBUTIONS[name].build(*torch.tensor(arguments, dtype=torch.float64), validate_args=False)


def tail(name, limit, lower, *arguments):
    return float(law(name, *arguments).log_tail(torch.tensor(limit, dtype=torch.float64), torch.tensor(lower)))


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_a_density_keeps_its_digits(name):
    for value, *arguments in EXTREMES[name]:
        exact = float(DENSITIES[name](*map(mp.mpf, (value, *arguments))))
        found = float(law(name, *arguments).log_prob(torch.tensor(value, dtype=torch.float64)))
        assert found == pytest.approx(exact, rel=1e-8, abs=1e-7), (value, arguments)


def test_a_negative_binomial_with_a_huge_shape_is_poisson():
    assert float(law("negative_binomial", 30, 1e17).log_prob(torch.tensor(30.0).double())) == pytest.approx(
        -2.6223, 1e-4
    )


def summed(name, first, last, *arguments):
    return mp.fsum(mp.exp(DENSITIES[name](mp.mpf(k), *arguments)) for k in range(first, last + 1))


# The chance of at most x.
BELOW = {
    "normal": lambda x, mean, sd: mp.ncdf(x, mean, sd),
    "positive_normal": lambda x, mean, sd: 1 - mp.ncdf((mean - x) / sd) / mp.ncdf(mean / sd),
    "lognormal": lambda x, mean, sd: mp.ncdf(mp.log(x), mean, sd),
    "student_t": lambda x, df, mean, scale: (
        0.5 + mp.sign(x - mean) / 2 * (1 - mp.betainc(df / 2, 0.5, 0, df / (df + ((x - mean) / scale) ** 2), True))
    ),
    "uniform": lambda x, low, high: (x - low) / (high - low),
    "log_uniform": lambda x, low, high: mp.log(x / low) / mp.log(high / low),
    "exponential": lambda x, rate: -mp.expm1(-rate * x),
    "gamma": lambda x, shape, rate: mp.gammainc(shape, 0, rate * x, True),
    "beta": lambda x, a, b: mp.betainc(a, b, 0, x, True),
    **{
        name: lambda k, *arguments, name=name: summed(name, 0, int(k), *arguments)
        for name in ("poisson", "negative_binomial", "binomial", "bernoulli")
    },
}
LIMITS = {
    "normal": [(0.5, 1, 2), (-30, 0, 1), (300, 0, 10)],
    "positive_normal": [(0.5, 1, 2), (1e-12, 1, 1), (0.01, -1, 0.02), (1, 30, 1), (1e-5, -1, 0.02)],
    "lognormal": [(0.5, 1, 2), (1e-12, 0, 1)],
    "student_t": [(0.5, 4, 1, 2), (1, 4, 1, 2), (-1e30, 3, 0, 1), (8, 1e4, 0, 1), (5, 0.01, 0, 1)],
    "uniform": [(0.5, 0, 2), (1e-30, 0, 1)],
    "log_uniform": [(0.5, 1e-5, 1e5)],
    "exponential": [(0.5, 2), (1e-30, 1), (500, 1)],
    "gamma": [(0.5, 2, 3), (1e-30, 3, 1), (400, 2, 1), (1, 1e-3, 1e-3), (1.01, 1e4, 1e4)],
    "beta": [(0.3, 2, 3), (1e-30, 2, 3), (0.999, 3, 50), (0.5, 1e-3, 2e-3), (0.26, 1e3, 3e3)],
    "poisson": [(0, 2), (3, 2), (5, 400), (60, 1)],
    "negative_binomial": [(3, 2, 4), (30, 30, 1e17), (2, 1e6, 10), (100, 1, 5), (0, 5, 1e-3)],
    "binomial": [(3, 10, 0.4), (2, 1e15, 1e-15), (9, 10, 1e-9), (5, 500, 0.6)],
    "bernoulli": [(0, 0.3), (0, 1e-30)],
}


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_both_tails_keep_their_digits(name):
    for limit, *arguments in LIMITS[name]:
        with mp.workdps(300):  # so that the complement of a chance of 1e-250 is there
            below = BELOW[name](*map(mp.mpf, (limit, *arguments)))
            exact = float(mp.log(below)), float(mp.log(1 - below))
        found = tail(name, limit, True, *arguments), tail(name, limit, False, *arguments)
        assert found == pytest.approx(exact, rel=1e-7, abs=1e-8), (limit, arguments)


@given(st.floats(-3, 15), st.floats(-3, 15), st.floats(-6, 6))
def test_a_count_has_the_chance_by_which_its_tail_grows(log_mean, log_shape, sds):
    mean, shape = 10**log_mean, 10**log_shape
    count = max(round(min(mean, 1e5) + sds * math.sqrt(min(mean, 1e5))), 1)
    lower = count < mean
    ends = sorted(tail("negative_binomial", limit, lower, mean, shape) for limit in (count - 1, count))
    exact = DENSITIES["negative_binomial"](*map(mp.mpf, (count, mean, shape)))
    assert float(mp.log(mp.exp(ends[0]) + mp.exp(exact))) == pytest.approx(ends[1], rel=1e-9, abs=1e-8)


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_a_tail_has_the_right_slope_in_each_argument(name):
    limit, *arguments = LIMITS[name][0]
    arguments = [10.5, 0.4] if name == "binomial" else arguments  # its slope in n jumps at whole numbers
    sides, limits = torch.tensor([True, False]), torch.full((2,), limit, dtype=torch.float64)
    at = torch.tensor(arguments, dtype=torch.float64, requires_grad=True)
    build = DISTRIBUTIONS[name].build
    assert torch.autograd.gradcheck(
        lambda x: build(*x, validate_args=False).log_tail(limits, sides), at, eps=1e-9, atol=1e-4
    )


def test_a_normal_law_that_is_cut_far_out_draws_from_its_density():
    draws = law("positive_normal", -1, 0.02).sample((40_000,))
    for limit in (1e-4, 4e-4, 1e-3):
        exact = float(BELOW["positive_normal"](*map(mp.mpf, (limit, -1, 0.02))))
        assert float((draws < limit).double().mean()) == pytest.approx(exact, abs=0.01)


def test_a_binomial_with_a_broken_n_is_a_law_of_whole_counts():
    broken = law("binomial", 10.25, 0.6)
    counts, draws = torch.arange(13, dtype=torch.float64), broken.sample((40_000,))
    chances = broken.log_prob(counts).exp()
    assert (float(chances.sum()), float(chances @ counts)) == pytest.approx((1, 6.15))
    torch.testing.assert_close((draws[:, None] == counts).double().mean(0), chances, atol=0.01, rtol=0)
