"""Every `Transition`, in C and in torch, is held to its declared order and to one law."""

import math
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import hjsampler as hj
from hjsampler.solvers.schemes import Transition, kind_of_transition
from hjsampler.solvers.schemes.compartments import Compartments
from hjsampler.solvers.schemes.diffusion import Euler, Heun
from hjsampler.solvers.schemes.dormand_prince import DormandPrince
from hjsampler.solvers.schemes.exponential import ExponentialStep
from hjsampler.solvers.schemes.jumps import Gillespie, Multinomial, Split
from hjsampler.solvers.schemes.linear import Linear
from hjsampler.solvers.schemes.ode import Switching
from hjsampler.solvers.schemes.rosenbrock import Rosenbrock
from hjsampler.solvers.schemes.sde import StiffHeun
from hjsampler.solvers.segment import segment_through

ADAPTIVE = (DormandPrince, Rosenbrock)
FORMS = ["torch", pytest.param("C", marks=pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler"))]
GROWTH = {"drift": {"x": "0.3 * x"}, "sigma": {"x": "0.7 * x"}}
# The kind, its process in x and z from x = z = 1, and the exact mean of x^2 at t = 1.
CASES = {
    "additive noise": (Heun, {"drift": {"x": "x"}, "sigma": {"x": 1}}, 1.5 * math.e**2 - 0.5),
    "noise that depends on the state": (Heun, GROWTH, math.exp(1.09)),
    "two noises that do not commute": (
        Heun,
        {
            "drift": {"x": "0.3 * x", "z": "0.3 * z"},
            "sigma": {"x": ["0.5 * x", "0.5 * z"], "z": ["0.5 * z", "-0.5 * x"]},
        },
        math.exp(1.1),
    ),
    "exponential steps": (
        ExponentialStep,
        {"drift": {"x": "3 * z^2", "z": "z"}, "sigma": {"x": 1e-3}},
        (1 + 1.5 * math.expm1(2)) ** 2,
    ),
    "Euler steps": (Euler, GROWTH | {"step": 1}, math.exp(1.09)),
    "a linear SDE": (Linear, {"drift": {"x": "3 * t^2 * x"}, "sigma": {"x": "1e-3"}}, math.e**2),
    "jumps": (Gillespie, {"reactions": {"-> x": "20 * t^3"}, "noise": "counts"}, 5 + 6**2),
    "jumps with a flow": (
        Split,
        {"reactions": {"-> x": "z"}, "drift": {"z": "3 * z"}, "noise": "counts"},
        math.expm1(3) / 3 + (1 + math.expm1(3) / 3) ** 2,
    ),
    "counts in steps": (Multinomial, {"reactions": {"-> x": "4 * t"}, "noise": "counts", "step": 1}, 2 + 3**2),
}


def problem_of(process, start=None, **sections):
    start = start or {"x": 1, "z": 1}
    return hj.load_problem({"names": list(start), "process": process, "start": start, "t_span": [0, 1], **sections})


def carried(kind, problem, form, steps, n, dtype=torch.float64, end=1):
    y = problem.prior.sample(1).expand(1, n, -1).to(dtype)
    transition = kind(problem, y, math.inf if form == "C" else 0)
    segment = segment_through(problem, np.linspace(0, end, steps + 1).tolist())
    if kind.c_files:
        assert bool(transition.kernel(y, segment)) == (form == "C")
    return transition.advance(y, segment)[0].double()


def test_every_kind_of_transition_is_tested_here():
    def leaves(kind):
        return {leaf for each in kind.__subclasses__() for leaf in leaves(each)} or {kind}

    # The last two only choose between the others. Exact steps have no order to measure, and a file of their own.
    assert leaves(Transition) | {Heun} == {
        *(kind for kind, _, _ in CASES.values()),
        *ADAPTIVE,
        Compartments,
        Switching,
        StiffHeun,
    }


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("case", CASES)
def test_the_error_of_a_mean_falls_at_the_declared_order(case, form):
    kind, process, exact = CASES[case]
    problem = problem_of(process)
    assert kind in (Linear, ExponentialStep) or issubclass(kind_of_transition(problem), kind)

    def mean_square(steps, n, end=1):
        return float(carried(kind, problem, form, steps, n, end=end)[:, 0].square().mean())

    if kind is Heun and problem.sde.state_dependent:
        # Many steps would bury the error in Monte Carlo noise. That of one step is of one order more.
        coarse, fine = ((mean_square(1, 1_000_000, h) - exact**h) / h for h in (1, 0.5))
    else:
        coarse, fine = (
            mean_square(steps, {Heun: 2_000_000, ExponentialStep: 1000}.get(kind, 200_000)) - exact for steps in (3, 6)
        )
    assert math.log2(coarse / fine) == pytest.approx(kind.order, abs=0.4)


@pytest.mark.parametrize("kind", ADAPTIVE)
def test_the_order_of_a_scheme_for_odes(kind):
    problem, errors = problem_of({"drift": {"x": "z", "z": "-4 * x + 3 * cos(t)"}}), []
    for steps in (16, 32):
        y, step = problem.prior.sample(1)[None], segment_through(problem, [0, 1])
        method, h = kind(problem, y, 0), torch.full((1, 1), 1 / steps, dtype=torch.float64)
        for k in range(steps):
            y = method.trial(y, method.slopes(y, k * h, step), k * h, h, step).y
        errors.append(math.dist(y.flatten(), [math.cos(1) + math.sin(2) / 2, math.cos(2) - math.sin(1)]))
    assert math.log2(errors[0] / errors[1]) == pytest.approx(kind.order, abs=0.25)


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
@pytest.mark.parametrize("kind", ADAPTIVE)
def test_both_forms_take_the_same_steps_through_an_ode(kind):
    """They agree far more closely than their tolerance, which they would not if their steps differed."""
    problem = problem_of({"drift": {"x": "z", "z": "3 * (1 - x^2) * z - 9 * x + sin(5 * t)"}})
    in_c, in_torch = (carried(kind, problem, form, 2, 1) for form in ("C", "torch"))
    torch.testing.assert_close(in_c, in_torch, rtol=1e-9, atol=0)


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
@pytest.mark.parametrize("case", [case for case, (kind, _, _) in CASES.items() if kind.c_files])
def test_both_forms_have_one_law_on_long_steps(case):
    kind, process, _ = CASES[case]
    problem = problem_of(process, bounds={"z": [0.5, None]} if kind in (Heun, Euler) else None)
    in_c, in_torch = (carried(kind, problem, form, 2, 40_000, torch.float32) for form in ("C", "torch"))
    assert min(stats.ks_2samp(a, b).pvalue for a, b in zip(in_c.T, in_torch.T, strict=True)) > 1e-3


@pytest.mark.parametrize("form", FORMS)
def test_reflection_is_exact_for_constant_coefficients_in_one_step(form):
    problem = problem_of({"drift": {"x": -1}, "sigma": {"x": 0.5}}, {"x": 0.4}, bounds={"x": [0, None]})

    def cdf(x):
        return stats.norm.cdf(x, -0.6, 0.5) - np.exp(-8 * x) * stats.norm.cdf(-x, -0.6, 0.5)

    assert stats.kstest(carried(Heun, problem, form, 1, 50_000)[:, 0], cdf).pvalue > 1e-3


@pytest.mark.parametrize("form", FORMS)
def test_a_diffusion_whose_noise_vanishes_at_its_bound_dies_out_as_often_as_it_should(form):
    """Feller's diffusion from x is extinct at t with the chance exp(-2 x / t). A mirror would revive it."""
    problem = problem_of({"drift": {"x": 0}, "sigma": {"x": "sqrt(x)"}}, {"x": 0.5}, bounds={"x": [0, None]})
    x = carried(Heun, problem, form, 100, 10_000)[:, 0]
    assert float((x < 0.01).double().mean()) == pytest.approx(math.exp(-1), abs=0.03)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("heads", "arrivals"), [(6, 0.5), (80, 12), (10**7, 10**5)])
def test_counts_in_one_step_are_multinomial_and_poisson(form, heads, arrivals):
    process = {"reactions": {"x -> a": "0.9 * x", "x -> b": "0.3 * x", "-> c": arrivals}, "noise": "counts", "step": 1}
    problem = problem_of(process, {"x": heads, "a": 0, "b": 0, "c": 0})
    y, leaving = carried(Multinomial, problem, form, 1, 100_000).numpy(), -math.expm1(-1.2)
    assert (y[:, :3].sum(1) == heads).all()
    laws = [stats.binom(heads, chance) for chance in (1 - leaving, 0.75 * leaving, 0.25 * leaving)]
    for counts, law in zip(y.T, [*laws, stats.poisson(arrivals)], strict=True):
        ranks = law.cdf(counts - 1) + np.random.default_rng(0).random(len(counts)) * law.pmf(counts)
        assert stats.kstest(ranks, "uniform").pvalue > 1e-4


@pytest.mark.parametrize("form", FORMS)
def test_a_fast_model_shortens_its_own_steps_and_no_other(form):
    problem = problem_of({"drift": {"x": "-k * x"}, "sigma": {"x": 1}}, {"x": 0}, parameters={"k": "exponential(1)"})
    k, y = torch.tensor([[0.5], [12], [100]], dtype=torch.float64), torch.zeros(3, 20_000, 1, dtype=torch.float64)
    segment = replace(segment_through(problem, [0, 1]), values={"k": k}, longest=torch.full((1, 1), 0.125).double())
    heun = Heun(problem, y, math.inf if form == "C" else 0)
    assert heun.longest_steps(y, segment)[0] == 0.125
    torch.testing.assert_close(heun.advance(y, segment).std(1), (-(-2 * k).expm1() / (2 * k)).sqrt(), rtol=0.03, atol=0)
