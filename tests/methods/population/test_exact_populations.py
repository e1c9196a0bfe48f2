"""Populations against answers by quadrature and by closed forms, which share no code with the chains."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats

import hjsampler as hj

TIMES, NOISE = np.array([0.4, 1.5]), 0.08
# The chains give at least 800 effective draws of a parameter and 400 of an effect. These are 3 to 4 standard errors.
MEAN_TOLERANCE, SD_TOLERANCE = 0.16, 0.14


def assert_moments(draws, mean, sd):
    assert abs(float(draws.mean()) - mean) < MEAN_TOLERANCE * sd
    assert float(draws.std()) == pytest.approx(sd, rel=SD_TOLERANCE)


def assert_weighted(draws, values, weights):
    weights = weights / weights.sum()
    mean = (weights * values).sum()
    assert_moments(draws, mean, math.sqrt((weights * (values - mean) ** 2).sum()))


def assert_evidence(posterior, exact):
    assert float(posterior.log_evidence[0]) == pytest.approx(
        exact, abs=0.02 + 4 * float(posterior.log_evidence_error[0])
    )
    assert posterior.log_evidence_error[0] < 0.15 and not posterior.doubts


def fitted(values, times=TIMES, data=(), **sections):
    count = len(values)
    table = {"times": np.tile(times, count), "values": values.ravel(), "series": np.repeat(range(count), len(times))}
    problem = hj.load_problem({"names": ["x"], "t_span": [0, 2], "data": table | dict(data), **sections})
    return hj.sample(hj.solve(problem), times=[1.0], num_samples=4096, seed=0, progress=False)


# Each distribution of the rate `k` under the unknown `a`, which is uniform from 0.3 to 0.9.
LAWS = {
    "normal(a, 0.3)": lambda a: stats.norm(a, 0.3),
    "lognormal(0, a)": lambda a: stats.lognorm(a),
    "positive_normal(0.2, a)": lambda a: stats.truncnorm(-0.2 / a, np.inf, 0.2, a),
    "student_t(5, a, 0.2)": lambda a: stats.t(5, a, 0.2),
    "uniform(a - 0.3, 2)": lambda a: stats.uniform(a - 0.3, 2.3 - a),
    "log_uniform(0.1, 3 * a)": lambda a: stats.loguniform(0.1, 3 * a),
    "exponential(1 / a)": lambda a: stats.expon(0, a),
    "gamma(3, 3 / a)": lambda a: stats.gamma(3, 0, a / 3),
    "beta(4 * a, 2)": lambda a: stats.beta(4 * a, 2),
    "bernoulli(a)": stats.bernoulli,
    "poisson(2 * a)": lambda a: stats.poisson(2 * a),
    "binomial(3, a)": lambda a: stats.binom(3, a),
    "negative_binomial(2 * a, 4)": lambda a: stats.nbinom(4, 4 / (4 + 2 * a)),
}


@pytest.mark.parametrize("text", LAWS)
def test_an_effect_may_follow_any_distribution(text):
    """Six subjects decay at their own rates. The last but one has a single measurement, and the last has none."""
    random, a = np.random.default_rng(1), np.linspace(0.3025, 0.8975, 120)[:, None]
    rates = LAWS[text](0.6).rvs(6, random_state=random)
    values = np.exp(-rates[:, None] * TIMES) + NOISE * random.normal(size=(6, 2))
    values[-2, 0] = values[-1] = np.nan
    law = LAWS[text](a)
    if hasattr(law, "pmf"):
        k = np.arange(40.0)
        masses = law.pmf(k)
    else:
        edges = np.concatenate([np.linspace(-4, 6, 4001), np.linspace(6.1, 60, 200)])
        k, masses = (edges[1:] + edges[:-1]) / 2, np.diff(law.cdf(edges))
    likelihoods = np.exp(np.nansum(stats.norm.logpdf(values[:, None], np.exp(-k[:, None] * TIMES), NOISE), -1))
    of_subjects = masses @ likelihoods.T
    weights = of_subjects.prod(1)

    sections = {"process": {"drift": {"x": "-k * x"}}, "start": {"x": 1}, "parameters": {"a": "uniform(0.3, 0.9)"}}
    posterior = fitted(values, data={"noise_std": NOISE}, per_subject={"k": text}, **sections)
    assert_weighted(posterior.parameters["a"][0], a[:, 0], weights)
    assert_evidence(posterior, math.log(weights.mean()))
    for subject in (0, 4, 5):
        chances = (weights / of_subjects[:, subject]) @ masses * likelihoods[subject]
        for cut in k[np.searchsorted(chances.cumsum() / chances.sum(), [0.1, 0.5, 0.9])]:
            share = float((posterior.parameters["k"][subject] <= cut).double().mean())
            assert share == pytest.approx(chances[k <= cut].sum() / chances.sum(), abs=0.07)
    torch.testing.assert_close(
        posterior.samples[:, :, 0, 0].double(), (-posterior.parameters["k"]).exp(), rtol=1e-4, atol=1e-6
    )


def linear_answer(values, covariate, noise_of_path=0.0):
    """A start `a` and a slope `b` for each subject: a ~ N(m, 1), b ~ N(0.5 a + 0.3 covariate, w), m ~ N(0, 2).

    Given `w` and `s` all is normal. Returns their grid, its log weights, and the moments of `m` and of the first `b`.
    """
    count, (log_w, log_s) = len(values), np.meshgrid(np.linspace(-14, 3, 120), np.linspace(-4, 1, 80))
    w, s, along = np.exp(log_w)[..., None, None], np.exp(log_s)[..., None, None], 1 + 0.5 * TIMES
    within = np.outer(along, along) + w**2 * np.outer(TIMES, TIMES) + s**2 * np.eye(2)
    within = within + noise_of_path**2 * np.minimum.outer(TIMES, TIMES)
    precision, misses = np.linalg.inv(within), values - 0.3 * covariate[:, None] * TIMES
    information, pull = 1 / 4 + count * along @ precision @ along, along @ precision @ misses.sum(0)
    squares = np.einsum("ia,...ab,ib->...", misses, precision, misses) - pull**2 / information
    log_weights = -(squares + count * np.linalg.slogdet(2 * np.pi * within)[1] + np.log(4 * information)) / 2
    log_weights += stats.norm.logpdf(log_w, -3, 2.5) + stats.norm.logpdf(log_s, -1.5, 0.7) + math.log(17 / 119 * 5 / 79)
    m, shared = pull / information, 0.5 * along + w[..., 0] ** 2 * TIMES
    gain = np.einsum("...a,...ab->...b", shared, precision)
    b = 0.3 * covariate[0] + gain @ misses[0] + (0.5 - gain @ along) * m
    of_b = 0.25 + w[..., 0, 0] ** 2 - (gain * shared).sum(-1) + (0.5 - gain @ along) ** 2 / information
    return log_w, log_s, log_weights, (m, 1 / information), (b, of_b)


CENTRED = {"per_subject": {"a": "normal(m, 1)", "b": "normal(0.5 * a + 0.3 * c, w)"}}
AS_IN_NONMEM = {
    "per_subject": {"eta_a": "normal(0, 1)", "eta_b": "normal(0, 1)"},
    "define": {"a": "m + eta_a", "b": "0.5 * a + 0.3 * c + w * eta_b"},
}


@pytest.mark.parametrize(
    ("form", "count", "spread", "noise_of_path"),
    [(CENTRED, 80, 0.6, 0), (CENTRED, 15, 0, 0), (AS_IN_NONMEM, 15, 0.6, 0), (CENTRED, 15, 0.6, 0.3)],
    ids=["many subjects", "no spread", "effects with a mean of 0", "a linear SDE"],
)
def test_correlated_effects_with_a_covariate(form, count, spread, noise_of_path):
    random = np.random.default_rng(2)
    covariate, a = random.normal(size=count), random.normal(1, 1, count)
    b = random.normal(0.5 * a + 0.3 * covariate, spread)
    wandering = noise_of_path * (random.normal(size=(count, 2)) * np.sqrt(np.diff(TIMES, prepend=0))).cumsum(1)
    values = random.normal(a[:, None] + b[:, None] * TIMES + wandering, 0.2)
    log_w, log_s, log_weights, of_m, of_b = linear_answer(values, covariate, noise_of_path)

    posterior = fitted(
        values,
        data={"likelihood": "normal(x, s)", "inputs": {"c": np.repeat(covariate, 2)}},
        process={"drift": {"x": "b"}} | ({"sigma": {"x": noise_of_path}} if noise_of_path else {}),
        start={"x": "a"},
        parameters={"m": "normal(0, 2)", "w": "lognormal(-3, 2.5)", "s": "lognormal(-1.5, 0.7)"},
        **form,
    )
    weights = special.softmax(log_weights)
    # With many subjects, log w has a far tail with under 1% of the mass, and most of the variance.
    assert_weighted(posterior.parameters["w"][0].log(), log_w, weights)
    assert_weighted(posterior.parameters["w"][0], np.exp(log_w), weights)
    assert_weighted(posterior.parameters["s"][0], np.exp(log_s), weights)
    slopes = posterior.parameters["b"][0] if form is CENTRED else posterior.draws("b")[0, :, 0]
    for draws, (means, variances) in ((posterior.parameters["m"][0], of_m), (slopes, of_b)):
        mean = (weights * means).sum()
        assert_moments(draws, mean, math.sqrt((weights * (variances + (means - mean) ** 2)).sum()))
    assert_evidence(posterior, special.logsumexp(log_weights))


def test_a_nonlinear_sde_by_particles():
    """Geometric Brownian motion with lognormal measurements is a linear model in the logarithm."""
    random, count = np.random.default_rng(3), 6
    m, times = np.linspace(-2, 2, 401), np.array([0.5, 1.0, 2.0])
    within = 0.3**2 * np.outer(times, times) + 0.3**2 * np.minimum.outer(times, times) + 0.25**2 * np.eye(3)
    logs = random.multivariate_normal(0.2 * times, within, count)
    misses = logs - (m[:, None, None] - 0.3**2 / 2) * times
    log_weights = (
        stats.multivariate_normal(cov=within).logpdf(misses).sum(1) - logs.sum() + stats.norm.logpdf(m, 0, 0.5)
    )
    posterior = fitted(
        np.exp(logs),
        times,
        data={"likelihood": "lognormal(log(x), 0.25)"},
        process={"drift": {"x": "r * x"}, "sigma": {"x": "0.3 * x"}},
        start={"x": 1},
        parameters={"m": "normal(0, 0.5)"},
        per_subject={"r": "normal(m, 0.3)"},
    )
    weights = special.softmax(log_weights)
    assert_weighted(posterior.parameters["m"][0], m, weights)
    assert_evidence(posterior, special.logsumexp(log_weights) + math.log(0.01))
    shared = 0.3**2 * times + 0.3**2 * np.minimum(times, 1)
    gain = np.linalg.solve(within, shared)
    means = m - 0.3**2 / 2 + misses[:, 0] @ gain
    variance = 2 * 0.3**2 - gain @ shared + weights @ (means - weights @ means) ** 2
    assert_moments(posterior.samples[0, :, 0, 0].log(), weights @ means, math.sqrt(variance))


def test_modes_that_the_chains_cannot_cross_are_weighed_or_said():
    """The sign of `m` is all but unknown, and changing it takes all subjects at once."""
    values = np.random.default_rng(4).normal(4, 0.4, (10, 1)) * TIMES
    sections = {"process": {"drift": {"x": "k^2"}}, "start": {}, "parameters": {"m": "normal(0.3, 2)"}}
    with pytest.warns(hj.HJWarning, match="several modes"):
        posterior = fitted(values, data={"noise_std": NOISE}, per_subject={"k": "normal(m, 0.1)"}, **sections)
    assert posterior.doubts
