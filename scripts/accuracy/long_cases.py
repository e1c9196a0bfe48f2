"""Long, precise and repeated series, each with a likelihood that shares no code with the package."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, special, stats

from hjsampler.io.problems import CONFIGS, read_experiment

Columns = dict[str, np.ndarray]


@dataclass
class Case:
    """An experiment, the columns of its table, and its log likelihood at arrays of the unknowns.

    Attributes:
        priors: Frozen SciPy distributions, which say the same as the experiment.
        is_noisy: Whether the log likelihood is a particle filter's estimate.
    """

    sections: dict[str, Any]
    columns: Columns | None = None
    priors: dict[str, Any] | None = None
    log_likelihood: Callable[..., np.ndarray] | None = None
    is_noisy: bool = False


def lognormal(median: float, sd: float) -> Any:
    return stats.lognorm(sd, scale=median)


def on_grid(x: np.ndarray, drift: np.ndarray, sd: float, gap: float, start: np.ndarray, chances: np.ndarray) -> float:
    """The log likelihood of a scalar SDE, by its Fokker-Planck equation in differences of order four.

    Args:
        chances: Shape `(row, point, series)`: the density of each measurement at each point of the even grid `x`.
    """
    first, second = (
        sum(weight * np.eye(len(x), k=k) for k, weight in zip(range(-2, 3), weights, strict=True)) / 12
        for weights in ([1, -8, 0, 8, -1], [-1, 16, -30, 16, -1])
    )
    width = x[1] - x[0]
    move, mass = (
        linalg.expm(gap * (second * sd**2 / 2 / width**2 - first * drift / width)),
        start[:, None] / start.sum(),
    )
    sums = []
    for chance in chances:
        mass = move @ mass * chance
        sums.append(mass.sum(0))
        mass = mass / sums[-1]
    return float(np.log(sums).sum())


def volatility(rows: int = 2500) -> Case:
    """Daily returns whose log variance is an Ornstein-Uhlenbeck process."""
    rng, h, returns, x = np.random.default_rng(0), -1.0, np.empty(rows), np.linspace(-6.5, 4.5, 111)
    for day in range(rows):
        h = -1 + (h + 1) * math.exp(-0.03) + 0.2 * math.sqrt(-math.expm1(-0.06) / 0.06) * rng.normal()
        returns[day] = math.exp(h / 2) * rng.normal()
    chances = stats.norm.pdf(returns[:, None, None], 0, np.exp(x / 2)[:, None])

    def log_likelihood(mu: float, k: float, s: float) -> float:
        return on_grid(x, k * (mu - x), s, 1, stats.norm.pdf(x, mu, s / math.sqrt(2 * k)), chances)

    sections = {
        "names": ["h"],
        "parameters": {"mu": "normal(0, 2)", "k": "lognormal(log(0.05), 1)", "s": "lognormal(log(0.2), 1)"},
        "process": {"drift": {"h": "k * (mu - h)"}, "sigma": {"h": "s"}},
        "start": {"h": "normal(mu, s / sqrt(2 * k))"},
        "t_span": [0, rows],
        "data": {"likelihood": {"r": "normal(0, exp(h / 2))"}},
    }
    priors = {"mu": stats.norm(0, 2), "k": lognormal(0.05, 1), "s": lognormal(0.2, 1)}
    return Case(sections, {"t": np.arange(1, rows + 1), "r": returns}, priors, np.vectorize(log_likelihood))


def precise() -> Case:
    """A tilted double well, measured 120 times with a quarter of the noise of a gap."""
    rng, y, values, x = np.random.default_rng(0), 0.3, np.empty(120), np.linspace(-3, 3, 121)
    for row in range(120):
        for _ in range(500):
            y += 0.001 * (y - y**3 + 0.1) + 0.7 * math.sqrt(0.001) * rng.normal()
        values[row] = y + 0.12 * rng.normal()
    chances = stats.norm.pdf(values[:, None, None], x[:, None], 0.12)

    def log_likelihood(a: float, b: float, c: float, s: float) -> float:
        return on_grid(x, a * x - b * x**3 + c, s, 0.5, stats.norm.pdf(x, 0, 0.7), chances)

    sections = {
        "names": ["x"],
        "parameters": {"a": "normal(0, 2)", "b": "lognormal(0, 1)", "c": "normal(0, 1)", "s": "lognormal(0, 1)"},
        "process": {"drift": {"x": "a * x - b * x^3 + c"}, "sigma": {"x": "s"}},
        "start": {"x": "normal(0, 0.7)"},
        "t_span": [0, 60],
        "data": {"noise_std": 0.12},
    }
    priors = {"a": stats.norm(0, 2), "b": lognormal(1, 1), "c": stats.norm(0, 1), "s": lognormal(1, 1)}
    return Case(sections, {"t": np.arange(1, 121) / 2, "x": values}, priors, np.vectorize(log_likelihood))


def theophylline() -> Case:
    """The twelve subjects as one linear SDE, whose Kalman filter has a closed form."""
    table = np.genfromtxt(CONFIGS / "experiment" / "theophylline.csv", delimiter=",", names=True)
    is_dose = table["EVID"] == 1
    doses, times, values = table["AMT"][is_dose], *(table[key][~is_dose].reshape(12, -1) for key in ("TIME", "DV"))

    def log_likelihood(*unknowns: np.ndarray) -> np.ndarray:
        ka, ke, volume, q, s = (each[:, None] for each in unknowns)
        total, residual, variance, before = 0.0, 0.0, 0.0, 0.0
        for t, value in zip(times.T, values.T, strict=True):
            curve, decay = (
                doses * ka / volume / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t)),
                np.exp(-ke * (t - before)),
            )
            residual, variance = decay * residual, decay**2 * variance + q**2 * (1 - decay**2) / (2 * ke)
            miss, spread = value - curve - residual, variance + s**2
            total -= (miss**2 / spread + np.log(2 * np.pi * spread)) / 2
            residual, variance, before = residual + variance / spread * miss, variance * s**2 / spread, t
        return np.sum(total, 1)

    medians = {"ka": (1.5, 0.7), "ke": (0.1, 0.7), "V": (30, 0.7), "q": (0.5, 1), "s": (0.7, 0.7)}
    sections = {
        "names": ["c"],
        "parameters": {name: f"lognormal(log({median}), {sd})" for name, (median, sd) in medians.items()},
        "process": {"drift": {"c": "dose * ka / V * exp(-ka * t) - ke * c"}, "sigma": {"c": "q"}},
        "start": {},
        "t_span": [0, 25],
        "data": {"series_column": "id", "inputs": ["dose"], "likelihood": {"conc": "normal(c, s)"}},
    }
    columns = {"t": times.ravel(), "id": np.repeat(range(12), 11), "dose": doses.repeat(11), "conc": values.ravel()}
    return Case(sections, columns, {name: lognormal(*each) for name, each in medians.items()}, log_likelihood)


def counted_subjects(subjects: int = 40) -> Case:
    """Logistic growth with noise, counted twelve times in each subject."""
    rng, x = np.random.default_rng(0), np.linspace(0, 5, 81)
    y, counts = rng.normal(2, 0.3, subjects), np.empty((12, subjects), int)
    for row in range(12):
        for _ in range(200):
            y = y + 0.005 * 0.8 * (1 - np.exp(y) / 20) + 0.4 * math.sqrt(0.005) * rng.normal(size=subjects)
        counts[row] = rng.poisson(np.exp(y))
    chances = stats.poisson.pmf(counts[:, None], np.exp(x)[:, None])

    def log_likelihood(r: float, capacity: float, s: float) -> float:
        return on_grid(x, r * (1 - np.exp(x) / capacity), s, 1, stats.norm.pdf(x, 2, 0.3), chances)

    sections = {
        "names": ["x"],
        "parameters": {"r": "lognormal(0, 0.7)", "K": "lognormal(3, 1)", "s": "lognormal(-1, 0.7)"},
        "process": {"drift": {"x": "r * (1 - exp(x) / K)"}, "sigma": {"x": "s"}},
        "start": {"x": "normal(2, 0.3)"},
        "t_span": [0, 12],
        "data": {"series_column": "id", "likelihood": {"n": "poisson(exp(x))"}},
    }
    columns = {"t": np.tile(range(1, 13), subjects), "id": np.repeat(range(subjects), 12), "n": counts.T.ravel()}
    priors = {"r": lognormal(1, 0.7), "K": lognormal(math.exp(3), 1), "s": lognormal(math.exp(-1), 0.7)}
    return Case(sections, columns, priors, np.vectorize(log_likelihood))


def _resampled(rng: np.random.Generator, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log mean weight of each row, and indices into the flattened particles."""
    (count, n), sums = log_weights.shape, special.logsumexp(log_weights, 1, keepdims=True)
    shares = np.nan_to_num(np.exp(log_weights - sums), nan=1 / n).cumsum(1).clip(max=1) + np.arange(count)[:, None]
    points = (np.arange(n) + rng.random((count, 1))) / n + np.arange(count)[:, None]
    return sums[:, 0] - math.log(n), np.searchsorted(shares.ravel(), points).clip(max=count * n - 1)


def _negative_binomial(count: float, mean: np.ndarray, shape: float) -> np.ndarray:
    return stats.nbinom.logpmf(count, shape, shape / (shape + mean.clip(min=0)))


def consett() -> Case:
    cases = np.genfromtxt(CONFIGS / "experiment" / "consett.csv", delimiter=",", names=True)["cases"]

    def log_likelihood(beta: np.ndarray, eta: np.ndarray, rho: np.ndarray) -> np.ndarray:
        rng, total = np.random.default_rng(0), 0.0
        susceptible = np.round(eta * 38_000).astype(int)[:, None].repeat(200, 1)
        infected = np.ones_like(susceptible)
        for count in cases:
            recovered = 0
            for _ in range(7):
                new = rng.binomial(susceptible, -np.expm1(-beta[:, None] * infected / 38_000 / 7))
                leaving = rng.binomial(infected, -math.expm1(-2 / 7))
                susceptible, infected, recovered = susceptible - new, infected + new - leaving, recovered + leaving
            gain, picked = _resampled(rng, _negative_binomial(count, rho[:, None] * recovered, 10))
            total, susceptible, infected = total + gain, susceptible.ravel()[picked], infected.ravel()[picked]
        return total

    priors = {"beta": lognormal(4, 0.5), "eta": stats.beta(4, 3), "rho": stats.beta(2, 20)}
    return Case(read_experiment("consett"), None, priors, log_likelihood, is_noisy=True)


def seir() -> Case:
    """The shipped model over two years, with waning immunity, a lockdown, and the reported share unknown too."""
    lockdown = ((np.arange(105) >= 10) & (np.arange(105) < 18)).astype(float)

    def start(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        infected = 50 * np.exp(0.5 * rng.normal(size=shape))
        return np.stack([1e6 - 2 * infected, infected, infected, 0 * infected, rng.normal(math.log(0.3), 0.2, shape)])

    def week(rng: np.random.Generator, y: np.ndarray, factor: Any, walk: Any) -> np.ndarray:
        """Heun's steps of a day."""

        def slopes(y: np.ndarray) -> np.ndarray:
            s, e, i, _, b = y
            force, waning = np.exp(b) * factor * s * i / 1e6, (1e6 - s - e - i) / 180
            return np.stack([waning - force, force - e / 3, e / 3 - i / 5, e / 3, 0 * b])

        y[3] = 0
        for _ in range(7):
            guess = y + (first := slopes(y))
            guess[4] += walk * rng.normal(size=y.shape[1:])
            y = guess + (slopes(guess) - first) / 2
        return y

    rng, cases = np.random.default_rng(0), np.full(105, math.nan)
    y = start(rng, (1,))
    for number in range(104):
        y = week(rng, y, 1 - 0.5 * lockdown[number], 0.01)
        cases[number + 1] = rng.negative_binomial(30, 30 / (30 + 0.3 * y[3, 0]))

    def log_likelihood(reported: np.ndarray, effect: np.ndarray, walk: np.ndarray) -> np.ndarray:
        rng, total = np.random.default_rng(1), 0.0
        y = start(rng, (len(walk), 2000))
        for number in range(104):
            y = week(rng, y, 1 - effect[:, None] * lockdown[number], walk[:, None])
            gain, picked = _resampled(rng, _negative_binomial(cases[number + 1], reported[:, None] * y[3], 30))
            total, y = total + gain, y.reshape(5, -1)[:, picked]
        return total

    sections = read_experiment("seir")
    sections["parameters"] = {"N": 1e6, "latent": 3, "infectious": 5, "reported": "beta(3, 6)", "effect": "beta(2, 2)"}
    sections["parameters"]["walk"] = "lognormal(log(0.02), 0.5)"
    sections["process"]["drift"] = {"S": "(N - S - E - I) / 180"}
    sections["start"]["b"], sections["t_span"] = "normal(log(0.3), 0.2)", [0, 728]
    sections["data"] = {key: sections["data"][key] for key in ("inputs", "reset", "likelihood")}
    priors = {"reported": stats.beta(3, 6), "effect": stats.beta(2, 2), "walk": lognormal(0.02, 0.5)}
    return Case(sections, {"t": 7 * np.arange(105), "lockdown": lockdown, "cases": cases}, priors, log_likelihood, True)


def dhaka() -> Case:
    sections, medians = read_experiment("dhaka"), {"gamma": 20, "death": 0.06, "wane": 20, "spread": 3, "tau": 0.25}
    sections["parameters"] |= {name: f"lognormal(log({median}), 0.5)" for name, median in medians.items()}
    return Case(sections)


def dhaka_in_full() -> Case:
    """Also the trend and the twelve seasonal terms. Their priors are wide around rounded published values."""
    sections, splines = dhaka().sections, range(1, 7)
    of_beta, of_omega = (1, 6, -3, 4, 3, 5), (-2, -3, -3, -5, -8, -4)
    sections["parameters"]["trend"] = "normal(0, 0.01)"
    sections["parameters"] |= {f"b{k}": f"normal({centre}, 1)" for k, centre in zip(splines, of_beta, strict=True)}
    sections["parameters"] |= {f"o{k}": f"normal({centre}, 1)" for k, centre in zip(splines, of_omega, strict=True)}
    sections["define"]["beta"] = f"exp(trend * (t - 1916.08) + {' + '.join(f'b{k} * s{k}' for k in splines)})"
    sections["define"]["omega"] = f"exp({' + '.join(f'o{k} * s{k}' for k in splines)})"
    return Case(sections)


def lorenz96() -> Case:
    sections = read_experiment("lorenz96")
    sections["process"]["drift"] = sections["process"]["drift"].replace("8", "F")
    return Case(sections | {"parameters": {"F": "normal(6, 3)"}})
