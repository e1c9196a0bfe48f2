"""Training on the fake accelerator, in mixed precision, and as one compiled graph."""

import pytest
import torch
from helpers import quick_train
from lightning.fabric.utilities import move_data_to_device
from lightning.pytorch.accelerators import MPSAccelerator
from strict_device import DEVICE, SITES, strict

import hjsampler as hj
from hjsampler.diagnostics import evaluation
from hjsampler.methods.learned.settings import LossSettings, TrainerSettings
from hjsampler.nn.base import NetworkSettings
from hjsampler.nn.convolutional import Sites
from hjsampler.nn.table import build_network
from hjsampler.training.engine import make_engine
from hjsampler.training.loggers import RunLog
from hjsampler.training.methods import batches_for

WELL = hj.Problem(hj.SDE(lambda y, t: y - y**3, 1, 0.5), hj.Gaussian([0.0], 1), (0, 0.2))
SERIES = WELL.with_data(hj.Observations([0.1, 0.2], [0.3, 0.5], 0.5))
CASES = {
    "exact": (hj.load_problem("ou2d"), {}),
    "target": (hj.load_problem("ou2d"), {"loss": "target"}),
    "simulated": (SERIES, {}),
    "split": (WELL, {}),
    "backward": (SERIES, {"loss": "backward"}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_step_neither_waits_nor_copies_and_is_one_graph(case):
    problem, options = CASES[case]
    score = quick_train(problem, 1, **options)
    settings = LossSettings(options.get("loss")), TrainerSettings(batch_size=256), 0
    stream = batches_for(score, *settings, torch.device("cpu"))
    torch._dynamo.reset()
    compiled = torch.compile(stream.loss, fullgraph=True, backend="eager")
    with torch._dynamo.config.patch(error_on_recompile=True):
        for batch in (stream.batch(0, 0), stream.batch(0, 1)):
            torch.testing.assert_close(compiled(score.network, batch), stream.loss(score.network, batch))
    with strict(float64=False):  # such a device gets its batches from the host
        network = score.network.to(DEVICE).requires_grad_()
        stream.loss(network, move_data_to_device(batch, DEVICE)).backward()
    with strict() as counts:
        stream = batches_for(score, *settings, DEVICE)
        stream.batch(0, 0)
        counts.clear(), SITES.clear()
        stream.loss(network, stream.batch(0, 1)).backward()
    assert not SITES and counts["cpu_values"] < 0.03 * counts["values"]


def test_an_amortized_network_trains_and_samples_on_a_device():
    with strict() as counts:
        score = quick_train(SERIES, 2, amortize=True, device=DEVICE)
        assert counts["values"] > 3 * counts["cpu_values"]
        there = hj.sample(score, times=[0.05], num_samples=4000, seed=0, device=DEVICE).samples
    here = hj.sample(score, times=[0.05], num_samples=4000, seed=1, device="cpu").samples
    assert abs(there.mean() - here.mean()) < 5 * here.std() * (2 / 4000) ** 0.5


def test_mixed_precision_learns_the_score():
    problem = hj.load_problem("bm1d_mixture")
    exact = hj.solve(problem, "analytic")
    y = exact.draw_marginal(5000, 0.2)
    scores = quick_train(problem, 1), quick_train(problem, 200, trainer={"precision": "bf16-mixed"})
    before, after = ((score(y, 0.2) - exact(y, 0.2)).std() for score in scores)
    assert after < 0.35 * before


@pytest.mark.parametrize("network", [{"activation": "ramp"}, {"kind": "convolutional"}, {"kind": "plain"}])
def test_mixed_precision_keeps_each_network_close_to_float32(network):
    built = build_network(NetworkSettings(**network), 6, 1, 0, *[Sites((6,), True, True)] * ("conv" in str(network)))
    for parameter in built.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    (v, tangent), context = torch.randn(2, 2, 8, 6), torch.rand(2, 4)
    with torch.autocast("cpu", torch.bfloat16):
        coarse, (slope,) = built(v, context, [tangent])
    (coarse + slope).sum().backward()
    fine, (exact,) = built(v, context, [tangent])
    assert (coarse - fine).norm() < 0.05 * fine.norm() and (slope - exact).norm() < 0.05 * exact.norm()


def test_validation_stays_on_the_device_of_the_training(monkeypatch):
    devices = []
    monkeypatch.setattr(evaluation, "sample", lambda *a, **k: devices.append(k["device"]) or hj.sample(*a, **k))
    quick_train(hj.load_problem("ou1d"), 1, trainer={"accelerator": "cpu", "validations": 1})
    assert devices == [torch.device("cpu")]


@pytest.fixture
def apple_silicon(monkeypatch):
    """Lightning finds MPS, and there is no CUDA."""
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)


def test_on_apple_silicon_a_default_run_takes_the_cpu(apple_silicon):
    log = RunLog([])
    quick_train(hj.load_problem("ou1d"), 1, trainer={"validations": 1}, logger=log)
    assert log.figures["val/w1_over_sd"] < 1
    engine = make_engine(TrainerSettings(devices=2), 5, False, [])
    assert [device.type for device in engine.strategy.parallel_devices] == ["cpu", "cpu"]
    with pytest.raises(hj.InputError, match="not supported on the MPS.*Try trainer.accelerator=cpu"):
        make_engine(TrainerSettings(devices=2, accelerator="mps"), 5, False, [])


def test_a_network_trains_on_a_device_with_no_float64_and_is_validated_on_the_cpu(monkeypatch):
    checked_on = []
    monkeypatch.setattr(evaluation, "quick_check", lambda score, device: checked_on.append(device.type) or {})
    with strict(float64=False) as counts:
        quick_train(hj.load_problem("ou1d"), 1, trainer={"validations": 1, "batch_size": 64}, device=DEVICE)
    assert counts["ops"] > 100 and checked_on == ["cpu"]


def test_other_work_leaves_a_device_with_no_float64_and_says_so():
    score = hj.solve(hj.load_problem("ou1d"))
    with strict(float64=False), pytest.warns(hj.HJWarning, match="has no float64, so this runs on the CPU"):
        there = hj.sample(score, 0.3, times=[0], num_samples=50, seed=0, device=DEVICE)
    assert torch.equal(there.samples, hj.sample(score, 0.3, times=[0], num_samples=50, seed=0, device="cpu").samples)
