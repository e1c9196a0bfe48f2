"""Rollouts in the few directions in which a prior varies."""

import numpy as np
import pytest
import torch
from helpers import quick_train
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag, expm, solve_continuous_lyapunov

import hjsampler as hj
from hjsampler.methods.learned import paths as learned_paths
from hjsampler.methods.learned.moments import fit_whitening
from hjsampler.methods.learned.reduction import _BridgeStep, reduction_of
from hjsampler.methods.learned.score import LearnedScore
from hjsampler.methods.learned.settings import TrainerSettings
from hjsampler.nn.base import NetworkSettings
from hjsampler.solvers.backward import Paths, walk

DIM = 5


def splitting(seed, size=2, eps=0.5, shift=0.0, mixing=0.0):
    """A process that is two independent ones after a change of coordinates, with a prior on the first."""
    rng = np.random.default_rng(seed)
    change = np.eye(DIM) + 0.2 * rng.normal(size=(DIM, DIM))
    blocks = block_diag(*(0.4 * rng.normal(size=(k, k)) - 1.5 * np.eye(k) for k in (size, DIM - size)))
    blocks[-1, 0] = mixing
    A = change @ blocks @ np.linalg.inv(change)
    process = hj.LinearSDE(A, eps, beta=rng.normal(size=DIM) - A.sum(1) * shift, sigma=change)
    factor = change[:, :size] @ (np.eye(size) + 0.2 * rng.normal(size=(size, size)))
    prior = hj.GaussianMixture([1], [rng.normal(size=DIM) + shift], [factor @ factor.T])
    return hj.Problem(process, prior, (1, 2))


def network_score(problem, size_of_output):
    """With an output of zero, a learned score is exact for a Gaussian prior."""
    whitening, evidence = fit_whitening(problem, True, TrainerSettings())
    score = LearnedScore(whitening, whitening.new_network(NetworkSettings()).eval().requires_grad_(False), evidence)
    for parameter in (*score.network.linears[-1].parameters(), *score.network.head.parameters()):
        parameter.data = size_of_output * torch.randn_like(parameter)
    return score


def path_moments(problem, y, times):
    """Of the states at `times`, stacked, given `y` at the end: Gaussian conditioning around the steady state."""
    process, (mean, covariance) = problem.process, (x.numpy() for x in problem.prior.moments)
    A, beta, sigma = (x.numpy() for x in (process.A(0), process.beta(0), process.additive_sigma(0)))
    centre, steady = -np.linalg.solve(A, beta), solve_continuous_lyapunov(A, -process.eps * sigma @ sigma.T)
    ages = np.array([*times, problem.end]) - problem.start

    def cross(a, b):
        stationary = expm(A * (a - b)) @ steady if a >= b else steady @ expm(A * (b - a)).T
        return stationary + expm(A * a) @ (covariance - steady) @ expm(A * b).T

    means = np.concatenate([centre + expm(A * a) @ (mean - centre) for a in ages])
    joint = np.block([[cross(a, b) for b in ages] for a in ages])
    gain = np.linalg.solve(joint[-DIM:, -DIM:], joint[-DIM:, :-DIM]).T
    return means[:-DIM] + gain @ (y - means[-DIM:]), joint[:-DIM, :-DIM] - gain @ joint[-DIM:, :-DIM]


@pytest.mark.parametrize(
    ("options", "times", "reduced", "dtype"),
    [
        ({}, [1, 1.01, 1.4, 1.9], True, torch.float32),
        ({"size": 3}, [1.3, 1.6], True, torch.float32),
        ({"shift": 1e7}, [1, 1.5], True, torch.float64),
        ({"mixing": 1.0}, [1, 1.5], False, torch.float32),
    ],
)
def test_whole_paths_match_gaussian_conditioning(options, times, reduced, dtype):
    problem = splitting(0, **options)
    score, y = network_score(problem, 0.0), hj.simulate(problem, 1, [2])[0, 0].double().numpy()
    assert (reduction_of(score) is not None) == reduced
    paths = hj.sample(score, y, times=[*times, 2], num_samples=60_000, seed=0).samples[0]
    assert paths.dtype == dtype and (paths[:, -1] == torch.tensor(y, dtype=dtype)).all()
    draws, (mean, covariance) = paths[:, :-1].flatten(1).double().numpy(), path_moments(problem, y, times)
    sd = np.sqrt(covariance.diagonal())
    assert np.abs((draws.mean(0) - mean) / sd).max() < 0.025
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(sd, sd)).max() < 0.025


@settings(max_examples=8)
@given(st.integers(0, 1000), st.integers(1, DIM - 1), st.floats(1.01, 2), st.floats(0.1, 1))
def test_the_small_score_is_the_whole_one_along_the_prior(seed, size, t, eps):
    score = network_score(splitting(seed, size, eps=[0.1, 1]), 0.1).at_eps(eps)
    reduction, y = reduction_of(score), torch.randn(20, DIM, dtype=torch.float64)
    small = reduction.score(reduction.project(y[None], t)[0], t)
    torch.testing.assert_close(small, score(y, t) @ reduction.factor, atol=1e-4, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:Near observation")  # the network is wrong on purpose
def test_noisy_observations_give_the_same_law_as_a_whole_rollout(monkeypatch):
    score, y = network_score(splitting(1), 0.03), [[0.5, None, 0.0, 1.0, -0.5], [0.0, 0.0, 1.0, None, 0.0]]

    def summary():
        return hj.sample(score, y, obs_noise=0.3, t_obs=1.7, times=[1, 1.3], num_samples=30_000, seed=0).summary()

    small = summary()
    monkeypatch.setattr(learned_paths, "reduction_of", lambda score: None)
    whole = summary()
    assert ((small.mean - whole.mean).abs() < 0.04 * whole.sd).all()
    assert ((small.sd - whole.sd).abs() < 0.04 * whole.sd).all()


@pytest.mark.parametrize(
    ("process", "std"),
    [
        (hj.Brownian(2, 1.0), [1, 1]),
        (hj.Brownian(2, 1.0), [0, 0]),
        (hj.LinearSDE(lambda t: -t * torch.eye(2), 1.0), [1, 0]),
        (hj.Brownian(2, 1.0, sigma=[[0.0], [1.0]]), [1, 0]),
    ],
)
def test_other_problems_are_not_reduced(process, std):
    assert reduction_of(quick_train(hj.Problem(process, hj.Gaussian([0, 0], std), (0, 1)), 1)) is None


def test_a_reduced_rollout_never_waits_on_the_device():
    reduction, times = reduction_of(network_score(splitting(0), 0.1)), [2.0, 1.5, 1.0]
    y = torch.empty(7, DIM, device="meta")
    assert all(paths.y.is_meta for paths in walk(_BridgeStep(reduction, times, y), Paths(y), None))
