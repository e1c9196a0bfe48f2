"""The Gaussian filter and the guided particle filter, in C and in torch, against exact answers."""

import math

import numpy as np
import pytest
import torch
from filtered import Tank, batch_of, grid_filter, log_mean
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from strict_device import DEVICE, strict

import hjsampler as hj
from hjsampler.filters.batch_particle import Tracing
from hjsampler.filters.batch_runs import run_gaussian, run_particles
from hjsampler.filters.guided.scales import Guidance, Scales, scales_like
from hjsampler.filters.guided.twist import Twist


@pytest.fixture(params=["C", "torch"])
def form(request, monkeypatch):
    if request.param == "torch":
        monkeypatch.setenv("CC", "")


def scalar_problem(process, start, values, likelihood, **sections):
    data = {"times": list(range(1, len(values) + 1)), "values": values, "likelihood": likelihood}
    return hj.load_problem(
        {"names": ["x"], "process": process, "start": {"x": start}, "t_span": [0, len(values)], "data": data} | sections
    )


def test_both_filters_are_exact_for_a_linear_model_with_singular_noise_resets_and_events(form):
    models, stops = batch_of(Tank().problem(), 40, kept=[0.0, 2.5])
    evidence = Tank().exact(0)[0]
    assert float(run_gaussian(models, stops, Scales()).sum(1)[0]) == pytest.approx(evidence, abs=1e-3)

    tracing = Tracing(torch.arange(40).repeat_interleave(200), torch.empty(8000, 2, 3, dtype=torch.float64))
    totals = run_particles(models, 256, stops, Guidance(Scales(), 1), tracing).increments.sum(1)
    assert float((totals - evidence).abs().max()) < 0.5 and log_mean(totals[:, None]) == pytest.approx(
        evidence, abs=0.06
    )
    for paths, t in zip(tracing.out[..., :2].unbind(1), (0.0, 2.5), strict=True):
        _, mean, sd = Tank().exact(t)
        assert np.abs((paths.mean(0).numpy() - mean) / sd).max() < 0.1
        assert paths.std(0).numpy() == pytest.approx(sd, rel=0.07)


def test_a_guide_keeps_the_evidence_of_counts_unbiased_with_far_less_variance(form):
    counts, x = [30, 2, 0, 41, 55, 3], np.linspace(-4, 4, 201)
    problem = scalar_problem({"drift": ["x - x^3"], "eps": 1}, "normal(0, 0.7)", counts, "poisson(10 * exp(x))")
    chances = stats.poisson.pmf(np.array(counts)[:, None], 10 * np.exp(x))
    exact = grid_filter(x, x - x**3, 1, 1, stats.norm.pdf(x, 0, 0.7), chances)
    models, stops = batch_of(problem, 200, 0.04)
    plain, guided = (run_particles(models, 32, stops, each).increments for each in (None, Guidance(Scales(), 3)))
    assert log_mean(guided) == pytest.approx(exact, abs=0.1)
    assert guided.sum(1).var() < plain.sum(1).var() / 10


def test_logarithms_make_geometric_growth_gaussian(form):
    """The start is lognormal, so the guide picks its particles from a pool."""
    values, times = np.array([3.0, 1.1, 6.0, 20.0]), np.arange(1, 5)
    process = {"drift": ["0.4 * x"], "sigma": {"x": "0.6 * x"}}
    models, stops = batch_of(scalar_problem(process, "lognormal(0, 0.5)", values, "lognormal(log(x), 0.1)"), 100, 0.05)
    covariance = 0.25 + 0.36 * np.minimum.outer(times, times) + 0.01 * np.eye(4)
    exact = stats.multivariate_normal.logpdf(np.log(values), 0.22 * times, covariance) - np.log(values).sum()
    scales = Scales((1e-4,))
    assert float(run_gaussian(models, stops, scales).sum(1)[0]) == pytest.approx(exact, abs=0.1)
    guided = run_particles(models, 32, stops, Guidance(scales, 3)).increments
    assert log_mean(guided) == pytest.approx(exact, abs=0.1) and guided.sum(1).var() < 0.2


def test_a_likelihood_with_two_modes_gets_no_guide_towards_one_of_them(form):
    problem = scalar_problem({"drift": ["0"], "eps": 1}, "normal(0.3, 0.01)", [1.0], "normal(x^2, 0.05)")
    models, stops = batch_of(problem, 50, 1.0, kept=[1.0, 0.5])
    tracing = Tracing(torch.arange(50).repeat_interleave(100), torch.empty(5000, 2, 1, dtype=torch.float64))
    increments = run_particles(models, 512, stops, Guidance(Scales(), 3), tracing).increments
    x = np.linspace(-3, 3, 6001)
    exact = math.log((stats.norm.pdf(x, 0.3) * stats.norm.pdf(1, x**2, 0.05)).sum() * 0.001)
    assert log_mean(increments) == pytest.approx(exact, abs=0.1)


def test_a_guide_is_unbiased_at_a_reflecting_wall(form):
    process, x = {"drift": ["0"], "eps": 1}, np.linspace(0, 6, 6001)
    problem = scalar_problem(process, 0.5, [0.05], "normal(x, 0.05)", bounds={"x": [0, None]})
    density = (stats.norm.pdf(x, 0.5) + stats.norm.pdf(x, -0.5)) * stats.norm.pdf(0.05, x, 0.05)
    models, stops = batch_of(problem, 200, 0.25)
    guided = run_particles(models, 512, stops, Guidance(Scales(), 3)).increments
    assert log_mean(guided) == pytest.approx(math.log(density[1:].sum() * 0.001), abs=0.05)


def test_the_guided_filter_runs_on_a_device():
    process, values = {"drift": ["0.4 * x"], "sigma": {"x": "0.6 * x"}}, [3.0, 1.1]
    growth = scalar_problem(process, "lognormal(0, 0.5)", values, "lognormal(log(x), 0.1)", bounds={"x": [0, None]})
    for problem, scales in ((Tank().problem(), Scales()), (growth, Scales((1e-4,)))):
        models, stops = batch_of(problem, 20, 0.1)
        on_host = run_particles(models, 256, stops, Guidance(scales, 2))
        with strict() as counts:
            models, stops = batch_of(problem, 20, 0.1, device=DEVICE)
            found = run_particles(models, 256, stops, Guidance(scales, 2))
        assert counts["values"] > 10 * counts["cpu_values"]
        assert log_mean(found.increments) == pytest.approx(log_mean(on_host.increments), abs=0.3)


@given(st.integers(0, 2**31))
def test_steered_normals_have_weights_that_undo_the_twist_exactly(seed):
    """twist(y + z push) + log(standard density of z / steered density of z) does not depend on z."""
    torch.manual_seed(seed)
    centre, slope, y = torch.randn(3, 2, 1, 3, dtype=torch.float64)
    root, push = torch.randn(2, 2, 3, 3, dtype=torch.float64)
    twist, push = Twist(centre, slope, root @ root.mT), push[:, :2]
    normal, log_ratio = twist.integrated(push)[1].drawn(y.expand(-1, 5, -1))
    assert float((twist(y + normal @ push) + log_ratio).std(1).max()) < 1e-9


def test_only_amounts_get_a_logarithm():
    y = torch.stack([torch.randn(500), torch.randn(500).exp(), torch.zeros(500)], 1)
    assert [offset > 0 for offset in scales_like(y).offsets] == [False, True, False]
    assert scales_like(y[:, :1]) == Scales()
