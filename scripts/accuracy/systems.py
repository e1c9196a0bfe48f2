"""The ensemble score on the field's standard nonlinear systems, and on others that its defaults were not set on.

    python -m scripts.accuracy.systems   # all parts
    python -m scripts.accuracy.systems lorenz63_once lorenz63_series

The references are written out here. They share the formulas of a problem with the package, and nothing else.
"""

import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

import hjsampler as hj
from hjsampler.model.spec import build_problem
from scripts.common.harness import Part, Row, Workspace, command_line, report

TRUTHS, PARTICLES, SECONDS = 600, 1_000_000, 30


@dataclass(frozen=True)
class System:
    """A model, when it is seen once, and how a series measures it.

    Attributes:
        lowest: The lowest rms errors that any method has reached at 0 and halfway, where they are known.
        dt: The step of the references.
    """

    process: dict[str, Any]
    prior: dict[str, Any]
    seen_at: float
    measured: list[int]
    every: float
    until: float
    noise: float
    dt: float
    lowest: tuple[float, float] | None = None
    names: list[str] | None = None
    series_process: dict[str, Any] = field(default_factory=dict)

    def problem(self, end: float, data: Any = None, series: bool = False) -> hj.Problem:
        process = self.process | (self.series_process if series else {})
        return build_problem(
            {"process": process, "prior": self.prior, "t_span": [0, end], "names": self.names, "data": data}
        )


def model(names: str, drift: list[str], sigma: list[Any], **rest: Any) -> dict[str, Any]:
    noise = [[entry if i == j else 0 for j in range(len(sigma)) if sigma[j]] for i, entry in enumerate(sigma)]
    return {"names": names.split(), "process": {"drift": drift, "sigma": noise, "eps": 1}, **rest}


SYSTEMS = {
    "lorenz63": System(
        **model("x y z", ["10*(y - x)", "x*(28 - z) - y", "x*y - 8*z/3"], [1, 1, 1]),
        prior={"mean": [1.509, -1.531, 25.46], "std": math.sqrt(2)},
        seen_at=1, measured=[0, 1, 2], every=0.25, until=5, noise=math.sqrt(2), dt=0.005, lowest=(1.28, 6.27),
    ),
    "fitzhugh_nagumo": System(
        **model("x y", ["(x - y - x^3) / 0.1", "1.5*x - y + 0.8"], [0, 0.3]),
        prior={"mean": [-0.5, -0.6], "std": 0.3},
        seen_at=2, measured=[0], every=0.2, until=6, noise=0.2, dt=0.005, lowest=(0.302, 0.463),
    ),
    "lorenz96": System(
        {"drift": "(y[i+1] - y[i-2]) * y[i-1] - y[i] + 8", "dim": 40, "eps": 1}, {"mean": 2, "std": 2},
        seen_at=0.5, measured=list(range(0, 40, 2)), every=0.05, until=2, noise=1, dt=0.005,
        series_process={"eps": 0.25},
    ),
    "van_der_pol": System(  # stiff
        **model("x v", ["8 * (x - x^3/3 - v)", "x / 8"], [0.3, 0.1]),
        prior={"mean": [1, 0], "std": 0.5},
        seen_at=8, measured=[0], every=1, until=20, noise=0.3, dt=0.01,
    ),
    "duffing": System(  # bistable, with noise on the velocity alone
        **model("x v", ["v", "x - x^3 - 0.5*v"], [0, 0.6]),
        prior={"mean": [0, 0], "std": 1},
        seen_at=4, measured=[0], every=1.5, until=30, noise=0.4, dt=0.025,
    ),
    "rossler": System(  # oscillating, and partly measured
        **model("x y z", ["-y - z", "x + 0.2*y", "0.2 + z*(x - 5.7)"], [0.3, 0.3, 0]),
        prior={"mean": [5, -3, 0.1], "std": [1, 1, 0.02]},
        seen_at=6, measured=[1], every=1, until=20, noise=1, dt=0.02,
    ),
    "predator_prey": System(  # noise that grows with the state, and the predator is hidden
        **model("u v", ["u * (1 - 0.5*v)", "v * (0.4*u - 0.8)"], ["0.15*u", "0.15*v"]),
        prior={"kind": "lognormal", "mean": [1, 0], "std": 0.3},
        seen_at=5, measured=[0], every=0.8, until=16, noise=0.4, dt=0.01,
    ),
    "allen_cahn": System(  # a bistable field
        {"drift": "2 * (y[i+1] - 2*y[i] + y[i-1]) + y[i] - y[i]^3", "dim": 16, "eps": 0.1}, {"mean": 0, "std": 0.7},
        seen_at=2, measured=[0, 4, 8, 12], every=0.5, until=5, noise=0.5, dt=0.02,
    ),
}  # fmt: skip


def advance(problem: hj.Problem, y: Tensor, s: float, t: float, dt: float) -> Tensor:
    """Heun's scheme for the drift, with the noise taken at the start of each step."""
    sde, count = problem.sde, round((t - s) / dt)
    parts = []
    for x in y.split(16_384):
        x = x.T.contiguous().T
        for _ in range(count):
            sigma = sde.sigma(x if sde.state_dependent else x[:1], s) * math.sqrt(sde.eps * dt)
            normal = torch.randn(sigma.shape[2], len(x)).to(x)
            moved = x + ((sigma * normal.T[:, None]).sum(2) if sde.state_dependent else (sigma[0] @ normal).T)
            slope = sde.drift(x, s)
            x = moved + dt / 2 * (slope + sde.drift(moved + dt * slope, s))
        parts.append(x)
    return torch.cat(parts)


def true_paths(system: System, problem: hj.Problem, times: list[float], n: int) -> Tensor:
    states = [problem.prior.sample(n)]
    for s, t in pairwise(times):
        states.append(advance(problem, states[-1], s, t, system.dt))
    return torch.stack(states, 1)


def timed_sample(problem: hj.Problem, y_obs: Any, **options: Any) -> tuple[hj.Posterior, Row]:
    clock = time.perf_counter()
    posterior = hj.sample(hj.solve(problem, "ensemble"), y_obs, seed=0, progress=False, **options)
    return posterior, Row("seconds, both stages", time.perf_counter() - clock, SECONDS)


def once(system: System, work: Workspace, draw: Callable[..., Any] = timed_sample) -> Iterator[Row]:
    torch.manual_seed(work.seed + 1)
    problem, times = system.problem(system.seen_at), [0, system.seen_at / 2, system.seen_at]
    truths = true_paths(system, problem, times, TRUTHS)
    with warnings.catch_warnings(action="ignore"):  # among 600 observations, one or two are unusual
        posterior, seconds = draw(problem, truths[:, 2], times=times[:2], num_samples=400)
    yield seconds
    draws = posterior.samples.double()
    for k, when in enumerate(("at 0", "halfway")):
        low, high = draws[:, :, k].quantile(draws.new_tensor([0.05, 0.95]), dim=1)
        error = float((draws[:, :, k].mean(1) - truths[:, k]).square().mean().sqrt())
        yield Row(
            f"{when}: coverage of 90% intervals",
            float(((low <= truths[:, k]) & (truths[:, k] <= high)).double().mean()),
            0.94,
            0.86,
        )
        yield Row(f"{when}: rms error", error, system.lowest and 1.1 * system.lowest[k])
        yield Row(f"{when}: spread over error", float(draws[:, :, k].var(1).mean().sqrt()) / error, 1.1, 0.9)
    starts = draws[:, :, 0].log() if system.prior.get("kind") == "lognormal" else draws[:, :, 0]
    distances = (starts - torch.tensor(system.prior["mean"])) / torch.tensor(system.prior["std"])
    yield Row("farthest start, in prior sds", float(distances.abs().max()), 6)


def measured_series(system: System, seed: int, count: int | None = None) -> tuple[hj.Problem, Tensor]:
    """A problem with simulated data, and the true path at the start and at each measurement."""
    torch.manual_seed(seed)
    times = [round(k * system.every, 10) for k in range(1 + (count or round(system.until / system.every)))]
    truth = true_paths(system, system.problem(times[-1], series=True), times, 1)[0]
    matrix = torch.eye(truth.shape[1], dtype=torch.float64)[system.measured]
    values = truth[1:] @ matrix.T + system.noise * torch.randn(len(times) - 1, len(matrix))
    return system.problem(times[-1], hj.Observations(times[1:], values, system.noise, matrix), True), truth


def genealogies(system: System, problem: hj.Problem) -> tuple[Tensor, Tensor, float]:
    """The smoothed means and sds, and the log evidence, from the ancestors of a bootstrap filter's particles."""
    states, parents, evidence = [problem.prior.sample(PARTICLES).float()], [], 0.0
    for (s, t), values in zip(pairwise(problem.edges), problem.data.values, strict=True):
        y = advance(problem, states[-1], s, t, system.dt)
        logs = torch.distributions.Normal(y[:, system.measured].double(), system.noise).log_prob(values).sum(1)
        evidence += float(logs.logsumexp(0)) - math.log(PARTICLES)
        places = (torch.arange(PARTICLES) + torch.rand((), dtype=torch.float64).expand(PARTICLES)) / PARTICLES
        parents.append(torch.searchsorted(logs.softmax(0).cumsum(0), places).clamp(max=PARTICLES - 1))
        states.append(y[parents[-1]])
    line, moments = torch.arange(PARTICLES), []
    for state, parent in zip(reversed(states), [*reversed(parents), line], strict=True):
        moments.append(torch.std_mean(state[line].double(), 0))
        line = parent[line]
    sd, mean = (torch.stack(part[::-1]) for part in zip(*moments, strict=True))
    return mean, sd, evidence


def kalman_smoother(system: System, problem: hj.Problem, members: int = 4000, lag: int = 12) -> Tensor:
    """The members `(member, time, dim)` of an ensemble Kalman smoother with perturbed measurements."""
    states = [problem.prior.sample(members)]
    for (s, t), values in zip(pairwise(problem.edges), problem.data.values, strict=True):
        states.append(advance(problem, states[-1], s, t, system.dt))
        predicted = states[-1][:, system.measured]
        centred = predicted - predicted.mean(0)
        innovations = values + system.noise * torch.randn_like(predicted) - predicted
        weights = torch.linalg.solve(centred.T.cov() + system.noise**2 * torch.eye(len(values)), innovations.T).T
        states[-lag - 1 :] = [y + weights @ (centred.T @ (y - y.mean(0))) / (members - 1) for y in states[-lag - 1 :]]
    return torch.stack(states, 1)


def series(system: System, work: Workspace, draw: Callable[..., Any] = timed_sample) -> Iterator[Row]:
    problem, truth = measured_series(system, work.seed + 2)
    posterior, seconds = draw(problem, None, times=problem.edges)
    yield seconds
    sd, mean = torch.std_mean(posterior.samples[0].double(), 0)
    if problem.dim > 20:
        errors = [
            float((m - truth)[1:].square().mean().sqrt()) for m in (mean, kalman_smoother(system, problem).mean(0))
        ]
        yield Row("rms error", errors[0])
        yield Row("rms error over that of the ensemble Kalman smoother", errors[0] / errors[1], 1.03)
        yield Row("spread over rms error", float(sd[1:].square().mean().sqrt()) / errors[0], 1.15, 0.85)
        return
    kept = work.folder / f"reference-{abs(float(problem.data.values.sum())):.6f}.pt"
    if not kept.exists():
        torch.save(genealogies(system, problem), kept)
    true_mean, true_sd, evidence = torch.load(kept)
    yield Row("error of the means, in sds", float(((mean - true_mean).abs() / true_sd).mean()), 0.05)
    yield Row("relative error of the sds", float((sd / true_sd - 1).abs().mean()), 0.04)
    yield Row("error of the log evidence", abs(float(posterior.log_evidence) - evidence), 0.3)


def growth(work: Workspace) -> Iterator[Row]:
    """Memory is what the score keeps; all else is freed at each measurement."""
    figures = []
    for count in (100, 1000):
        problem, _ = measured_series(SYSTEMS["fitzhugh_nagumo"], work.seed + 2, count)
        clock = time.process_time()
        score = hj.solve(problem, "ensemble")
        hj.sample(score, times=problem.edges, num_samples=1000, seed=0, progress=False)
        kept = sum(x.numel() * 8 for part in score.state()["pairs"] for x in part.values())
        figures.append((time.process_time() - clock, kept))
        yield Row(f"{count:,} measurements: CPU seconds", figures[-1][0])
        yield Row(f"{count:,} measurements: MB in the score", kept / 1e6)
    for name, ratio in zip(("time", "memory"), np.divide(*figures[::-1]), strict=True):
        yield Row(f"growth of {name}", float(ratio), 12)


PARTS: dict[str, Part] = {
    **{f"{name}_{part.__name__}": partial(part, system) for name, system in SYSTEMS.items() for part in (once, series)},
    "growth": growth,
}

if __name__ == "__main__":
    workspace, chosen = command_line(__doc__, PARTS, "systems")
    sys.exit(bool(report(workspace, PARTS, chosen)))
