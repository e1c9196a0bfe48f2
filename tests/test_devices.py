"""On the meta device a tensor has no values, so any wait on the device or stray CPU tensor raises."""

import pytest
import torch
from helpers import GeometricScore, quick_train

import hjsampler as hj
from hjsampler.devices import pick_device
from hjsampler.methods.learned.losses import LOSSES, Batch
from hjsampler.methods.learned.settings import LossSettings, TrainerSettings
from hjsampler.methods.learned.stream import Stream
from hjsampler.numerics import seeded
from hjsampler.sampling.diffusion import STEPS
from hjsampler.sampling.reverse import intervals_along
from hjsampler.solvers.backward import Paths, walk
from hjsampler.training.engine import data_device

SCORES = {
    "learned": lambda: quick_train(hj.load_problem("ou2d"), 1),
    "ramp": lambda: quick_train(hj.load_problem("ou2d"), 1, network={"activation": "ramp"}),
    "riccati": lambda: hj.solve(hj.load_problem("ou2d"), "riccati"),
    "boxes": lambda: hj.solve(hj.load_problem("bm1d_uniform"), "analytic"),
    "grid": lambda: hj.solve(hj.load_problem("nonlinear_ode"), "grid"),
    "state-dependent": GeometricScore,
}
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.mark.parametrize("kind", SCORES)
def test_a_rollout_never_waits_on_the_device(kind):
    score, times = SCORES[kind](), [1.0, 0.5, 0.0]
    y = torch.empty(7, score.problem.dim, device="meta")
    for name in ["heun", "euler"] + ["multistep"] * (not score.problem.sde.state_dependent):
        *_, last = walk(STEPS[name][0](score, times, intervals_along(score, times, y), y), Paths(y), None)
        assert (last.y.device, last.y.shape, last.y.dtype) == (y.device, y.shape, y.dtype)


@pytest.mark.parametrize("loss", LOSSES)
def test_losses_stay_on_the_device(loss):
    score = quick_train(hj.load_problem("ou2d"), 1)
    batch = Stream(score.whitening, LossSettings(loss), TrainerSettings(), 0).batch(0, 0)
    network = score.network.to("meta").requires_grad_()
    LOSSES[loss](network, Batch(*(part.to("meta") for part in batch))).backward()
    assert all(parameter.grad.is_meta for parameter in network.parameters())


@needs_cuda
@pytest.mark.parametrize("kind", SCORES)
def test_cuda_draws_agree_with_the_cpu(kind):
    score = SCORES[kind]()
    cpu, cuda = (
        hj.sample(score, [0.2] * score.problem.dim, times=[0], num_samples=100_000, seed=0, device=device).summary()
        for device in ("cpu", "cuda")
    )
    assert ((cpu.mean - cuda.mean).abs() < 0.02 * cpu.sd).all() and ((cpu.sd - cuda.sd).abs() < 0.02 * cpu.sd).all()


@needs_cuda
def test_cuda_training_agrees_with_the_cpu():
    cpu, cuda = (quick_train(hj.load_problem("ou2d"), 20, trainer={"accelerator": name}) for name in ("cpu", "cuda"))
    torch.testing.assert_close(cpu([[0.3, 0.1]], 0.1), cuda([[0.3, 0.1]], 0.1), atol=1e-2, rtol=0)


def test_a_seed_reaches_the_generator_of_a_gpu_and_leaves_it_as_it_was(monkeypatch):
    monkeypatch.setattr(torch.cuda, "default_generators", (generator := torch.Generator(),))
    before = generator.get_state()
    with seeded(7):
        assert generator.initial_seed() == torch.initial_seed()
    assert torch.equal(generator.get_state(), before)


@pytest.mark.parametrize(
    "choose",
    [
        lambda: pick_device("auto"),
        lambda: pick_device(None),
        lambda: data_device(TrainerSettings(), None),
        lambda: data_device(TrainerSettings(accelerator="gpu", devices=2), None),
    ],
    ids=["auto", "none", "training", "several ranks"],
)
def test_a_seed_reaches_cuda_in_a_process_that_has_not_used_it_yet(monkeypatch, choose):
    """As in torch, CUDA has no generator until something starts it."""

    def start():
        if not torch.cuda.default_generators:
            torch.cuda.default_generators = (torch.Generator(),)
            torch.cuda.default_generators[0].seed()

    def draws_of_a_fresh_process():
        monkeypatch.setattr(torch.cuda, "default_generators", ())
        choose()
        with seeded(7):
            start()  # as the first tensor on the device would
            return torch.rand(3, generator=torch.cuda.default_generators[0])

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "_lazy_init", start)
    assert torch.equal(draws_of_a_fresh_process(), draws_of_a_fresh_process())


@needs_cuda
def test_a_seed_fixes_the_ensemble_on_cuda():
    scores = (hj.solve(hj.load_problem("ou2d"), "ensemble", device="cuda") for _ in range(2))
    torch.testing.assert_close(*(hj.sample(s, [0.3, 0.1], seed=0, device="cuda").samples for s in scores))
