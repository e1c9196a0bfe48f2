"""Neighbours on a lattice, against NumPy's padding."""

import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from hjsampler.nn.lattice import Lattice, diamond


@settings(max_examples=20)
@given(st.lists(st.integers(3, 6), min_size=1, max_size=2), st.booleans(), st.integers(1, 4), st.integers(1, 2))
def test_neighbours_are_those_of_a_padded_array(shape, periodic, radius, stride):
    lattice, offsets, reach = Lattice(tuple(shape), periodic), diamond(len(shape), radius, stride), radius * stride
    x = torch.randn(2, lattice.sites, 3, dtype=torch.float64, requires_grad=True)
    widths = [(0, 0), *[(reach, reach)] * len(shape), (0, 0)]
    padded = np.pad(x.detach().numpy().reshape(2, *shape, 3), widths, "wrap" if periodic else "constant")
    windows = ([slice(reach + k, reach + k + n) for k, n in zip(offset, shape, strict=True)] for offset in offsets)
    expected = torch.tensor(np.stack([padded[:, *window].reshape(x.shape) for window in windows], 2))

    around = lattice.around(x, offsets)
    torch.testing.assert_close(around, expected.flatten(2))
    torch.testing.assert_close(lattice.near(x[..., 0], offsets), expected[..., 0].mT)
    torch.testing.assert_close(torch.stack(lattice.shifted(x.mT, offsets), 1).flatten(3), expected.permute(0, 2, 3, 1))
    # The map is linear, so its gradient is its adjoint.
    probe = torch.randn_like(around)
    torch.testing.assert_close((torch.autograd.grad(around, x, probe)[0] * x).sum(), (around * probe).sum())
