"""Unknown parameters, other likelihoods and many subjects, against references that share no code with the package.

python -m scripts.accuracy.inference   # all parts
python -m scripts.accuracy.inference nile lynx_hare
"""

import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

import hjsampler as hj
from hjsampler.io.problems import problem_from_sections, read_experiment
from hjsampler.model.spec import build_problem
from scripts.common.harness import Part, Row, Workspace, command_line, report

Truth = tuple[Mapping[str, tuple[float, float]], float]  # the mean and the sd of each parameter, and the log evidence

# By importance sampling on the exact likelihoods.
PUBLISHED: dict[str, Truth] = {
    "nile": ({"q": (39.9, 14.7), "r": (123.4, 12.3)}, -643.16),
    "influenza": ({"beta": (1.735, 0.053), "gamma": (0.542, 0.045), "spread": (0.137, 0.075)}, -67.24),
    "lynx_hare": (
        {
            "alpha": (0.548, 0.064), "beta": (0.0278, 0.0042), "gamma": (0.799, 0.091), "delta": (0.0241, 0.0036),
            "s_hare": (0.248, 0.043), "s_lynx": (0.252, 0.044), "hare": (34.0, 2.9), "lynx": (5.94, 0.53),
        },
        -146.69,
    ),
}  # fmt: skip


def fitted(problem: hj.Problem, seed: int, **options: Any) -> tuple[hj.Posterior, float]:
    clock = time.perf_counter()
    return hj.sample(hj.solve(problem, seed=seed), seed=seed, progress=False, **options), time.perf_counter() - clock


def against(problem: hj.Problem, truth: Truth, seeds: range) -> Iterator[Row]:
    figures = []
    for seed in seeds:
        posterior, seconds = fitted(problem, seed)
        draws = dict(zip(problem.names, posterior.samples[0, :, 0].T, strict=True))
        draws |= {name: values[0] for name, values in posterior.parameters.items()}
        means = max(abs(float(draws[name].mean()) - mean) / sd for name, (mean, sd) in truth[0].items())
        sds = max(abs(float(draws[name].std()) / sd - 1) for name, (_, sd) in truth[0].items())
        figures.append([means, sds, abs(float(posterior.log_evidence[0]) - truth[1]), seconds])
    names = ("error of a mean, in sds", "relative error of an sd", "error of the log evidence", "seconds")
    for name, worst, limit in zip(names, np.max(figures, 0), (0.1, 0.08, 0.3, 60), strict=True):
        yield Row(f"{name}, worst of {len(seeds)} seeds", float(worst), limit)


def real(name: str, work: Workspace) -> Iterator[Row]:
    sections = read_experiment(name)
    if name == "nile":
        sections["parameters"] = {"q": "lognormal(log(40), 1)", "r": "lognormal(log(120), 1)"}
        sections["process"] = {"drift": ["0"], "sigma": [["q"]], "eps": 1}
        sections["data"] |= {"noise_std": None, "likelihood": "normal(flow, r)"}
    return against(problem_from_sections(sections), PUBLISHED[name], range(work.seed, work.seed + 5))


def quadrature(log_posterior: Callable[..., np.ndarray], **axes: np.ndarray) -> Truth:
    """Over a grid of the logarithms of the parameters, where `log_posterior` is a density."""
    grids = [grid.ravel() for grid in np.meshgrid(*axes.values(), indexing="ij")]
    logs = log_posterior(*grids) + sum(np.log(axis[1] - axis[0]) for axis in axes.values())
    weights, values = special.softmax(logs), np.exp(grids)
    means = values @ weights
    sds = np.sqrt(np.square(values - means[:, None]) @ weights)
    return dict(zip(axes, zip(means, sds, strict=True), strict=True)), float(special.logsumexp(logs))


def well_paths(rng: np.random.Generator, barrier: Any, sd: Any, count: int, gap: float, n: int = 1) -> np.ndarray:
    y, states = rng.standard_normal(n), []
    for _ in range(count):
        for _ in range(200):
            y = y + barrier * (y - y**3) * gap / 200 + sd * math.sqrt(gap / 200) * rng.standard_normal(n)
        states.append(y)
    return np.array(states)


def well_kernel(x: np.ndarray, barrier: float, sd: float, gap: float) -> np.ndarray:
    """The transition matrix of a birth-and-death chain that has the double well's stationary law."""
    from scipy.linalg import expm

    rise = np.diff(barrier * (x**4 / 4 - x**2 / 2)) / sd**2
    rates = (np.diag(np.exp(-rise), 1) + np.diag(np.exp(rise), -1)).clip(max=1e3) * sd**2 / 2 / (x[1] - x[0]) ** 2
    return expm((rates - np.diag(rates.sum(1))) * gap).clip(min=0)


def well_problem(times: np.ndarray, counts: np.ndarray, parameters: dict[str, Any], **data: Any) -> hj.Problem:
    return build_problem({
        "parameters": parameters,
        "process": {"drift": ["barrier * (y - y^3)"], "sigma": [["sd"]], "eps": 1},
        "prior": {"mean": [0], "std": 1},
        "t_span": [0, float(np.max(times))],
        "data": {"times": times, "values": counts, "likelihood": "poisson(5 * exp(y))", **data},
    })  # fmt: skip


WELL_PRIORS = {"barrier": "lognormal(0, 0.5)", "sd": "lognormal(-0.3, 0.4)"}


def counted_well(seed: int) -> tuple[hj.Problem, Truth]:
    rng, x = np.random.default_rng(seed), np.linspace(-4, 4, 241)
    counts = rng.poisson(5 * np.exp(well_paths(rng, 1.2, 0.8, 50, 0.4)[:, 0]))

    def log_posterior(barrier: float, sd: float) -> float:
        kernel, mass = well_kernel(x, math.exp(barrier), math.exp(sd), 0.4), special.softmax(-(x**2) / 2)
        total = stats.norm.logpdf(barrier, 0, 0.5) + stats.norm.logpdf(sd, -0.3, 0.4)
        for count in counts:
            mass = mass @ kernel * stats.poisson.pmf(count, 5 * np.exp(x))
            total, mass = total + np.log(mass.sum()), mass / mass.sum()
        return total

    truth = quadrature(np.vectorize(log_posterior), barrier=np.linspace(-2, 2, 21), sd=np.linspace(-1.3, 0.9, 23))
    return well_problem(0.4 * np.arange(1, 51), counts, WELL_PRIORS), truth


def double_well(work: Workspace) -> Iterator[Row]:
    return against(*counted_well(work.seed), range(work.seed, work.seed + 5))


def shared_by_subjects(work: Workspace) -> Iterator[Row]:
    """dY = (dose - k Y) dt + q dW, measured with the sd r. Each row's dose holds until the next."""
    rng, rows = np.random.default_rng(work.seed), []
    for subject in range(12):
        y, times, doses = rng.standard_normal(), np.sort(rng.uniform(0, 10, 10)), rng.choice([0.0, 2.0], 10)
        for gap, held, t, dose in zip(np.diff(times, prepend=0), [doses[0], *doses], times, doses, strict=False):
            decay = math.exp(-0.7 * gap)
            y = y * decay + held / 0.7 * (1 - decay) + 0.5 * math.sqrt((1 - decay**2) / 1.4) * rng.standard_normal()
            rows.append((subject, t, dose, y + 0.3 * rng.standard_normal(), gap, held))

    def log_posterior(*logs: np.ndarray) -> np.ndarray:
        (k, q, r), total = np.exp(logs), stats.norm.logpdf(logs, -0.5, 1).sum(0)
        for number, (_, _, _, value, gap, held) in enumerate(rows):
            if number % 10 == 0:
                mean, variance = 0 * k, 1 + 0 * k
            decay = np.exp(-k * gap)
            mean, variance = (
                mean * decay + held / k * (1 - decay),
                variance * decay**2 + q**2 * (1 - decay**2) / (2 * k),
            )
            total, gain = total + stats.norm.logpdf(value, mean, np.sqrt(variance + r**2)), variance / (variance + r**2)
            mean, variance = mean + gain * (value - mean), variance * (1 - gain)
        return total

    truth = quadrature(
        log_posterior, k=np.linspace(-0.8, 0.1, 50), q=np.linspace(-2, 0.2, 50), r=np.linspace(-3.5, 0, 70)
    )
    subjects, times, doses, values, *_ = zip(*rows, strict=True)
    problem = build_problem({
        "parameters": dict.fromkeys("kqr", "lognormal(-0.5, 1)"),
        "process": {"drift": ["dose - k * y"], "sigma": [["q"]], "eps": 1},
        "prior": {"mean": [0], "std": 1},
        "t_span": [0, 10],
        "data": {
            "times": times, "values": values, "likelihood": "normal(y, r)", "inputs": {"dose": doses},
            "series": subjects,
        },
    })  # fmt: skip
    return against(problem, truth, range(work.seed, work.seed + 5))


def hard(sections: dict[str, Any], truths: Mapping[str, float], seed: int) -> Iterator[Row]:
    posterior, seconds = fitted(problem_from_sections(sections), seed)
    yield Row("seconds", seconds, 300)
    yield Row("effective draws", float(posterior.ess[0]) * posterior.samples.shape[1], at_least=400)
    yield Row("largest R-hat", float(posterior.r_hat.max()), 1.02)
    for name, draws in posterior.parameters.items():
        yield Row(f"{name}: mean", float(draws.mean()))
        yield Row(f"{name}: sd", float(draws.std()))
        if name in truths:
            yield Row(
                f"{name}: distance from the truth, in sds", abs(float((draws.mean() - truths[name]) / draws.std())), 3
            )


def lorenz63(work: Workspace) -> Iterator[Row]:
    sections = read_experiment("lorenz63")
    sections["parameters"] = {"s": "uniform(5, 20)", "r": "uniform(15, 45)", "b": "uniform(1, 5)"}
    sections["process"]["drift"] = ["s * (y - x)", "x * (r - z) - y", "x * y - b * z"]
    return hard(sections, {"s": 10, "r": 28, "b": 8 / 3}, work.seed)


def noisy_influenza(work: Workspace) -> Iterator[Row]:
    sections = read_experiment("influenza")
    sections["process"] |= {"eps": 1, "sigma": [["-sqrt(beta*S*I/N)", 0], ["sqrt(beta*S*I/N)", "-sqrt(gamma*I)"]]}
    return hard(sections, {}, work.seed)


def calibration(work: Workspace) -> Iterator[Row]:
    """Simulation-based calibration: logistic growth with an unknown rate and start, measured by counts."""
    rng, times, ranks = np.random.default_rng(work.seed), np.arange(1.0, 6), []
    for seed in range(200):
        rate, start = rng.lognormal([0, -2], 0.5)
        counts = rng.poisson(20 / (1 + (1 / start - 1) * np.exp(-rate * times)))
        problem = build_problem({
            "parameters": {"rate": "lognormal(0, 0.5)"},
            "process": {"drift": ["rate * y * (1 - y)"], "eps": 0},
            "prior": {"kind": "lognormal", "mean": [-2], "std": 0.5},
            "t_span": [0, 5],
            "data": {"times": times, "values": counts, "likelihood": "poisson(20 * y)"},
        })  # fmt: skip
        with warnings.catch_warnings(action="ignore"):
            posterior = hj.sample(hj.solve(problem, seed=seed, effort=0.2), times=[0], num_samples=1000, seed=seed)
        below = (posterior.parameters["rate"] < rate, posterior.samples < start)
        ranks.append([float(each.double().mean()) for each in below])
    for name, column in zip(("rate", "start"), np.transpose(ranks), strict=True):
        yield Row(f"{name}: p-value of uniform ranks", float(stats.kstest(column, "uniform").pvalue), at_least=0.01)


def many_subjects(work: Workspace) -> Iterator[Row]:
    rng, x, seconds = np.random.default_rng(work.seed), np.linspace(-4, 4, 401), []
    for count in (100, 1000):
        # Each subject is measured at 10 of 20 times.
        picked = np.sort(rng.permuted(np.tile(np.arange(20), (count, 1)), axis=1)[:, :10])
        counts = rng.poisson(5 * np.exp(np.take_along_axis(well_paths(rng, 1, 0.7, 20, 0.25, count).T, picked, 1)))
        labels = np.arange(count).repeat(10)
        problem = well_problem(0.25 * (picked.ravel() + 1), counts.ravel(), {"barrier": 1, "sd": 0.7}, series=labels)
        posterior, taken = fitted(problem, 0, times=[2.5], num_samples=1000)
        seconds.append(taken)
        yield Row(f"{count:,} subjects, 1,000 paths each: seconds", taken)
    yield Row("their ratio", seconds[1] / seconds[0], 11)
    kernel, errors = well_kernel(x, 1, 0.7, 0.25), []
    for subject in range(50):
        fits = np.ones((20, len(x)))
        fits[picked[subject]] = stats.poisson.pmf(counts[subject, :, None], 5 * np.exp(x))
        forward, backward = special.softmax(-(x**2) / 2), np.ones_like(x)
        for k in range(10):
            forward, backward = forward @ kernel * fits[k], kernel @ (fits[19 - k] * backward)
        law = forward * backward / (forward @ backward)
        exact = np.interp((np.arange(1000) + 0.5) / 1000, law.cumsum() - law / 2, x)
        distance = np.abs(np.sort(posterior.samples[subject].flatten()) - exact).mean() / exact.std()
        errors.append([distance, abs(float(posterior.log_evidence[subject]) - np.log(forward @ backward))])
    yield Row("W1 in sds, mean of 50 subjects", float(np.mean(errors, 0)[0]), floor=1.28 / math.sqrt(1000))
    yield Row("error of the log evidence, mean of those", float(np.mean(errors, 0)[1]), 0.05)


PARTS: dict[str, Part] = {name: partial(real, name) for name in PUBLISHED}
PARTS |= {
    part.__name__: part
    for part in (double_well, shared_by_subjects, lorenz63, noisy_influenza, calibration, many_subjects)
}

if __name__ == "__main__":
    workspace, chosen = command_line(__doc__, PARTS, "inference")
    sys.exit(bool(report(workspace, PARTS, chosen)))
