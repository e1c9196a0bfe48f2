"""Forecasts, scenarios and definitions, against Gaussian conditioning and closed forms written out here."""

import numpy as np
import pytest
import torch
from helpers import floor, normal_error, quick_train
from scipy import stats

import hjsampler as hj
from hjsampler.cli import sample as command

TIMES, VALUES, NOISE = np.array([0.5, 1.0, 2.0]), np.array([0.8, 0.3, 1.1]), 0.4
SCENARIO = {"time": [3.0, 4.0], "u": [-2.0, 0.0]}


def driven(**changes):
    """dx = (u - x) dt + dW from N(0, 1/2), which is stationary while the input `u` is 0."""
    data = {"times": TIMES.tolist(), "values": VALUES.tolist(), "inputs": {"u": [0, 0, 0]}}
    return hj.load_problem({
        "names": ["x"],
        "define": {"gap": "u - x"},
        "process": {"drift": ["gap"], "eps": 1},
        "prior": {"mean": 0, "std": 0.5**0.5},
        "t_span": [0, 2.5],
        "data": {**data, "likelihood": {"c": f"normal(x, {NOISE})"}},
        **changes,
    })  # fmt: skip


def exact(t, times=TIMES, values=VALUES):
    """The mean and the sd of x(t), if `u` is -2 from t = 3 to t = 4."""
    cross = np.exp(-abs(t - times)) / 2
    gain = np.linalg.solve(np.exp(-abs(times - times[:, None])) / 2 + NOISE**2 * np.eye(len(times)), cross)
    return gain @ values - 2 * (1 - np.exp(min(3 - t, 0))), np.sqrt(0.5 - gain @ cross)


@pytest.mark.parametrize("method", ["riccati", "grid", "ensemble", "particles"])
def test_a_saved_fit_by_any_method_is_continued_through_a_scenario(method, tmp_path):
    hj.save(hj.solve(driven(), method), tmp_path / "fit.ckpt")
    times = [1.5, 2.2, 3, 3.5, 4]
    posterior = hj.sample(hj.load(tmp_path / "fit.ckpt"), forecast=SCENARIO, times=times, num_samples=8000, seed=0)
    x = posterior.draws("x")[0]
    for k, t in enumerate(times):
        mean, sd = exact(t)
        assert normal_error(x[:, k], mean, sd) < 0.02 + floor(8000)
        assert normal_error(posterior.predicted[0, :, k, 0], mean, np.hypot(sd, NOISE)) < 0.02 + floor(8000)
    # Each forecast continues its own path.
    assert np.cov(x[:, 1], x[:, 2])[0, 1] == pytest.approx(exact(2.2)[1] ** 2 * np.exp(-0.8), abs=0.02)
    torch.testing.assert_close(posterior.draws("gap")[0], torch.tensor([0, 0, -2, -2, 0]) - x)
    assert posterior.predicted_names == ("c",) and posterior.forecast_start.tolist() == [2]


def test_a_network_is_continued_too():
    data = hj.Observations(TIMES, VALUES, NOISE)
    score = quick_train(hj.Problem(hj.LinearSDE([[-1]], 1), hj.Gaussian(0, 0.5**0.5), (0, 2), data), 1)
    x = hj.sample(score, forecast=[2.5], times=[2.5], num_samples=4000, seed=0).samples
    assert normal_error(x.flatten(), *exact(2.5)) < floor(4000)


def test_each_y_obs_has_its_own_forecast():
    posterior = hj.sample(hj.solve(driven()), [-1, 2], forecast=SCENARIO, times=[3], num_samples=4000, seed=0)
    for y, draws in zip((-1, 2), posterior.samples.flatten(1), strict=True):
        assert normal_error(draws, y * np.exp(-0.5), np.sqrt((1 - np.exp(-1)) / 2)) < floor(4000)
    with pytest.raises(hj.InputError, match="forecast starts at t = 2.2, before y_obs"):
        hj.sample(hj.solve(driven()), 0, forecast={"time": [2.2], "u": [0]})


def dosed(path, rows):
    path.write_text("ID,TIME,DV,AMT,EVID\n" + "\n".join(rows))
    return hj.load_problem({
        "names": ["a"],
        "parameters": {"k": "lognormal(log(0.3), 0.2)"},
        "define": {"half_life": "log(2) / k", "loss": "k * a"},
        "process": {"reactions": {"a ->": "loss"}},
        "start": {},
        "data": {"file": str(path), "layout": "nonmem", "likelihood": {"DV": "normal(a, 3)"}},
    })  # fmt: skip


@pytest.fixture(scope="module")
def patients(tmp_path_factory):
    """Ann is last measured at 2, and Bob at 6. He is also measured just after his dose."""
    rows = ["ann,0,.,100,1", "ann,2,55,0,0", "bob,0,.,50,1", "bob,0,48,0,0", "bob,6,<9,0,0"]
    return hj.solve(dosed(tmp_path_factory.mktemp("pk") / "pk.csv", rows), effort=0.2)


@pytest.mark.parametrize("when", [3, 7])
def test_a_subject_may_be_dosed_again_before_or_after_another_is_last_measured(patients, when):
    table = {"ID": ["ann", "bob"], "TIME": [when, 9], "AMT": [20, 0], "EVID": [1, 2]}
    posterior = hj.sample(patients, forecast=table, times=[1, 5, 9], num_samples=50, seed=0)
    k, t = posterior.parameters["k"][0, :, None], posterior.times
    expected = [100 * (-k * t).exp() + 20 * (-k * (t - when)).exp() * (t > when), 50 * (-k * t).exp()]
    torch.testing.assert_close(posterior.draws("a").double(), torch.stack(expected), rtol=1e-5, atol=0)
    torch.testing.assert_close(posterior.draws("loss").double(), k * torch.stack(expected), rtol=1e-5, atol=0)
    assert posterior.forecast_start.tolist() == [2, 6]


def test_the_log_likelihood_sees_a_dose_at_the_same_time_and_a_censored_cell(patients):
    posterior = hj.sample(patients, num_samples=20, seed=0)
    k = posterior.parameters["k"][0].numpy()
    expected = [
        stats.norm.logpdf(55, 100 * np.exp(-2 * k), 3),
        stats.norm.logpdf(48, 50 + 0 * k, 3),
        stats.norm.logcdf(9, 50 * np.exp(-6 * k), 3),
    ]
    np.testing.assert_allclose(posterior.log_likelihood().values.T, expected, rtol=1e-4)


def test_the_rows_of_a_forecast_reset_a_total_and_are_kept():
    data = {"times": [1, 2], "values": [9, 12], "reset": ["n"], "likelihood": {"cases": "poisson(n)"}}
    sections = {"names": ["n"], "parameters": {"r": "gamma(2, 0.2)"}, "start": {}, "t_span": [0, 2], "data": data}
    problem = hj.load_problem({**sections, "process": {"drift": ["r"]}})
    posterior = hj.sample(hj.solve(problem, effort=0.5), forecast=[3, 5.01], seed=0)
    cases = posterior.predicted[0, :, torch.isin(posterior.times, torch.tensor([3, 5.01], dtype=torch.float64)), 0]
    for draws, length in zip(cases.T, (1, 2.01), strict=True):  # the rate is gamma(23, 2.2) after the data
        law = stats.nbinom(23, 2.2 / (2.2 + length))
        assert normal_error(draws, law.mean(), law.std()) < 0.15
        assert (float(draws.mean()), float(draws.std())) == pytest.approx((law.mean(), law.std()), rel=0.03)


@pytest.mark.parametrize("forecast", ["later (a).csv", "[3,4]"])
def test_the_command_writes_the_forecast(tmp_path, monkeypatch, capsys, forecast):
    monkeypatch.chdir(tmp_path)
    data = hj.Observations(TIMES, VALUES, NOISE)
    hj.save(hj.solve(hj.Problem(hj.Brownian(1, 1), hj.Gaussian(0, 1), (0, 2), data)), "fit.ckpt")
    (tmp_path / "later (a).csv").write_text("time\n3\n4\n")
    assert command.main(["ckpt=fit.ckpt", f"forecast={forecast}", "out=r.npz", "num_samples=50", "plot=false"]) == 0
    assert "forecast of the measurements" in capsys.readouterr().out
    with np.load("r.npz") as file:
        assert file["times"][-1] == 4 and file["predicted"].shape == (1, 50, len(file["times"]), 1)
    assert command.main(["ckpt=fit.ckpt", "forecast=[1.5]"]) != 0
    assert "not after the last measurement" in capsys.readouterr().err


def test_a_jump_process_on_its_lattice_is_continued():
    """Arrivals at the rate 3, counted exactly enough at t = 1."""
    process, data = hj.JumpProcess([[1]], lambda y, t: torch.full_like(y, 3.0)), hj.Observations([1], [4], 0.05)
    score = hj.solve(hj.Problem(process, hj.Points([[0]]), (0, 1), data), "grid")
    later = hj.sample(score, forecast=[3], times=[3], num_samples=4000, seed=0).samples.flatten().long() - 4
    assert np.abs(later.bincount(minlength=30).cumsum(0).numpy() / 4000 - stats.poisson.cdf(range(30), 6)).max() < 0.035


def test_scenarios_share_their_past_and_times_may_end_before_them():
    score = hj.solve(driven())
    one, other = (hj.sample(score, forecast={"time": [3, 4], "u": [u, 0]}, num_samples=9, seed=0) for u in (0, 5))
    past = one.times <= 2
    assert torch.equal(one.samples[:, :, past], other.samples[:, :, past])
    assert hj.sample(score, forecast=SCENARIO, times=[1], num_samples=9).predicted.shape == (1, 9, 1, 1)
