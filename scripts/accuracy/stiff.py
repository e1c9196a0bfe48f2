"""Stiff systems, against SciPy's LSODA and exact linear answers.

python -m scripts.accuracy.stiff   # all parts
python -m scripts.accuracy.stiff robertson

The reference of an ODE is importance sampling on LSODA's likelihood. Our draws only place its proposal, which is a
mixture of wide Student laws, so the weights would show any error of ours.
"""

import math
import sys
import time
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import integrate, linalg, special, stats

import hjsampler as hj
from scripts.common.harness import Part, Row, Workspace, command_line, moment_rows, report

DRAWS, KERNELS, DEGREES = 6000, 300, 5  # of a reference
GROUP = 100
BOEHM_VALUES = (0.0269825, 1.00068e-5, 0.00617023, 0.0163679, 97749.4, 15766.5, 3.85261, 6.59148, 3.15271)


def solved(slopes: Callable[..., Any], start: list[float], times: np.ndarray, *rates: float) -> np.ndarray:
    """The states `(time, dim)` at `times`, from the time 0."""
    options = {"rtol": 1e-7, "atol": 1e-13, "mxstep": 20_000}
    return integrate.odeint(slopes, start, [0, *times], args=rates, **options)[1:]


def against_reference(
    problem: hj.Problem,
    log_likelihood: Callable[[np.ndarray], float],
    limit: float | None,
    seed: int,
    draws: int = DRAWS,
) -> Iterator[Row]:
    """For a problem whose priors are all log-uniform."""
    clock = time.perf_counter()
    posterior = hj.sample(hj.solve(problem, seed=seed), seed=seed, progress=False)
    yield Row("seconds", time.perf_counter() - clock, limit)
    yield Row("warnings", len(posterior.doubts), 0)
    ours, random = np.log([draws[0].numpy() for draws in posterior.parameters.values()]).T, np.random.default_rng(seed)
    low, high = np.log(
        [[float(each.support.lower_bound), float(each.support.upper_bound)] for each in problem.parameters.values()]
    ).T

    # Each kernel has the shape of its nearest draws, so that the proposal follows a bent ridge. Half are short.
    distinct = np.unique(ours, axis=0)
    white = (distinct - ours.mean(0)) @ np.linalg.inv(np.linalg.cholesky(np.cov(ours.T))).T
    nearest = [
        np.square(white - white[k]).sum(1).argsort()[: len(white) // (10 if j % 2 else 50)]
        for j, k in enumerate(random.choice(len(white), KERNELS))
    ]
    kernels = [
        stats.multivariate_t(distinct[near].mean(0), np.cov(distinct[near].T), DEGREES, seed=random) for near in nearest
    ]
    u = np.concatenate([kernel.rvs(draws // KERNELS) for kernel in kernels])
    log_weights = np.array([log_likelihood(np.exp(x)) if ((low < x) & (x < high)).all() else -np.inf for x in u])
    log_weights -= (
        special.logsumexp([kernel.logpdf(u) for kernel in kernels], 0, b=1 / KERNELS) + np.log(high - low).sum()
    )
    weights = special.softmax(log_weights := np.nan_to_num(log_weights, nan=-np.inf))
    mean, log_evidence = weights @ u, special.logsumexp(log_weights) - math.log(len(u))
    yield Row("effective draws of the reference", 1 / np.square(weights).sum(), at_least=200)
    means, sds = moment_rows("logarithms", ours, mean, np.sqrt(weights @ np.square(u - mean)), 0.15)
    yield from (means, Row(sds.case, sds.measured, 0.1), Row("log evidence of the reference", log_evidence))
    # By Jensen's inequality, the mean of the estimates from small groups of draws is below the log evidence.
    groups = special.logsumexp(random.permutation(log_weights).reshape(-1, GROUP), 1) - math.log(GROUP)
    yield Row("a lower bound on it, less three standard errors", groups.mean() - 3 * stats.sem(groups))
    yield Row("error of the log evidence", abs(float(posterior.log_evidence[0]) - log_evidence), 0.5)


def boehm_slopes(y: np.ndarray, t: float, decay: float, *rates: float) -> list[float]:
    (a, b, aa, ab, bb, naa, nab, nbb), (out_hetero, out_homo, in_hetero, in_homo, phos) = y, rates
    k, r = 1.25e-7 * math.exp(-decay * t) * phos, 1.4 / 0.45
    return [
        (2 * out_homo * naa + out_hetero * nab) / r - k * a * (2 * a + b),
        (2 * out_homo * nbb + out_hetero * nab) / r - k * b * (2 * b + a),
        k * a * a - in_homo * aa,
        k * a * b - in_hetero * ab,
        k * b * b - in_homo * bb,
        r * in_homo * aa - out_homo * naa,
        r * in_hetero * ab - out_hetero * nab,
        r * in_homo * bb - out_homo * nbb,
    ]


BOEHM_START = [0.693 * 207.6, 0.307 * 207.6, 0, 0, 0, 0, 0, 0]


def boehm_log_likelihood(states: np.ndarray, measured: np.ndarray, sds: np.ndarray) -> float:
    free_a, free_b, aa, ab, bb = states.T[:5]
    a, b = 0.107 * (free_a + 2 * aa) + ab, 0.893 * (free_b + 2 * bb) + ab
    means = 100 * np.stack([(ab + 0.214 * aa) / a, (ab + 1.786 * bb) / b, a / (a + b)], 1)
    return float(stats.norm.logpdf(measured, means, sds).sum())


def boehm(work: Workspace) -> Iterator[Row]:
    problem = hj.load_problem("boehm")
    fixed = problem.with_parameters(dict(zip(problem.parameters, BOEHM_VALUES, strict=True)))
    found = float(hj.sample(hj.solve(fixed), times=[0], num_samples=1).log_evidence)
    yield Row("error of the log likelihood at the published values", abs(found + 138.222), 0.01)
    times, measured = problem.data.times.numpy(), problem.data.values.numpy()

    def log_likelihood(values: np.ndarray) -> float:
        return boehm_log_likelihood(solved(boehm_slopes, BOEHM_START, times, *values[:6]), measured, values[6:])

    yield from against_reference(problem, log_likelihood, 90, work.seed)


def robertson(work: Workspace) -> Iterator[Row]:
    """Each species is measured to 5% once a decade, from t = 0.004 to 400,000."""

    def slopes(y: np.ndarray, _: float, *k: float) -> list[float]:
        slow, fast, back = k[0] * y[0], k[1] * y[1] ** 2, k[2] * y[1] * y[2]
        return [back - slow, slow - back - fast, fast]

    times = 4 * np.logspace(-3, 5, 9)
    measured = solved(slopes, [1, 0, 0], times, 0.04, 3e7, 1e4) * np.random.default_rng(work.seed).lognormal(
        0, 0.05, (9, 3)
    )
    problem = hj.load_problem({
        "names": ["A", "B", "C"],
        "parameters": {"k1": "log_uniform(1e-5, 1e2)", "k2": "log_uniform(1, 1e10)", "k3": "log_uniform(1e-2, 1e8)"},
        "process": {"reactions": {"A -> B": "k1 * A", "2 B -> B + C": "k2 * B^2", "B + C -> A + C": "k3 * B * C"}},
        "start": {"A": 1},
        "t_span": [0, 4e5],
        "data": {"times": times, "values": measured, "likelihood": [f"lognormal(log({x}), 0.05)" for x in "ABC"]},
    })  # fmt: skip

    def log_likelihood(rates: np.ndarray) -> float:
        return stats.lognorm.logpdf(measured, 0.05, scale=solved(slopes, [1, 0, 0], times, *rates)).sum()

    return against_reference(problem, log_likelihood, 20, work.seed)


ENZYME = """
E + S -> ES; k1 * E * S - k2 * ES
ES -> EP; k3 * ES - k4 * EP
EP -> E + P; k5 * EP - k6 * E * P
E = 0.1; S = 1; ES = 0; EP = 0; P = 0; k1 = 1; k2 = 1; k3 = 1; k4 = 1; k5 = 1; k6 = 1
"""


def enzyme(work: Workspace) -> Iterator[Row]:
    """E + S <-> ES <-> EP <-> E + P from two amounts of substrate. The data fix only some combinations of the rates.

    Its reference needs many draws, so it takes libroadrunner's CVODE, from the bench extra, in place of LSODA.
    """
    import antimony
    import roadrunner

    antimony.loadAntimonyString(ENZYME)
    runner = roadrunner.RoadRunner(antimony.getSBMLString(antimony.getMainModuleName()))
    runner.selections, runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = ["P"], 1e-6, 1e-11

    def products(*rates: float) -> np.ndarray:
        found = []
        for amount in (2, 10):
            runner.reset()
            for name, value in (("S", amount), *((f"k{j + 1}", rate) for j, rate in enumerate(rates))):
                runner.model[name] = value
            found.append(np.array(runner.simulate(times=[0, *times]))[1:, 0])
        return np.concatenate(found)

    times = np.array([1, 2, 4, 7, 10, 15, 20, 30, 45, 60.0])
    measured = products(1e4, 2e4, 5, 0.5, 1e4, 1e3) + np.random.default_rng(work.seed).normal(0, 0.05, 20)
    reactions = {"E + S -> ES": "k1 * E * S", "ES -> E + S": "k2 * ES", "ES -> EP": "k3 * ES", "EP -> ES": "k4 * EP"}
    problem = hj.load_problem({
        "names": ["E", "S", "ES", "EP", "P"],
        "parameters": {f"k{j}": "log_uniform(1e-2, 1e6)" for j in range(1, 7)},
        "process": {"reactions": reactions | {"EP -> E + P": "k5 * EP", "E + P -> EP": "k6 * E * P"}},
        "start": {"E": 0.1, "S": "S0"},
        "t_span": [0, 60],
        "data": {
            "times": np.tile(times, 2), "values": measured, "likelihood": "normal(P, 0.05)",
            "series": ["low"] * 10 + ["high"] * 10, "inputs": {"S0": [2] * 10 + [10] * 10},
        },
    })  # fmt: skip

    def log_likelihood(rates: np.ndarray) -> float:
        return -np.square((measured - products(*rates)) / 0.05).sum() / 2 - 20 * math.log(0.05 * math.sqrt(2 * math.pi))

    return against_reference(problem, log_likelihood, 30, work.seed, 5 * DRAWS)


def fast_and_slow(work: Workspace) -> Iterator[Row]:
    """A fast z follows x. Averaged over z, x is a double well, which the one-dimensional chain solves."""
    times, kept = [1, 2, 3, 4, 5, 6], [0, 0.5, 2, 3.5, 6]
    data = {"times": times, "values": [0.9, 1.6, 1.1, 0.2, 0.7, 1.3], "likelihood": "normal(x, 0.3)"}
    shared = {"start": {"x": "normal(0, 0.5)"}, "t_span": [0, 6], "data": data}
    averaged = hj.load_problem({"names": ["x"], "process": {"drift": {"x": "x - x^3"}, "sigma": {"x": 0.7}}, **shared})
    exact, seconds = hj.sample(hj.solve(averaged), times=kept, num_samples=200_000).samples[0, :, :, 0].numpy(), []
    for rate in (1e3, 1e3, 1e6):  # the first run compiles the kernels
        process = {"drift": {"x": "z - x^3", "z": f"{rate} * (x - z)"}, "sigma": {"x": 0.7, "z": math.sqrt(2 * rate)}}
        problem, clock = hj.load_problem({"names": ["x", "z"], "process": process, **shared}), time.perf_counter()
        draws = hj.sample(hj.solve(problem, seed=work.seed), times=kept, seed=work.seed).samples[0, :, :, 0].numpy()
        seconds.append(time.perf_counter() - clock)
        if len(seconds) > 1:
            yield from moment_rows(f"rates apart by {rate:g}", draws, exact.mean(0), exact.std(0), 0.05)
            yield Row(f"rates apart by {rate:g}: seconds", seconds[-1])
    yield Row("the second's time over the first's", seconds[2] / seconds[1], 2)


def many_unknowns(work: Workspace) -> Iterator[Row]:
    """A chain of 16 species with 15 reversible steps, whose 30 rates span four decades. Every species is measured."""
    random, times, names = np.random.default_rng(work.seed), np.logspace(-2, 3, 11), [f"x{i}" for i in range(16)]
    truth = 10 ** (random.uniform(-1, 3, (15, 1)) + np.array([0, -0.3])).flatten()

    def states(rates: np.ndarray) -> np.ndarray:
        generator = np.diag(rates[::2], -1) + np.diag(rates[1::2], 1)
        return linalg.expm((generator - np.diag(generator.sum(0))) * times[:, None, None])[:, :, 0]

    measured, reactions = states(truth) + random.normal(0, 0.002, (len(times), 16)), {}
    for i, (a, b) in enumerate(pairwise(names)):
        reactions |= {f"{a} -> {b}": f"k{2 * i} * {a}", f"{b} -> {a}": f"k{2 * i + 1} * {b}"}
    problem = hj.load_problem({
        "names": names,
        "parameters": {f"k{j}": "log_uniform(1e-5, 1e5)" for j in range(30)},
        "process": {"reactions": reactions},
        "start": {"x0": 1},
        "t_span": [0, 1000],
        "data": {"times": times, "values": measured, "noise_std": 0.002},
    })  # fmt: skip
    clock = time.perf_counter()
    posterior = hj.sample(hj.solve(problem, seed=work.seed), times=[1], seed=work.seed, progress=False)
    yield from (Row("seconds", time.perf_counter() - clock), Row("warnings", len(posterior.doubts), 0))
    draws = np.stack([each[0].numpy() for each in posterior.parameters.values()], 1)
    ranks = (draws < truth).mean(0)
    yield Row("effective draws", float(posterior.ess[0]) * len(draws), at_least=400)
    yield Row("rates whose truth is outside the 99% interval", int(((ranks < 0.005) | (ranks > 0.995)).sum()), 2)


def many_pairs(work: Workspace) -> Iterator[Row]:
    """Fifteen isomerisations, with 30 rates. Their posterior is a product, which the fit is not told.

    So quadrature gives it. The data see the quickest only at equilibrium, which leaves thin ridges to the prior's end.
    """
    random, times = np.random.default_rng(work.seed), np.logspace(-2, 2, 5)

    def shares(total: np.ndarray, settled: np.ndarray) -> np.ndarray:
        return settled[..., None] * -np.expm1(-total[..., None] * times)

    measured = shares(np.logspace(-1, 4, 15), random.uniform(0.3, 0.7, 15)) + random.normal(0, 0.01, (15, 5))
    problem = hj.load_problem({
        "names": [f"x{i}" for i in range(15)],
        "parameters": {f"{way}{i}": "log_uniform(1e-5, 1e5)" for i in range(15) for way in "fb"},
        "process": {"drift": {f"x{i}": f"f{i} * (1 - x{i}) - b{i} * x{i}" for i in range(15)}},
        "start": {},
        "t_span": [0, 100],
        "data": {"times": times, "values": measured.T, "noise_std": 0.01},
    })  # fmt: skip
    log_forward, log_ratio = np.meshgrid(np.linspace(-5, 5, 2001) * math.log(10), np.linspace(-2, 2, 401))
    logs, means, sds, log_evidence = np.stack([log_forward, log_forward + log_ratio]), [], [], 0.0
    predicted = shares(np.exp(logs).sum(0), special.expit(-log_ratio))
    for row in measured:
        log_weights = stats.norm.logpdf(row, predicted, 0.01).sum(2) + np.where(
            abs(logs[1]) < math.log(1e5), 0, -np.inf
        )
        weights = special.softmax(log_weights)
        means.append((weights * logs).sum((1, 2)))
        sds.append(np.sqrt((weights * np.square(logs - means[-1][:, None, None])).sum((1, 2))))
        log_evidence += special.logsumexp(log_weights) + math.log(0.01 / 2000 / math.log(1e10))
    clock = time.perf_counter()
    posterior = hj.sample(hj.solve(problem, seed=work.seed), times=[1], seed=work.seed, progress=False)
    yield from (Row("seconds", time.perf_counter() - clock), Row("warnings", len(posterior.doubts), 0))
    draws = np.log([each[0].numpy() for each in posterior.parameters.values()]).T
    of_means, of_sds = moment_rows("logarithms", draws, np.concatenate(means), np.concatenate(sds), 0.15)
    yield from (of_means, Row(of_sds.case, of_sds.measured, 0.1))
    yield Row("error of the log evidence", abs(float(posterior.log_evidence[0]) - log_evidence), 0.5)


PARTS: dict[str, Part] = {
    part.__name__: part for part in (boehm, robertson, enzyme, fast_and_slow, many_unknowns, many_pairs)
}

if __name__ == "__main__":
    workspace, chosen = command_line(__doc__, PARTS, "stiff")
    sys.exit(report(workspace, PARTS, chosen) > 0)
