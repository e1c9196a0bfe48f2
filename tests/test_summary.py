"""Summaries, against NumPy on a whole copy of the draws."""

import tracemalloc
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hjsampler import summary

SHAPES = {
    "random": lambda x: x,
    "sorted": lambda x: x.sort(1).values,
    "counts": torch.round,
    "constant": torch.ones_like,
    "periodic": lambda x: x + 10 * (torch.arange(x.shape[1]) % 6)[:, None, None],
}


def summarise(samples):
    return summary.summarise(samples, torch.arange(2.0), ("a", "b", "c"), torch.arange(samples.shape[2]))


@pytest.mark.parametrize("shape", SHAPES)
@given(st.integers(1, 4), st.sampled_from([2, 300, 700, 2048, 2049, 6001]))
def test_figures_are_exact_however_the_draws_are_cut_into_blocks(shape, count, draws):
    samples = SHAPES[shape](torch.randn(count, draws, 2, 3, dtype=torch.float64))
    with mock.patch.object(summary, "BLOCK", 2048):
        found = summarise(samples)
    x = samples.numpy()
    exact = [x.mean(1), x.std(1, ddof=1), *np.quantile(x, [0.05, 0.5, 0.95], axis=1)]
    np.testing.assert_allclose([getattr(found, name).numpy() for name in summary.STATISTICS], exact, atol=1e-12)


def test_many_draws_are_not_copied():
    samples = torch.randn(1, 4_000_000, 1, 3)
    tracemalloc.start()
    summarise(samples)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < samples[..., 0].nbytes / 2
