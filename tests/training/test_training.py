import itertools
import math

import numpy as np
import pytest
import torch
from helpers import GeometricScore, floor, normal_error, quick_train
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader

import hjsampler as hj
from hjsampler.filters.forward import ForwardPass
from hjsampler.methods.learned.batches import Steps
from hjsampler.methods.learned.losses import LOSSES, implicit, sliced
from hjsampler.methods.learned.moments import fit_whitening
from hjsampler.methods.learned.score import LearnedScore
from hjsampler.methods.learned.settings import LossSettings, TrainerSettings
from hjsampler.methods.learned.stratification import arranged, even_draws, stratified_subsample
from hjsampler.methods.learned.stream import Stream
from hjsampler.nn.activations import ACTIVATIONS
from hjsampler.nn.base import NetworkSettings
from hjsampler.nn.table import NETWORKS
from hjsampler.training.module import ScoreMatching
from hjsampler.training.optimizer import Muon

SETTINGS = TrainerSettings(max_steps=1)
NODE = 30  # an early one, at which the modes are still apart


@pytest.fixture(scope="module")
def whitening():
    return fit_whitening(hj.load_problem("bm2d_mixture"), True, SETTINGS)[0]


def random_network(kind="modulated", activation="silu"):
    network = NETWORKS[kind](NetworkSettings(kind, 16, 2, activation), 2, 1)
    for parameter in network.parameters():
        parameter.data += 0.15 * torch.randn_like(parameter)
    return network


@pytest.mark.parametrize(("kind", "activation"), [("modulated", "silu"), ("plain", "tanh"), ("modulated", "ramp")])
def test_carried_derivatives_and_their_gradients_match_autograd(kind, activation):
    network = random_network(kind, activation)
    v, tangent, context = (
        torch.randn(1, 1500, 2, requires_grad=True),
        torch.randn(1, 1500, 2),
        torch.rand(1, 4).floor() + torch.tensor([0.3, 0.2, 0.5, 0]),
    )
    output, (slope,) = network(v, context, [tangent])
    _, expected = torch.autograd.functional.jvp(lambda x: network(x, context)[0], v, tangent, create_graph=True)
    torch.testing.assert_close(slope, expected)
    weight = network.linears[0].weight
    torch.testing.assert_close(*(torch.autograd.grad(x.square().mean(), weight)[0] for x in (slope, expected)))
    frozen = network.frozen(context[0], v.device)(v[0])
    torch.testing.assert_close(frozen, output[0])
    torch.testing.assert_close(*(torch.autograd.grad(x.sum(), v)[0] for x in (frozen, network(v, context)[0])))


def test_the_ramp_is_a_parabola_between_two_lines():
    z = torch.linspace(-5, 5, 101)
    expected = torch.where(z < -2, 0, torch.where(z > 2, z, (z + 2) ** 2 / 8)) - 0.5
    torch.testing.assert_close(ACTIVATIONS["ramp"](z.clone()), expected)


@pytest.mark.parametrize(("dim", "activation"), [(4, "silu"), (5, "ramp")])
def test_a_checkpoint_names_the_activation_that_was_chosen_for_it(tmp_path, dim, activation):
    problem = hj.Problem(hj.Brownian(dim, 1.0), hj.Uniform([0] * dim, [1] * dim), (0, 1))
    score, y = quick_train(problem, 5), torch.rand(9, dim)
    hj.save(score, tmp_path / "m.ckpt")
    assert torch.load(tmp_path / "m.ckpt")["network"]["activation"] == activation
    torch.testing.assert_close(hj.load(tmp_path / "m.ckpt").at(0.5, y)(y), score.at(0.5, y)(y))


@pytest.mark.parametrize("probes", [1, 2, 3])
def test_the_sliced_loss_equals_the_implicit_one_in_expectation(whitening, probes):
    network = random_network()
    batch = Stream(whitening, LossSettings("sliced", probes), TrainerSettings(batch_size=64), 0).batch(0, 0)
    assert batch.probes.shape[1] == probes and set(batch.probes.unique().tolist()) == {-1, 1}
    every_sign = torch.tensor(list(itertools.product([-1.0, 1.0], repeat=2 * probes))).view(-1, 1, probes, 1, 2)
    losses = torch.stack(
        [sliced(network, batch._replace(probes=signs.expand_as(batch.probes))) for signs in every_sign]
    )
    assert losses.std() > 1e-4
    torch.testing.assert_close(losses.mean(), implicit(network, batch))


@pytest.fixture(scope="module")
def network_and_its_loss(whitening):
    """A random network, and how much it adds to the squared error of the whitened score at the node `NODE`."""
    torch.manual_seed(0)
    network, exact = random_network().requires_grad_(False), hj.solve(whitening.problem, "analytic")
    t = float(whitening.knots[0, NODE + 1])
    y, frame = exact.draw_marginal(400_000, t), whitening.frame(0, t, whitening.problem.sde.eps)
    right = exact(y, t)

    def squared_error(score):
        return float(((score - right) @ frame.precision.inverse() * (score - right)).sum(1).mean())

    learned, gaussian = LearnedScore(whitening, network, [])(y, t), (frame.mean - y) @ frame.precision
    return network, squared_error(learned) - squared_error(gaussian)


@pytest.mark.parametrize("loss", LOSSES)
def test_each_loss_estimates_the_squared_error_of_the_score(whitening, network_and_its_loss, loss):
    network, expected = network_and_its_loss
    stream = Stream(whitening, LossSettings(loss), TrainerSettings(batch_size=100_000), 0)
    stream.log_weights = torch.where(torch.arange(len(stream.contexts)) == NODE, 0.0, -torch.inf)
    assert abs(expected) > 0.1
    # Each rank has its own pool of paths, whose noise a larger batch would not lower.
    estimates = [float(LOSSES[loss](network, stream.batch(rank, 0)) / stream.fades[NODE]) for rank in range(4)]
    assert np.mean(estimates) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_stratifying_keeps_the_law_and_lowers_the_noise(size):
    points = torch.randn(600, 16 * 256, size)
    kept, weights = stratified_subsample(points, 256)
    assert kept.shape == (600, 256, size) and kept.square().mean() > 1.1
    for feature, exact in ((torch.sin, 0), (torch.square, 1), (lambda x: x > 1.5, 0.0668072)):
        means = (weights[:, :, None] * feature(kept)).mean(1)
        assert ((means.mean(0) - exact).abs() < 4 * means.std(0) / math.sqrt(600)).all()
        assert means.std(0).mean() < 0.85 * feature(points[:, :256]).float().mean(1).std(0).mean()


@pytest.mark.parametrize("dim", [1, 2])
def test_paired_neighbours_keep_the_law_and_lower_the_noise(dim):
    problem = hj.Problem(hj.SDE(lambda y, t: -y, dim, 2.0), hj.Gaussian([0.0] * dim, 1), (0, 1))  # stationary

    def errors(simulator):
        ends = [list(simulator.advance(even_draws(problem.prior, 4096), [0, 1]))[-1] for _ in range(12)]
        return np.mean([normal_error(y[:, 0], 0, 1) for y in ends]), normal_error(torch.cat(ends)[:, -1], 0, 1)

    (each, pooled), (plain, _) = errors(ForwardPass(problem, arrange=arranged)), errors(ForwardPass(problem))
    assert each < 0.7 * plain and pooled < floor(12 * 4096)


@pytest.mark.parametrize("shape", [(32, 32), (48, 16), (16, 48)])
def test_muon_steps_as_the_one_in_torch_does(shape):
    ours, theirs = ([torch.zeros(shape, requires_grad=True) for _ in range(2)] for _ in range(2))
    optimizers = Muon(ours), torch.optim.Muon(theirs, lr=0.01, weight_decay=0, adjust_lr_fn="match_rms_adamw")
    optimizers[0].param_groups[0]["lr"] = 0.01
    for _ in range(5):
        for a, b in zip(ours, theirs, strict=True):
            a.grad = b.grad = torch.randn(shape)
        for optimizer in optimizers:
            optimizer.step()
    assert (torch.stack(ours) - torch.stack(theirs)).norm() < 0.05 * torch.stack(theirs).norm()  # bfloat16's error


@pytest.mark.parametrize("time_weights", ["graded", "even", "likelihood"])
def test_training_learns_what_whitening_cannot(time_weights):
    problem = hj.load_problem("bm1d_mixture")
    exact = hj.solve(problem, "analytic")
    y = exact.draw_marginal(5000, 0.2)
    scores = (quick_train(problem, steps, loss={"time_weights": time_weights}) for steps in (1, 250))
    before, after = ((score(y, 0.2) - exact(y, 0.2)).square().mean().sqrt() for score in scores)
    assert after < 0.25 * before


def test_the_papers_recipe_learns():
    score = quick_train(
        hj.load_problem("bm1d_gaussian"),
        300,
        network={"kind": "plain", "activation": "tanh", "width": 50, "whiten": False},
        trainer={"optimizer": "adam", "learning_rate": 2e-3, "schedule": "constant", "solver": "euler", "dt": 0.01},
    )
    assert score([[-1.0], [1.0]], 0.5)[:, 0].tolist() == pytest.approx([1 / 1.5, -1 / 1.5], abs=0.15)


@pytest.mark.parametrize("linear", [True, False])
def test_learning_does_not_depend_on_units(linear):
    def start(scale, mean, span):
        eps, sigma = 1 / (span[1] - span[0]), np.diag(scale)
        process = hj.Brownian(2, eps, sigma) if linear else hj.SDE(lambda y, t: 0 * y, 2, eps, sigma)
        prior = hj.UniformMixture([1], [mean - scale], [mean + scale])
        score = quick_train(hj.Problem(process, prior, span), 40)
        draws = hj.sample(score, mean + scale, times=[(span[0] + span[1]) / 2], num_samples=2000, seed=0, steps=20)
        return (draws.samples[0, :, 0].numpy() - mean) / scale

    plain = start(np.ones(2), np.zeros(2), (0, 1))
    for span in ((0.0, 1e-10), (1871.0, 1970.0)):
        assert np.abs(start(np.array([1e-3, 1e3]), np.array([1e3, 0.0]), span) - plain).mean() < 0.02, span


def test_a_known_start_is_met_exactly_by_a_linear_process():
    score = quick_train(hj.Problem(hj.Brownian(1, 1), hj.Gaussian([2.0], 0), (0, 1)), 20)
    draws = hj.sample(score, 3.0, times=[0, 0.5], num_samples=20_000, seed=0).samples[0, :, :, 0]
    assert (draws[:, 0] - 2).abs().max() < 1e-3
    assert normal_error(draws[:, 1], 2.5, 0.5) < 0.04


def test_a_known_start_whose_law_must_be_learned():
    """For dY = tanh(Y) dt + dW the law has two modes, but the bridges are Brownian (Benes, 1981)."""
    problem = hj.Problem(hj.SDE(lambda y, t: y.tanh(), 1, 1), hj.Gaussian([0.0], 0), (0, 4))
    errors = []
    for steps in (1, 300):
        score = quick_train(problem, steps)
        draws = hj.sample(score, 3.0, times=[0, 2], num_samples=10_000, seed=0).samples[0, :, :, 0]
        errors.append(normal_error(draws[:, 1], 1.5, 1.0))
    assert draws[:, 0].abs().max() < 1e-3 and errors[1] < 0.07 < errors[0] / 2


@pytest.mark.parametrize("linear", [True, False])
def test_one_network_for_a_range_of_eps(linear, tmp_path):
    process = hj.Brownian(1, [0.2, 2]) if linear else hj.SDE(lambda y, t: 0 * y, 1, [0.2, 2])
    problem = hj.Problem(process, hj.GaussianMixture([1, 1], [[-1.0], [1.0]], [[[0.1]], [[0.1]]]), (0, 1))
    hj.save(quick_train(problem, 300), tmp_path / "range.ckpt")
    score = hj.load(tmp_path / "range.ckpt", problem)
    y = torch.linspace(-1.5, 1.5, 31)[:, None]
    for eps in (0.2, 0.77, 2.0):
        variance = 0.1 + 0.25 * eps
        exact, gaussian = ((y / variance).tanh() - y) / variance, -y / (1 + variance)
        assert (score.at_eps(eps)(y, 0.25) - exact).norm() < 0.4 * (gaussian - exact).norm()
    assert hj.sample(score, 1.0, eps=0.77, num_samples=10).problem.sde.eps == 0.77
    for eps, message in ((None, "Choose one"), (3.0, "outside")):
        with pytest.raises(hj.InputError, match=message):
            hj.sample(score, 1.0, eps=eps)


def test_beyond_all_simulated_paths_the_score_points_inward():
    score = quick_train(GeometricScore.problem, 1)
    score.network.linears[-1].bias.data += 1000
    assert score([[2.0], [500.0]], 0.5).sign().flatten().tolist() == [1, -1]


def test_a_low_rank_prior_needs_a_small_network():
    assert fit_whitening(hj.load_problem("field100d"), True, SETTINGS)[0].size == 8


@pytest.mark.parametrize("power", [2, 3])
def test_an_exploding_drift_is_reported_before_training(power, tmp_path):
    problem = hj.Problem(hj.SDE(lambda y, t: y**power, 1, 0.1), hj.Gaussian([0.0], 1), (0, 1))
    with pytest.raises(hj.DivergenceError, match=r"\d+ of [\d,]+ .*diverged, the first near t = 0\.\d+"):
        quick_train(problem, 1, out=tmp_path / "model.ckpt")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("experiment", "loss", "reason"),
    [
        ("nonlinear_ode", "denoising", "exact transition"),
        ("oscillator", "transition", "invertible D"),
        ("bm1d_uniform", "target", "smooth"),
        ("nonlinear_ode", "target", "linear SDE"),
    ],
)
def test_a_loss_that_does_not_apply_says_why(experiment, loss, reason):
    with pytest.raises(hj.InputError, match=reason):
        quick_train(hj.load_problem(experiment), 1, loss=loss)


@pytest.mark.parametrize("loss", ["implicit", "sliced"])
def test_validate_and_test_run_in_inference_mode(whitening, loss):
    module = ScoreMatching(LearnedScore(whitening, random_network(), []), LossSettings(loss), SETTINGS, 0)
    trainer = Trainer(logger=False, enable_progress_bar=False, enable_checkpointing=False, accelerator="cpu")
    expected = np.mean([float(LOSSES[loss](module.network, batch).detach()) for batch in module.stream.validation()])
    assert math.isfinite(expected)
    assert trainer.validate(module, verbose=False)[0]["val/loss"] == pytest.approx(expected, rel=1e-4)
    assert trainer.test(module, verbose=False)[0]["test/loss"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_no_batch_occurs_twice(whitening):
    stream = Stream(whitening, LossSettings(), TrainerSettings(batch_size=32), 0)
    epochs = [Steps(stream, rank, steps) for rank in (0, 1) for steps in (range(4), range(4, 8))]
    batches = [batch for steps in epochs for batch in DataLoader(steps, batch_size=None, num_workers=2)]
    # Within one batch, a point far in a tail may be picked twice.
    points = torch.cat([batch.points.flatten(0, 1).unique(dim=0) for batch in [*batches, *stream.validation()]])
    assert len(batches) == 16 and len(points.unique(dim=0)) == len(points)
