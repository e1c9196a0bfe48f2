"""Long and precise series: a Gaussian filter leads, a guided one corrects, and a stopped fit goes on."""

import math
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from filtered import grid_filter
from scipy import special, stats

import hjsampler as hj
from hjsampler.fitting import evidence, filter_choice, fit, search, snapshots, weighting
from hjsampler.fitting.tilt import log_tilts
from hjsampler.io.problems import problem_from_sections, read_experiment
from scripts.accuracy import long_cases, long_series

pytestmark = pytest.mark.filterwarnings("error::hjsampler.HJWarning")
X, NOISE = np.linspace(-2.5, 2.5, 201), 0.06


@pytest.fixture(scope="module")
def well():
    """A double well that is measured eight times more sharply than a step's noise, with its exact posterior."""
    rng, x, values = np.random.default_rng(0), 0.5, []
    for _ in range(60):
        for _ in range(100):
            x += 0.005 * (x - x**3) + 0.7 * math.sqrt(0.005) * rng.normal()
        values.append(x + NOISE * rng.normal())
    problem = hj.load_problem({
        "names": ["x"], "parameters": {"s": "lognormal(0, 1)"}, "process": {"drift": ["x - x^3"], "sigma": {"x": "s"}},
        "start": {"x": "normal(0, 0.5)"}, "t_span": [0, 30],
        "data": {"times": np.arange(1, 61) / 2, "values": values, "noise_std": NOISE},
    })  # fmt: skip
    logs, chances = np.linspace(-1, 0.3, 21), stats.norm.pdf(np.array(values)[:, None], X, NOISE)
    joint = [grid_filter(X, X - X**3, s, 0.5, stats.norm.pdf(X, 0, 0.5), chances) for s in np.exp(logs)]
    joint = joint + stats.norm.logpdf(logs) + math.log(logs[1] - logs[0])
    mean = special.softmax(joint) @ logs
    return problem, mean, math.sqrt(special.softmax(joint) @ (logs - mean) ** 2), special.logsumexp(joint)


@pytest.fixture(scope="module")
def solved(well):
    return hj.solve(well[0], seed=1)


def assert_right(solution, well):
    _, mean, sd, log_evidence = well
    posterior = hj.sample(solution, times=[0, 30], num_samples=2000, seed=0)
    logs = posterior.parameters["s"][0].log()
    assert abs(float(logs.mean()) - mean) < 0.12 * sd and float(logs.std()) == pytest.approx(sd, rel=0.1)
    assert float(posterior.log_evidence[0]) == pytest.approx(log_evidence, abs=0.2)
    assert len(posterior.samples[0, :, 0].unique()) > 900  # The early times have not collapsed.


def test_precise_measurements_are_fitted_by_few_guided_particles(well, solved, tmp_path):
    assert solved.fit.guidance and solved.fit.particles <= 128 and not solved.fit.is_gaussian
    hj.save(solved, tmp_path / "fit.ckpt")
    assert_right(hj.load(tmp_path / "fit.ckpt"), well)


def test_the_particle_filter_corrects_a_gaussian_one_that_is_several_sds_off(well, monkeypatch):
    true = evidence.run_gaussian

    def tilted(models, stops, scales):
        return true(models, stops, scales) + 0.4 * models.host_parameters["s"].log()[:, None]

    monkeypatch.setattr(evidence, "run_gaussian", tilted)
    monkeypatch.setattr(search.Correction, "is_large", lambda self: False)
    assert_right(hj.solve(well[0]), well)


@pytest.mark.parametrize(("stage", "steps"), [(search.Search, 4), (weighting.Weighting, 1)])
def test_a_stopped_fit_ends_as_an_unbroken_one(well, solved, tmp_path, monkeypatch, stage, steps):
    step, taken = stage.step, []

    def stopping(self):
        taken.append(self)
        if len(taken) == steps + 1:
            raise KeyboardInterrupt
        step(self)

    monkeypatch.setattr(snapshots, "INTERVAL", 0)
    monkeypatch.setattr(snapshots, "MAX_SAVING_SHARE", math.inf)
    monkeypatch.setattr(stage, "step", stopping)
    with pytest.raises(KeyboardInterrupt):
        hj.solve(well[0], seed=1, out=tmp_path / "fit.ckpt")
    monkeypatch.undo()
    monkeypatch.setattr(search.Search, "__init__", None)  # It must not start again.
    resumed = hj.solve(resume=tmp_path / "fit.ckpt", out=tmp_path / "fit.ckpt")
    assert torch.equal(resumed.fit.log_weights, solved.fit.log_weights)
    assert hj.load(tmp_path / "fit.ckpt").fit.log_evidence == solved.fit.log_evidence


@pytest.fixture(scope="module")
def field():
    """The sites are independent, so the evidence is that of one, twenty times over. Gives its joint log density."""
    values = np.array([0.9, 1.4])
    problem = hj.load_problem({
        "parameters": {"F": "normal(0, 1)"}, "process": {"dim": 20, "drift": "F - y[i] - 0.05 * y[i]^3", "eps": 0.3},
        "prior": {"mean": 0, "std": 0.5}, "t_span": [0, 1],
        "data": {"times": [0.5, 1], "values": np.tile(values[:, None], 20), "noise_std": 0.3},
    })  # fmt: skip
    x, forcings = np.linspace(-3, 4, 101), np.linspace(1.4, 3, 33)
    chances, start = stats.norm.pdf(values[:, None], x, 0.3), stats.norm.pdf(x, 0, 0.5)
    logs = [20 * grid_filter(x, f - x - 0.05 * x**3, math.sqrt(0.3), 0.5, start, chances) - f**2 / 2 for f in forcings]
    return problem, torch.from_numpy(forcings), torch.tensor(logs)


def test_a_field_is_fitted_by_a_gaussian_filter_and_says_so(field):
    problem, forcings, logs = field
    with pytest.warns(hj.HJWarning, match="rests on a Gaussian approximation"):
        posterior = hj.sample(hj.solve(problem, effort=0.3), times=[1], num_samples=300, seed=0)
    assert float(posterior.parameters["F"].mean()) == pytest.approx(float(logs.softmax(0) @ forcings), abs=0.03)
    assert "Gaussian approximation" in posterior.doubts[0]


def test_particles_tilt_a_gaussian_posterior_that_is_shifted_and_too_narrow(field, monkeypatch):
    problem, forcings, logs = field
    mean = logs.softmax(0) @ forcings
    sd, true = (logs.softmax(0) @ (forcings - mean).square()).sqrt(), evidence.run_gaussian

    def spoilt(models, stops, scales):
        z = (models.host_parameters["F"][:, None] - mean) / sd
        return true(models, stops, scales) + (1 + z - 0.3 * z**2) / 2  # There are two rows.

    monkeypatch.setattr(evidence, "run_gaussian", spoilt)
    rough, u = evidence.Evidence(problem, 1.0, None, torch.device("cpu")), forcings[:, None]
    log_weights = rough.totals(u)[0] - forcings**2 / 2
    assert (log_weights.softmax(0) @ forcings - mean) / sd > 0.5
    torch.manual_seed(0)
    torch.testing.assert_close(
        (log_weights + log_tilts(rough, u, log_weights) - logs.logsumexp(0)).exp(), logs.softmax(0), rtol=0.1, atol=2e-3
    )


def test_a_linear_model_that_varies_in_time_is_fitted_exactly_in_c():
    rng, times, rates = np.random.default_rng(0), np.array([0.5, 1, 2, 4]), np.linspace(0.5, 4, 701)
    values = 1 - np.exp(-2 * times) + 0.1 * rng.normal(size=(10, 4))
    problem = hj.load_problem({
        "names": ["x"], "parameters": {"k": "uniform(0.5, 4)"}, "process": {"drift": ["k * exp(-k * t)"], "eps": 0.01},
        "start": {}, "t_span": [0, 4],
        "data": hj.Observations(np.tile(times, 10), values.ravel(), 0.1, series=np.repeat(range(10), 4)),
    })  # fmt: skip
    law = stats.multivariate_normal(cov=0.01 * np.minimum.outer(times, times) + 0.01 * np.eye(4))
    logs = law.logpdf(values - (1 - np.exp(-rates[:, None, None] * times))).sum(1) + math.log(0.005 / 3.5)
    solution = hj.solve(problem)
    assert solution.fit.is_gaussian and solution.fit.log_evidence == pytest.approx(special.logsumexp(logs), abs=0.1)
    posterior = hj.sample(solution, times=[4], num_samples=1000, seed=0)
    assert float(posterior.parameters["k"].mean()) == pytest.approx(special.softmax(logs) @ rates, abs=0.03)


def test_a_mode_that_the_early_rows_speak_against_is_found(tmp_path):
    """The first rows of theophylline say that measurements are sharp, and all of them that they are not."""
    case = long_cases.theophylline()
    solution = hj.solve(hj.load_problem(long_series.experiment_file(case, tmp_path)), effort=0.5)
    posterior = hj.sample(solution, times=[0], num_samples=300, seed=0)
    assert solution.fit.effective_size > solution.fit.log_weights.numel() / 3 and posterior.parameters["s"].mean() > 1
    assert solution.fit.log_evidence == pytest.approx(long_series.reference(case, posterior)[1], abs=0.15)


def test_the_filter_for_a_chaotic_system_is_chosen_where_the_posterior_lies(monkeypatch):
    """A Gaussian filter loses Lorenz's wings, and leads to candidates whose log likelihood is -49 or less, not -42."""
    sections = read_experiment("lorenz63")
    sections["parameters"] = {"s": "uniform(5, 20)", "r": "uniform(15, 45)", "b": "uniform(1, 5)"}
    sections["process"]["drift"] = ["s * (y - x)", "x * (r - z) - y", "x * y - b * z"]
    trials, choose = [], filter_choice.choose_filter
    monkeypatch.setattr(filter_choice, "choose_filter", lambda *given: trials.append(choose(*given)) or trials[-1])
    monkeypatch.setattr(fit, "Weighting", Mock(side_effect=InterruptedError))  # the search is all that is tested
    with pytest.raises(InterruptedError):
        hj.solve(problem_from_sections(sections), effort=0.5, seed=0)
    assert trials[-1].level > -45
