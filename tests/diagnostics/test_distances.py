import tracemalloc

import numpy as np
import ot
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import wasserstein_distance

from hjsampler import InputError
from hjsampler.diagnostics.distances import wasserstein

numbers = st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=30)


@given(numbers, numbers)
def test_one_dimension_agrees_with_scipy(a, b):
    assert wasserstein(a, b) == pytest.approx(wasserstein_distance(a, b), abs=1e-6)


def test_sliced_is_the_mean_over_directions():
    a, b = np.random.default_rng(0).normal(size=(2, 500, 2))
    assert wasserstein(a, 2 * b, seed=3) == pytest.approx(ot.sliced_wasserstein_distance(a, 2 * b, p=1, seed=3))
    # A unit shift projects to |cos|, whose mean is 2 / pi and whose sd is 0.31.
    shifted = torch.tensor(a + np.array([0, 1]), dtype=torch.float32)
    assert wasserstein(a, shifted, directions=2000) == pytest.approx(2 / np.pi, abs=4 * 0.31 / 2000**0.5)


def test_a_million_draws_need_memory_for_one_direction():
    a, b = np.random.default_rng(0).standard_normal((2, 1_000_000, 2), dtype=np.float32)
    tracemalloc.start()
    distance = wasserstein(a, b, directions=20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0 < distance < 0.004
    assert peak < 120e6


@pytest.mark.parametrize(
    ("a", "message"),
    [
        (np.zeros((5, 3)), "3 coordinates"),
        (np.zeros((1, 5, 1, 2)), "one observation and one time"),
        (np.array([[0, np.nan], [1, 1]]), "not finite"),
        (np.zeros((0, 2)), "empty"),
    ],
)
def test_wrong_draws_are_refused(a, message):
    with pytest.raises(InputError, match=message):
        wasserstein(a, np.zeros((5, 2)))
