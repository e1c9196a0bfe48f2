"""One network for any series and any parameters, against exact Gaussian answers written out here.

`amortized_format2.ckpt` is `hj.save` of `hj.train(build_problem(DRIFTING), 0, 2500, amortize=True, network=NETWORK)`.
"""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from helpers import normal_error, quick_train
from scipy.stats import multivariate_normal
from strict_device import DEVICE, strict

import hjsampler as hj
from hjsampler.cli import evaluate, sample, train
from hjsampler.model.spec import build_problem

CHECKPOINT = Path(__file__).parents[2] / "data" / "amortized_format2.ckpt"
NETWORK = {"width": 32, "depth": 2}
BRIEF = {"network": NETWORK, "trainer": {"batch_size": 128, "learning_rate": 0.02}}
EXAMPLE = {"times": [0.3, 0.9, 1.2, 1.9], "values": [0.1, 0.5, -0.2, 0.3], "noise_std": 0.5}
DRIFTING = {
    "names": ["x"],
    "parameters": {"m": "normal(0, 1)", "a": "normal(0, 1)"},
    "process": {"drift": ["m + u"], "eps": 0.25},
    "prior": {"mean": ["a"], "std": 0.5},
    "t_span": [0, 2],
    "data": EXAMPLE | {"inputs": {"u": [0, 1, -1, 0]}},
}
# The times, the values and the input of series that are as long as the example, half as long and twice as long.
SERIES = [
    ([0.0, 0.7, 0.7, 1.4, 2.0], [1.0, 1.8, 1.4, np.nan, 2.5], [1, -1, -1, 0.5, 0]),
    ([0.4, 1.0], [-1.0, -2.0], [0, 0]),
    ([0.5, 1.5, 2.3, 3.0, 3.8], [1.0, 0.0, 0.5, -1.0, -2.0], [0, 1, -1, 0, 0]),
]
# For the worst W1 in posterior sds. So small a network reaches 0.33 on the first series, whose times repeat and whose
# input swings over its whole range, and 0.16 on the others. A wrong series gives more than 1.
TOLERANCE, ON_THE_FIRST = 0.2, 0.4

pytestmark = pytest.mark.filterwarnings("error::hjsampler.HJWarning")


def observed(times, values, u):
    return hj.Observations(times, values, 0.5, inputs={"u": u})


def exact(series, kept, m=None, eps=0.25, start_sd=0.5, last=None):
    """The mean and covariance of `(m, a, x(kept))` and the log evidence, for `x = a + m t + int u + noise`."""
    times, values, u = map(np.array, series)
    edges, seen = np.array([0, *times[1:], np.inf]), ~np.isnan(values)
    when, values, noise = list(times[seen]), list(values[seen]), [0.25] * seen.sum()
    if last:  # the time, the value and the sd of one more measurement
        when, values, noise = [*when, last[0]], [*values, last[1]], [*noise, last[2] ** 2]
    t, k = np.array([*kept, *when]), 2 + len(kept)
    loadings = np.array([[1, 0], [0, 1], *([s, 1] for s in t)])
    mean = loadings[:, 0] * (m or 0) + np.pad(np.diff(np.minimum(edges, t[:, None])) @ u, (2, 0))
    covariance = loadings @ np.diag([m is None, 1]) @ loadings.T
    covariance[2:, 2:] += start_sd**2 + eps * np.minimum.outer(t, t)
    spread = covariance[k:, k:] + np.diag(noise)
    gain = np.linalg.solve(spread, covariance[k:, :k]).T
    evidence = multivariate_normal(mean[k:], spread).logpdf(values)
    return mean[:k] + gain @ (values - mean[k:]), covariance[:k, :k] - gain @ covariance[k:, :k], evidence


def joint(posterior, row=0):
    """Draws `(draw, any)` of the unknown parameters and then the path."""
    parameters = [draws[row, :, None] for draws in posterior.parameters.values()]
    return torch.cat([*parameters, posterior.samples[row, :, :, 0]], 1).numpy()


def error(draws, mean, covariance, *_):
    """The worst W1 in sds, or the worst error of a correlation, over the last entries of the exact law."""
    mean, covariance = mean[-draws.shape[1] :], covariance[-draws.shape[1] :, -draws.shape[1] :]
    sd = np.sqrt(np.diag(covariance))
    correlations = np.abs(np.corrcoef(draws.T) - covariance / np.outer(sd, sd))
    return max(*map(normal_error, draws.T, mean, sd), correlations.max())


@pytest.fixture(scope="module")
def score():
    return hj.load(CHECKPOINT)


def test_each_series_gets_its_own_parameters_with_its_paths(score):
    times = [0, 0.55, 1, 3.8]
    posterior = hj.sample(score, data=[observed(*each) for each in SERIES], times=times, num_samples=4000, seed=0)
    for row, series in enumerate(SERIES):
        assert error(joint(posterior, row), *exact(series, times)) < (TOLERANCE if row else ON_THE_FIRST)
        assert error(joint(posterior, row - 1), *exact(series, times)) > 1


@pytest.mark.parametrize("m", [0.0, 1.5])
def test_a_parameter_is_fixed_with_no_retraining(score, m):
    posterior = hj.sample(score, data=observed(*SERIES[0]), parameters={"m": m}, times=[0, 2], seed=0)
    assert list(posterior.parameters) == ["a"]
    assert error(joint(posterior), *exact(SERIES[0], [0, 2], m)) < ON_THE_FIRST
    assert error(joint(posterior), *exact(SERIES[0], [0, 2])) > ON_THE_FIRST


@pytest.mark.parametrize("noise", [0, 0.3])
def test_a_last_observation_tells_of_the_parameters_too(score, noise):
    posterior = hj.sample(score, -2.0, data=observed(*SERIES[1]), obs_noise=noise, times=[1], num_samples=3000, seed=0)
    assert error(joint(posterior), *exact(SERIES[1], [1], last=(2, -2, noise))) < TOLERANCE
    assert error(joint(posterior), *exact(SERIES[1], [1])) > 2 * TOLERANCE


def test_weights_repair_a_wrong_network_and_show_that_it_is_wrong(score):
    wrong, sizes = hj.load(CHECKPOINT), []
    wrong.network.parameter_head.last.bias[6:18] += 0.5  # the means of all components
    options = {"data": [observed(*each) for each in SERIES], "times": [0, 1], "num_samples": 6000, "seed": 0}
    with warnings.catch_warnings(action="ignore"):
        assert error(joint(hj.sample(wrong, **options)), *exact(SERIES[0], [0, 1])) > 3 * TOLERANCE
        posteriors = [hj.sample(each, reweight=True, **options) for each in (score, wrong)]
    for posterior in posteriors:
        sizes.append(posterior.ess)
        for row, series in enumerate(SERIES):
            *law, evidence = exact(series, [0, 1])
            limit = 4 / float(6000 * posterior.ess[row]) ** 0.5
            assert error(joint(posterior, row), *law) < limit
            assert float(posterior.log_evidence[row]) == pytest.approx(evidence, abs=limit)
    assert sizes[0].min() > 0.8 > 0.5 > sizes[1].max()


def test_evaluation_sees_wrong_parameters_beside_right_paths(score):
    def shifted(*arguments, **options):
        posterior = hj.sample(*arguments, **options)
        return replace(posterior, parameters=posterior.parameters | {"m": posterior.parameters["m"] + 0.3})

    report = hj.evaluate(score, sampler=shifted, effort=0.1)
    ranks = next(check for check in report.checks if check.name == "ranks")
    assert report.cause == "sampler" and not ranks.passed and "m" in ranks.where.replace(",", " ").split()


def test_a_tracker_gives_the_current_state_and_a_forecast(score):
    tracker, (times, values, u) = hj.Tracker(score), SERIES[0]
    for rows in (slice(0, 2), slice(2, 3), slice(3, 5)):
        tracker.add(observed(times[rows], values[rows], u[rows]))
    assert error(joint(tracker.sample([2, 3], num_samples=4000, seed=0)), *exact(SERIES[0], [2, 3])) < TOLERANCE
    whole = score.given(observed(*SERIES[0])).latest(2.0)[0]
    torch.testing.assert_close(tracker._summary, whole, atol=1e-4, rtol=1e-4)
    with pytest.raises(hj.InputError, match="in order"):
        tracker.add(observed([1.0], [0.0], [0]))
    with pytest.raises(hj.InputError, match="keeps nothing before"):
        tracker.sample([1.0])
    with pytest.warns(hj.HJWarning, match="hardly ever"):
        tracker.add(observed([2.2], [40.0], [0]))


def test_a_tracker_reads_each_row_once(score):
    tracker, lengths = hj.Tracker(score), []
    with score.network.summary.register_forward_hook(lambda module, given, out: lengths.append(out.shape[1])):
        for k in range(8):
            tracker.add(observed([0.4 * k], [0.1 * k], [0]))
            tracker.sample(num_samples=10)
    assert lengths == [1] * 8


def test_residuals_take_the_parameters_of_their_own_series(score):
    lines = [observed([0.5, 1, 1.5, 2], [slope * t for t in (0.5, 1, 1.5, 2)], [0] * 4) for slope in (2, -2)]
    assert hj.sample(score, data=lines, times=[0], num_samples=200, seed=0).residuals().abs().max() < 1


@pytest.mark.parametrize(
    ("series", "parameters", "message"),
    [
        (([0.5, 1.0, 1.5], [0.0, 30.0, 0.0], [0] * 3), {}, "hardly ever produces"),
        ((np.linspace(0.1, 2, 60), np.zeros(60), np.zeros(60)), {}, "closer together"),
        (SERIES[2], {"m": 2}, "against the fixed parameters"),
        (SERIES[1], {"a": -6}, "far in the tail"),
    ],
)
def test_what_the_training_hardly_saw_draws_a_warning(score, series, parameters, message):
    with pytest.warns(hj.HJWarning) as caught:
        hj.sample(score, data=observed(*series), parameters=parameters, times=[0], num_samples=5, seed=0)
    assert any(message in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": {"M": 1}}, "Unknown parameter 'M'"),
        ({"parameters": {"m": "normal(0, 2)"}}, "parameters.m"),
        ({"data": observed([1.0], [0.0], [3])}, r"'u' is 3.*amortize.inputs.u"),
        ({"data": hj.Observations([1.0], [0.0], 0.5)}, "inputs differ"),
    ],
)
def test_what_the_training_never_saw_is_refused(score, options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.sample(score, **options)


def test_training_learns_the_parameters_of_an_ode():
    ode = DRIFTING | {"process": {"drift": ["m + u"], "eps": 0}, "prior": {"mean": ["a"], "std": 0}}
    score = quick_train(build_problem(ode), 200, amortize={"length": 1}, **BRIEF)
    cases = [SERIES[1], ([0.3, 1.0, 1.5], [1.0, 2.0, 2.0], [0.5, 0, 0])]
    options = {"data": [observed(*each) for each in cases], "times": [0.7, 2], "num_samples": 3000, "seed": 0}
    for reweight, limit in ((False, 1), (True, 0.1)):  # seconds of training go no further; the prior gives over 3
        with warnings.catch_warnings():
            if not reweight:  # So brief a training can be 0.7 sd off, and the sampler then rightly says so.
                warnings.filterwarnings("ignore", "For the first series, the network gives")
            posterior = hj.sample(score, reweight=reweight, **options)
        for row, pushed in enumerate((0, 0.5)):
            m, a, _, last = (draws := joint(posterior, row)).T
            assert error(draws, *exact(cases[row], [0.7, 2], eps=0, start_sd=0)) < limit
            np.testing.assert_allclose(last, a + 2 * m + pushed, atol=1e-6)
    with pytest.raises(hj.InputError, match="Make an uncertain start a parameter"):
        quick_train(build_problem(ode | {"prior": DRIFTING["prior"]}), 1, amortize=True)


def test_a_range_of_eps_and_a_prior_with_a_parameter_need_no_data():
    spec = {"parameters": {"a": "uniform(-2, 2)"}, "process": {"drift": ["0"], "eps": [0.1, 2]}, "t_span": [0, 1]}
    score = quick_train(build_problem(spec | {"prior": {"mean": ["a"], "std": 1}}), 250, **BRIEF)
    for a, eps in ((-1.5, 0.15), (1.0, 1.5)):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Near the observation")  # So brief a training is 0.14 sd off.
            start = hj.sample(score, 0.0, parameters={"a": a}, eps=eps, times=[0], seed=0).samples.flatten()
        assert normal_error(start, a * eps / (1 + eps), (eps / (1 + eps)) ** 0.5) < 0.3
    with pytest.raises(hj.InputError, match="outside its prior"):
        hj.sample(score, 0.0, parameters={"a": 3}, eps=1)


def test_parameters_and_inputs_run_on_a_device(score):
    with strict() as counts:
        quick_train(build_problem(DRIFTING), 2, amortize={"length": 1}, device=DEVICE, **BRIEF)
        assert counts["values"] > counts["cpu_values"]
        options = {"num_samples": 1500, "seed": 0, "device": DEVICE}
        (tracker := hj.Tracker(score)).add(data := observed(*SERIES[1]))
        for posterior in (hj.sample(score, data=data, times=[1.1], **options), tracker.sample([1.1], **options)):
            assert error(joint(posterior), *exact(SERIES[1], [1.1])) < TOLERANCE


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = [f"{t},{x},{u},s{k}" for k, each in enumerate(SERIES) for t, x, u in zip(*each, strict=True)]
    Path("new.csv").write_text("\n".join(["t,x,u,cell", *rows]).replace("nan", ""))
    Path("other.csv").write_text("t,z,u\n1,0,0\n")
    Path("my.yaml").write_text(
        yaml.safe_dump(DRIFTING | {"data": {"file": "one.csv", "noise_std": 0.5, "inputs": "u"}})
    )
    Path("one.csv").write_text("t,x,u\n0.5,0,0\n1.5,1,1\n")
    brief = ["trainer.max_steps=2", "trainer.validations=0", "amortize.length=1", "amortize.inputs.u=[-4,4]"]
    assert train.main(["experiment=my.yaml", "amortize=true", "out=my.ckpt", *brief]) == 0
    assert hj.load("my.ckpt").inputs.high.tolist() == [4]

    query = [f"ckpt={CHECKPOINT}", "times=[0,1]", "num_samples=3000", "plot=false", "out=r.npz"]
    assert sample.main([*query, "data.file=new.csv", "data.series_column=cell", "parameters.m=0"]) == 0
    result = hj.load_result("r.npz")
    assert result.subjects == ("s0", "s1", "s2")
    assert error(joint(result, 1), *exact(SERIES[1], [0, 1], 0.0)) < TOLERANCE
    capsys.readouterr()
    assert sample.main(["ckpt=my.ckpt", "data.file=other.csv"]) == 1
    assert "has the columns z, but the network was trained on x" in capsys.readouterr().err
    assert evaluate.main([f"ckpt={CHECKPOINT}", "plot=false", "out=r.json"]) == 0
    assert json.loads(Path("r.json").read_text())["passed"]


def test_a_network_that_is_far_off_on_the_real_series_is_warned_of():
    score = hj.train(hj.load_problem("influenza"), amortize=True, max_steps=2, trainer={"validations": 0})
    with pytest.warns(hj.HJWarning, match="the network gives .* where a filter gives"):
        hj.sample(score, times=[7], num_samples=500, seed=0)
