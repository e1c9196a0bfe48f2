import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats
from torch import distributions

import hjsampler as hj
from hjsampler.filters.forward import filtered
from hjsampler.methods.lattice import master, states
from hjsampler.model.spec import build_problem, describe
from scripts.accuracy.jumps import CASES

DRAWS = 30_000
pytestmark = pytest.mark.filterwarnings("error::hjsampler.HJWarning")


def agrees(shares, exact, draws=DRAWS):
    """Pearson's test at a level of 1e-4, with the rare cells pooled. An impossible draw fails at once."""
    shares, exact = np.ravel(shares), np.ravel(exact) / np.sum(exact)
    if shares[exact == 0].any() or not math.isclose(shares.sum(), 1):
        return False
    common = exact * draws > 10
    seen, wanted = (draws * np.append(x[common], x[~common].sum()) for x in (shares, exact))
    return ((seen - wanted) ** 2 / np.maximum(wanted, 5)).sum() < stats.chi2.isf(1e-4, common.sum())


def shares(draws, size):
    return np.bincount(draws.flatten().round().long(), minlength=size) / draws.numel()


def counter(prior, rate=3.0, jump=1.0, t_span=(0, 1), data=None):
    return hj.Problem(hj.JumpProcess([[jump]], lambda y, t: 0 * y + rate), prior, t_span, data)


def draw(problem, y_obs=None, **options):
    return hj.sample(hj.solve(problem, "grid"), y_obs, **{"num_samples": DRAWS, "seed": 0, **options})


@pytest.mark.parametrize("name", CASES)
def test_marginals_match_the_exact_posterior(name):
    case = CASES[name]()
    times = [share * case.problem.end for share in (0, 0.013, 0.5, 0.97)]
    paths = draw(case.problem, [case.y_obs], times=times).samples[0]
    for k, t in enumerate(times):
        assert agrees(case.frequencies(paths[:, k]), case.exact(t))
    assert not agrees(case.frequencies(paths[:, 2]), case.exact(1.08 * times[2]))


QUEUE = hj.JumpProcess([[1], [-1]], lambda y, t: torch.cat([0.9 * (6 - y), 1.4 * y], 1))
Q = np.diag(0.9 * np.arange(6, 0, -1), 1) + np.diag(1.4 * np.arange(1, 7), -1)
Q -= np.diag(Q.sum(1))
START = np.array([0.3, 0, 0, 0, 0, 0.7, 0])


def test_draws_are_paths_and_rows_keep_their_order():
    problem = hj.Problem(QUEUE, hj.Points(range(7), START), (0, 2))
    result = draw(problem, [6, 0], t_obs=0.8, times=[0.2, 0.5, 0.8])
    for paths, y in zip(result.samples[..., 0], (6, 0), strict=True):
        joint = (START @ linalg.expm(0.2 * Q))[:, None] * linalg.expm(0.3 * Q) * linalg.expm(0.3 * Q)[:, y]
        pairs = shares(7 * paths[:, 0] + paths[:, 1], 49)
        assert agrees(pairs, joint)
        assert not agrees(pairs, np.outer(joint.sum(1), joint.sum(0)))
        assert (paths[:, 2] == y).all()


def test_a_series_is_smoothed_and_has_its_evidence():
    times, values = [0.0, 0.4, 1.0], [3.0, 4.6, 0.8]
    problem = hj.Problem(QUEUE, hj.Points(range(7), START), (0, 1.5), hj.Observations(times, values, 0.9))
    first, second, third = (stats.norm.pdf(value, np.arange(7), 0.9) for value in values)
    filter_ = (START * first) @ linalg.expm(0.4 * Q) * second
    later, last = linalg.expm(0.6 * Q) @ third, filter_ @ linalg.expm(0.6 * Q) * third
    exact = [START * first * (linalg.expm(0.4 * Q) @ (second * later)), filter_ * later, last @ linalg.expm(0.5 * Q)]
    result = draw(problem, times=[0, 0.4, 1.5])
    for k in range(3):
        assert agrees(shares(result.samples[0, :, k], 7), exact[k])
    assert result.log_evidence.item() == pytest.approx(math.log(last.sum()), abs=1e-9)
    assert agrees(shares(hj.solve(problem, "grid").draw_marginal(DRAWS, 0.4), 7), filter_)
    # Resampling twice makes the particles worth about a quarter of their number.
    assert agrees(shares(filtered(problem, DRAWS, 0.4), 7), filter_, DRAWS // 4)


def test_noisy_and_partial_observations_in_three_dimensions():
    process = hj.JumpProcess(torch.eye(3), lambda y, t: 0 * y + torch.tensor([1.0, 0.5, 0.25]))
    problem = hj.Problem(process, hj.Points([[0, 0, 0]]), (0, 1))
    end = draw(problem, [2.4, None, 1], obs_noise=[0.7, 0, 0], times=[0.5, 1]).samples[0]
    k = np.arange(20)
    assert agrees(shares(end[:, 1, 0], 20), stats.poisson.pmf(k, 1) * stats.norm.pdf(2.4, k, 0.7))
    assert agrees(shares(end[:, 1, 1], 20), stats.poisson.pmf(k, 0.5))
    assert agrees(shares(end[:, 0, 2], 2), [0.5, 0.5])


@pytest.mark.parametrize("t_span", [(0, 1e-10), (1871, 1970)])
def test_a_far_tail_from_a_known_start_in_any_units(t_span):
    start, end = t_span
    problem = counter(hj.Points([1e6]), 3 / (end - start), t_span=t_span)
    with pytest.warns(hj.HJWarning, match="probability of only"):
        paths = draw(problem, 1e6 + 30, times=[start, start + 0.3 * (end - start)]).samples[0] - 1e6
    assert (paths[:, 0] == 0).all()
    assert agrees(shares(paths[:, 1], 31), stats.binom.pmf(range(31), 30, 0.3))


def test_a_short_pulse_in_the_rate_is_found():
    process = hj.JumpProcess([[1]], lambda y, t: 0 * y + 200.0 * ((t > 0.613) & (t < 0.623)))
    problem = hj.Problem(process, hj.Points([0]), (0, 1))
    paths = draw(problem, 3, times=[0.61, 0.617, 0.63], num_samples=5000).samples[0]
    assert (paths[:, 0] == 0).all() and (paths[:, 2] == 3).all()
    assert agrees(shares(paths[:, 1], 4), stats.binom.pmf(range(4), 3, 0.4), 5000)


def test_lost_mass_is_what_is_missing_and_is_warned_of(monkeypatch):
    monkeypatch.setattr(master, "affordable_loss", lambda states: np.full(np.shape(states), 1e-2))
    solution = hj.solve(counter(hj.Points([0])), "grid")
    assert solution.lost_mass > 1e-4
    assert solution.lost_mass == pytest.approx(1 - solution.marginal(1)[1].sum().item())
    with pytest.warns(hj.HJWarning, match="truncation loses"):
        hj.sample(solution, 7, num_samples=10)


@pytest.mark.parametrize(
    ("prior", "exact"),
    [
        (hj.Poisson(2.5), stats.poisson(2.5).pmf),
        (hj.DiscreteUniform(2, 5), stats.randint(2, 6).pmf),
        (distributions.Poisson(2.5), stats.poisson(2.5).pmf),
        (distributions.Binomial(9, torch.tensor([0.3])), stats.binom(9, 0.3).pmf),
        (distributions.Geometric(0.4), stats.geom(0.4, loc=-1).pmf),
        (distributions.Categorical(torch.tensor([0.5, 0, 0.5])), lambda k: 0.5 * np.isin(k, [0, 2])),
        (np.arange(40), stats.randint(0, 40).pmf),
        (hj.Gaussian([3.0], [0.0]), lambda k: k == 3),
    ],
)
def test_kinds_of_prior(prior, exact):
    problem = counter(prior)
    points, p = hj.solve(problem, "grid").marginal(0)
    wanted = exact(points[:, 0].numpy())
    np.testing.assert_allclose(p, wanted, rtol=1e-3, atol=1e-38)
    assert wanted.sum() == pytest.approx(1)
    assert agrees(shares(hj.simulate(problem, DRAWS, [0]), 99), exact(np.arange(99)))


def test_a_prior_given_as_a_function_is_counted_with_a_warning():
    with pytest.warns(hj.HJWarning, match="counted from"):
        points, p = hj.solve(counter(lambda n: torch.randint(4, (n, 1))), "grid").marginal(0)
    assert agrees(np.bincount(points[:, 0].long(), p)[:4], np.ones(4), 1_000_000)


def test_forward_simulation_with_a_rate_that_grows():
    process = hj.JumpProcess([[0.1]], lambda y, t: 0 * y + 8 * t)
    paths = hj.simulate(hj.Problem(process, hj.Points([0]), (0, 1)), 5000, [0.5, 1])
    assert agrees(shares(10 * paths[:, 1], 30), stats.poisson.pmf(range(30), 4), 5000)
    assert agrees(shares(10 * (paths[:, 1] - paths[:, 0]), 30), stats.poisson.pmf(range(30), 3), 5000)


def test_decimal_jumps_stop_at_a_decimal_bound_even_from_float32():
    process = hj.JumpProcess(torch.tensor([[0.1]]), lambda y, t: 30 * (0.7 - y))
    problem = hj.Problem(process, hj.Points(torch.tensor([0.1, 0.3])), (0, 1))
    assert draw(problem, torch.tensor([0.7]), num_samples=500).samples.unique().tolist() == [
        k / 10 for k in range(1, 8)
    ]
    assert hj.simulate(problem, 100, [1]).max() == 0.7


@settings(max_examples=15)
@given(
    st.sampled_from([1, 0.25, 0.1, 1 / 3, -2e-3, 1e4]),
    st.lists(st.integers(-6, 6), min_size=1, max_size=3),
    st.sampled_from([0, 0.5]),
    st.integers(0, 5),
)
def test_every_path_runs_from_the_support_to_the_observation(jump, support, offset, extra):
    problem = counter(hj.Points([(k + offset) * jump for k in support]), jump=jump)
    last = min(support) + extra
    paths = draw(problem, (last + offset) * jump, num_samples=200, times=[0, 1e-9, 0.5, 1]).samples[0, :, :, 0]
    steps = (paths / jump - offset).round()
    assert set(steps[:, 0].tolist()) <= set(support)
    assert (steps.diff() >= 0).all() and (steps[:, -1] == last).all()


def test_the_seed_decides_and_the_description_rebuilds_the_problem():
    problem = hj.load_problem("sir")
    first = draw(problem, [55, 25], num_samples=50).samples
    assert torch.equal(first, draw(build_problem(describe(problem)), [55, 25], num_samples=50).samples)
    assert not torch.equal(first, draw(problem, [55, 25], num_samples=50, seed=1).samples)


@pytest.mark.parametrize(
    ("y_obs", "options", "message"),
    [
        (4.5, {}, "off the lattice.*between the states 4 and 5"),
        ([4, 1], {}, "Observation 1.*zero probability"),
        (1e30, {}, "zero probability"),
        (4, {"reweight": True}, "reweight does not apply"),
        (4, {"steps": 10}, "steps does not apply"),
        (4, {"dt": 0.1}, "dt does not apply"),
        (4, {"solver": "euler"}, "solver does not apply"),
        (4, {"eps": 0.1}, "no noise level"),
    ],
)
def test_bad_queries(y_obs, options, message):
    with pytest.raises(hj.InputError, match=message):
        draw(counter(hj.Points([2])), y_obs, **options)


@pytest.mark.parametrize(
    ("process", "prior", "message"),
    [
        ({"jumps": [[1]], "rates": ["2.5 - y"]}, None, r"rate of jump 0 is -0.5 at y = \[3.0\]"),
        ({"jumps": [[1]], "rates": ["0.5 - t"]}, None, "must be finite and not negative"),
        ({"jumps": [[-1]], "rates": ["1 / y"]}, None, "is inf"),
        ({"jumps": [[1]], "rates": ["y^2"]}, None, "too large"),
        ({"jumps": [[1]], "rates": [1e9]}, None, "too large"),
        ({"jumps": [[1], [2**0.5]], "rates": [1, 1]}, None, "not on one lattice"),
        ({"jumps": [[1], [0]], "rates": [1, 1]}, None, r"jumps\[1\] is zero"),
        ({"jumps": [[1], [-1]], "rates": [1]}, None, "list of 2 formulas"),
        ({"jumps": [["y"]], "rates": [1]}, None, "row of constants"),
        ({"jumps": [[1] * 4], "rates": [1]}, {"kind": "points", "points": [[0] * 4]}, "at most 3 dimensions"),
        (None, {"kind": "gaussian", "mean": [0], "std": [1]}, "prior on the lattice"),
        (None, {"kind": "samples", "draws": np.sqrt(np.arange(50))}, "not on one lattice"),
        (None, {"kind": "discrete_uniform", "low": 0, "high": 1e12}, "too large"),
        (None, {"kind": "discrete_uniform", "low": 0, "high": 2.5}, "whole number of steps"),
    ],
)
def test_bad_problems(process, prior, message):
    process, prior = process or {"jumps": [[1]], "rates": [1]}, prior or {"kind": "points", "points": [1]}
    with pytest.raises(hj.InputError, match=message):
        hj.solve(build_problem({"process": process, "prior": prior, "t_span": [0, 1]}), "grid")


def test_too_many_states(monkeypatch):
    monkeypatch.setattr(states, "MAX_STATES", 1000)
    with pytest.raises(hj.InputError, match="more than 1,000 states"):
        hj.solve(hj.load_problem("sir"), "grid")
