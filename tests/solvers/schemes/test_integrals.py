"""The matrix exponential and its integrals, against SciPy's exponential of a larger matrix and Lyapunov's equation."""

import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

from hjsampler.solvers.schemes.integrals import integrals


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 4))
def test_each_matrix_of_a_batch_gets_its_own_integrals(seed, dim):
    random = np.random.default_rng(seed)
    slopes = (random.normal(size=(3, dim, dim)) - 5 * np.eye(dim)) * np.array([1e-2, 1, 1e4])[:, None, None]
    offset, root = random.normal(size=(dim, 1)), random.normal(size=(dim, dim))
    found = integrals(*map(torch.tensor, (slopes, offset, root @ root.T)), with_ramp=True)
    for k, slope in enumerate(slopes):
        whole = linalg.expm(np.block([[slope, offset, 0 * offset], [np.eye(2, dim + 2, dim + 1)]]))[:dim]
        moves, stationary = whole[:, :dim], linalg.solve_continuous_lyapunov(slope, -root @ root.T)
        exact = moves - np.eye(dim), whole[:, dim:-1], stationary - moves @ stationary @ moves.T, whole[:, -1:]
        for ours, theirs in zip(found, exact, strict=True):
            np.testing.assert_allclose(ours[k], theirs, atol=1e-8 * abs(theirs).max())
