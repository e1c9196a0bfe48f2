"""`log_evidence` and its gradient, against a Kalman filter with matrix exponentials and against closed forms."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.distributions import MultivariateNormal, Normal, Poisson

import hjsampler as hj

TIMES = torch.tensor([0.0, 0.3, 0.45, 1.1, 1.5, 2.0], dtype=torch.float64)
VALUES = torch.tensor([0.9, 1.1, 0.7, -0.2, -0.8, -0.3], dtype=torch.float64)
PRIOR = hj.Gaussian([1.0, 0.0], [0.5, 0.2])


def leaves(*values):
    return [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values]


def kalman(matrix, rate, std, times=TIMES, values=VALUES, kick=None):
    """The first coordinate is measured. Transitions come from Van Loan's block exponential."""
    (mean, covariance), now, total = PRIOR.moments, 0.0, 0.0
    for t, value in zip(times.tolist(), values, strict=True):
        block = torch.cat([torch.cat([-matrix, rate], 1), torch.cat([0 * matrix, matrix.T], 1)])
        block = torch.linalg.matrix_exp(block * (t - now))
        move, now = block[2:, 2:].T, t
        mean, covariance = move @ mean, move @ covariance @ move.T + move @ block[:2, 2:]
        variance = covariance[0, 0] + std**2
        total = total + Normal(mean[0], variance.sqrt()).log_prob(value)
        gain = covariance[0] / variance
        mean, covariance = mean + gain * (value - mean[0]), covariance - variance * gain.outer(gain)
        if kick is not None and t == 1.1:
            mean, covariance = kick @ mean, kick @ covariance @ kick.T
    return total


def assert_same(ours, exact, tensors, tolerance=1e-4):
    assert ours.shape == () and ours.item() == pytest.approx(exact.item(), abs=tolerance)
    for found, right in zip(torch.autograd.grad(ours, tensors), torch.autograd.grad(exact, tensors), strict=True):
        assert right.abs().max() > 1e-3
        torch.testing.assert_close(found, right, rtol=10 * tolerance, atol=tolerance)


LIKELIHOODS = {
    "noise_std": lambda std: {"noise_std": std, "matrix": [[1, 0]]},
    "normal": lambda std: {"likelihood": lambda y: Normal(y[:, 0], std)},
    "quadrature": lambda std: {"likelihood": lambda y: MultivariateNormal(y[:, :1], scale_tril=std.view(1, 1))},
}
PROCESSES = {
    "functions": lambda a, sigma, eps: hj.SDE(lambda y, t: y @ a.T, 2, eps, lambda y, t: sigma.expand(len(y), 2, 2)),
    "linear": lambda a, sigma, eps: hj.LinearSDE(a, eps, sigma=sigma),
}


@pytest.mark.parametrize(("process", "likelihood"), [("linear", "noise_std"), *(("functions", k) for k in LIKELIHOODS)])
def test_a_linear_model_has_the_exact_value_and_gradient(process, likelihood):
    tensors = a, sigma, eps, std = leaves([[0, 1], [-4, -0.3]], [[0.1, 0], [0, 0.8]], 0.7, 0.05)
    data = hj.Observations(TIMES, VALUES, **LIKELIHOODS[likelihood](std))
    ours = hj.log_evidence(hj.Problem(PROCESSES[process](a, sigma, eps), PRIOR, (0, 2), data))
    assert_same(ours, kalman(a, eps * sigma @ sigma.T, std), tensors)


@settings(max_examples=5, derandomize=True, deadline=None)
@given(st.floats(0.5, 6), st.floats(0.2, 2), st.floats(0.05, 1))
def test_formulas_with_parameters_subjects_and_an_event(k, s, std):
    tensors = k, s, std = leaves(k, s, std)
    times, values = torch.cat([TIMES, TIMES[1::2]]), torch.cat([VALUES, VALUES[:3]])
    data = hj.Observations(times, values, likelihood="normal(x, std)", series=[0] * 6 + [1] * 3)
    problem = hj.Problem(
        {"drift": {"x": "v", "v": "-k * x"}, "sigma": {"v": "s"}},
        PRIOR,
        (0, 2),
        data,
        ["x", "v"],
        parameters=dict.fromkeys(("k", "s", "std"), "lognormal(0, 1)"),
        events=[{"at": 1.1, "set": {"v": "k * x"}}],
    )
    zero, one = 0 * k, 0 * k + 1
    matrix, rate, kick = (
        torch.stack(x).view(2, 2) for x in ([zero, one, -k, zero], [zero] * 3 + [s * s], [one, zero, k, zero])
    )
    exact = kalman(matrix, rate, std, kick=kick) + kalman(matrix, rate, std, TIMES[1::2], VALUES[:3], kick)
    assert_same(hj.log_evidence(problem, {"k": k, "s": s, "std": std}), exact, tensors)


def test_an_ode_with_counts_has_its_exact_likelihood():
    tensors = rate, room = leaves(1.3, 40.0)
    counts = torch.tensor([4.0, 7, 9, 15, 20, 27], dtype=torch.float64)
    data = hj.Observations(TIMES, counts, likelihood=lambda y: Poisson(y[:, 0]))
    problem = hj.Problem(hj.SDE(lambda y, t: rate * y * (1 - y / room), 1, 0), hj.Gaussian([5.0], 0), (0, 2), data)
    exact = Poisson(room / (1 + (room / 5 - 1) * (-rate * TIMES).exp())).log_prob(counts).sum()
    assert_same(hj.log_evidence(problem), exact, tensors, 1e-5)


def test_a_drift_that_reads_the_time_gets_each_subjects_own():
    (size,) = leaves(1.5)
    times = torch.cat([TIMES[:3], TIMES[3:]])
    data = hj.Observations(times, VALUES, 0.4, series=[0] * 3 + [1] * 3)
    problem = hj.Problem(hj.SDE(lambda y, t: 0 * y + size * t.cos(), 1, 0), hj.Gaussian([0.0], 0), (0, 2), data)
    assert_same(hj.log_evidence(problem), Normal(size * times.sin(), 0.4).log_prob(VALUES).sum(), [size], 1e-5)


class Drift(nn.Linear):
    def forward(self, y, t):
        return super().forward(y)


def test_a_float32_module_is_trained_in_place_and_then_solved_as_it_stands():
    drift = Drift(2, 2, bias=False)
    nn.init.constant_(drift.weight, -0.5)
    problem = hj.Problem(hj.SDE(drift, 2, 0.5), PRIOR, (0, 2), hj.Observations(TIMES, VALUES, 0.2, [[1, 0]]))
    exact = kalman(drift.weight.double(), 0.5 * torch.eye(2, dtype=torch.float64), 0.2)
    assert_same(hj.log_evidence(problem), exact, [drift.weight], 2e-4)
    nn.init.constant_(drift.weight, 2.0)
    assert problem.process.drift(torch.ones(1, 2, dtype=torch.float64), 0.0).tolist() == [[4, 4]]


def test_a_censored_cell_has_the_chance_of_its_side():
    problem = hj.Problem(hj.Brownian(1, 1.0), hj.Gaussian([0.0], 1), (0, 1), hj.Observations([1], ["<-1"], 1.0))
    assert hj.log_evidence(problem).item() == pytest.approx(math.log(0.5 * math.erfc(1 / math.sqrt(6))), abs=1e-4)


@pytest.mark.parametrize(
    ("changes", "parameters", "message"),
    [
        ({}, {}, "needs a value for the unknown parameter 'k'"),
        ({}, {"k": 1, "c": 1}, "Unknown unknown parameter 'c'"),
        ({"bounds": {"x": [-9, 9]}}, {"k": 1}, "does not take bounds"),
        ({"events": [{"at": "k", "set": {"x": 0}}]}, {"k": leaves(1.0)[0]}, "no gradient in 'k'"),
        ({"process": {"drift": ["step(t - k)"]}}, {"k": leaves(1.0)[0]}, "no gradient in 'k'"),
        ({"data": None}, {"k": 1}, "has no data"),
    ],
)
def test_what_has_no_gradient_is_refused(changes, parameters, message):
    spec = {"names": ["x"], "process": {"drift": ["-k * x"]}, "start": {"x": 1}, "t_span": [0, 2]}
    spec |= {"parameters": {"k": "lognormal(0, 1)"}, "data": {"times": TIMES, "values": VALUES, "noise_std": 1}}
    with pytest.raises(hj.InputError, match=message):
        hj.log_evidence(hj.load_problem(spec | changes), parameters)
