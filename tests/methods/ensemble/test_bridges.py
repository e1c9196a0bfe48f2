"""The ensemble between measurements that call for a rare passage, against the exact smoother on a grid."""

import pytest

from scripts.accuracy.outliers import Well


@pytest.mark.parametrize(
    "well",
    [Well([1, 1.1, -1], gap=1, noise=0.1, sigma=0.7), Well([0.9, 1.6, 0.2], gap=1, noise=0.3, sigma=0.7)],
    ids=["a change of wells", "far out and back"],
)
def test_states_between_measurements_are_those_of_the_passage(well):
    """Bridges that are fitted to all particles are 0.6 and 0.14 sd off."""
    means, sds, has_warned = well.errors(seed=0)
    assert means.max() < 0.12 and sds.max() < 0.1 and not has_warned
