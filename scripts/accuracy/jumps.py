"""Total variation between posterior draws of jump processes and exact posteriors, as a Markdown table.

python -m scripts.accuracy.jumps [--draws 1000000]
"""

import argparse
import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import integrate, sparse, stats
from scipy.sparse.linalg import expm_multiply

import hjsampler as hj

TARGET = 0.01


@dataclass
class Case:
    """`exact(t)` is the posterior at `t` on `states` `(n, dim)`. It shares no code with the package."""

    problem: hj.Problem
    y_obs: list[float]
    states: np.ndarray
    exact: Callable[[float], np.ndarray]

    def frequencies(self, draws: torch.Tensor) -> np.ndarray:
        """The share of `draws` on each state. Draws on no state make the sum fall short of 1."""
        values, counts = np.unique(draws.double().numpy().round(6), axis=0, return_counts=True)
        shares = dict(zip(map(tuple, values), counts / len(draws), strict=True))
        return np.array([shares.get(tuple(state), 0.0) for state in self.states.round(6)])

    def total_variation(self, draws: torch.Tensor, t: float) -> float:
        return float(1 - np.minimum(self.frequencies(draws), self.exact(t)).sum())


def generator(states: list[tuple[int, ...]], moves: Callable[..., dict[tuple[int, ...], float]]) -> sparse.csr_array:
    number, matrix = {state: i for i, state in enumerate(states)}, sparse.dok_array((len(states),) * 2)
    for state, i in number.items():
        for target, rate in moves(*state).items():
            matrix[i, i] -= rate
            if target in number:
                matrix[i, number[target]] += rate
    return matrix.tocsr()


def bayes(forward: np.ndarray, likelihood: np.ndarray) -> np.ndarray:
    joint = (forward * likelihood).clip(min=0)
    return joint / joint.sum()


def by_exponentials(q: sparse.csr_array, prior: np.ndarray, seen: np.ndarray, end: float) -> Callable[..., np.ndarray]:
    return lambda t: bayes(expm_multiply(q.T * t, prior), expm_multiply(q * (end - t), seen.astype(float)))


def scaled_poisson() -> Case:
    counts = np.arange(26)

    def exact(t: float) -> np.ndarray:
        forward = sum(stats.poisson.pmf(counts - start, 10 * t) for start in range(21))
        return bayes(forward, stats.poisson.pmf(25 - counts, 10 * (1 - t)))

    return Case(hj.load_problem("poisson"), [2.5], 0.1 * counts[:, None], exact)


def birth_death() -> Case:
    process = hj.JumpProcess([[1], [-1]], lambda y, t: torch.cat([2 + 0.6 * y, y], 1))
    counts = np.arange(200)
    q = generator([(n,) for n in counts], lambda n: {(n + 1,): 2 + 0.6 * n, (n - 1,): n})
    exact = by_exponentials(q, stats.poisson.pmf(counts, 8), counts == 15, 2.0)
    return Case(hj.Problem(process, hj.Poisson(8), (0, 2)), [15], counts[:, None], exact)


def sir() -> Case:
    pairs = [(s, i) for s in range(55, 100) for i in range(101 - s)]
    q = generator(pairs, lambda s, i: {(s - 1, i + 1): 0.5 * s * i / 100, (s, i - 1): 0.2 * i})
    s, i = np.array(pairs).T
    exact = by_exponentials(q, 0.1 * ((s + i == 100) & (i <= 10)), (s == 55) & (i == 25), 8.0)
    return Case(hj.load_problem("sir"), [55, 25], np.array(pairs), exact)


def seasonal() -> Case:
    process = hj.JumpProcess([[1], [-1]], lambda y, t: torch.cat([0 * y + 6 * (1 + torch.sin(5 * t)), y], 1))
    counts = np.arange(80)
    arrivals = generator([(n,) for n in counts], lambda n: {(n + 1,): 6.0}).toarray()
    deaths = generator([(n,) for n in counts], lambda n: {(n - 1,): n}).toarray()

    def q(t: float) -> np.ndarray:
        return (1 + math.sin(5 * t)) * arrivals + deaths

    def solved(slope: Callable[..., np.ndarray], first: float, last: float, values: np.ndarray) -> np.ndarray:
        return integrate.solve_ivp(slope, (first, last), values, rtol=1e-9, atol=1e-14).y[:, -1]

    def exact(t: float) -> np.ndarray:
        forward = solved(lambda u, p: p @ q(u), 0, t, 0.5 * np.isin(counts, [2, 9]))
        return bayes(forward, solved(lambda u, h: -q(u) @ h, 1.5, t, 1.0 * (counts == 12)))

    return Case(hj.Problem(process, hj.Points([2, 9]), (0, 1.5)), [12], counts[:, None], exact)


CASES = {"scaled Poisson": scaled_poisson, "birth-death": birth_death, "SIR": sir, "seasonal arrivals": seasonal}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1_000_000)
    draws, worst = parser.parse_args().draws, 0.0
    print("| process | states | lost mass | TV at the start | TV midway | exact draws, midway | solve | sample |")
    print("|---" * 8 + "|")
    for name, make in CASES.items():
        case = make()
        times, clock = [0.0, case.problem.end / 2], time.perf_counter()
        solution = hj.solve(case.problem, "grid")
        solved = time.perf_counter()
        paths = hj.sample(solution, [case.y_obs], times=times, num_samples=draws, seed=0, progress=False).samples[0]
        sampled = time.perf_counter()
        errors = [case.total_variation(paths[:, k], t) for k, t in enumerate(times)]
        exact = case.exact(times[1])
        floor = abs(np.random.default_rng(0).multinomial(draws, exact) / draws - exact).sum() / 2
        worst = max(worst, *errors)
        print(
            f"| {name} | {len(solution.lattice):,} | {solution.lost_mass:.0e} | {errors[0]:.4f} | {errors[1]:.4f} "
            f"| {floor:.4f} | {solved - clock:.1f} s | {sampled - solved:.1f} s |",
            flush=True,
        )
    if worst > TARGET:
        sys.exit(f"The largest error, {worst:.4f}, is above the target of {TARGET}.")


if __name__ == "__main__":
    main()
