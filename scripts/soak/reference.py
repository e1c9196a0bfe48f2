"""The exact answer to a `Story`, by closed forms or matrices, and by quadrature over its unknown."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import integrate, linalg, stats

from scripts.soak.story import CENSORED_BELOW, END, TICK, Story, Subject

REPEAT, ARRIVALS = 2.0, 4.0  # the time between repeated events, and the rate at which counts arrive
SPACING, REACH, MOST_COUNTS = 0.04, 9.0, 120  # of the states that the matrices hold
TILT = 1e-2  # of the finite differences that give the moments from the evidence
DEPTH = 14  # the quadrature covers log densities down to this far below the peak
# The order of what happens at one time.
JUDGE, MEASURE, RESET, ADD, INFLOW = range(5)
SHAPES = {"x": lambda x: x, "x^2": np.square, "x^3 - x": lambda x: x**3 - x, "tanh(x)": np.tanh, "1": np.ones_like}


def happenings(story: Story, subject: Subject, numbers: dict[str, float]) -> Iterator[tuple[float, int, float]]:
    """The time, the kind and the value of all that happens to a subject, in no order."""
    for row, t in enumerate(subject.times):
        yield t, MEASURE, row
        if story.resets:
            yield t, RESET, 0
    onset = subject.onset + numbers["lag"]
    if story.resets:  # The first row, which holds the inputs and any dose, resets too.
        yield 0.0, RESET, 0
    if story.treatment in ("bolus", "events"):
        for t in np.arange(onset, END + 1e-9, REPEAT):
            yield t, ADD, story.amount
    elif story.treatment != "none":
        yield onset, INFLOW, story.amount / story.duration
        yield onset + story.duration, INFLOW, 0


class Engine:
    """Carries a law of the state. It is a point by default, as for an ODE."""

    def __init__(self, story: Story, subject: Subject, numbers: dict[str, float]) -> None:
        self.story, self.subject, self.numbers = story, subject, numbers
        self.rate, self.x = numbers["k"] * subject.w, story.start[0]

    def run(self, tilt: float = 0.0) -> float:
        """The log of the mean of `exp(tilt x)` at the judged time, times the likelihood."""
        story, total, now, inflow = self.story, 0.0, 0.0, 0.0
        judged = [(story.judged_time, JUDGE, tilt)] if tilt else []
        for t, kind, value in sorted([*happenings(story, self.subject, self.numbers), *judged]):
            if t > self.subject.times[-1]:
                break
            if t > now:
                count = math.ceil((t - now) / story.step / (1 + 1e-6)) if story.step else 1
                for _ in range(count):
                    self.flow((t - now) / count, inflow)
            now = t
            if kind == INFLOW:
                inflow = value
            elif kind in (RESET, ADD):
                self.add(value) if kind == ADD else self.reset()
            else:
                total += self.tilt(value) if kind == JUDGE else self.measure(int(value))
        return total if not math.isnan(total) else -math.inf

    def flow(self, h: float, inflow: float) -> None:
        rate, x, shape = self.rate, self.x, self.story.shape
        if self.story.step:
            self.x += h * (inflow - rate * x)
        elif shape == "x":
            self.x = x * math.exp(-rate * h) - inflow * math.expm1(-rate * h) / rate
        elif shape == "1":
            self.x = max(x + h * (inflow - rate), 0)
        else:
            speed = math.sqrt(rate * inflow)
            reach = math.tanh(speed * h) / speed if speed else h
            self.x = (x + inflow * reach) / (1 + rate * x * reach)

    def add(self, amount: float) -> None:
        self.x += amount

    def reset(self) -> None:
        self.x = 0.0

    def tilt(self, size: float) -> float:
        return size * self.x

    def log_likelihood(self, row: int, x: np.ndarray | float) -> np.ndarray:
        (family, arguments), value = self.story.law_at(x, self.numbers), self.subject.values[row]
        if np.isnan(value):
            return np.zeros_like(x)
        if value < self.story.limit:
            return family.logcdf(self.story.limit, **arguments)
        return (family.logpdf if hasattr(family, "logpdf") else family.logpmf)(value, **arguments)

    def measure(self, row: int) -> float:
        return float(self.log_likelihood(row, self.x))


class Kalman(Engine):
    def __init__(self, story: Story, subject: Subject, numbers: dict[str, float]) -> None:
        super().__init__(story, subject, numbers)
        self.variance = story.start[1] ** 2

    def flow(self, h: float, inflow: float) -> None:
        super().flow(h, inflow)
        rate, noise = self.rate, self.numbers["noise"] ** 2
        if self.story.step:
            self.variance = (1 - rate * h) ** 2 * self.variance + noise * h
        else:
            self.variance = self.variance * math.exp(-2 * rate * h) - noise * math.expm1(-2 * rate * h) / (2 * rate)

    def reset(self) -> None:
        self.x = self.variance = 0.0

    def tilt(self, size: float) -> float:
        total = size * self.x + size**2 * self.variance / 2
        self.x += size * self.variance
        return total

    def measure(self, row: int) -> float:
        if np.isnan(miss := self.subject.values[row] - self.x):
            return 0.0
        noise = self.numbers["s"] ** 2
        total = self.variance + noise
        self.x, self.variance = self.x + miss * self.variance / total, self.variance * noise / total
        return -(miss**2 / total + math.log(2 * math.pi * total)) / 2


@lru_cache(maxsize=64)
def _transition(kind: str, shape: str, rate: float, noise: float, inflow: float, euler: float | None) -> np.ndarray:
    """Over one tick, or over one Euler step of counts. An SDE has finite volumes."""
    x = _states(kind, shape, rate, noise)
    spacing = x[1] - x[0]
    if euler:
        staying = stats.binom.pmf(x, x[:, None], math.exp(-rate * euler))
        return staying @ stats.poisson.pmf(x - x[:, None], ARRIVALS * euler)
    if kind == "counts":
        up, down = np.full(len(x) - 1, ARRIVALS + inflow), rate * x[1:]
    else:
        drift, diffusion = inflow - rate * SHAPES[shape]((x[1:] + x[:-1]) / 2), noise**2 / 2
        peclet = drift * spacing / diffusion
        # Central fluxes have no numerical diffusion, and are positive where the Peclet number is below 2.
        up, down = (diffusion / spacing**2 * np.maximum(np.maximum(1 + p / 2, p), 0) for p in (peclet, -peclet))
        if shape == "1":  # the cell at the bound is half as wide
            up[0] *= 2
    generator = np.diag(up, 1) + np.diag(down, -1)
    return linalg.expm(TICK * (generator - np.diag(generator.sum(1)))).clip(min=0)


def _states(kind: str, shape: str, rate: float, noise: float) -> np.ndarray:
    if kind == "counts":
        return np.arange(MOST_COUNTS + 1.0)
    if shape == "1" and noise**2 / (2 * rate) < 3 * SPACING:
        return np.arange(0, REACH / 2, SPACING / 4)  # The drift presses the law into a thin layer at the bound.
    reach = round(REACH / SPACING / (2 if shape == "x^3 - x" else 1))
    return SPACING * np.arange(0 if shape == "1" else -reach * 2 // 3, reach + 1)


class Matrices(Engine):
    def __init__(self, story: Story, subject: Subject, numbers: dict[str, float]) -> None:
        super().__init__(story, subject, numbers)
        self.states, (mean, sd) = _states(story.kind, story.shape, self.rate, numbers["noise"]), story.start
        self.reset()
        self.add(mean)
        if sd:
            self.chances = stats.norm.pdf(self.states, mean, sd) * SPACING

    def flow(self, h: float, inflow: float) -> None:
        story = self.story
        matrix = _transition(
            story.kind, story.shape, self.rate, self.numbers["noise"], inflow, story.step and round(h, 12)
        )
        for _ in range(1 if story.step else round(h / TICK)):
            self.chances = self.chances @ matrix

    def add(self, amount: float) -> None:
        self.chances = np.interp(self.states - amount, *self._padded(), left=0, right=0)

    def _padded(self) -> tuple[np.ndarray, np.ndarray]:
        below = 2 * self.states[0] - self.states[1]
        return np.append(below, self.states), np.append(0, self.chances)

    def reset(self) -> None:
        self.chances = (self.states == 0).astype(float)

    def _weigh(self, log_weights: np.ndarray) -> float:
        joint = self.chances * np.exp(log_weights - log_weights.max())
        self.chances = joint / joint.sum()
        return np.log(joint.sum()) + log_weights.max()

    def tilt(self, size: float) -> float:
        return self._weigh(size * self.states)

    def measure(self, row: int) -> float:
        return self._weigh(self.log_likelihood(row, self.states))


class Simulated(Engine):
    """One path, whose measurements become the subject's values."""

    def __init__(self, story: Story, subject: Subject, random: np.random.Generator) -> None:
        super().__init__(story, subject, story.numbers)
        self.random, self.x = random, random.normal(*story.start)

    def flow(self, h: float, inflow: float) -> None:
        story, random = self.story, self.random
        if story.kind == "ode":
            return super().flow(h, inflow)
        count = 1 if story.step else math.ceil(200 * h)
        for _ in range(count):
            if story.kind == "counts":
                self.x = random.binomial(self.x, math.exp(-self.rate * h / count))
                self.x += random.poisson((ARRIVALS + inflow) * h / count)
            else:
                self.x += (inflow - self.rate * SHAPES[story.shape](self.x)) * h / count
                self.x += self.numbers["noise"] * random.normal(0, math.sqrt(h / count))
                self.x = abs(self.x) if story.shape == "1" else self.x

    def measure(self, row: int) -> float:
        family, arguments = self.story.law_at(self.x, self.numbers)
        self.subject.values[row] = family.rvs(**arguments, random_state=self.random)
        return 0.0


def add_data(story: Story, random: np.random.Generator) -> None:
    """Simulate the measurements. Some cells are left empty, and some tables are censored."""
    for subject in story.subjects:
        subject.values = np.zeros(len(subject.times))
        Simulated(story, subject, random).run()
        subject.values[1:][random.random(len(subject.times) - 1) < 0.1] = np.nan
    if story.kind != "linear" and story.law in ("normal", "student_t", "lognormal", "gamma") and random.random() < 0.3:
        story.limit = float(np.nanquantile(np.concatenate([each.values for each in story.subjects]), CENSORED_BELOW))


class Answer(NamedTuple):
    """The log evidence, the judged state's mean and sd, and the unknown's distribution function at `points`.

    Attributes:
        kurtosis: Of the state, if its law under each value of the unknown were Gaussian.
    """

    log_evidence: float
    mean: float
    sd: float
    points: np.ndarray
    cdf: np.ndarray
    kurtosis: float = 3.0


def answer(story: Story) -> Answer:
    engine = {"ode": Engine, "linear": Kalman}.get(story.kind, Matrices)

    def evaluate(free: float, with_moments: bool) -> tuple[float, ...]:
        value = {story.unknown: math.exp(free) if story.prior.is_positive else free} if story.unknown else {}
        numbers = story.numbers | value
        first, *others = (engine(story, subject, numbers).run() for subject in story.subjects)
        if not with_moments or first < -1e6:
            return first + sum(others), 0.0, 0.0
        above, below = (engine(story, story.subjects[0], numbers).run(sign * TILT) for sign in (1, -1))
        return first + sum(others), (above - below) / (2 * TILT), (above - 2 * first + below) / TILT**2

    with np.errstate(all="ignore"):
        if not story.unknown:
            log_evidence, mean, variance = evaluate(0.0, True)
            return Answer(log_evidence, mean, math.sqrt(max(variance, 0)), np.zeros(0), np.zeros(0))
        prior, size = story.prior.free, 25 if engine is Matrices else 300
        free = np.linspace(*prior.ppf([1e-7, 1 - 1e-7]), size)
        for is_last in (False, True) if engine is Matrices else (False, False, True):
            log_likelihoods, means, variances = np.array([evaluate(each, is_last) for each in free]).T
            joint = log_likelihoods + prior.logpdf(free)
            if not is_last:
                inside = np.flatnonzero(joint > joint.max() - DEPTH)
                free = np.linspace(free[max(inside[0] - 1, 0)], free[min(inside[-1] + 1, size - 1)], size)
    density = np.exp(joint - joint.max())
    cdf, weights = integrate.cumulative_simpson(density, x=free, initial=0), density / density.sum()
    means, variances = np.where(weights > 0, [means, variances], 0)
    mean = weights @ means
    sd = math.sqrt(max(weights @ (variances + (means - mean) ** 2), 0))
    points = np.exp(free) if story.prior.is_positive else free
    squares = (means - mean) ** 2
    kurtosis = weights @ (squares**2 + 6 * squares * variances + 3 * variances**2) / sd**4 if sd else 3.0
    return Answer(joint.max() + math.log(cdf[-1]), mean, sd, points, cdf / cdf[-1], kurtosis)
