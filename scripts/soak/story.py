"""Draws a small problem in plain numbers, with one coordinate and at most one unknown.

    dx = (-k w f(x) + inflow(t)) dt + noise dW

`reference.py` solves it with none of the package's code, and `disguise.py` states it for the package.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special, stats

TICK, TICKS = 0.25, 24  # all known times are whole ticks, so that a reference needs few matrices
END = TICK * TICKS
KINDS = ("ode", "linear", "diffusion", "counts")
SHAPES = {"ode": ("x", "x^2", "1"), "linear": ("x",), "diffusion": ("x", "x^3 - x", "tanh(x)", "1"), "counts": ("x",)}
CENSORED_BELOW = 0.2  # the share of the measurements that a censored table hides


class Law(NamedTuple):
    """A likelihood: its formula in `{x}` and the spread `{s}`, and the same in SciPy."""

    text: str
    family: stats.rv_continuous
    arguments: object  # maps x and s to the keywords of `family`


def _mean(x: np.ndarray) -> np.ndarray:
    return 0.5 + 8 * np.logaddexp(0, 2 * x)


_MEAN = "(0.5 + 8 * (max(2 * {x}, 0) + log1p(exp(-abs(2 * {x})))))"
LAWS = {
    "normal": Law("normal({x}, {s})", stats.norm, lambda x, s: {"loc": x, "scale": s}),
    "student_t": Law("student_t(4, {x}, {s})", stats.t, lambda x, s: {"df": 4, "loc": x, "scale": s}),
    "lognormal": Law(f"lognormal(log{_MEAN}, {{s}})", stats.lognorm, lambda x, s: {"s": s, "scale": _mean(x)}),
    "gamma": Law(f"gamma(9, 9 / {_MEAN})", stats.gamma, lambda x, s: {"a": 9, "scale": _mean(x) / 9}),
    "exponential": Law(f"exponential(1 / {_MEAN})", stats.expon, lambda x, s: {"scale": _mean(x)}),
    "poisson": Law(f"poisson{_MEAN}", stats.poisson, lambda x, s: {"mu": _mean(x)}),
    "negative_binomial": Law(
        f"negative_binomial({_MEAN}, 12)", stats.nbinom, lambda x, s: {"n": 12, "p": 12 / (12 + _mean(x))}
    ),
    "binomial": Law(
        "binomial(30, 0.02 + 0.96 * sigmoid({x}))",
        stats.binom,
        lambda x, s: {"n": 30, "p": 0.02 + 0.96 * special.expit(x)},
    ),
    "bernoulli": Law(
        "bernoulli(0.02 + 0.96 * sigmoid({x}))", stats.bernoulli, lambda x, s: {"p": 0.02 + 0.96 * special.expit(x)}
    ),
}


class Prior(NamedTuple):
    """Of the unknown: its formula, and the law of its logarithm, or of itself if it is a time."""

    text: str
    free: stats.rv_continuous
    is_positive: bool = True


MODEST = Prior("lognormal(-0.5, 0.6)", stats.norm(-0.5, 0.6))
VAGUE = (
    Prior("lognormal(0, 3)", stats.norm(0, 3)),
    Prior("lognormal(0, 20)", stats.norm(0, 20)),
    Prior("log_uniform(1e-4, 1e3)", stats.uniform(math.log(1e-4), math.log(1e7))),
    Prior("gamma(0.1, 0.1)", stats.loggamma(0.1, math.log(10))),
)
OF_TIME = Prior("uniform(0, 3)", stats.uniform(0, 3), is_positive=False)


@dataclass
class Subject:
    """Its rate is `w` times the common one, and its pulse or dose starts `onset` after the common `lag`."""

    w: float
    onset: float
    times: np.ndarray
    values: np.ndarray = field(default_factory=lambda: np.zeros(0))  # NaN where a cell is empty


@dataclass
class Story:
    """One problem.

    Attributes:
        shape: `f(x)`. With "1" the state has a bound at 0.
        numbers: The rate `k`, the process's `noise`, the spread `s` of a measurement, and the `lag` of a treatment.
        unknown: Which of those has `prior` in place of its value.
        treatment: "pulse" in the drift, the same as a "table" of inputs or as an "infusion", a "bolus" in the data,
            repeated "events", or "none". Each gives `amount` in all, or at each repeat.
        step: If the process is defined as its Euler steps.
        limit: Lower measurements are censored.
    """

    kind: str
    shape: str
    numbers: dict[str, float]
    unknown: str | None
    prior: Prior
    start: tuple[float, float]
    law: str
    treatment: str
    amount: float
    duration: float
    resets: bool
    step: float | None
    subjects: list[Subject]
    limit: float = -math.inf

    @property
    def judged_time(self) -> float:
        """Where the first subject's state is compared."""
        return float(self.subjects[0].times[len(self.subjects[0].times) // 2])

    def law_at(self, x: np.ndarray | float, numbers: dict[str, float]) -> tuple[stats.rv_continuous, dict]:
        law = LAWS[self.law]
        return law.family, law.arguments(x / 8 if self.kind == "counts" else x, numbers["s"])


def draw_story(random: np.random.Generator) -> Story:
    """A problem with no data yet."""

    def pick(options: tuple | list) -> object:
        return options[random.integers(len(options))]

    kind = pick(KINDS)
    shape, is_closed = pick(SHAPES[kind]), kind in ("ode", "linear")
    treatments = ["none", "none", "bolus", "events", "pulse", "table", *["infusion"] * (kind != "counts")]
    treatment = pick(treatments)
    has_step = (
        shape == "x" and kind != "diffusion" and treatment in ("none", "bolus", "events") and random.random() < 0.3
    )
    law = "normal" if kind == "linear" or random.random() < 0.4 else pick(list(LAWS))
    unknowns = [
        None,
        "k",
        "k",
        *["s"] * (law in ("normal", "student_t")),
        *["noise"] * (kind in ("linear", "diffusion")),
    ]
    unknowns += ["lag"] * 3 * (is_closed and treatment in ("pulse", "infusion", "bolus", "events") and not has_step)
    unknown = pick(unknowns)
    is_vague = is_closed and not has_step and random.random() < 0.4
    prior = OF_TIME if unknown == "lag" else pick(VAGUE) if is_vague else MODEST
    numbers = {name: float(np.exp(random.normal(-0.6, 0.4))) for name in ("k", "noise", "s")}
    numbers |= {"s": numbers["s"] * pick([0.3, 0.6, 1]), "lag": TICK * int(random.integers(1, 9))}

    count, is_varied = pick([1, 1, 1, 2, 3, 10]), random.random() < 0.6
    subjects = []
    for _ in range(count):
        ticks = np.sort(random.choice(np.arange(1, TICKS + 1), random.integers(3, 9), replace=False))
        w = pick([0.2, 1, 1, 3] + [12] * (shape == "x" and not has_step)) if is_varied else 1
        onset = TICK * int(random.integers(0, 5)) if is_varied and treatment != "table" else 0
        subjects.append(Subject(w, onset, TICK * ticks))
    start = (
        (12, 0) if kind == "counts" else (float(random.uniform(0.5, 2)), 0 if kind == "ode" else pick([0, 0.1, 0.5]))
    )
    if shape == "1":
        start = (start[0], 0)
    amount, duration = 6 if kind == "counts" else 1.5, pick([TICK, 4 * TICK])
    resets, step = bool(random.random() < 0.15), pick([0.1, 0.2]) if has_step else None
    return Story(kind, shape, numbers, unknown, prior, start, law, treatment, amount, duration, resets, step, subjects)
