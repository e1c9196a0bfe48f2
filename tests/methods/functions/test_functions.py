"""Unknown functions: their formulas, their training, their bands, their paths and their checkpoints."""

import pickle
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from strict_device import DEVICE, strict
from torch import nn

import hjsampler as hj
from hjsampler.cli import sample, train
from hjsampler.errors import HJNotice
from hjsampler.formulas.expressions import Expressions
from hjsampler.formulas.networks import DRAW, networks_in
from hjsampler.methods.functions import FittedFunctions
from hjsampler.methods.functions.pieces import Pieces
from hjsampler.model.learnable import networks_of
from scripts.accuracy.functions import measured, simulated

HOST = torch.device("cpu")


def well_data(series, rows):
    random, times = np.random.default_rng(0), np.tile(0.2 * np.arange(1, rows + 1), (series, 1))
    states = simulated(lambda t, x: [-2 * np.tanh(2 * x)], [0.4], random.standard_normal((series, 1)), times, random)
    return measured(states, times, 0.05, 1, random)


def spec(**changes):
    base = {"names": ["x"], "define": {"f": "network(x)"}, "process": {"drift": ["f"], "sigma": {"x": 0.4}}}
    return base | {"start": {"x": "normal(0, 1)"}, "t_span": [0, 1.6], "data": well_data(40, 8).spec()} | changes


@cache
def fitted():
    process = {"drift": ["f"], "sigma": {"x": "s"}}
    return hj.train(hj.load_problem(spec(process=process, parameters={"s": "lognormal(0, 1)"})), progress=False)


@settings(max_examples=10)
@given(st.integers(1, 4), st.integers(0, 1000))
def test_each_way_to_evaluate_a_network_gives_its_features_times_its_weights(count, seed):
    torch.manual_seed(seed)
    formulas = Expressions([f"2 * network({', '.join(f'y[{i}]' for i in range(count))})"], dim=count)
    (network,), y = networks_in(formulas.terms), torch.randn(900, 5, count, dtype=torch.float64, requires_grad=True)
    draws, owners = torch.randn(3, len(network.weights), dtype=torch.float64), torch.randint(3, (900, 1))
    network.set(draws=draws, weights=draws[1], centre=torch.randn(count).double(), scale=1 + torch.rand(count).double())
    right = 2 * network.features(y) @ draws[1]
    torch.testing.assert_close(formulas(y, 0.0)[..., 0], right)
    drawn = formulas(y, 0.0, {DRAW: owners.double()})[..., 0]
    torch.testing.assert_close(drawn, 2 * (network.features(y) * draws[owners]).sum(-1))
    network.tape = []
    torch.testing.assert_close(*(torch.autograd.grad(x.sum(), y)[0] for x in (formulas(y, 0.0), right)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"define": {"f": "network(2)"}}, "must vary"),
        ({"define": {"f": "network()"}}, "Expected a number"),
        ({"define": {"f": "network"}}, "is a function"),
        ({"define": {"f": "network(network(x))"}}, "argument of another"),
        ({"define": {"f": "-x", "g": "network(x)"}}, "not part of the drift"),
        ({"events": [{"at": 1, "set": {"x": "f"}}]}, "Only the process"),
        ({"process": {"reactions": {"-> x": "exp(f)"}, "noise": "counts"}, "start": {}}, "not part of the drift"),
        ({"define": {"f": "network(x) * network(x)"}}, "do not change with network"),
        ({"bounds": {"x": [-9, 9]}}, "does not take bounds"),
        ({"per_subject": {"k": "normal(0, 1)"}, "define": {"f": "k + network(x)"}}, "does not take per_subject"),
        ({"data": None}, "has no data"),
        ({"data": {"times": [1, 1.5], "values": [0, 1], "noise_std": 1}}, "needs 5"),
    ],
)
def test_what_cannot_be_trained_is_refused(changes, message):
    with pytest.raises(hj.InputError, match=message):
        hj.train(hj.load_problem(spec(**changes)), progress=False)


def test_an_untrained_function_is_not_run_as_zero():
    problem = hj.load_problem(spec())
    for call in (hj.solve, lambda problem: hj.simulate(problem, 5, [1])):
        with pytest.raises(hj.InputError, match=r"network\(x\).*Train first"):
            call(problem)
    with pytest.raises(hj.InputError, match=r"does not take network\.width"):
        hj.train(problem, network={"width": 8})
    with pytest.raises(hj.InputError, match="does not take an unknown function"):
        hj.train(problem, amortize=True)


def test_training_finds_the_function_and_the_noise_and_knows_where_it_does_not():
    fit, x = fitted(), fitted().functions["f"].visited[:, 0]
    mean, low, high = fit.band(x, level=0.999)
    truth = -2 * (2 * x).tanh()
    assert ((low < truth) & (truth < high)).all() and (mean - truth).norm() < 0.15 * truth.norm() and not fit.doubts
    torch.testing.assert_close(fit.problem.process.drift(x[:, None], 0.0)[:, 0], mean)
    _, low, high = fit.band([0.0, 5.0])
    assert (high - low)[1] > 5 * (high - low)[0]
    # 320 increments give an sd to about 4%.
    assert abs(fit.parameters["s"].mean() - 0.4) < 0.05 and 0.01 < fit.parameters["s"].std() < 0.03
    assert fit.held_out["with"] > fit.held_out["without"] + 10 and "It helps" in fit.verdict()


def test_a_cubic_force_is_followed_beyond_the_data_but_not_for_ever():
    random, times = np.random.default_rng(0), np.tile(0.05 * np.arange(1, 9), (30, 1))
    states = simulated(lambda t, x: [x - x**3], [0.1], random.uniform(-2.5, 2.5, (30, 1)), times, random)
    parts = {"process": {"drift": ["f"], "sigma": {"x": 0.1}}, "data": measured(states, times, 0.01, 1, random).spec()}
    near, far = hj.train(hj.load_problem(spec(**parts)), progress=False).band([4, 1e4])[0]
    assert near == pytest.approx(4 - 4**3, rel=0.25)  # waves alone give less than half of that
    assert abs(far) < 1e6


def test_the_band_of_a_linear_problem_is_that_of_regression():
    """With `x' = f(t)` and a known start, the data are linear in the weights, so Laplace's approximation is exact."""
    times = torch.linspace(0.1, 1.6, 16, dtype=torch.float64)
    data = {"times": times.repeat(5), "values": times.sin().repeat(5) + 0.05 * torch.randn(80), "noise_std": 0.05}
    fit = hj.train(
        hj.load_problem(spec(define={"f": "network(t)"}, process={"drift": ["f"]}, start={}, data=data)), progress=False
    )
    states = hj.sample(fit, times=times, num_samples=128, seed=0).samples[0, :, :, 0]
    # The variances of fitted values, in units of the noise's, add up to the number of directions that the data decide.
    assert 1.5 < 5 * (states.var(0) / 0.05**2).sum() < 5
    assert ((states.mean(0) - times.sin()).abs() < 4 * states.std(0)).all()


def test_windows_settle_on_the_evidence_of_the_whole_series():
    problem = hj.load_problem(spec(define={"f": "-x"}, t_span=[0, 24], data=well_data(1, 120).spec()))
    pieces = Pieces(problem, HOST)
    pieces.splits = 2
    for _ in range(2):
        pieces.carry(pieces.passes({}))
    assert len(pieces.is_row) == 3 and pieces.rows == 120
    assert pieces.total(pieces.passes({})) == pytest.approx(hj.solve(problem, "riccati").log_evidence(24), abs=1e-3)


def with_slopes(slopes, **changes):
    """A fit whose draws are the straight lines `slope * x`."""
    problem = hj.load_problem(spec(**changes))
    (network,) = networks_of(problem)
    draws = torch.zeros(len(slopes), len(network.weights), dtype=torch.float64)
    draws[:, 1] = torch.tensor(slopes)
    network.set(draws=draws, weights=draws.mean(0))
    return FittedFunctions(problem.with_estimates({}), {}, {})


@pytest.mark.parametrize("start", ["normal(0, 1)", "exponential(1)"])
def test_paths_and_forecasts_mix_the_posteriors_under_each_draw(start):
    """The second start is too skewed for the Gaussian filter, so particles must take over."""
    parts = {"start": {"x": start}, "t_span": [0, 1], "data": {"times": [1], "values": [0.5], "noise_std": 0.5}}
    options = {"times": [0, 0.5, 2], "forecast": [2], "num_samples": 8000, "seed": 0}
    ours = hj.sample(with_slopes([-2.0, 0.5], **parts), **options)
    exact = [hj.solve(hj.load_problem(spec(define={"f": f"{k} * x"}, **parts))) for k in (-2, 0.5)]
    assert not ours.parameters and (ours.ess is None) == start.startswith("normal")
    for number, (slope, score) in enumerate(zip((-2, 0.5), exact, strict=True)):
        own, right = ours.samples[0, number::2, :, 0], hj.sample(score, **options).samples[0, :, :, 0]
        levels = torch.tensor([0.1, 0.5, 0.9], dtype=own.dtype)
        assert ((own.quantile(levels, 0) - right.to(own).quantile(levels, 0)).abs() < 0.2 * right.std(0)).all()
        torch.testing.assert_close(ours.draws("f")[0, number::2], slope * own)


def test_a_checkpoint_or_a_pickle_holds_the_function(tmp_path):
    fit, y, new = fitted(), torch.ones(1, 1, dtype=torch.float64), hj.Observations([0.5, 2], [0.3, 0.1], 0.05)
    hj.save(fit, tmp_path / "fit.ckpt")
    hj.save(hj.solve(fit.at_best_fit().subject(0), "chain"), tmp_path / "chain.ckpt")
    copies = [fit, hj.load(tmp_path / "fit.ckpt"), pickle.loads(pickle.dumps(fit))]
    first, *others = (hj.sample(each, data=new, times=[1], num_samples=50, seed=0) for each in copies)
    for other in others:
        torch.testing.assert_close((other.samples, other.defined), (first.samples, first.defined))
    assert hj.load(tmp_path / "chain.ckpt").problem.process.drift(y, 0.0) == fit.problem.process.drift(y, 0.0) < -1
    with pytest.raises(hj.InputError, match="neither y_obs"):
        hj.sample(fit, 1.0, data=new)


def test_a_resumed_run_ends_where_an_unbroken_one_does(tmp_path):
    problem, path = hj.load_problem(spec()), tmp_path / "fit.ckpt"
    with pytest.warns(hj.HJWarning, match="before the fit had settled"):
        hj.train(problem, max_steps=2, out=path, progress=False)
    resumed = hj.train(problem, max_steps=50, resume=path, progress=False)
    torch.testing.assert_close(resumed.band([0.5]), hj.train(problem, progress=False).band([0.5]))
    assert not resumed.doubts and not networks_of(problem)[0].weights.any()


def test_too_little_noise_in_the_model_is_reported():
    with pytest.warns(hj.HJWarning, match="More noise in the process"):
        hj.train(hj.load_problem(spec(process={"drift": ["f"], "sigma": {"x": 0.2}})), progress=False)


def test_training_and_sampling_run_on_another_device():
    parts = {"data": well_data(5, 2).spec(), "process": {"drift": ["f"], "sigma": {"x": 0.4}, "step": 0.2}}
    with strict(), pytest.warns(hj.HJWarning, match="before the fit had settled"):
        fit = hj.train(hj.load_problem(spec(**parts)), max_steps=1, device=DEVICE, progress=False)
        assert hj.sample(fit, times=[0.2], num_samples=8, device=DEVICE).samples.isfinite().all()


class Drift(nn.Linear):
    def forward(self, y, t):
        return super().forward(y)


def test_a_module_is_fitted_and_its_weights_load_into_a_fresh_one(tmp_path):
    random, times = np.random.default_rng(0), np.tile(0.25 * np.arange(1, 5), (60, 1))
    states = simulated(lambda t, x: [0.5 - x], [0.1], random.standard_normal((60, 1)), times, random)

    def problem():
        return hj.Problem(hj.SDE(Drift(1, 1), 1, 0.01), hj.Gaussian([0], 1), (0, 1), data)

    data, y = measured(states, times, 0.05, 1, random), torch.tensor([[0.0], [1.0]])
    fit = hj.train(problem(), learn_drift=True, trainer={"learning_rate": 0.1}, out=tmp_path / "m.ckpt", progress=False)
    assert fit.problem.process.drift(y, 0.0)[:, 0].tolist() == pytest.approx([0.5, -0.5], abs=0.08)
    loaded = hj.load(tmp_path / "m.ckpt", problem())
    assert torch.equal(loaded.problem.process.drift(y, 0.0), fit.problem.process.drift(y, 0.0))
    with pytest.warns(HJNotice, match="has no band"):
        hj.sample(loaded, times=[0.5], num_samples=10)


@pytest.mark.filterwarnings("ignore::hjsampler.errors.HJNotice")
def test_the_commands_take_new_series_and_other_methods(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    hj.save(fitted(), "fit.ckpt")
    (tmp_path / "new.csv").write_text("t,x\n0.5,0.3\n1,0.1\n")
    words = ["ckpt=fit.ckpt", "data.file=new.csv", "num_samples=100", "times=[0,1]"]
    assert sample.main([*words, "out=a.npz"]) == 0 and (tmp_path / "a-function.png").exists()
    assert "held-out rows" in capsys.readouterr().out
    assert sample.main([*words, "score=grid", "plot=false", "out=b.npz"]) == 0
    assert hj.load_result("b.npz").samples.shape == hj.load_result("a.npz").samples.shape == (1, 100, 2, 1)
    assert sample.main(["experiment=spring"]) != 0 and "Train first" in capsys.readouterr().err
    assert train.main(["experiment=spring", "trainer.batch_size=8"]) != 0
