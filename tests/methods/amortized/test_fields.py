"""The amortized network of a field, as a user meets it."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from strict_device import DEVICE, strict

import hjsampler as hj
from hjsampler.cli import sample as sample_command
from hjsampler.diagnostics import field_trial
from hjsampler.model.spec import build_problem

SHIPPED = Path(__file__).parents[3] / "checkpoints" / "pretrained" / "lorenz96.ckpt"
QUIET = {"seed": 0, "progress": False}
BRIEF = {"amortize": True, "trainer": {"validations": 0, "batch_size": 2}, "network": {"depth": 1}, "progress": False}
HEAT = {"process": {"dim": 12, "drift": "y[i+1] + y[i-1] - 2.5*y[i]", "eps": 0.3}, "prior": {"mean": 0, "std": 1}}
skipped = pytest.mark.filterwarnings("ignore:The trained model skipped", "ignore:The network may be wrong")


@pytest.fixture(scope="module")
def shipped():
    return hj.load(SHIPPED)


def lorenz96(sites, steps, forcing=8.0):
    """A path `(time, site)` at steps of 0.05, by NumPy alone, and readings of every other site."""
    rng, h = np.random.default_rng(sites), 0.001
    path = [y := rng.normal(2, 2, sites)]
    for step in range(1, 50 * steps + 1):
        y = (
            y
            + h * ((np.roll(y, -1) - np.roll(y, 2)) * np.roll(y, 1) - y + forcing)
            + rng.normal(0, 0.5 * h**0.5, sites)
        )
        path += [y] * (step % 50 == 0)
    values = rng.normal(path[1:], 1)
    values[:, 1::2] = np.nan
    return 0.05 * np.arange(steps + 1), np.array(path), values


def heat(**changes):
    values = torch.randn(4, 12, generator=torch.Generator().manual_seed(0)) * 0.7
    values[:, ::3] = torch.nan
    data = {"times": [0.2, 0.4, 0.6, 0.8], "values": values, "noise_std": 0.5}
    return build_problem({**HEAT, "t_span": [0, 1], "data": data, **changes})


def test_the_shipped_network_is_accurate_and_calibrated_at_another_size(shipped):
    times, truth, values = lorenz96(400, 30)
    with warnings.catch_warnings(action="error"):
        posterior = hj.sample(
            shipped, data=hj.Observations(times[1:], values, 1.0), dim=400, times=times, num_samples=32, **QUIET
        )
    draws = posterior.samples[0].numpy()
    assert np.sqrt(np.mean((draws.mean(0) - truth)[10:] ** 2)) < 0.4  # the ensemble has 0.35 to 0.5 on such series
    quantities = [
        lambda x: x,
        lambda x: np.diff(x, axis=-1),
        lambda x: np.diff(x, axis=-2),
        lambda x: x[..., -1, 2:] + x[..., -1, :-2],
    ]
    for quantity in quantities:
        error = np.sqrt(np.mean((quantity(draws).mean(0) - quantity(truth)) ** 2))
        assert np.sqrt(quantity(draws).var(0).mean()) == pytest.approx(error, rel=0.15)
    # The last state is a joint draw, so its correlations predict the products of neighbours' true errors.
    mean, sd = draws[:, -1].mean(0), draws[:, -1].std(0)
    last, miss = (draws[:, -1] - mean) / sd, (truth[-1] - mean) / sd
    pairs = [((last * np.roll(last, k, 1)).mean(0), miss * np.roll(miss, k)) for k in (1, 2)]
    assert np.corrcoef(np.concatenate(pairs, 1))[0, 1] > 4 / np.sqrt(800)  # four standard errors above chance


@skipped
def test_a_linear_field_is_near_the_kalman_smoother_before_any_training():
    """The scouts make a small ensemble smoother of it, so this holds the recursions to the exact answer."""
    problem, options = heat(), {"times": [0, 0.3, 0.8, 1], "num_samples": 1000, **QUIET}
    exact = hj.sample(hj.solve(problem, "riccati"), **options).samples[0]
    draws = hj.sample(hj.train(problem, max_steps=1, **BRIEF), **options).samples[0]
    assert ((draws.mean(0) - exact.mean(0)) / exact.std(0)).square().mean().sqrt() < 0.45
    assert float((draws.std(0) / exact.std(0)).mean()) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("forcing", "scale", "noise", "gap", "text"),
    [
        (8, 3, 1, 0.05, "hardly ever produces"),
        (20, 1, 1, 0.05, "hardly ever produces"),
        (8, 1, 5, 0.05, "noise_std outside"),
        (8, 1, 1, 0.002, "closer together"),
    ],
)
def test_data_that_training_did_not_cover_are_warned_of(shipped, forcing, scale, noise, gap, text):
    values = lorenz96(40, 12, forcing)[2]
    with warnings.catch_warnings(record=True, action="always"):
        data = hj.Observations(gap * np.arange(1, 13), scale * values, noise)
        posterior = hj.sample(shipped, data=data, t_obs=12 * gap, times=[12 * gap], num_samples=2, **QUIET)
    assert any(text in doubt for doubt in posterior.doubts)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"dim": 80}, "needs data of that size"),
        ({"dim": [8, 8]}, "one number"),
        ({"data": hj.Observations([1], np.ones((1, 80)), 1.0)}, "give that size as dim"),
        ({"data": hj.Observations([1], np.ones((1, 40)), likelihood="poisson(exp(y[i]))")}, "not measured as"),
        ({"data": hj.Observations([1], np.ones((1, 40)), 0.0)}, "no exact measurements"),
        ({"data": hj.Observations([1e9], np.ones((1, 40)), 1.0), "times": [0]}, "unit of its times"),
        ({"y_obs": np.ones(40)}, "takes no y_obs"),
        ({"reweight": True}, "does not apply"),
    ],
)
def test_what_a_network_cannot_answer_is_refused(shipped, options, text):
    with pytest.raises(hj.InputError, match=text):
        hj.sample(shipped, **options)


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"process": {**HEAT["process"], "eps": 0}}, "eps: 0"),
        ({"process": {**HEAT["process"], "drift": "-k*y[i]"}, "parameters": {"k": "uniform(1, 2)"}}, "unknown param"),
        ({"data": {"times": [1], "values": np.ones((1, 12)), "likelihood": "normal(y[i+1], 1)"}}, "site by site"),
    ],
)
def test_what_a_network_cannot_learn_is_refused(changes, text):
    with pytest.raises(hj.InputError, match=text):
        hj.train(heat(**changes), amortize=True)


@skipped
def test_a_resumed_training_is_the_unbroken_one_and_says_that_it_was_not_evaluated(tmp_path):
    options = BRIEF | {"trainer": BRIEF["trainer"] | {"schedule": "constant"}}
    whole = hj.train(heat(), max_steps=2, **options)
    hj.train(heat(), max_steps=1, out=tmp_path / "one.ckpt", **options)
    resumed = hj.train(heat(), max_steps=2, resume=tmp_path / "one.ckpt", progress=False)
    torch.testing.assert_close(resumed.network.state_dict(), whole.network.state_dict(), rtol=0, atol=0)
    for score in (whole, hj.load(tmp_path / "one.ckpt")):
        with pytest.warns(hj.HJWarning, match="skipped its evaluation"):
            hj.sample(score, times=[1], num_samples=2, **QUIET)


@skipped
def test_a_plane_with_edges_and_counts_trains_and_samples_on_a_device_at_another_size():
    def drift(y, t):
        side = round(y.shape[1] ** 0.5)
        padded = torch.nn.functional.pad(y.view(-1, side, side), [1] * 4)
        return (padded[:, 2:, 1:-1] + padded[:, 1:-1, :-2]).flatten(1) - 3 * y

    def counts(side):
        return hj.Observations([0.1], torch.ones(1, side**2), likelihood=lambda y: torch.distributions.Poisson(y.exp()))

    problem = hj.Problem(hj.SDE(drift, [4, 4], 0.5), hj.Gaussian([0.5] * 16, 0.0), (0, 0.1), counts(4))
    with strict() as work:
        score = hj.train(problem, max_steps=1, device=DEVICE, **BRIEF)
        paths = hj.sample(score, data=counts(5), dim=[5, 5], times=[0, 0.03], num_samples=3, device=DEVICE, **QUIET)
    assert work["values"] > 1e7  # the layers ran there
    assert paths.samples.shape == (1, 3, 2, 25)
    assert (paths.samples[:, :, 0] == 0.5).all()
    assert (paths.samples[:, :, 1].std(1) > 0).all()


def test_the_command_takes_a_long_table_of_another_size(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    times, truth, values = lorenz96(60, 10)
    rows = [f"{times[k + 1]:.2f},{i},{values[k, i]:.3f}" for k, i in np.argwhere(~np.isnan(values))]
    Path("other.csv").write_text("\n".join(["t,i,value", *rows]))
    words = [f"ckpt={SHIPPED}", "data.file=other.csv", "data.site_columns=[i]", "process.dim=60", "t_obs=0.5"]
    assert sample_command.main([*words, "times=[0.4]", "num_samples=32", "plot=false", "out=paths.npz"]) == 0
    assert np.std(np.load("paths.npz")["samples"][0, :, 0].mean(0) - truth[8]) < 0.8


def test_evaluate_sets_the_ensemble_beside_a_network_and_sees_paths_that_are_not_whole(shipped, monkeypatch):
    def shuffled(score, y_obs, **options):
        draws = hj.sample(score, y_obs, **options).samples
        return torch.stack([at_time[:, torch.randperm(draws.shape[1])] for at_time in draws.unbind(2)], 2)

    times, _, values = lorenz96(120, 8)
    score = shipped.at_size(120).given(hj.Observations(times[1:], values, 1.0))
    first_layout = field_trial.layouts
    monkeypatch.setattr(field_trial, "layouts", lambda *arguments: [next(first_layout(*arguments))])
    report = hj.evaluate(score, sampler=shuffled, effort=0.1)
    assert report.cause == "sampler"
    assert [check.where for check in report.checks if not check.passed] == ["changes in time"]
    (beside,) = (check for check in report.checks if check.name == "field_error_own")
    assert beside.value == pytest.approx(1, abs=0.15)
