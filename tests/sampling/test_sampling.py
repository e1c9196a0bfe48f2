"""The rollout, with exact scores."""

import math
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import GeometricScore, brownian_posterior, floor, normal_error
from hypothesis import given, settings
from hypothesis import strategies as st
from stepped import Stepped

import hjsampler as hj
from hjsampler.diagnostics.references import reference_for
from hjsampler.sampling import diffusion, table
from hjsampler.sampling.outliers import unusual

N = 100_000
both_ways = pytest.mark.parametrize("wrap", [Stepped, lambda score: score], ids=["stepped", "exact"])


@pytest.fixture(scope="module")
def ou2d():
    return Stepped(hj.solve(hj.load_problem("ou2d"), "riccati"))


@pytest.fixture(scope="module")
def brownian():
    return Stepped(hj.solve(hj.load_problem("bm1d_gaussian"), "analytic"))


@settings(max_examples=8)
@given(st.floats(-2.5, 2.5), st.floats(0.05, 1), st.floats(0, 0.99))
def test_any_observation_at_any_pair_of_times(brownian, y, s, share):
    draws = hj.sample(brownian, y, t_obs=s, times=[share * s], num_samples=N, seed=0).samples[0, :, 0, 0]
    assert normal_error(draws, *brownian_posterior(y, share * s, s)) < floor(N)


def test_draws_are_paths(ou2d):
    times = [0.0, 0.13, 0.6]
    ours = hj.sample(ou2d, [0.5, -0.5], times=times, num_samples=N, seed=0).samples[0].flatten(1).numpy()
    exact = reference_for(ou2d.problem).draw([0.5, -0.5], 1.0, times, 10 * N).reshape(10 * N, -1)
    sd = exact.std(0)
    assert np.abs((ours.mean(0) - exact.mean(0)) / sd).max() < 4.5 / math.sqrt(N)
    assert np.abs((np.cov(ours.T) - np.cov(exact.T)) / np.outer(sd, sd)).max() < 6 / math.sqrt(N)


@pytest.mark.parametrize(("dt", "published"), [(0.5, 0.1141), (0.1, 0.0217)])
def test_even_euler_steps_have_the_published_error(brownian, dt, published):
    draws = hj.sample(brownian, -3, times=[0], solver="euler", dt=dt, num_samples=10**6, seed=0).samples.flatten()
    mean, sd = brownian_posterior(-3, 0, 1)
    assert sd * normal_error(draws, mean, sd) == pytest.approx(published, abs=0.002)


def test_state_dependent_noise_needs_the_divergence_of_d(monkeypatch):
    def error():
        draws = hj.sample(GeometricScore(), 1.5, times=[0], num_samples=N, seed=0).samples.flatten()
        return normal_error(draws.log(), *GeometricScore.log_posterior(1.5))

    assert error() < floor(N)
    monkeypatch.setattr(hj.SDE, "diffusion_divergence", lambda self, y, t: torch.zeros_like(y))
    assert error() > 0.2


def test_each_observation_gets_its_own_posterior_across_chunks(brownian):
    ys, n = [-2.0, 2.0, 0.0, 1.0, -1.0], 17_001
    samples = hj.sample(brownian, ys, times=[0, 1], num_samples=n, seed=0).samples
    assert samples.shape == (5, n, 2, 1)
    for y, draws in zip(ys, samples, strict=True):
        assert (draws[:, 1] == y).all()
        assert normal_error(draws[:, 0, 0], *brownian_posterior(y, 0, 1)) < floor(n)


def test_the_seed_alone_decides_the_draws(ou2d):
    def draw(seed, threads=1):
        before = torch.get_num_threads()
        torch.set_num_threads(threads)
        try:
            return hj.sample(ou2d, [0, 0], times=[0], num_samples=9000, seed=seed).samples
        finally:
            torch.set_num_threads(before)

    state = torch.get_rng_state()
    assert torch.equal(draw(1), draw(1, threads=2)) and not torch.equal(draw(1), draw(2))
    assert torch.equal(state, torch.get_rng_state())
    assert not torch.equal(draw(None), draw(None))
    assert len(draw(1)[0, :, 0].unique(dim=0)) == 9000


def test_times_off_the_step_grid_are_kept_exactly(brownian):
    posterior = hj.sample(brownian, 1.0, t_obs=0.77, times=[0.77, 0.123, 0.0], dt=0.1, num_samples=N, seed=0)
    assert posterior.times.tolist() == [0.0, 0.123, 0.77]
    assert normal_error(posterior.samples[0, :, 1, 0], *brownian_posterior(1, 0.123, 0.77)) < floor(N)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y_obs": [math.nan, 0]}, r"y_obs\[0\] is nan"),
        ({"y_obs": np.array([0, math.nan])}, r"y_obs\[1\] is nan"),
        ({"y_obs": [0, math.inf]}, r"y_obs\[1\]"),
        ({"y_obs": ["a", "b"]}, r"y_obs\[0\].*'a'"),
        ({"y_obs": [1]}, "2 entries.*has 1"),
        ({"y_obs": [1, 2, 3]}, "2 entries.*has 3"),
        ({"y_obs": [[1, 2], [3]]}, "differ in length"),
        ({"y_obs": [None, None]}, "no observed coordinate"),
        ({"y_obs": None}, "y_obs is required"),
        ({"t_obs": 2}, "outside t_span"),
        ({"times": [-0.1]}, "outside t_span"),
        ({"t_obs": 0.5, "times": [0.6]}, "after t_obs"),
        ({"num_samples": 0}, "num_samples"),
        ({"num_samples": 10**12}, "GB of memory.*Lower num_samples"),
        ({"solver": "rk4"}, "heun, euler"),
        ({"steps": 5, "dt": 0.1}, "not both"),
        ({"dt": 1e-12}, "larger dt"),
        ({"obs_noise": -1}, "negative"),
        ({"device": "tpu"}, "device must be"),
        ({"eps": 1.0}, "eps=5 alone"),
    ],
)
def test_bad_requests_are_refused(ou2d, options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.sample(ou2d, **{"y_obs": [0, 0], **options})


@pytest.mark.parametrize("span", [(0.0, 1e-10), (1871.0, 1970.0), (1.7e9, 1.7e9 + 60)])
@both_ways
def test_units_do_not_matter(span, wrap):
    scale, mean = np.array([1e-3, 1e3, 1.0]), np.array([0.0, 0.0, 1e6])
    process = hj.Brownian(3, 1 / (span[1] - span[0]), np.diag(scale))
    score = wrap(hj.solve(hj.Problem(process, hj.Gaussian(mean, scale), span), "riccati"))
    draws = hj.sample(score, mean + scale, times=span[:1], num_samples=N, seed=0).samples[0, :, 0].numpy()
    for column in ((draws - mean) / scale).T:
        assert normal_error(column, *brownian_posterior(1, 0, 1)) < floor(N)


@pytest.mark.parametrize("spread", [0.0, 1e-3])
@both_ways
def test_a_known_or_narrow_start(spread, wrap):
    score = wrap(hj.solve(hj.Problem(hj.Brownian(1, 1), hj.Gaussian([2.0], spread), (0, 1)), "riccati"))
    draws = hj.sample(score, 3.0, times=[0, 0.01, 0.5], num_samples=N, seed=0).samples[0, :, :, 0]
    for k, t in list(enumerate([0, 0.01, 0.5]))[spread == 0 :]:
        assert normal_error(draws[:, k], *brownian_posterior(3, t, 1, 2, spread**2)) < floor(N)
    assert (draws[:, 0] - 2).abs().max() <= 6 * spread + 1e-5


@both_ways
def test_noise_on_one_coordinate_only(wrap):
    process = hj.LinearSDE([[0, 1], [-1, -1]], 1e-4, sigma=[[0], [1]])
    problem, times = hj.Problem(process, hj.Gaussian([0.15, 0.15], 0.08), (0, 5)), [0.0, 4.9]
    ours = hj.sample(wrap(hj.solve(problem, "riccati")), [-0.025, 0.012], times=times, num_samples=N, seed=0).samples
    exact = reference_for(problem).draw([-0.025, 0.012], 5.0, times, 20 * N).reshape(20 * N, -1)
    for a, b in zip(ours[0].flatten(1).T, exact.T, strict=True):
        assert normal_error(a, b.mean(), b.std()) < floor(N) + 0.003


def test_a_coordinate_with_no_spread_is_named():
    process, prior = hj.Brownian(2, 1, [[1], [0]]), hj.Gaussian([0, 3], [1, 0])
    with pytest.raises(hj.InputError, match=r"mass \(y\[1\]\) has no spread"):
        hj.sample(hj.solve(hj.Problem(process, prior, (0, 1), names=["x", "mass"]), "riccati"), [0, 3])


def test_a_data_frame_is_read_by_name_and_a_mask_hides(ou2d):
    frame, masked = pd.DataFrame({"y1": [1.0], "y0": [2.0]}), np.ma.array([2.0, 9.0], mask=[False, True])
    assert hj.sample(ou2d, frame, num_samples=2).y_obs.tolist() == [[2, 1]]
    assert hj.sample(ou2d, masked, num_samples=2).y_obs.isnan().tolist() == [[False, True]]


def test_simulation_checks_its_times(brownian):
    paths = hj.simulate(brownian.problem, 20_000, torch.tensor([1.0, 0.3]))
    assert paths.var(0).flatten().tolist() == pytest.approx([2, 1.3], rel=0.05)
    with pytest.raises(hj.InputError, match="outside"):
        hj.simulate(brownian.problem, 5, [2])


def test_diverging_paths_are_counted_and_timed(brownian):
    class Exploding(hj.Score):
        problem, method = brownian.problem, "learned"

        def at(self, t, like):
            return lambda y: y**3

    with pytest.raises(hj.DivergenceError, match=r"\d+ of [\d,]+ .* diverged, the first near t = 0\.\d+.*train longer"):
        hj.sample(Exploding(), 0.5, times=[0])


def test_a_bounded_prior_keeps_every_draw_and_reports_the_share_outside():
    score = hj.solve(hj.load_problem("bm1d_uniform"), "analytic")
    posterior = hj.sample(score, 0.2, t_obs=0.7, times=[0], num_samples=N, seed=0)
    exact = reference_for(score.problem).draw([0.2], 0.7, [0.0], N).ravel()
    assert np.abs(np.sort(posterior.samples.flatten()) - np.sort(exact)).mean() < 0.003
    assert posterior.outside_support < 1e-3
    with pytest.warns(hj.HJWarning, match="outside the prior's support"):
        rough = hj.sample(score, 0.2, times=[0], solver="euler", dt=0.1, num_samples=999, seed=0)
    start = rough.samples.flatten().abs()
    assert len(start) == 999
    assert float(rough.outside_support) == pytest.approx(float(((start < 0.25) | (start > 0.75)).float().mean()))


def test_tables_change_paths_by_little(ou2d, monkeypatch):
    built, original = [], table.Table.__init__
    monkeypatch.setattr(table.Table, "__init__", lambda *arguments: built.append(original(*arguments)))
    with_tables = hj.sample(ou2d, [0.5, -0.5], times=[0], num_samples=N, seed=0).samples
    monkeypatch.setattr(diffusion, "tabulated", lambda intervals, *_: intervals)
    without = hj.sample(ou2d, [0.5, -0.5], times=[0], num_samples=N, seed=0).samples
    assert built and 0 < (with_tables - without).abs().mean() < 1e-3


@pytest.mark.parametrize("dim", [1, 2])
def test_outside_a_table_the_true_field_is_used(dim):
    far = torch.cat([torch.full((1, dim), 50.0), torch.full((1, dim), -50.0), torch.zeros(1, dim)])
    values = table.Table(torch.sin, torch.randn(500, dim), 200)(far)
    assert torch.equal(values[:2], far[:2].sin()) and values[2].abs().max() < 1e-3


def test_a_warning_for_far_observations_and_gaps_but_not_typical_ones():
    prior = hj.GaussianMixture([1, 1], [[-3.0], [3.0]], [[[0.04]], [[0.04]]])
    score = hj.solve(hj.Problem(hj.Brownian(1, 0.05), prior, (0, 1)), "riccati")
    for y in (0.0, 33.0):
        with pytest.warns(hj.HJWarning, match="almost never goes"):
            hj.sample(score, y, times=[0.9], num_samples=10)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        hj.sample(score, [3.2, -2.6], times=[0.9], num_samples=10)


@pytest.mark.parametrize(
    "experiment",
    [
        "bm1d_gaussian",
        "bm1d_mixture",
        "bm1d_uniform",
        "bm2d_mixture",
        "ou1d",
        "ou2d",
        "oscillator",
        "nonlinear_ode",
        "field100d",
    ],
)
def test_false_alarms_are_rare(experiment):
    problem = hj.load_problem(experiment)
    reference, fresh = hj.simulate(problem, 6000, [problem.end])[:, 0].chunk(2)
    assert unusual(reference, fresh).float().mean() <= 0.01
    fresh[:, -1] = reference[:, -1].mean() - 10 * reference[:, -1].std()
    assert unusual(reference, fresh[:50]).all()


def test_sampling_imports_no_heavy_library():
    code = (
        "import sys, hjsampler as hj; hj.sample(hj.solve(hj.load_problem('ou2d'), 'riccati'), [0, 0], num_samples=5);"
        "print([name for name in ('lightning', 'wandb', 'hydra', 'matplotlib', 'scipy') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
