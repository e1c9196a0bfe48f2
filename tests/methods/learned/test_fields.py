"""The score of a field: formulas on a torus, the convolutional network, and posteriors against the exact ones."""

import copy

import numpy as np
import pytest
import torch
from helpers import quick_train
from scipy import linalg
from strict_device import DEVICE, strict

import hjsampler as hj
from hjsampler.methods.learned.settings import LossSettings, TrainerSettings
from hjsampler.model.spec import build_problem
from hjsampler.nn.base import NetworkSettings
from hjsampler.nn.convolutional import ConvolutionalNetwork, Sites
from hjsampler.training.methods import batches_for


def field(dim, drift, prior=None, end=0.3):
    process = {"dim": dim, "drift": drift, "eps": 0.5}
    return build_problem({"process": process, "prior": prior or {"mean": 0, "std": 1}, "t_span": [0, end]})


@pytest.fixture(scope="module")
def heat():
    """With a Gaussian prior the whitening is the whole score, so one step of training is enough."""
    process = hj.SDE(lambda y, t: y.roll(1, 1) + y.roll(-1, 1) - 2.5 * y, [72], 0.5, periodic=True)
    return quick_train(hj.Problem(process, hj.Gaussian([0] * 72, 1), (0, 0.3)), 1, network={"width": 4, "depth": 1})


def test_a_formula_on_a_torus_reads_rows_and_columns():
    y = torch.randn(5, 3, 4, dtype=torch.float64)
    expected = y.roll(-1, 1) * y.roll(2, 2) + torch.arange(3)[:, None] + 10 * torch.arange(4)
    drift = field([3, 4], "y[i+1, j] * y[i, j-2] + i + 10*j").sde.drift
    torch.testing.assert_close(drift(y.flatten(1), 0.0), expected.flatten(1))
    with pytest.raises(hj.InputError, match="both indices"):
        field([3, 4], "y[i+1]")


@pytest.mark.parametrize("shape", [(2,), (9,), (4, 5)])
@pytest.mark.parametrize("periodic", [True, False])
def test_the_network_gives_its_own_derivative_and_commutes_with_shifts_of_a_ring(shape, periodic):
    network = ConvolutionalNetwork(NetworkSettings("convolutional", 6), Sites(shape, periodic, True)).double()
    network.last.data.normal_()
    (v, tangent), context = torch.randn(2, 2, 3, int(np.prod(shape))).double(), torch.rand(2, 4).double()
    output, (slope,) = network(v, context, [tangent])
    ahead, behind = (network(v + h * tangent, context)[0] for h in (1e-6, -1e-6))
    torch.testing.assert_close(slope, (ahead - behind) / 2e-6, atol=1e-5, rtol=1e-4)
    order = torch.arange(v.shape[2]).view(shape).roll(1, 0).flatten()
    assert torch.allclose(network(v[..., order], context)[0], output[..., order]) == periodic


@pytest.mark.parametrize("noise", [0, 0.5])
def test_the_posterior_of_a_ring_is_the_exact_one(heat, noise, tmp_path):
    hj.save(heat, tmp_path / "heat.ckpt")
    y, n = hj.simulate(heat.problem, 1, [0.3])[0, 0].numpy(), 400
    y[::3] = np.nan if noise else y[::3]
    a = linalg.circulant([-2.5, 1, *[0] * 69, 1])
    flow, seen = linalg.expm(0.3 * a), ~np.isnan(y)
    covariance = flow @ flow + 0.25 * np.linalg.solve(a, flow @ flow - np.eye(72)) + noise**2 * np.eye(72)
    gain = flow[:, seen] @ np.linalg.inv(covariance[seen][:, seen])
    mean, sd = gain @ y[seen], np.sqrt(np.diag(np.eye(72) - gain @ flow[seen]))
    score, y_obs = hj.load(tmp_path / "heat.ckpt", heat.problem), np.where(seen, y, None).tolist()
    posterior = hj.sample(score, y_obs, obs_noise=noise, times=[0], num_samples=n, seed=0)
    z = (posterior.samples[0, :, 0].numpy() - mean) / sd
    assert np.sqrt(np.square(z.mean(0)).mean()) < 1.5 / np.sqrt(n) and abs(z.std() - 1) < 0.02


def test_patches_pass_a_right_field_and_fail_one_that_is_too_narrow(heat):
    def narrow(*arguments, **options):
        draws = hj.sample(*arguments, **options).samples
        return torch.lerp(draws, draws.mean(1, keepdim=True), 0.3)

    report = hj.evaluate(heat, effort=0.2, sampler=narrow)
    assert report.cause == "sampler" and any("patches" in note for note in report.notes)


def test_a_grid_trains_and_samples_on_a_device_and_is_drawn_as_images(monkeypatch):
    monkeypatch.setattr("hjsampler.methods.learned.field_training.PATH_VALUES", 0)
    problem = field([3, 4], "y[i+1, j] + y[i, j-1] - 2*y[i, j] - y[i, j]^3", end=0.05)
    truth = hj.simulate(problem, 1, [0, 0.05])
    score = quick_train(problem, 1, network={"width": 4, "depth": 1})
    with strict() as counts:
        stream = batches_for(score, LossSettings(), TrainerSettings(batch_size=16, dt=1.0), 0, DEVICE)
        stream.loss(copy.deepcopy(score.network).to(DEVICE).requires_grad_(), stream.batch(0, 0)).backward()
        posterior = hj.sample(score, truth[:, 1], times=[0], num_samples=50, steps=4, seed=0, device=DEVICE)
    assert score.network.settings.kind == "convolutional" and counts["ops"]
    shown = {
        ax.get_title("left"): ax.images[0].get_array() for ax in posterior.plot(truth=truth[:, :1]).axes if ax.images
    }
    np.testing.assert_allclose(shown["Truth at t = 0"], truth[0, 0].view(3, 4))
    np.testing.assert_allclose(shown["Mean at t = 0"], posterior.samples[0, :, 0].mean(0).view(3, 4), atol=1e-5)


def test_what_the_network_cannot_take_is_refused_by_name():
    with pytest.raises(hj.InputError, match="convolutional does not take loss=implicit"):
        quick_train(field(12, "-y[i]"), 1, network="convolutional", loss="implicit")
