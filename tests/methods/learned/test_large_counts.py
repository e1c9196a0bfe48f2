"""Training simulates in float32, but a likelihood may need more digits than that has."""

import math

import pytest
import torch
from helpers import floor, normal_error

import hjsampler as hj
from hjsampler.filters.forward import filtered

COUNT = 1e7


@pytest.mark.parametrize(
    "likelihood", [f"poisson({COUNT} * exp(y))", lambda y: torch.distributions.Poisson(COUNT * y.exp())]
)
def test_a_filter_in_float32_takes_in_a_count_of_ten_million(likelihood):
    """So large a count measures `y` as a normal would, with the variance `1 / COUNT`, which the forecast has too."""
    sd, count = COUNT**-0.5, COUNT + 4000
    data = hj.Observations([1.0], [count], likelihood=likelihood)
    problem = hj.Problem(hj.Brownian(1, sd**2 / 2), hj.Gaussian([0.0], sd / 2**0.5), (0, 1), data)
    draws = filtered(problem, 40_000, 1.0, torch.empty(0, dtype=torch.float32))
    assert draws.dtype == torch.float32
    assert normal_error(draws[:, 0], math.log(count / COUNT) / 2, sd / 2**0.5) < floor(10_000)
