"""The parts of a field's network, each against an exact answer."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import hjsampler as hj
from hjsampler.methods.amortized.fields.filtering import SiteUpdate, gaussian_update, quadrature_update, shared_out
from hjsampler.methods.amortized.fields.last_state import quantiles
from hjsampler.methods.amortized.fields.paths import both_passes, bridged
from hjsampler.methods.amortized.fields.steps import StepLaw
from hjsampler.model.spec import build_problem
from hjsampler.nn.lattice import Lattice, diamond
from hjsampler.training.methods import untrained
from hjsampler.training.recipe import Recipe

SITES = 12


def new_score(drift="-y[i]", values=None, times=(0.5, 1), **law):
    values = torch.ones(len(times), SITES) if values is None else values
    sections = {"process": {"dim": SITES, "drift": drift, "eps": 2}, "prior": {"mean": 0, "std": 1}, "t_span": [0, 1]}
    problem = build_problem(sections).with_data(hj.Observations(times, values, **(law or {"noise_std": 1.0})))
    return untrained(problem, Recipe.of(0, network=None, loss=None, trainer=None), True, torch.device("cpu"))


def test_a_site_is_updated_as_by_a_fine_sum():
    mean, sd = torch.linspace(-1, 1, SITES)[None].double(), torch.full((1, SITES), 0.6).double()
    counts, grid = (torch.arange(SITES) % 4).double()[None], np.linspace(-8, 8, 4001)[:, None]
    states = mean.numpy() + 0.6 * grid
    found = {
        "poisson": quadrature_update(new_score(likelihood="poisson(exp(y[i]))").model, mean, sd, counts, 0.5),
        "normal": gaussian_update(mean, sd, counts, torch.full_like(sd, 0.7)),
    }
    likelihoods = {"poisson": stats.poisson.pmf(counts, np.exp(states)), "normal": stats.norm.pdf(counts, states, 0.7)}
    for name, update in found.items():
        weights = stats.norm.pdf(grid) * likelihoods[name]
        shift = (weights * grid).sum(0) / weights.sum(0)
        np.testing.assert_allclose(update.shift[0], shift, atol=0.02)
        np.testing.assert_allclose(update.ratio[0], (weights * (grid - shift) ** 2).sum(0) / weights.sum(0), atol=0.02)


def test_a_step_draws_from_the_density_that_it_is_trained_on():
    coupling = 0.12 * (2 * torch.rand(1, 4, SITES, dtype=torch.float64) - 1)
    mean, sd = torch.randn(1, SITES).double(), 0.5 + torch.rand(1, SITES).double()
    law = StepLaw(mean, sd, coupling, Lattice((SITES,), False), diamond(1, 2, centre=False))
    root, y = law.draw(torch.eye(SITES).double()) - mean, law.draw(torch.randn(5, SITES).double())
    exact = stats.multivariate_normal(mean[0], root.T @ root).logpdf(y)
    np.testing.assert_allclose(-law.loss(y).sum(1) - SITES / 2 * math.log(2 * math.pi), exact, atol=0.01)


def test_the_last_state_has_both_modes_that_a_folded_sensor_leaves():
    """The sites are independent and stationary, so each has the law `normal(y; 0, 1) normal(1.5; |y|, 0.3)`."""
    score = new_score(values=torch.full((1, SITES), 1.5), times=[0.5], likelihood="normal(abs(y[i]), 0.3)")
    with torch.no_grad():
        ends = both_passes(score.network, score.model, score.series(0, 1).to(torch.empty(0)), 1000).ends
    white = ((ends - ends.mean(0)) / ends.std(0)).flatten()
    mode, sd = 1.5 / 1.09, 0.3 / math.sqrt(1.09)
    law = stats.norm(np.array([-mode, mode]) / math.hypot(mode, sd), sd / math.hypot(mode, sd))
    assert stats.kstest(white, lambda x: law.cdf(x[:, None]).mean(1)).statistic < 0.04  # A Gaussian has 0.17.


@settings(max_examples=20)
@given(st.lists(st.floats(0.01, 1), min_size=1, max_size=9), st.floats(0, 1))
def test_the_quantiles_of_a_histogram_are_scipys(heights, level):
    masses = np.array(heights) / sum(heights)
    found = quantiles(torch.tensor(masses)[None], torch.tensor([[level]], dtype=torch.float64))
    assert float(found) == pytest.approx(stats.rv_histogram((masses, np.linspace(0, 1, len(masses) + 1))).ppf(level))


def test_sensors_that_say_the_same_move_the_mean_as_in_kalmans_filter():
    lattice, offsets, noise = Lattice((SITES,), True), diamond(1, 1, centre=False), 0.5
    ones = torch.ones(1, SITES)
    own = SiteUpdate(ones / (1 + noise), ones * noise / (1 + noise), 0 * ones)
    shift, _ = shared_out(lattice, own, torch.full((1, 2, SITES), 0.4), offsets)
    correlations = np.eye(SITES) + 0.4 * (np.roll(np.eye(SITES), 1, 0) + np.roll(np.eye(SITES), -1, 0))
    np.testing.assert_allclose(shift[0], np.linalg.solve(correlations + noise * np.eye(SITES), ones[0]), rtol=1e-5)


def test_a_bridge_between_knots_is_that_of_the_ornstein_uhlenbeck_process():
    model = new_score().model
    ends, h = torch.ones(2000, SITES, dtype=torch.float64), model.design.longest
    middle = bridged(model, ends, 2 * ends, [0, h / 2, h])
    assert float(middle.mean()) == pytest.approx(1.5 / math.cosh(h / 2), abs=0.03)
    assert float(middle.var()) == pytest.approx(math.tanh(h / 2), rel=0.04)


def test_rows_of_one_time_share_a_knot_unless_they_read_one_site():
    values = torch.full((4, SITES), torch.nan)
    values[0, 0], values[1, 1], values[2, 0], values[3, 5] = 1, 2, 3, 4
    series = new_score(values=values, times=(0.5, 0.5, 0.5, 1)).series(0, 0.75)
    knots, _, sites = (~series.values.isnan()).nonzero().T
    assert [series.times[k] for k in knots] == [0.5] * 3
    assert ((knots - knots[0]).tolist(), sites.tolist()) == ([0, 0, 1], [0, 1, 0])
    assert (series.values[knots, 0, sites].tolist(), series.times[-1]) == ([1, 2, 3], 0.5)


@pytest.mark.parametrize("changes", [{"drift": "-y[i] + sin(i)"}, {"likelihood": "normal(y[i], 1 + i)"}])
def test_a_field_whose_sites_differ_keeps_its_size(changes):
    with pytest.raises(hj.InputError, match="only the size of its training"):
        new_score(**changes).at_size(2 * SITES)
