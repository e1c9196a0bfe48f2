"""The systematic resampler that every method shares."""

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from hjsampler.numerics import resample, systematic_parents


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.integers(1, 40), st.integers(1, 200), st.integers(0, 1000))
def test_each_index_gets_its_share_rounded_up_or_down(size, n, seed):
    generator = torch.Generator().manual_seed(seed)
    weights = torch.rand(2, 3, size, generator=generator, dtype=torch.float64) ** 4
    weights[..., 1::3] = 0
    parents = systematic_parents(weights, n, generator)
    children = torch.nn.functional.one_hot(parents, size).sum(-2)
    assert ((children - n * weights / weights.sum(-1, keepdim=True)).abs() < 1).all()


def test_resampling_is_unbiased_in_every_place():
    torch.manual_seed(0)
    shares = torch.tensor([0.05, 0.0, 0.6, 0.35])
    first = torch.stack([resample(shares.log(), 3)[0] for _ in range(2000)])
    assert torch.allclose(first.bincount() / 2000, shares, atol=0.04)


def test_an_impossible_row_leaves_the_others_alone():
    parents = systematic_parents(torch.tensor([[0.0, 0.0], [torch.nan, 1.0], [0.0, 1.0]]), 4)
    assert ((parents >= 0) & (parents < 2)).all()
    assert (parents[2] == 1).all()
