"""Draws a problem with up to three coupled coordinates and two unknowns, in plain numbers.

    dz = (A z + gain u(t) e) dt + diag(noises) dW,        measured = z_j + s normal

It is linear in `z`, so `kalman.py` solves it exactly, however long and precise its series is. `warp.py` states it for
the package in other coordinates, in which it is not linear.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from scripts.soak.story import TICK

PRIOR_SD = 0.5  # of the logarithm of each unknown
LINK = 0.6  # the rate that is never unknown
FORECAST_TICKS = 6
FAST = 1e4  # the rate at which a stiff system's second coordinate follows its first


class Structure(NamedTuple):
    """`matrix` maps the rate `k` to `A`, as numbers or as terms of formulas. `noisy` scales each coordinate's noise."""

    matrix: Callable[[Any], list[list[Any]]]
    noisy: tuple[float, ...]
    forced: int = 0


STRUCTURES = {
    "decay": Structure(lambda k: [[-k]], (1,)),
    "chain": Structure(lambda k: [[-LINK, k], [0, -k]], (0.5, 1), forced=1),
    "oscillator": Structure(lambda k: [[0, 1], [-k, -LINK]], (0, 1), forced=1),
    "spiral": Structure(lambda k: [[-LINK, -k], [k, -LINK]], (1, 1)),
    "cascade": Structure(lambda k: [[-LINK, k, 0], [0, -k, LINK], [0, 0, -LINK]], (1, 0, 1), forced=2),
}
SLOW_STRUCTURES = tuple(STRUCTURES)
STRUCTURES["stiff"] = Structure(lambda k: [[0, -k], [FAST, -FAST]], (1, math.sqrt(FAST)))


@dataclass
class Series:
    """One subject: its own rate, the `ticks` `(row,)` of its measurements, and their `values` `(row, column)`."""

    k: float
    ticks: np.ndarray
    values: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))


@dataclass
class System:
    """One problem.

    Attributes:
        numbers: The rate `k`, the process's `noise`, the spread `s` of a measurement, the `gain` of the input, and the
            spread `w` of the subjects' log rates, which is 0 if they share `k`.
        priors: The median of each unknown's log-normal prior.
        warp: How the package's coordinates depend on `z`: "none", "faint", "exponential" or "shear".
        measured: The coordinates of `z` in the columns of the data.
        knots: The ticks at which the input takes its `levels`; empty if there is none.
        interpolate: The input between them: "hold" or "linear".
    """

    structure: str
    numbers: dict[str, float]
    priors: dict[str, float]
    warp: str
    start_means: np.ndarray
    start_sds: np.ndarray
    measured: list[int]
    subjects: list[Series]
    knots: np.ndarray
    levels: np.ndarray
    interpolate: str
    has_forecast: bool

    @property
    def dim(self) -> int:
        return len(self.start_means)

    @property
    def last_tick(self) -> int:
        return max(int(subject.ticks[-1]) for subject in self.subjects)

    @property
    def judged_tick(self) -> int:
        """Where the first subject's state is compared: early, so that a filter's ancestors are put to the test."""
        return max(int(self.subjects[0].ticks[-1]) // 3, 1)

    def input_over(self, tick: int) -> tuple[float, float]:
        """The input at the start of a tick, and its slope in time."""
        if not len(self.knots):
            return 0.0, 0.0
        if self.interpolate == "hold":
            return float(self.levels[self.knots.searchsorted(tick, "right") - 1]), 0.0
        before, after = np.interp([tick, tick + 1], self.knots, self.levels)
        return before, (after - before) / TICK


def draw_system(random: np.random.Generator, is_stiff: bool = False) -> System:
    """A problem with no data yet. A stiff one has a short series, since its fit gets no guide."""

    def pick(*options: Any) -> Any:
        return options[random.integers(len(options))]

    structure = "stiff" if is_stiff else pick(*SLOW_STRUCTURES)
    dim = len(STRUCTURES[structure].noisy)
    kind = pick("short", "short", *["long"] * (0 if is_stiff else 2), "ode", "population")
    is_ode = kind == "ode" or (kind == "population" and random.random() < 0.6)
    warp = pick("none", "faint", "exponential", *["shear"] * (dim > 1))
    has_input = random.random() < 0.5

    numbers = {name: float(np.exp(random.normal(-0.4, 0.3))) for name in ("k", "noise", "gain")}
    numbers["noise"] *= not is_ode
    numbers["s"] = pick(0.3, 0.1) if is_ode or kind == "population" else pick(0.5, 0.2, 0.05, 0.01)
    numbers["w"] = pick(0.2, 0.5) if kind == "population" else 0.0
    candidates = ["k", "w"] if kind == "population" else ["k", "s", *["noise"] * (not is_ode), *["gain"] * has_input]
    unknowns = random.permutation(candidates)[: pick(0, 1, 2, 2)].tolist()
    priors = {name: round(numbers[name] * math.exp(random.normal(0, PRIOR_SD)), 4) for name in sorted(unknowns)}

    subjects = []
    for _ in range(pick(3, 8) if kind == "population" else 1 if kind == "long" else pick(1, 1, 1, 3)):
        rows = pick(100, 200, 500) if kind == "long" else int(random.integers(4, 11))
        ticks = np.cumsum(random.choice([1, 1, 1, 2, 4] if kind == "long" else [1, 2, 3, 4], rows))
        subjects.append(Series(numbers["k"] * math.exp(random.normal(0, numbers["w"])), ticks))
    end = max(subject.ticks[-1] for subject in subjects) + FORECAST_TICKS
    knots = np.unique(np.linspace(0, end, pick(3, 8)).round().astype(int)) if has_input else np.zeros(0, int)

    start_sds = np.full(dim, 0.0 if is_ode else pick(0.0, 0.3, 1.0))
    start_sds[0] *= warp != "shear"  # the package's start has independent coordinates
    return System(
        structure,
        numbers,
        priors,
        warp,
        start_means=random.uniform(0.5, 2, dim),
        start_sds=start_sds,
        measured=pick([0], [0], list(range(dim))),
        subjects=subjects,
        knots=knots,
        levels=random.uniform(-1, 2, len(knots)),
        interpolate=pick("hold", "linear", "linear"),
        has_forecast=len(subjects) == 1 and random.random() < 0.4,
    )
