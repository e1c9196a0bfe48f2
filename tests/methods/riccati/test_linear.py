"""Exact paths of linear problems at extreme ratios, against a smoother in 120-digit arithmetic."""

import math
import warnings

import mpmath
import numpy as np
import pytest
import torch
from helpers import floor, normal_error
from hypothesis import given, settings
from hypothesis import strategies as st

import hjsampler as hj
from hjsampler.filters import kalman

N = 20_000
precise = np.vectorize(mpmath.mpf, otypes=[object])


def precise_transition(A, beta, diffusion, gap):
    """By Taylor's series for the moment equations over a tiny step, which is then doubled."""
    doublings = max(0, math.frexp(float(gap * abs(A).sum()))[1] + 12)
    h, F, c, Q = gap / 2**doublings, precise(np.eye(len(A))), 0 * beta, 0 * A
    dF, dc, dQ = A * h, beta * h, diffusion * h
    for k in range(2, 22):
        F, c, Q = F + dF, c + dc, Q + dQ
        dF, dc, dQ = A @ dF * (h / k), A @ dc * (h / k), (A @ dQ + dQ @ A.T) * (h / k)
    for _ in range(doublings):
        F, c, Q = F @ F, F @ c + c, F @ Q @ F.T + Q
    return F, c, Q


@mpmath.workdps(120)
def smoothed(A, beta, sigma, mean, std, readings, times):
    """The mean and the covariance of the states at `times`, stacked, and the log evidence.

    A plain Kalman filter whose state is joined by a copy of itself at each of `times`. `readings` holds
    `(time, row, value, sd)`.
    """
    A, beta, sigma, m = (precise(np.array(x, dtype=float)) for x in (A, beta, sigma, mean))
    P, now, evidence, d, moves = np.diag(precise(np.array(std, dtype=float)) ** 2), 0.0, 0, len(A), {}
    for t in sorted({*times, *(reading[0] for reading in readings)}):
        gap, now = mpmath.mpf(t) - now, t
        F, c, Q = moves[gap] = moves.get(gap) or precise_transition(A, beta, sigma @ sigma.T, gap)
        m[-d:], P[-d:] = F @ m[-d:] + c, F @ P[-d:]
        P[:, -d:] = P[:, -d:] @ F.T
        P[-d:, -d:] += Q
        for _, row, value, sd in (reading for reading in readings if reading[0] == t):
            row = precise(np.array(row, dtype=float))
            cross = P[:, -d:] @ row
            variance, residual = cross[-d:] @ row + mpmath.mpf(sd) ** 2, value - m[-d:] @ row
            evidence -= (residual**2 / variance + mpmath.log(2 * mpmath.pi * variance)) / 2
            m, P = m + cross * (residual / variance), P - np.outer(cross, cross / variance)
        if t in times:
            order = [*range(len(m)), *range(len(m) - d, len(m))]
            m, P = m[order], P[np.ix_(order, order)]
    return m[:-d], P[:-d, :-d], float(evidence)


@mpmath.workdps(120)
def assert_law(draws, mean, covariance, prior_sd=0.0):
    """Each entry, less what the earlier ones explain, must have the right law, wherever floats can show it."""
    resolution = torch.finfo(draws.dtype).eps
    draws = draws.flatten(1).double().numpy()
    size, centred, P, white = abs(draws).max(0), draws - mean.astype(float), covariance.copy(), []
    for i in range(len(mean)):
        sd = float(mpmath.sqrt(max(P[i, i], 0)))
        if sd <= 300 * resolution * size[i]:
            assert abs(centred[:, i]).max() <= 6 * sd + (1e-10 + 30 * resolution) * size[i] + 1e-14 * prior_sd
            continue
        white.append(centred[:, i] / sd)
        shares = P[i] / P[i, i]
        centred, P = centred - np.outer(centred[:, i], shares.astype(float)), P - np.outer(shares, P[i])
        size = size + abs(shares.astype(float)) * size[i]
    white = np.reshape(white, (len(white), len(draws)))
    assert (abs(white.mean(1)) < 5 / math.sqrt(len(draws))).all()
    assert (abs(white @ white.T / len(draws) - np.eye(len(white))) < 7 / math.sqrt(len(draws))).all()


def check(A, beta, sigma, mean, std, rows, when, values, sd, times, y_obs=None, obs_noise=0.0, end=None):
    end = end or max(*times, *when)
    data = hj.Observations(when, values, sd, rows)
    problem = hj.Problem(hj.LinearSDE(A, 1.0, beta, sigma), hj.Gaussian(mean, std), (0, end), data)
    with warnings.catch_warnings(action="ignore"):
        posterior = hj.sample(
            hj.solve(problem, "riccati"), y_obs, obs_noise=obs_noise, times=times, num_samples=N, seed=0, reweight=True
        )
    cells = zip(when, np.reshape(values, (len(when), -1)), strict=True)
    readings = [(t, row, x, sd) for t, cell in cells for row, x in zip(rows, cell, strict=True) if not math.isnan(x)]
    readings += [(end, row, x, obs_noise) for row, x in zip(np.eye(len(A)), y_obs or [], strict=False) if x is not None]
    *moments, evidence = smoothed(A, beta, sigma, mean, std, readings, times)
    assert_law(posterior.samples[0], *moments, max(std))
    assert float(posterior.log_evidence) == pytest.approx(evidence, abs=2e-3) and posterior.ess == 1
    return posterior.samples[0].double()


def random_problem(seed):
    """Rates, gaps, noises and priors over many orders of magnitude, with data that the model could have given."""
    rng = np.random.default_rng(seed)
    d, count = rng.integers(1, 4), rng.choice([2, 5, 20])
    turn = np.linalg.qr(rng.normal(size=(d, d)))[0] if rng.random() < 0.5 else np.eye(d)
    rates = 10.0 ** rng.uniform(-3, 2, d) * (rng.random(d) < 0.7)
    A = turn @ (np.triu(rng.normal(size=(d, d)), 1) * rng.choice([0, 1]) - np.diag(rates)) @ turn.T
    sigma = rng.normal(size=(d, rng.integers(1, d + 1))) * 10.0 ** rng.uniform(-3, 1)
    sd = 10.0 ** rng.uniform(-6, 1)
    std = sd * 10.0 ** rng.choice([-2, 3, 8, 12], d) * (rng.random(d) < 0.85)
    gaps = 2.0 ** rng.choice(rng.integers(-10, 2 if A.any() and not rates.all() else 14, 3), count)
    when, rows, beta = gaps.cumsum(), rng.normal(size=(rng.integers(1, d + 1), d)), rng.normal(size=d) * sd
    if rng.random() < 0.5:
        rows = np.eye(d)[: len(rows)]
    truth = hj.Problem(
        hj.LinearSDE(A, 1.0, beta, sigma), hj.Gaussian(np.zeros(d), np.minimum(std, 1)), (0, 2 * when[-1])
    )
    torch.manual_seed(seed)
    path = hj.simulate(truth, 1, [*when, 2 * when[-1]])[0].numpy()
    values = path[:-1] @ rows.T + sd * rng.normal(size=(count, len(rows)))
    values[1:][rng.random(values[1:].shape) < 0.15] = math.nan
    times = sorted({0.0, when[0], 0.75 * when[1], when[-1], 2 * when[-1]})
    y_obs = [path[-1, 0], *[None] * (d - 1)] if rng.random() < 0.3 else None
    exact = len(rows) <= sigma.shape[1] and rng.random() < 0.25
    noise = sd * rng.choice([0, 1]) if y_obs else 0.0
    return A, beta, sigma, np.zeros(d), std, rows, when, values, 0.0 if exact else sd, times, y_obs, noise


@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_random_linear_problems(seed):
    check(*random_problem(seed))


@pytest.mark.parametrize("std", [1e6, 1e10])
def test_a_vague_prior(std):
    when = np.arange(1.0, 6)
    values = 0.5 * when + 0.01 * np.array([1, -1, 0.5, 0, -0.3])
    model = [[0, 1], [0, 0]], [0, 0], [[0], [math.sqrt(1e-3)]], [0, 0], [std, std]
    draws = check(*model, [[1, 0]], when, values, 0.01, [0.0, 1.0, 1.5, 5.0])
    assert normal_error(draws[:, 1, 0], 0.50743, 0.00958) < floor(N)


def test_a_straight_line_through_distant_points_under_a_vague_prior():
    when = 1000.0 * np.arange(1, 21)
    model = [[0, 1], [0, 0]], [0, 0], [[0], [0]], [0, 0], [1e12, 1e12]
    check(*model, [[1, 0]], when, 3 + 0.01 * when + np.cos(when), 1.0, [0.0, 1500.0, 2e4])


def test_a_vague_direction_that_is_never_measured():
    model = np.zeros((2, 2)), [0, 0], np.eye(2), [0, 0], [1e9, 1e9]
    draws = check(*model, [[1, 1]], [1.0, 2.0, 3.0], [0.3, 0.1, 0.8], 0.5, [0.0, 1.0, 2.5])
    assert draws[:, 1].sum(1).std() < 0.5


def test_a_decay_with_no_noise_in_turned_coordinates():
    turn, when = np.array([[0.6, 0.8], [-0.8, 0.6]]), np.arange(1, 241) / 4
    model = turn @ np.diag([-1.0, -0.25]) @ turn.T, [0, 0], turn[:, 1:], [1, 2], [1, 1]
    check(*model, [[1, 0]], when, np.cos(when), 0.5, [0.0, 1.0, 30.0])


@pytest.mark.parametrize("sd", [0.0, 1e-8, 1e-6])
def test_exact_measurements_give_brownian_bridges(sd):
    draws = check([[0]], [0], [[1]], [0], [1], [[1]], [1.0, 2.0, 3.0], [0.5, -0.2, 1.0], sd, [1.0, 1.5, 2.0, 3.0])
    assert normal_error(draws[:, 1, 0], 0.15, 0.5) < floor(N) and (draws[:, 2, 0] + 0.2).abs().max() < 6 * sd + 1e-14


@pytest.mark.parametrize("gap", [800.0, 1e12])
def test_a_long_gap(gap):
    model, when = ([[-3, 1], [0.5, -4]], [0, 0], np.eye(2), [0, 0], [1, 1]), [0.0, 1.0, gap + 1, gap + 2]
    draws = check(*model, np.eye(2), when, np.ones((4, 2)), 0.1, [0.5, gap / 2, gap + 1.5])
    assert draws[:, 1].std(0).tolist() == pytest.approx([0.421, 0.359], rel=0.02)


@pytest.mark.parametrize("length", [1.0, 1e-6])
def test_a_dose_however_short(length):
    process = hj.LinearSDE(
        [[-0.1]], 0.05, beta=lambda t: [5 / length * (14 <= t <= 14 + length)], breaks=[14, 14 + length]
    )
    problem = hj.Problem(process, hj.Gaussian([0], 1), (0, 24), hj.Observations([24], [2.0], 0.1))
    dose = {t: 50 / length * math.expm1(0.1 * length) * math.exp(-0.1 * (t - 14)) for t in (18, 24)}
    variance = {t: 0.25 + 0.75 * math.exp(-0.2 * t) for t in (18, 24)}
    gain = variance[18] * math.exp(-0.6) / (variance[24] + 0.01)
    draws = hj.sample(hj.solve(problem, "riccati"), times=[18], num_samples=N, seed=0).samples.flatten()
    sd = math.sqrt(variance[18] * (1 - gain * math.exp(-0.6)))
    assert normal_error(draws, dose[18] + gain * (2 - dose[24]), sd) < floor(N)


def test_a_mixture_is_the_sum_of_its_components_for_each_observation():
    A, sigma, means, stds = [[0, 1], [-1, -0.5]], [[0], [0.5]], [[-1, 0], [1, 0.5]], [[0.3, 0], [0.5, 0.2]]
    prior = hj.GaussianMixture([1, 3], means, [np.diag(np.square(std)) for std in stds])
    problem = hj.Problem(hj.LinearSDE(A, 1.0, sigma=sigma), prior, (0, 2), hj.Observations([1], [0.0], 0.6, [[1, 0]]))
    y_obs = [[0.1, None], [-0.2, 0.3], [None, -0.1]]
    posterior = hj.sample(hj.solve(problem, "riccati"), y_obs, times=[0, 0.5], num_samples=N, seed=0, reweight=True)
    for y, draws, log_evidence in zip(y_obs, posterior.samples, posterior.log_evidence, strict=True):
        readings = [(1.0, [1, 0], 0.0, 0.6)] + [(2.0, np.eye(2)[i], x, 0) for i, x in enumerate(y) if x is not None]
        parts = [smoothed(A, [0, 0], sigma, *each, readings, [0.0, 0.5]) for each in zip(means, stds, strict=True)]
        shares = np.array([0.25, 0.75]) * np.exp([part[2] for part in parts])
        first = draws[:, 0, 1] == 0  # only the first component knows its velocity
        assert float(log_evidence) == pytest.approx(math.log(shares.sum()), abs=1e-9)
        assert float(first.double().mean()) == pytest.approx(shares[0] / shares.sum(), abs=2.5 / math.sqrt(N))
        assert_law(draws[first], *parts[0][:2])
        assert_law(draws[~first], *parts[1][:2])


def test_a_scan_gives_the_filter_that_single_steps_give(monkeypatch):
    rng, calls, plain = np.random.default_rng(0), [], kalman.updated
    data = hj.Observations(rng.exponential(size=100).cumsum(), rng.normal(size=100), 0.3, [[1, 0]])
    prior = hj.GaussianMixture([1, 1], [[0, 0], [1, 1]], [1e16 * np.eye(2), np.eye(2)])
    problem = hj.Problem(hj.LinearSDE([[0, 1], [0, 0]], 1.0, sigma=[[0], [1]]), prior, (0, 400), data)
    monkeypatch.setattr(kalman, "updated", lambda *arguments: calls.append(1) or plain(*arguments))
    scanned = hj.solve(problem, "riccati")
    assert len(calls) < 20
    monkeypatch.setattr(kalman, "SCAN_MIN_STEPS", 1000)
    stepped = hj.solve(problem, "riccati")
    assert len(calls) > 100 and scanned.log_evidence(400) == pytest.approx(stepped.log_evidence(400), abs=1e-8)
    torch.testing.assert_close(scanned.marginal_mixture(50.0), stepped.marginal_mixture(50.0))


def test_exact_measurements_of_what_is_already_known():
    def solved(values):
        data = hj.Observations(np.arange(20.0), values, 0.0, [[0, 1]])
        return hj.solve(hj.Problem(hj.Brownian(2, 1.0, [[1], [0]]), hj.Gaussian([0, 0], 1), (0, 20), data), "riccati")

    score = solved([0.7] * 20)
    assert score.log_evidence(20) == pytest.approx(-0.245 - math.log(2 * math.pi) / 2)
    draws = hj.sample(score, times=[0, 8], num_samples=N, seed=0).samples[0]
    assert (draws[..., 1] - 0.7).abs().max() < 1e-6 and normal_error(draws[:, 1, 0], 0, 3) < floor(N)
    with pytest.raises(hj.InputError, match="at t = 19 is impossible"):
        solved([0.7] * 19 + [0.8])
    with pytest.raises(hj.InputError, match="exact measurements.*Leave out steps"):
        hj.sample(score, steps=10)


def test_a_far_observation_is_not_blamed_on_training():
    with pytest.warns(hj.HJWarning, match="score is exact there") as caught:
        hj.sample(hj.solve(hj.load_problem("ou2d"), "riccati"), [30, 30], num_samples=10)
    assert "rain" not in str(caught[0].message)
