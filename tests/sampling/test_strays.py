"""Paths that run far from a network's training paths and stay finite."""

import math
import warnings

import pytest
import torch

import hjsampler as hj


class Repelling(hj.Score):
    """Reversed, it multiplies the state by `growth` over the span, with next to no noise."""

    problem, method = hj.Problem(hj.Brownian(2, 1e-6), hj.Gaussian([0.0, 0.0], 1.0), (0, 1)), "learned"

    def __init__(self, growth):
        self.rate = math.log(growth)

    def at(self, t, like):
        return lambda y: 1e6 * self.rate * y

    def extent(self):
        return torch.tensor([-4.0, -400.0]), torch.tensor([4.0, 400.0])


def draw(growth, y_obs):
    return hj.sample(Repelling(growth), y_obs, times=[0, 0.1, 0.5], num_samples=50, seed=0, steps=400).samples


def test_strays_are_counted_and_kept():
    with pytest.warns(hj.HJWarning, match=r"50 of 100 posterior paths strayed up to 5(\.0\d)? times"):
        samples = draw(20, [[1.0, 0.0], [0.0, 1.0]])
    torch.testing.assert_close(samples[:, :, 0].mean(1).float(), 20 * torch.eye(2), atol=0.05, rtol=0)


def test_a_finite_runaway_is_a_divergence():
    with pytest.raises(hj.DivergenceError, match=r"50 of 50 .* diverged, the first near t = 0\.1\..*train longer"):
        draw(1e6, [1.0, 0.0])


@pytest.mark.parametrize(("growth", "y_obs"), [(7, [1.0, 1.0]), (1.5, [50.0, 0.0])])
def test_paths_near_the_box_or_the_observation_are_no_strays(growth, y_obs):
    with warnings.catch_warnings(record=True, action="always") as caught:
        samples = draw(growth, y_obs)
    assert samples[0, :, 0, 0].min() > 4 and not any("strayed" in str(each.message) for each in caught)


def test_a_networks_box_holds_the_simulated_paths_and_little_more():
    problem = hj.Problem(hj.SDE(lambda y, t: 3 - y**3, 2, 0.5), hj.Gaussian([0.0, 1.0], [1.0, 0.04]), (0, 1))
    low, high = hj.train(problem, 0, 1, trainer={"validations": 0}, progress=False).extent()
    least, most = hj.simulate(problem, 20_000, torch.linspace(0, 1, 11)).flatten(0, 1).aminmax(dim=0)
    assert (low < least).all() and (most < high).all() and (high - low < 3 * (most - least)).all()


def test_a_cubic_drift_loses_no_path_where_the_network_knows_nothing(tmp_path):
    """Untrained, the score is a Gaussian's, which cannot cancel the reversed `y^3`."""
    problem = hj.Problem(hj.SDE(lambda y, t: y - y**3, 1, 0.5), hj.Gaussian([0.0], 1), (0, 1))
    hj.train(problem, 0, 1, loss="implicit", trainer={"validations": 0}, out=tmp_path / "m.ckpt", progress=False)
    score = hj.load(tmp_path / "m.ckpt", problem)
    with warnings.catch_warnings(action="ignore"):
        assert hj.sample(score, 2.0, times=[0], num_samples=2000, seed=0).samples.abs().max() < 10
        score.whitening.corners = None
        with pytest.raises(hj.DivergenceError):
            hj.sample(score, 2.0, times=[0], num_samples=2000, seed=0)
