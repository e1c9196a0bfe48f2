"""Runs each example, and compares its posterior with one that is worked out here by other means."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import torchsde
from scipy import linalg, stats

import hjsampler as hj
from hjsampler.cli import sample, train

EXAMPLES = Path(__file__).parents[2] / "examples"
DRAWS = 4000

pytestmark = pytest.mark.filterwarnings("error::hjsampler.HJWarning")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def error(draws, states, weights):
    """W1 between draws and weighted states, in the sd of the draws."""
    draws = np.asarray(draws, dtype=np.float64)
    return stats.wasserstein_distance(draws, states, v_weights=weights) / draws.std()


def tolerance(weights):
    """What `error` of exact draws hardly ever exceeds."""
    return 3 * np.sqrt(1 / DRAWS + np.square(weights).sum() / weights.sum() ** 2)


def likelihood_on_a_grid(y, drift, eps, observed, steps=200):
    """The density of `Y_1 = observed` given each `Y_0` in `y`, by a chain of short Gaussian steps."""
    h = 1 / steps

    def moved(k):
        return y + h * drift(y + h / 2 * drift(y, k * h), (k + 0.5) * h)

    def kernel(gap):
        return np.exp(-(gap**2) / (2 * eps * h)) / np.sqrt(2 * np.pi * eps * h)

    likelihood = kernel(observed - moved(steps - 1)[:, None])
    for k in reversed(range(steps - 1)):
        likelihood = kernel(y - moved(k)[:, None]) @ likelihood * (y[1] - y[0])
    return likelihood


def test_double_well_trained_and_on_the_grid():
    y = np.linspace(-4, 4, 240)
    weights = stats.norm.pdf(y) * likelihood_on_a_grid(y, lambda y, t: y - y**3, 0.5, 0.8)[:, 0]
    experiment = f"experiment={EXAMPLES / 'double_well.yaml'}"
    assert train.main([experiment, "trainer.max_steps=500", "trainer.validations=0"]) == 0
    for source in (["ckpt=checkpoints/double_well.ckpt"], [experiment, "score=grid"]):
        assert sample.main([*source, "y_obs=0.8", "times=[0]", f"num_samples={DRAWS}", "out=r.npz", "plot=false"]) == 0
        assert error(hj.load_result("r.npz").samples.flatten(), y, weights) < 0.06


def test_lotka_volterra():
    posterior = example("lotka_volterra")["main"](DRAWS)
    # In logarithms the noise is additive, and Ito's formula lowers each rate by eps / 2.
    random, h = np.random.default_rng(0), 0.02
    start = z = np.log([[100], [30]]) + 0.25 * random.normal(size=(2, 60_000))

    def rates(z):
        return np.stack([1 - 0.02 * np.exp(z[1]), 0.01 * np.exp(z[0]) - 1]) - 0.005

    for _ in range(150):
        kick = np.sqrt(0.01 * h) * random.normal(size=z.shape)
        z = z + kick + h * rates(z + (kick + h * rates(z)) / 2)
    weights = stats.norm.pdf(np.exp(z).T, [70, 85], 5).prod(1)
    for i in range(2):
        assert error(posterior.samples[0, :, 0, i], np.exp(start[i]), weights) < tolerance(weights)
    assert Path("outputs/lotka_volterra.png").is_file()


def test_torchsde_model():
    module, n = example("torchsde_model"), 100_000
    posterior = module["main"](DRAWS)
    start = torch.distributions.LogNormal(-1.5, 0.3).sample((n, 1))
    noise = torchsde.BrownianInterval(0.0, 1.5, size=(n, 1), entropy=0, dt=0.03)
    with torch.no_grad():
        paths = torchsde.sdeint(module["Logistic"](), start, [0, 0.75, 1.5], noise, "midpoint", dt=0.03)[:, :, 0]
    weights = stats.norm.pdf(paths[2], 0.9, 0.05)
    for path, slot in zip(paths, (0, 25, 50), strict=True):
        assert error(posterior.samples[0, :, slot, 0], path, weights) < tolerance(weights)


def test_time_series(capsys):
    posterior = example("time_series")["main"](DRAWS)
    data, times = posterior.problem.data, posterior.times.numpy()
    # Cov(Y_t, Y_s) = F(t) F(s)^T + the stationary covariance less its part from before time 0.
    a = np.array([[0, 1], [-1, -0.2]])
    stationary = linalg.solve_continuous_lyapunov(a, -np.diag([0, 0.05]))
    flow, lags = linalg.expm(times[:, None, None] * a), times[:, None] - data.times.numpy()
    measured = np.searchsorted(times, data.times.numpy())
    lagged = linalg.expm(np.abs(lags)[:, :, None, None] * a) @ stationary
    cross = np.where(lags[:, :, None] >= 0, lagged[..., 0], lagged[..., 0, :])
    cross += np.einsum("tij,jk,sk->tsi", flow, np.eye(2) - stationary, flow[measured, 0])
    covariance, values = cross[measured, :, 0] + 0.01 * np.eye(25), data.values[:, 0].numpy()
    gain = np.einsum("tsi,sr->tri", cross, np.linalg.inv(covariance))
    prior = np.einsum("tij,jk,tik->ti", flow, np.eye(2) - stationary, flow) + stationary.diagonal()
    mean, sd = np.einsum("tsi,s->ti", gain, values), np.sqrt(prior - (gain * cross).sum(1))

    draws = (posterior.samples[0].numpy() - mean) / sd
    assert np.abs(draws.mean(0)).max() < 4.5 / np.sqrt(DRAWS) and np.abs(draws.std(0) - 1).max() < 0.06
    assert f"Log evidence: {stats.multivariate_normal.logpdf(values, cov=covariance):.3f}" in capsys.readouterr().out


def test_choose_eps_as_a_script(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["choose_eps.py", "1500"])
    module = runpy.run_path(str(EXAMPLES / "choose_eps.py"), run_name="__main__")
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if "log evidence" in line]
    printed = np.array([float(row[4]) for row in rows]).reshape(2, -1)
    observed, exact = np.array(list(module["OBSERVED"].values())), []
    for eps in module["LEVELS"]:
        y = np.arange(-0.4 - 2 * eps**0.5, 0.5 + 2 * eps**0.5, (eps / 50) ** 0.5 / 1.5)
        likelihood = likelihood_on_a_grid(y, lambda y, t: np.sin(4 * np.pi * t) + y**2, eps, observed, steps=50)
        exact.append(np.log(stats.norm.pdf(y, 0, 0.1) @ likelihood * (y[1] - y[0])))
    np.testing.assert_allclose(printed, np.transpose(exact), atol=0.03)
    best = [float(row[1]) for row in rows if row[-1] == "best"]
    assert len(best) == 2 and best[1] == module["LEVELS"][np.argmax(exact, 0)[1]]
    assert Path("outputs/choose_eps_0.png").is_file() and Path("outputs/choose_eps_1.png").is_file()
