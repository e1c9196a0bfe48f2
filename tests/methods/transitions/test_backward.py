"""Learned backward transitions, for one series and for any, against exact Gaussian answers written out here."""

import warnings

import numpy as np
import pytest
import torch
from helpers import normal_error, quick_train
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import hjsampler as hj
from hjsampler.model.spec import build_problem
from hjsampler.nn.mixture import MixtureHead

SMALL = {"network": {"width": 32, "depth": 2}, "trainer": {"batch_size": 256, "learning_rate": 0.02}}
WALK = hj.Problem(hj.Brownian(1, 1.0), hj.Gaussian([0.0], 1), (0, 2))
EXAMPLE = WALK.with_data(hj.Observations([0.3, 0.9, 1.2, 1.9], [0.1, 0.5, -0.2, 0.3], 0.5))


def walk_posterior(t, times, values, noise=0.5):
    times = np.array(times)
    cross = 1 + np.minimum(t, times)
    gain = np.linalg.solve(1 + np.minimum.outer(times, times) + noise**2 * np.eye(len(times)), cross)
    return gain @ values, np.sqrt(1 + t - gain @ cross)


@pytest.fixture(scope="module")
def amortized():
    return quick_train(EXAMPLE, 400, amortize={"length": 1.25}, **SMALL)


@given(st.integers(0, 1000), st.integers(1, 3))
def test_a_mixture_draws_from_its_own_density(seed, dim):
    """By Stein's identity, the gradient `s` of the right log density has `E[s y^T] = -I`."""
    torch.manual_seed(seed)
    head = MixtureHead(2, 0, dim, 3, 8, 1).requires_grad_(False)
    head.last.bias += 0.4 * torch.randn_like(head.last.bias)
    mixture = head(torch.randn(1, 1, 2), None, torch.randn(1, 1, dim), 0.5 + torch.rand(1, 1, dim))
    y = mixture.sample((1, 4000)).requires_grad_()
    products = torch.autograd.grad(mixture.log_prob(y).sum(), y)[0][0, :, :, None] * y.detach()[0, :, None]
    assert ((products.mean(0) + torch.eye(dim)).abs() < 5 * products.std(0) / 4000**0.5).all()


def test_one_network_serves_new_series_in_one_batch(amortized, tmp_path):
    cases = [([0.0, 0.7, 0.7, 2.0], [1.0, 1.8, 1.4, 0.5]), ([1.1], [-2.0]), ([0.5, 1.5, 2.3], [-1.0, 0.0, 1.0])]
    hj.save(amortized, tmp_path / "m.ckpt")
    score, times = hj.load(tmp_path / "m.ckpt").given([hj.Observations(*case, 0.5) for case in cases]), [0, 0.6, 1, 2.3]
    draws = hj.sample(score, times=times, num_samples=4000, seed=0).samples[..., 0]
    errors = [
        normal_error(draws[i, :, k], *walk_posterior(t, *cases[i])) for i in range(3) for k, t in enumerate(times)
    ]
    mixed_up = [normal_error(draws[i - 1, :, 1], *walk_posterior(times[1], *cases[i])) for i in range(3)]
    assert np.mean(errors) < 0.25 < min(mixed_up) / 4  # a few seconds of training go no further


def test_weights_correct_each_series(amortized):
    cases = [([0.4, 1.5], [1.0, -0.5]), ([1.1], [-2.0])]
    score = amortized.given([hj.Observations(*case, 0.5) for case in cases])
    posterior = hj.sample(score, times=[0.8], num_samples=8000, seed=0, reweight=True)
    for draws, case in zip(posterior.samples, cases, strict=True):
        assert normal_error(draws.flatten(), *walk_posterior(0.8, *case)) < 0.06
    assert float(posterior.log_evidence[1]) == pytest.approx(-2 / 2.35 - np.log(2 * np.pi * 2.35) / 2, abs=0.06)


def test_evaluation_over_series_tells_a_trained_network_from_an_untrained_one(amortized):
    assert hj.evaluate(amortized, effort=0.15, tolerance=0.2).passed
    assert not hj.evaluate(quick_train(EXAMPLE, 1, amortize=True, **SMALL), effort=0.15, tolerance=0.2).passed


def test_a_series_unlike_the_training_is_named(amortized):
    series = [hj.Observations([0.5, 1.0], values, 0.5) for values in ([0.2, 0.4], [0.2, 40.0])]
    with pytest.warns(hj.HJWarning, match=r"1 of 2 series \(1\) have values"):
        hj.sample(amortized.given(series), num_samples=5, times=[0])
    with warnings.catch_warnings(action="error", category=hj.HJWarning):
        hj.sample(amortized.given(series[0]), num_samples=5, times=[0])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (hj.Observations([1.0], [0.0], 0.1), "noise_std of 0.1.*trained for 0.5"),
        (hj.Observations([3.0], [0.0], 0.5), "amortize.length"),
        (hj.Observations([1.0], [[0.0, 1.0]], 0.5), "has the columns"),
        (hj.Observations([1.0], [0.0], 0.5, [[2.0]]), "not measured as the example"),
        (hj.Observations([1.0], [0.0], likelihood="poisson(exp(y))"), "not measured as the example"),
        ([], "list of them"),
    ],
)
def test_other_measurements_are_refused(amortized, data, message):
    with pytest.raises(hj.InputError, match=message):
        amortized.given(data)


@pytest.mark.parametrize("options", [{"amortize": True}, {"loss": "backward"}])
def test_a_resumed_run_equals_an_unbroken_one(options, tmp_path):
    counts = WALK.with_data(hj.Observations([0.5, 1.5], [1, 3], likelihood="poisson(exp(y / 2))"))
    options = {**options, "network": SMALL["network"], "trainer": {"schedule": "constant", "batch_size": 64}}
    quick_train(counts, 3, out=tmp_path / "m.ckpt", **options)
    resumed = hj.train(counts, max_steps=6, resume=tmp_path / "m.ckpt", progress=False)
    torch.testing.assert_close(resumed.network.state_dict(), quick_train(counts, 6, **options).network.state_dict())


def test_bounds_are_learned_as_reflections():
    """Reflected at 0, Brownian motion from 0 is |W|, whose bridge to y is the size of a Brownian bridge."""
    problem = hj.Problem(hj.Brownian(1, 1.0), hj.Gaussian([0.0], 0), (0, 1), bounds={"y0": [0, None]})
    draws = hj.sample(quick_train(problem, 250, **SMALL), 0.4, times=[0, 0.5], seed=0).samples[0, :, :, 0]
    exact = (0.2 + 0.5 * torch.randn(len(draws))).abs()
    assert draws[:, 0].abs().max() < 1e-5 and draws.min() >= 0
    assert (draws[:, 1].sort().values - exact.sort().values).abs().mean() < 0.1 * exact.std()
    with pytest.raises(hj.InputError, match="Bounds need loss=backward.*score=ensemble"):
        quick_train(problem, 1, loss="implicit")


def test_transitions_cannot_run_away():
    problem = hj.Problem(hj.SDE(lambda y, t: 4 * (y - y**3), 1, 0.5), hj.Gaussian([0.0], 1), (0, 2))
    score = quick_train(problem, 1, loss="backward", **SMALL)
    score.network.step_head.last.bias[4:8] += 100  # every mean as far out as it can be, as for an unseen state
    assert hj.sample(score, 1.0, times=[0], seed=0).samples.abs().max() < 5.5
    assert score.method == "backward" and hj.sample(score, 1.0, times=[0, 1], seed=0).samples.abs().max() < 8


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (WALK, {"amortize": True}, "needs data"),
        (EXAMPLE, {"amortize": True, "loss": "sliced"}, "does not take loss=sliced"),
        (EXAMPLE, {"amortize": {"lenght": 2}}, "length"),
        (WALK.with_eps([0.1, 1]), {"loss": "backward"}, "a range of eps"),
    ],
)
def test_what_does_not_apply_is_refused(problem, options, message):
    with pytest.raises(hj.InputError, match=message):
        quick_train(problem, 1, **options)


def wells(unit=1.0, extra=0):
    """Several wells that paths pass between, beside `extra` unrelated coordinates."""
    return build_problem({
        "names": ["y", "v"][: 1 + extra],
        "process": {"drift": [f"{unit} * (2*sin(2*y/{unit}) + 0.3) - 0.4*y", *["-v"] * extra], "eps": 0.7 * unit**2},
        "prior": {"mean": 0.4 * unit, "std": 1.5 * unit},
        "t_span": [0, 2],
    })  # fmt: skip


@pytest.mark.parametrize(
    ("problem", "method"),
    [(wells(1e-4, 1), "learned"), (hj.load_problem("lorenz63").with_data(None), "backward")],
    ids=["wells", "lorenz63"],
)
def test_only_a_thin_attractor_gets_transitions(problem, method):
    assert quick_train(problem, 1, **SMALL).method == method


def test_the_default_is_right_for_an_observation_between_two_wells():
    """A quarter of the default steps is enough. Backward transitions, fully trained, are 7% and 13% off."""
    x, h = np.linspace(-7.5, 7.5, 301, retstep=True)
    middles = x[1:] - h / 2
    tilt = (2 * np.sin(2 * middles) - 0.4 * middles + 0.3) * h / 0.7
    rates = 0.35 / h**2 * (np.diag(np.exp(tilt), 1) + np.diag(np.exp(-tilt), -1))
    joint = np.exp(-(((x - 0.4) / 1.5) ** 2) / 2)[:, None] * expm(2 * (rates - np.diag(rates.sum(1))))
    score = hj.train(wells(), max_steps=1000, trainer={"validations": 0}, progress=False)
    starts = hj.sample(score, [0, 0.3], times=[0], num_samples=100_000, seed=0).samples
    for draws, law in zip(starts.flatten(1).sort().values.numpy(), joint.T[[150, 156]], strict=True):
        law = law / law.sum()
        distance = h * np.abs(draws.searchsorted(x + h / 2) / len(draws) - law.cumsum()).sum()
        assert distance < 0.02 * np.sqrt(law @ x**2 - (law @ x) ** 2)
