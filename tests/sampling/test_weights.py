"""Path weights with a singular D, resampling along a series, and paths that run away."""

import math

import numpy as np
import pytest
import torch
from helpers import Distorted, quick_train
from stepped import Stepped

import hjsampler as hj
from hjsampler.diagnostics.distances import wasserstein
from hjsampler.diagnostics.references import reference_for
from hjsampler.sampling import weights

OSCILLATOR = hj.LinearSDE([[0, 1], [-1, -0.3]], 0.3, sigma=[[0], [1]])
TWO_MODES = hj.GaussianMixture([1, 2], [[-1.0, 0.0], [1.0, 0.5]], 0.1 * torch.eye(2).expand(2, 2, 2))


def test_weights_repair_an_untrained_network_with_noise_on_the_velocity_only():
    problem, y = hj.Problem(OSCILLATOR, TWO_MODES, (0, 2)), [0.1, -0.1]
    score, reference = quick_train(problem, 1), reference_for(problem)
    exact = reference.draw(y, 2.0, [0.0], 200_000)[:, 0]
    plain, weighted = (hj.sample(score, y, times=[0], num_samples=50_000, seed=0, reweight=x) for x in (False, True))
    assert wasserstein(plain.samples[0, :, 0], exact, 12) > 0.1
    assert wasserstein(weighted.samples[0, :, 0], exact, 12) < 0.02
    assert float(weighted.log_evidence) == pytest.approx(reference.log_evidence(y, 2.0), abs=0.03)


class Standard(hj.Score):
    """The score of a standard Gaussian, whatever the problem."""

    method = "standard"

    def __init__(self, problem):
        self.problem = problem

    def at(self, t, like):
        return torch.neg


@pytest.mark.parametrize(
    ("force", "noise"),
    [
        (lambda x, v: -x.sin() - 0.3 * v**3, None),
        (lambda x, v: -x - 0.5 * v.sign(), None),
        (lambda x, v: -x - 0.3 * v, lambda x, v: 1 + 0.3 * (x + v).sin()),
    ],
    ids=["runs away", "dry friction", "state-dependent"],
)
def test_nonlinear_weights_agree_with_forward_simulation(force, noise):
    def sigma(y, t):
        return torch.stack([0 * y[:, 0], noise(*y.T)], 1)[:, :, None]

    process = hj.SDE(lambda y, t: torch.stack([y[:, 1], force(*y.T)], 1), 2, 0.5, sigma if noise else [[0], [1]])
    problem, y = hj.Problem(process, hj.Gaussian([0, 0], 0.8), (0, 1)), torch.tensor([0.5, -0.6])
    ours = hj.sample(Standard(problem), y, obs_noise=0.4, times=[0], num_samples=10_000, seed=0, reweight=True)

    start = 0.8 * torch.randn(2, 100_000)
    x, v = start
    for _ in range(200):
        x, v = x + v / 200, v + force(x, v) / 200 + (noise(x, v) if noise else 1) * torch.randn_like(v) / 20
    likelihood = torch.distributions.Normal(y, 0.4).log_prob(torch.stack([x, v], 1)).sum(1).exp()
    error = 4 / math.sqrt(10_000 * float(ours.ess))
    assert error < 0.1 and float(ours.log_evidence) == pytest.approx(math.log(likelihood.mean()), abs=error)
    np.testing.assert_allclose(ours.samples[0, :, 0].mean(0), start @ likelihood / likelihood.sum(), atol=0.7 * error)


@pytest.mark.parametrize("mixture", [False, True])
@pytest.mark.filterwarnings("ignore:The effective sample size")
def test_resampling_carries_a_wrong_score_along_a_series(monkeypatch, mixture):
    when = torch.arange(1, 33) / 2
    problem = hj.Problem(OSCILLATOR, TWO_MODES, (0, 16), hj.Observations(when, when.cos(), 0.3, [[1, 0]]))
    exact = hj.solve(problem, "riccati")
    score, times = Stepped(exact), [0, 2.2, 8, 15]
    score.score = Distorted(exact, 0.6, 0.5)
    if not mixture:
        score.marginal_mixture = lambda t: None
    ours = hj.sample(score, times=times, num_samples=10_000, seed=0, reweight=True, steps=256)
    draws, truth = (each.samples[0].flatten(1) for each in (ours, hj.sample(exact, times=times, seed=0)))
    error = 4 / math.sqrt(10_000 * float(ours.ess))
    assert error < 0.25 and float(ours.log_evidence) == pytest.approx(exact.log_evidence(16), abs=error)
    assert ((draws.mean(0) - truth.mean(0)).abs() < error * truth.std(0)).all()
    assert (draws.T.corrcoef() - truth.T.corrcoef()).abs().max() < error

    monkeypatch.setattr(weights, "RESAMPLE_BELOW", 0)
    assert hj.sample(score, times=times, num_samples=10_000, seed=0, reweight=True, steps=256).ess < ours.ess / 3
