"""The models in checkpoints/pretrained, and a checkpoint of each format that was ever released."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import floor

import hjsampler as hj
from hjsampler.diagnostics.comparison import relative_distances
from hjsampler.diagnostics.references import reference_for

PRETRAINED = Path(__file__).parents[2] / "checkpoints" / "pretrained"
DATA = Path(__file__).parents[1] / "data"
NAMES = "bm1d_gaussian bm1d_mixture bm1d_uniform bm2d_mixture ou1d ou2d oscillator nonlinear_ode field100d"


def test_all_ten_are_there_in_under_5_mb():
    """That of Lorenz 96 is tested with the other networks of fields."""
    assert sorted(path.stem for path in PRETRAINED.iterdir()) == sorted([*NAMES.split(), "lorenz96"])
    assert sum(path.stat().st_size for path in PRETRAINED.iterdir()) < 5e6


@pytest.mark.filterwarnings("ignore:.*outside the prior's support")
@pytest.mark.parametrize("name", NAMES.split())
def test_a_shipped_model_is_of_its_experiment_and_accurate(name):
    problem = hj.load_problem(name)
    score, n = hj.load(PRETRAINED / f"{name}.ckpt", problem), 20_000 if problem.dim <= 2 else 1000
    y, times = hj.simulate(problem, 1, [problem.end])[0], [0, problem.end / 2]
    draws = hj.sample(score, y, times=times, num_samples=n, seed=0).samples[0].numpy()
    assert relative_distances(draws, reference_for(problem).draw(y, None, times, 4 * n)).max() < 0.01 + floor(n)


@pytest.mark.parametrize("kind", ["linear", "tabulated"])
def test_format_1_opens_with_the_same_score_and_resumes(kind):
    path, expected = DATA / f"{kind}_format1.ckpt", np.load(DATA / "scores_format1.npz")
    assert torch.load(path, weights_only=True)["format_version"] == 1
    score = hj.load(path)
    np.testing.assert_allclose(score(expected["y"], 0.3), expected[kind], rtol=1e-4, atol=1e-5)
    further = hj.train(score.problem, resume=path, max_steps=70, progress=False)
    before, after = (torch.nn.utils.parameters_to_vector(x.network.parameters()) for x in (score, further))
    assert 0 < (after - before).abs().max() < 10 * 1.5 * 0.004  # Adam's ten steps can pass the learning rate a little.


@pytest.mark.parametrize(("method", "tolerance"), [("learned", 1e-4), ("backward", 1e-4), ("grid", 1e-2)])
def test_format_2_opens_with_the_same_score(method, tolerance):
    """A grid is solved again when it is loaded."""
    score, expected = hj.load(DATA / f"{method}_format2.ckpt"), np.load(DATA / "scores_format2.npz")
    assert score.method == method
    np.testing.assert_allclose(score(expected["y"], 0.3), expected[method], atol=tolerance)


def test_format_3_keeps_its_definitions_events_censored_cells_and_doubts():
    """A dose of 10 at t = 0, and 5 more at t = 2, leave at the rate `k`. The fit was saved with a doubt."""
    with pytest.warns(hj.HJWarning, match="in doubt"):
        posterior = hj.sample(hj.load(DATA / "dosed_format3.ckpt"), forecast={"TIME": [4]}, times=[4], seed=0)
    k = posterior.parameters["k"][0]
    torch.testing.assert_close(
        posterior.draws("level")[0, :, 0].double(), 5 * (-4 * k).exp() + 2.5 * (-2 * k).exp(), rtol=1e-5, atol=0
    )
    grid = torch.linspace(0.01, 3, 3000)
    normal = torch.distributions.Normal
    weights = (
        normal(np.log(0.5), 0.5).log_prob(grid.log()).exp()
        / grid
        * normal(5 * (-grid).exp(), 0.5).log_prob(torch.tensor(3.0)).exp()
    )
    weights *= normal(5 * (-3 * grid).exp() + 2.5 * (-grid).exp(), 0.5).cdf(torch.tensor(2.0))
    assert float(k.mean()) == pytest.approx(float(weights @ grid / weights.sum()), abs=0.01)


@pytest.mark.parametrize("method", ["ensemble", "particles"])
def test_a_solved_score_of_format_2_still_gives_its_posterior(method):
    """Brownian motion from N(0, 1), seen at 1 with the sd 1 at t = 1. For `particles` the start is a parameter."""
    score = hj.load(DATA / f"{method}_format2.ckpt")
    start = hj.sample(score, times=[0], num_samples=4000, seed=0).samples
    assert score.method == method
    assert (float(start.mean()), float(start.var())) == pytest.approx((1 / 3, 2 / 3), abs=0.09)
