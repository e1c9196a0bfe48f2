"""The ensemble on series of a double well, half of them with an outlier, against the exact smoother on a grid.

python -m scripts.accuracy.outliers
"""

import math
import sys
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

import hjsampler as hj
from scripts.common.harness import Part, Row, Workspace, command_line, report

SERIES, ROWS, START_SD = 70, 6, 0.5


class Well(NamedTuple):
    """`dx = (x - x^3) dt + sigma dW`, measured with `noise` after each `gap`."""

    values: list[float]
    gap: float
    noise: float
    sigma: float

    def exact_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The posterior's means and sds at the start, and after each half gap."""
        x, h = np.linspace(-3.5, 3.5, 351, retstep=True)
        middles = x[1:] - h / 2
        tilt = (middles - middles**3) * h / self.sigma**2
        rates = self.sigma**2 / (2 * h**2) * (np.diag(np.exp(tilt), 1) + np.diag(np.exp(-tilt), -1))
        # Products of positive numbers keep the smallest chances, which the outliers need.
        short = linalg.expm((rates - np.diag(rates.sum(1))) * self.gap / 2048).clip(min=0)
        half, factors = np.linalg.matrix_power(short, 1024), [np.exp(-((x / START_SD) ** 2) / 2)]
        for value in self.values:
            factors += [np.ones_like(x), np.exp(-(((x - value) / self.noise) ** 2) / 2)]
        forward, backward = factors[:1], [np.ones_like(x)]
        for early, late in zip(factors[1:], factors[:0:-1], strict=True):
            forward.append(forward[-1] @ half * early)
            backward.append(half @ (late * backward[-1]))
        laws = np.array(forward) * backward[::-1]
        laws /= laws.sum(1, keepdims=True)
        return laws @ x, np.sqrt(laws @ x**2 - (laws @ x) ** 2)

    def errors(self, seed: int) -> tuple[np.ndarray, np.ndarray, bool]:
        """Of the ensemble's means, in sds, and of its sds, at those times; and whether it warned."""
        times = self.gap / 2 * np.arange(2 * len(self.values) + 1)
        sections = {
            "names": ["x"],
            "process": {"drift": {"x": "x - x^3"}, "sigma": {"x": self.sigma}},
            "start": {"x": f"normal(0, {START_SD})"},
            "t_span": [0, times[-1]],
            "data": {"times": times[2::2], "values": self.values, "noise_std": self.noise},
        }
        with warnings.catch_warnings(action="ignore", category=hj.HJWarning):
            score = hj.solve(hj.load_problem(sections), "ensemble", seed=seed)
            posterior = hj.sample(score, times=times, seed=seed, progress=False)
        draws, (means, sds) = posterior.samples[0, :, :, 0].double().numpy(), self.exact_moments()
        return abs(draws.mean(0) - means) / sds, abs(draws.std(0) / sds - 1), bool(posterior.doubts)


def simulated(number: int) -> Well:
    """Odd numbers have one measurement that is moved by 0.6 to 1.5."""
    random = np.random.default_rng(number)
    sigma, noise, gap = (float(random.choice(options)) for options in ([0.5, 0.7], [0.1, 0.3], [0.5, 1, 2]))
    x, h, values = random.normal(0, START_SD), gap / 200, []
    for _ in range(ROWS):
        for _ in range(200):
            x += (x - x**3) * h + sigma * math.sqrt(h) * random.normal()
        values.append(random.normal(x, noise))
    if number % 2:
        values[random.integers(1, ROWS)] += random.choice([-1, 1]) * random.uniform(0.6, 1.5)
    return Well(values, gap, noise, sigma)


def double_wells(work: Workspace) -> Iterator[Row]:
    found = [simulated(number).errors(work.seed + number) for number in range(SERIES)]
    silent = np.array([errors for *errors, has_warned in found if not has_warned])
    yield Row("series that warn", SERIES - len(silent))
    for where, slots in (("at measurements", slice(0, None, 2)), ("between them", slice(1, None, 2))):
        for name, worst in zip(("mean, in sds", "sd"), silent[:, :, slots].max(2).T, strict=True):
            yield Row(f"the others, {where}: median of the worst error of a {name}", float(np.median(worst)), 0.05)
            yield Row(f"the others, {where}: largest error of a {name}", float(worst.max()))


PARTS: dict[str, Part] = {"double_wells": double_wells}

if __name__ == "__main__":
    workspace, chosen = command_line(__doc__, PARTS, "outliers")
    sys.exit(bool(report(workspace, PARTS, chosen)))
