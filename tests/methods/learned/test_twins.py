"""A network is tested against the model's own paths at each observation."""

import copy

import numpy as np
import pytest
import torch
from helpers import quick_train
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hjsampler as hj
from hjsampler.methods.learned.twins import CONVICTING_UNITS, TOLERANCE, gap_between
from scripts.common.harness import PRETRAINED

OPTIONS = {"times": [0], "num_samples": 2000, "seed": 0}
WELL = hj.Problem(hj.SDE(lambda y, t: 2 * (y - y**3), 1, 0.3), hj.Gaussian([0.0], 1), (0, 1))


@pytest.fixture(scope="module")
def mixture():
    return hj.load(PRETRAINED / "bm1d_mixture.ckpt")


def spoiled(score, beyond):
    """With a network that is right up to the whitened state `beyond`, and too high above it."""

    def frozen(*place):
        right = score.network.frozen(*place)
        return lambda v: right(v) + 2.0 * (v > beyond)

    network = copy.copy(score.network)
    network.frozen = frozen
    return score.with_network(network)


@given(st.integers(0, 1000), st.floats(-2, 2), st.sampled_from([1e-9, 1.0, 1e9]))
def test_the_gap_is_w1_in_sds_whatever_the_units(seed, shift, unit):
    random = np.random.default_rng(seed)
    truth, draws = random.normal(size=50), random.exponential(size=80) + shift
    gap = gap_between(*(torch.tensor(unit * x)[:, None] for x in (truth, draws)))
    assert float(gap.distance) == pytest.approx(stats.wasserstein_distance(truth, draws) / truth.std(ddof=1), rel=1e-4)


@pytest.mark.parametrize("law", [stats.norm, stats.lognorm(1), stats.bernoulli(0.05)], ids=["normal", "skewed", "rare"])
def test_chance_alone_does_not_convict(law):
    truth, draws = torch.tensor(law.rvs(size=(2, 500, 400), random_state=0)).double()
    assert (gap_between(truth, draws).excess(CONVICTING_UNITS) < -TOLERANCE / 2).all()


def test_a_right_network_passes_at_usual_rare_and_noisy_observations(mixture):
    assert not hj.sample(mixture, [-3.5, 0.0, 1.0, 3.5], **OPTIONS).doubts
    assert not hj.sample(mixture, 1.0, obs_noise=0.5, **OPTIONS).doubts


def test_a_fault_in_a_rare_place_is_named_there_and_only_there(mixture):
    score = spoiled(mixture, 1.8)
    assert not hj.sample(score, -1.0, **OPTIONS).doubts
    with pytest.warns(hj.HJWarning, match=r"Near observation 4, .* at t = 0 differ from the model's own paths"):
        assert hj.sample(score, [-1.0, -0.5, 0.0, 0.5, 4.0], **OPTIONS).doubts


def test_untrained_backward_transitions_are_caught_in_the_last_gap_of_a_series():
    score = quick_train(WELL.with_data(hj.Observations([0.2], [0.0], 1.0)), 1, loss="backward")
    with pytest.warns(hj.HJWarning, match=r"Near the observation, .* at t = 0\.2 differ"):
        hj.sample(score, 1.0, **OPTIONS)
