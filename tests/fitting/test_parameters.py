"""Unknown parameters, against quadrature over exact likelihoods."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special, stats

import hjsampler as hj
from hjsampler.cli import sample
from hjsampler.fitting.evidence import Evidence
from hjsampler.fitting.fit import Fit, r_hat, warn_of_doubts
from hjsampler.model.spec import build_problem

TIMES, VALUES = np.array([0.5, 1.0, 1.8, 2.5]), np.array([1.3, 1.1, 2.6, 3.4])


def drifting(drift="k", eps=0.25, data=True, **changes):
    """Brownian motion with the unknown drift k ~ N(0, 1), so that all is jointly Gaussian."""
    spec = {"parameters": {"k": "normal(0, 1)"}, "process": {"drift": [drift], "eps": eps}, "t_span": [0, 2.5]}
    spec |= {
        "prior": {"mean": [0], "std": 1},
        "data": {"times": TIMES, "values": VALUES, "noise_std": 0.5} if data else None,
    }
    return build_problem(spec | changes)


def assert_is_exact(posterior, eps, times=TIMES, values=VALUES, noise=0.5):
    covariance = 1 + np.outer(times, times) + eps * np.minimum.outer(times, times) + noise**2 * np.eye(len(times))
    k, start = posterior.parameters["k"][0].numpy(), posterior.samples[0, :, 0, 0].numpy()
    shared = np.array([times, np.ones_like(times)])
    gain = np.linalg.solve(covariance, shared.T).T
    mean, spread = gain @ values, np.eye(2) - gain @ shared.T
    sd = np.sqrt(spread.diagonal())
    assert (np.abs([k.mean(), start.mean()] - mean) < 0.12 * sd).all()
    assert [k.std(), start.std()] == pytest.approx(sd, rel=0.08)
    assert np.corrcoef(k, start)[0, 1] == pytest.approx(spread[0, 1] / sd.prod(), abs=0.08)  # draw i is of path i
    exact = stats.multivariate_normal(cov=covariance).logpdf(values)
    assert abs(float(posterior.log_evidence[0]) - exact) < 0.01 + 4 * float(posterior.log_evidence_error[0]) < 0.2


@pytest.mark.parametrize(
    ("drift", "eps"), [("k", 0.25), ("k + 0*y^2", 0.25), ("k", 0)], ids=["kalman", "particles", "ode"]
)
def test_parameters_and_paths_are_drawn_together(drift, eps):
    assert_is_exact(hj.sample(hj.solve(drifting(drift, eps)), times=[0], seed=0), eps)


def test_in_python():
    process = hj.SDE(lambda y, t, p: 0 * y + p["k"][:, None], 1, 0)
    data = hj.Observations(TIMES, VALUES, likelihood=lambda y: torch.distributions.Normal(y[:, 0], 0.5))
    problem = hj.Problem(
        process, hj.Gaussian([0], 1), (0, 2.5), data, parameters={"k": torch.distributions.Normal(0, 1)}
    )
    assert_is_exact(hj.sample(hj.solve(problem), times=[0], seed=0), 0)
    assert float(hj.simulate(problem, 10_000, [2]).var()) == pytest.approx(5, rel=0.05)


@pytest.mark.parametrize(("drift", "noise"), [("k", 0), ("k + 0*y^2", 0), ("k + 0*y^2", 0.5)])
def test_one_observation(drift, noise):
    posterior = hj.sample(hj.solve(drifting(drift, data=False)), 2.0, obs_noise=noise, times=[0, 2.5], seed=0)
    assert_is_exact(posterior, 0.25, np.array([2.5]), np.array([2.0]), noise)
    assert noise or (posterior.samples[0, :, 1] - 2).abs().max() < 1e-5


def test_parameters_of_the_prior_and_the_likelihood():
    problem = build_problem({
        "parameters": {"m": "normal(0, 2)", "r": "lognormal(0, 0.5)"},
        "process": {"drift": ["0"], "eps": 0},
        "prior": {"mean": ["m"], "std": 0},
        "data": {"times": TIMES, "values": VALUES, "likelihood": "normal(y, r)"},
    })  # fmt: skip
    m, r = np.meshgrid(np.linspace(-4, 7, 200), np.linspace(0.1, 8, 200))
    logs = stats.norm.logpdf(m, 0, 2) + stats.lognorm.logpdf(r, 0.5) + sum(stats.norm.logpdf(v, m, r) for v in VALUES)
    posterior = hj.sample(hj.solve(problem), times=[2], seed=0)
    for name, grid in (("m", m), ("r", r)):
        assert float(posterior.parameters[name].mean()) == pytest.approx((special.softmax(logs) * grid).sum(), abs=0.03)
    torch.testing.assert_close(posterior.samples[0, :, 0, 0], posterior.parameters["m"][0])


def test_the_rate_of_a_jump_process():
    problem = build_problem({
        "parameters": {"rate": "gamma(2, 1)"},
        "process": {"jumps": [[1]], "rates": ["rate"]},
        "prior": {"kind": "points", "points": [0]},
        "t_span": [0, 2],
    })  # fmt: skip
    posterior = hj.sample(hj.solve(problem, effort=0.5), 5, times=[1, 2], seed=0)
    assert float(posterior.parameters["rate"].mean()) == pytest.approx(7 / 3, abs=0.12)
    assert float(posterior.samples[0, :, 0].mean()) == pytest.approx(2.5, abs=0.12)


def test_candidates_that_explode_are_impossible_and_counted():
    data = {"times": [1], "values": [1.2], "noise_std": 0.3}
    spec = {"parameters": {"k": "uniform(-1, 3)"}, "process": {"drift": ["k * y^2"], "eps": 0}, "t_span": [0, 1]}
    posterior = hj.sample(hj.solve(build_problem(spec | {"prior": {"mean": [1], "std": 0}, "data": data})), seed=0)
    assert float(posterior.impossible) == pytest.approx(0.5, abs=0.04)
    assert posterior.parameters["k"].max() < 1


def test_doubts_are_voiced():
    with pytest.warns(hj.HJWarning, match="next to nothing of 'idle'"):
        hj.solve(drifting("k + 1e-6 * idle", parameters={"k": "normal(0, 1)", "idle": "normal(0, 1)"}), effort=0.3)
    fit = hj.solve(drifting()).fit
    with pytest.warns(hj.HJWarning, match="only .* effective draws"):
        warn_of_doubts(
            replace(fit, log_weights=-500 * (fit.u[..., 0] / fit.u.std()).abs()), Evidence(drifting(), 2.5, None, "cpu")
        )
    with pytest.warns(hj.HJWarning, match="runs disagree on 'k'"):
        warn_of_doubts(
            replace(fit, r_hat=r_hat(fit.u + torch.tensor([0, 0.3])[:, None, None], fit.log_weights)),
            Evidence(drifting(), 2.5, None, "cpu"),
        )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"k": "normal(0, 1)", "idle": "normal(0, 1)"}}, "no formula uses it"),
        ({"process": {"drift": ["0"], "sigma": [["k"]], "eps": 1}}, "negative sd in process.sigma"),
        ({"prior": {"mean": [0], "std": "k + 2"}}, "negative std"),
        ({"parameters": {"k": "poisson(3)"}}, "continuous"),
    ],
)
def test_bad_priors_are_named(changes, message):
    with pytest.raises(hj.InputError, match=message):
        drifting(**changes)


def test_influenza_from_the_command_to_arviz_and_a_forecast(tmp_path, monkeypatch, capsys):
    import arviz as az

    monkeypatch.chdir(tmp_path)
    assert sample.main(["experiment=influenza", "out=flu.nc", "save=fit.ckpt", "num_samples=4000"]) == 0
    assert "Score: particles" in capsys.readouterr().out and (tmp_path / "flu-parameters.png").is_file()
    data = az.from_netcdf("flu.nc")
    table = az.summary(data, var_names=["beta", "gamma", "spread"])
    assert (np.abs(table["mean"] - [1.735, 0.542, 0.137]) < 0.1 * np.array([0.053, 0.045, 0.075])).all()
    assert data.posterior_predictive["in_bed"].shape == (4, 1000, 14) and data.observed_data["in_bed"][5] == 298
    assert az.plot_ppc(data, num_pp_samples=5).has_data()
    first = hj.load_result("flu.nc")
    assert float(first.log_evidence) == pytest.approx(-67.24, abs=0.05)

    later = hj.sample(hj.load("fit.ckpt"), times=[14, 20], num_samples=1000, seed=0)
    assert (later.samples[0, :, 1, 1] < later.samples[0, :, 0, 1]).all()
    for name in ("later.npz", "later.csv"):
        later.save(name)
    assert np.load("later.npz")["parameters"].shape == (1, 1000, 3)
    torch.testing.assert_close(hj.load_result("later.npz").parameters, later.parameters)
    with open("later.csv") as file:
        assert [row["coordinate"] for row in csv.DictReader(file) if not row["time"]] == list(first.parameters)


def test_draws_from_the_candidates_have_far_less_error_than_independent_ones():
    torch.manual_seed(0)
    scales = torch.tensor([1e-6, 1e3], dtype=torch.float64)
    standard, log_weights = torch.randn(2, 3000, 2, dtype=torch.float64), torch.randn(2, 3000).double() / 2
    fit, standard = Fit(standard * scales, log_weights, torch.ones(2), 0.0, 1, 1), standard.flatten(0, 1)
    mean = log_weights.flatten().softmax(0) @ standard
    errors = torch.stack([standard[fit.picked(1000)].mean(0) - mean for _ in range(30)])
    assert errors.square().mean(0).sqrt().max() < 0.4 / 1000**0.5
