"""The ensemble is tested against the model at the measurements."""

import math
import warnings
from itertools import pairwise

import pytest
import torch
from helpers import quick_train
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import hjsampler as hj
from hjsampler.filters.agreement import allowed_gap, largest_gap
from hjsampler.filters.cross_check import CheckedPass, is_faithful
from hjsampler.filters.em import fit_mixture
from hjsampler.filters.splitting import splitting_filter
from hjsampler.filters.updates import StandIn
from hjsampler.model.spec import build_problem
from hjsampler.solvers.simulate import Simulator, prior_starts


def wells(eps, start, spread, times, values, noise):
    return build_problem({
        "names": ["x", "v"],
        "process": {"drift": ["x - x^3", "-v"], "eps": eps},
        "prior": {"mean": [start, 0], "std": spread},
        "t_span": [0, times[-1]],
        "data": {"times": times, "values": values, "noise_std": noise, "matrix": [[1, 0]]},
    })  # fmt: skip


@pytest.mark.parametrize(
    ("problem", "evidence", "place"),
    [
        (wells(0.04, -1, 0.1, [2, 4, 6, 8], [-1, -1, 1, 1], 0.4), -16.2, "from t = 6 to t = 8"),
        (wells(0.3, 0.2, 0.5, [1, 2, 3], [1, 2.6, 1.1], 0.1), -31.8, "at t = 2"),
    ],
    ids=["a change of wells", "a far measurement"],
)
def test_rare_paths_are_found_or_their_measurement_is_named(problem, evidence, place):
    """The evidences are those of the master equation on a fine grid."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        score = hj.solve(problem, "ensemble")
    is_right = abs(score.log_evidence(problem.end) - evidence) < 0.3
    assert is_right or any(place in str(each.message) for each in caught)


@pytest.mark.filterwarnings("error::hjsampler.HJWarning")
@pytest.mark.parametrize("noise", [0.01, 0.1, 0.5])
def test_data_from_the_model_raise_no_doubt(noise):
    times = [1, 2, 3, 4, 5]
    for path in hj.simulate(wells(0.3, 0.2, 0.5, times, times, noise), 3, times)[:, :, 0]:
        hj.solve(wells(0.3, 0.2, 0.5, times, path + noise * torch.randn(5), noise), "ensemble", effort=0.25)


def test_splitting_finds_the_evidence_of_a_measurement_that_no_plain_particle_reaches():
    """Seven sds away, where a plain filter would need 1e12 particles."""
    problem = hj.Problem(
        hj.SDE(lambda y, t: 0 * y, 1, 1.0), hj.Gaussian([0.0], 0), (0, 1), hj.Observations([1], [7], 0.2)
    )
    (arrival,) = splitting_filter(Simulator(problem), prior_starts(problem, 4096), 0.0, [1.0], 50.0)
    assert float(arrival.log_weights.logsumexp(0)) == pytest.approx(stats.norm.logpdf(7, 0, math.sqrt(1.04)), abs=0.7)


@pytest.mark.parametrize(("components", "faithful"), [(1, False), (4, True)])
def test_a_mixture_that_blurs_two_modes_is_noticed(components, faithful):
    problem = hj.Problem(hj.Brownian(1, 1.0), hj.Gaussian([0.0], 1), (0, 1), hj.Observations([1], [0.6], 0.3))
    particles = (torch.randn(20_000, 1).sign() + 0.2 * torch.randn(20_000, 1)).double()
    stand_in = StandIn(fit_mixture(particles, components), 0.0)
    assert is_faithful(problem, particles, problem.measurements[1.0], stand_in) == faithful


@settings(max_examples=15)
@given(st.floats(-9, 9), st.floats(0, 2))
def test_the_gap_is_that_of_kolmogorov_in_any_units(decades, shift):
    torch.manual_seed(0)
    first, second = torch.randn(2, 4000, 2, dtype=torch.float64) * 10**decades
    second[:, 1] += shift * 10**decades
    assert largest_gap(first, second) == pytest.approx(
        2 * stats.norm.cdf(shift / 2) - 1, abs=allowed_gap(4000, 4000) - 0.1
    )


def test_a_long_series_keeps_few_draws_and_still_names_an_early_measurement():
    times = [1.0, 2.0, 3.0, *(3 + k / 50 for k in range(1, 126))]
    problem = wells(0.3, 0.2, 0.5, times, [1, 2.6, 1.1] + [1] * 125, 0.1)
    forward = CheckedPass(problem)
    list(forward.run(prior_starts(problem, 2000), list(pairwise([0.0, *times]))))
    forward.assimilate(1 + 0.1 * torch.randn(2000, 2, dtype=torch.float64), times[-1])
    assert sum(len(claim.draws) > 0 for claim in forward.claims) < 80
    with pytest.warns(hj.HJWarning, match="at t = 2 calls"):
        forward.check()


def test_training_checks_the_filter_that_it_learns_from():
    for loss in ("implicit", "backward"):
        with pytest.warns(hj.HJWarning, match="t = 0.5 calls"):
            score = quick_train(wells(0.3, 1, 0.2, [0.5], [2.6], 0.1), 1, loss=loss)
        assert any("t = 0.5 calls" in doubt for doubt in score.doubts)
