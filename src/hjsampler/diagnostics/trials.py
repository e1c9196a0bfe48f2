"""Simulated truths, and the sampler that is asked to recover them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.diagnostics.report import Labels
from hjsampler.diagnostics.rows import subject_count
from hjsampler.errors import InputError
from hjsampler.filters.forward import ForwardPass
from hjsampler.model.problem import Problem
from hjsampler.numerics import seeded
from hjsampler.solution import Solution
from hjsampler.solvers.simulate import simulate

# Posteriors are judged at these shares of the way from a window's start to its end.
SHARES = (0.0, 0.1, 0.3, 0.6, 0.9)
MAX_WINDOWS = 10  # each needs a sampling run of its own
# Beyond the first number of sites, a field is judged in patches of the second. A few fields then give many cases.
MAX_WHOLE_FIELD, PATCH, MIN_FIELDS = 64, 16, 8


def case_size(score: Solution) -> int:
    """The coordinates of one case."""
    problem = score.problem
    return (
        PATCH if score.method == "learned" and problem.process.shape and problem.dim > MAX_WHOLE_FIELD else problem.dim
    )


def patches(y: np.ndarray, size: int) -> np.ndarray:
    """Cuts `(n, ..., dim)` into `(n * patch, ..., size)`, state by state. Patches overlap a little if they must."""
    if size == y.shape[-1]:
        return y
    firsts = np.linspace(0, y.shape[-1] - size, -(-y.shape[-1] // size)).astype(int)
    return np.moveaxis(y[..., firsts[:, None] + np.arange(size)], -2, 1).reshape(-1, *y.shape[1:-1], size)


@dataclass(frozen=True)
class Window:
    """True paths over a stretch of time with no measurement inside, given the data up to its start.

    Given the state at its end, later data say nothing more about it. So whatever the data, each path is one
    exact draw from the posterior that its own last state defines.

    Attributes:
        truths: The states at `times`, `(path, time, dim)`.
        y_obs: The states at `t_obs`, `(path, dim)`.
    """

    times: list[float]
    t_obs: float
    truths: np.ndarray
    y_obs: np.ndarray


def simulate_windows(problem: Problem, paths: int, rng: np.random.Generator, most: int = MAX_WINDOWS) -> list[Window]:
    """The whole span or, with data, up to `most` of the gaps between measurements, with `paths` paths in all."""
    gaps = list(pairwise(problem.edges))
    chosen = {int(rng.choice(part)) for part in np.array_split(range(len(gaps)), min(most, len(gaps)))}
    knots = [
        [*(a + share * (b - a) for share in SHARES), b] if j in chosen else [a, b]
        for j, (a, b) in enumerate(gaps[: max(chosen) + 1])
    ]
    with seeded(int(rng.integers(2**62))):
        if problem.data:
            states, kept = (
                ForwardPass(problem).run(simulate(problem, paths, [problem.start])[:, 0], knots),
                paths // len(chosen),
            )
            pieces = (np.stack([y[:kept].numpy() for y in islice(states, len(times))], axis=1) for times in knots)
        else:
            pieces = (simulate(problem, paths, times).double().numpy() for times in knots)
        return [
            Window(times[:-1], times[-1], piece[:, :-1], piece[:, -1])
            for j, (times, piece) in enumerate(zip(knots, pieces, strict=True))
            if j in chosen
        ]


def window_labels(problem: Problem) -> list[str]:
    """What a report calls each of `SHARES`."""
    if len(problem.edges) > 2:
        return [f"{share:.0%} into a gap" for share in SHARES]
    return [time_label(problem.start + share * (problem.end - problem.start)) for share in SHARES]


def time_label(t: float) -> str:
    return f"t = {t:.6g}"


@dataclass(frozen=True)
class Cases:
    """True paths `(case, time, dim)`, and the draws `(case, draw, time, dim)` that should recover each.

    Attributes:
        observed: What the sampler was told of each case, `(case, dim)` or `(case, 1)`.
        simulated: Many more true paths, which show how far the process goes.
        blur: The sd `(time, dim)` of the noise that was added to `truths` and `draws`.
    """

    truths: np.ndarray
    draws: np.ndarray
    observed: np.ndarray
    simulated: np.ndarray
    blur: np.ndarray
    labels: Labels

    @classmethod
    def of(
        cls, simulated: np.ndarray, draws: np.ndarray, observed: np.ndarray, labels: Labels, rng: np.random.Generator
    ) -> "Cases":
        """The truths are the first of `simulated`.

        The same blur on truths and draws keeps them exchangeable. It breaks ties, as on a lattice or at a known
        start, also where draws miss the tied value by a hair.
        """
        truths = simulated[: len(draws)]
        error = np.sqrt(np.square(draws[:, 0] - truths).mean(0))
        tied = (np.diff(np.sort(truths, axis=0), axis=0) == 0).mean(0) > 0.5
        blur = np.where(tied, 0.2 * np.where(error.max(0) > 0, error.max(0), 1.0), 0.02 * error)
        draws = draws + blur * rng.standard_normal(draws.shape, dtype=np.float32)
        return cls(truths + blur * rng.standard_normal(truths.shape), draws, observed, simulated, blur, labels)


class Drawn(NamedTuple):
    """What a sampler gave, in float64.

    Attributes:
        samples: Shape `(observation, draw, time, dim)`.
        parameters: Shape `(observation, draw)` each.
        ess: The effective share of the draws, `(observation,)`, if it says.
    """

    samples: Tensor
    parameters: dict[str, Tensor]
    ess: Tensor | None


@dataclass(frozen=True)
class Candidate:
    """What is under test: `sampler`, which is called like `sample`, with `score` and further `options`."""

    score: Solution
    sampler: Callable[..., Any]
    options: dict[str, Any]

    @property
    def first_joint_time(self) -> int:
        """The index of the time from which the results of `draw` are whole paths."""
        return int(bool(self.options.keys() & {"steps", "dt"}) and not self.score.problem.parameters)

    def cases(self, windows: Sequence[Window], count: int, draws: int, rng: np.random.Generator) -> list[Cases]:
        """`count` cases in all, shared among the windows."""
        problem, size, groups = self.score.problem, case_size(self.score), []
        names = problem.names if size == problem.dim else [f"site {i} of a patch" for i in range(size)]
        count = max(count * size // problem.dim, MIN_FIELDS)
        for window in windows:
            y_obs = window.y_obs[: count // len(windows)]
            drawn = self.draw(y_obs, window.t_obs, window.times, draws, rng)
            truths, drawn, y_obs = (patches(x, size) for x in (window.truths, drawn, y_obs))
            groups.append(Cases.of(truths, drawn, y_obs, Labels(window_labels(problem), names), rng))
        return groups

    def draw(
        self, y_obs: np.ndarray | None, t_obs: float, times: Sequence[float], n: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Float64 draws `(observation, n, time, dim)`."""
        if len(times) > 1 and self.first_joint_time:
            # Each kept time splits a step, which would flatter a coarse grid. So the earliest is drawn alone.
            parts = [self._call(y_obs, t_obs, part, n, rng) for part in (times[:1], times[1:])]
            return np.concatenate(parts, axis=2)
        return self._call(y_obs, t_obs, times, n, rng)

    def _call(
        self, y_obs: np.ndarray | None, t_obs: float, times: Sequence[float], n: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Each unknown parameter follows the state as one more coordinate."""
        drawn = self.call(y_obs, t_obs, times, n, rng)
        constant = [value[..., None, None].expand(-1, -1, len(times), 1) for value in drawn.parameters.values()]
        return (torch.cat([drawn.samples, *constant], 3) if constant else drawn.samples).numpy()

    def call(
        self,
        y_obs: np.ndarray | None,
        t_obs: float,
        times: Sequence[float],
        n: int,
        rng: np.random.Generator,
        **more_options: Any,
    ) -> Drawn:
        """One call of the sampler, whose result is checked for its shape."""
        problem, seed = self.score.problem, int(rng.integers(2**62))
        options = self.options | more_options
        with seeded(seed):
            result = self.sampler(
                self.score, y_obs, t_obs=t_obs, times=list(times), num_samples=n, seed=seed, **options
            )
        samples = checks.array(getattr(result, "samples", result), "The sampler's result")
        shape = (subject_count(problem) if y_obs is None else len(y_obs), n, len(times), problem.dim)
        if samples.shape != shape:
            raise InputError(
                f"The sampler must return draws of shape (observation, draw, time, dim) = {shape}, "
                f"but gave {tuple(samples.shape)}."
            )
        parameters = {}
        for name in problem.parameters:
            if name not in getattr(result, "parameters", ()):
                raise InputError(f"The sampler must return a Posterior that holds draws of the parameter {name!r}.")
            parameters[name] = torch.as_tensor(result.parameters[name], dtype=torch.float64).expand(shape[:2])
        return Drawn(samples, parameters, getattr(result, "ess", None))


Subject = Candidate  # its name in earlier releases
