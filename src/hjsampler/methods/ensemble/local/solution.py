"""Stage 1 for a field with sensors: one run of the localised ensemble filter, kept for the way back."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError, warn
from hjsampler.filters.loop import run_filter
from hjsampler.methods.ensemble.local.filter import LocalFilter
from hjsampler.model.coefficients import Field
from hjsampler.model.problem import Problem
from hjsampler.model.sde import SDE
from hjsampler.model.sensors import FEW_ROWS, FEW_SITES
from hjsampler.numerics import mix_seed, seeded
from hjsampler.progress import progress_bar
from hjsampler.solution import DEFAULT_DRAWS, Score
from hjsampler.solvers.simulate import prior_starts
from hjsampler.solvers.step_control import float32_too_coarse

MAX_REACH = 8  # sites to each side that a sensor may read
# Members at effort 1. Past the last, sampling error no longer shows beside that of the linear update.
FEWEST_MEMBERS, USUAL_MEMBERS, MOST_MEMBERS = 100, 200, 500
# Members times rows times sites. More than the usual members must fit into the first, and these into the second.
CHEAP_VALUES, AFFORDABLE_VALUES = 5e7, 2e8
SMALL_FIELD = 1000  # fewer sites take hardly less time
MEMBERS_A_COORDINATE = 8  # where there is no field, and so no localisation
MIN_THREADED_VALUES = 200_000  # members times sites
MAX_USUAL_SITES = 256  # up to which the usual number of paths takes under a minute
PATHS_OF_LARGE_FIELD = 100  # by default; a hundred times of 4,096 sites then take 160 MB


def suits_sensors(problem: Problem) -> bool:
    """Whether the localised ensemble is the one for `problem`, if that is an SDE of a size that the ensemble takes.

    Mixtures follow the bends of a few coordinates better. They also keep a short, noisy series that is no field.
    """
    if problem.dim <= FEW_SITES or not (sensors := problem.sensors) or sensors.reach > MAX_REACH:
        return False
    if sensors.reach and sensors.censored is not None:
        return False
    process = problem.stated_process
    return bool(process.shape) or process.is_deterministic or len(sensors.times) > FEW_ROWS


def members_for(problem: Problem, effort: float) -> int:
    rows = len(problem.edges) - 1
    cheap = CHEAP_VALUES / (rows * max(problem.dim, SMALL_FIELD))
    usual = min(max(AFFORDABLE_VALUES / (rows * problem.dim), FEWEST_MEMBERS), USUAL_MEMBERS)
    members = min(max(cheap, usual), MOST_MEMBERS)
    if not problem.stated_process.shape:
        members = max(members, MEMBERS_A_COORDINATE * problem.dim)
    return max(round(effort * members), FEWEST_MEMBERS // 2)


@contextmanager
def low_overhead(values: int, device: torch.device) -> Iterator[None]:
    """Keeps no record for gradients, and gives a small ensemble one thread: waking others would take longer."""
    before = torch.get_num_threads()
    torch.set_num_threads(1 if values < MIN_THREADED_VALUES else before)
    try:
        with torch.inference_mode(device.type == "cpu"), torch.no_grad():
            yield
    finally:
        torch.set_num_threads(before)


def default_paths(problem: Problem, members: int) -> int:
    """A short series of a small field gets as many as any other problem, for which the filter is run again."""
    if problem.dim <= MAX_USUAL_SITES and len(problem.edges) <= FEW_ROWS + 1:
        return DEFAULT_DRAWS
    return members if problem.dim <= SMALL_FIELD else min(members, PATHS_OF_LARGE_FIELD)


class LocalEnsemble(Score):
    """What `score=ensemble` makes for a field with sensors. Its members are the paths.

    A checkpoint holds only its seed and its size, and the filter is run again when it is opened.

    Attributes:
        run: The filter over the whole span.
    """

    method = "ensemble"
    drives_sampling = False

    def __init__(self, problem: Problem, effort: float, members: int, seed: int, device: torch.device) -> None:
        assert isinstance(problem.process, SDE)
        self.problem, self.effort, self.members, self.seed = problem, effort, members, seed
        self.run = self.filtered(seed, problem.end, device)

    @classmethod
    def solve(cls, problem: Problem, effort: float, device: torch.device) -> "LocalEnsemble":
        """A filter that diverges is given one more try, with twice the members if that is cheap."""
        seed, members = int(torch.randint(2**62, ())), members_for(problem, effort)
        self = cls(problem, effort, members, seed, device)
        health = self.run.health
        if health.lost and not health.folded and 2 * members * problem.dim * len(self.run.legs) <= CHEAP_VALUES:
            self = cls(problem, effort, 2 * members, seed, device)
        for doubt in self.run.health.doubts():
            warn(doubt)
        return self

    def filtered(self, seed: int, end: float, device: torch.device) -> LocalFilter:
        """A run of the filter until `end`."""
        problem = self.problem
        stops = [*(t for t in problem.edges if t < end), end]
        with seeded(seed), low_overhead(self.members * problem.dim, device):
            like = torch.empty(0, dtype=_precision(problem), device=device)
            checks.fits_in_memory(
                2 * like.element_size() * self.members * problem.dim * (len(stops) + 8) * like.is_cpu,
                f"An ensemble of {self.members:,} members x {len(stops):,} times x {problem.dim:,} sites",
                "Lower effort, or split the series.",
            )
            method = LocalFilter(problem, self.members, like)
            with progress_bar(len(stops), True, 5, desc="Filtering", unit=" times", leave=False) as bar:
                for _ in run_filter(method, stops):
                    bar.update()
        return method

    def state(self) -> dict[str, Any]:
        return {"effort": self.effort, "members": self.members, "filter_seed": self.seed}

    @classmethod
    def restore(cls, problem: Problem, state: dict[str, Any]) -> "LocalEnsemble":
        if not suits_sensors(problem):
            raise ValueError("its ensemble does not fit the problem")
        members = checks.integer(state["members"], "members", FEWEST_MEMBERS // 2, 1_000_000)
        seed = checks.integer(state["filter_seed"], "filter_seed", 0)
        return cls(problem, checks.positive(state["effort"], "effort"), members, seed, torch.device("cpu"))

    @property
    def default_draws(self) -> int:
        return default_paths(self.problem, self.members)

    def log_evidence(self, t: float) -> float:
        return float(sum(each for time, each in self.run.evidence.items() if time <= t))

    def draw_marginal(self, n: int, t: float) -> Tensor:
        seed, device = int(torch.randint(2**62, ())), self.run.like.device
        runs = (self.filtered(mix_seed(seed, number), t, device) for number in range(-(-n // self.members)))
        return torch.cat([run.last.to("cpu", torch.float64) for run in runs])[:n]

    @cached_property
    def _mixtures(self) -> Score:
        from hjsampler.methods.ensemble.score import EnsembleScore  # which chooses this class, and so imports it

        with seeded(self.seed), torch.no_grad():
            return EnsembleScore.of_mixtures(self.problem, self.effort, self.run.like.device)

    def mixtures(self, purpose: str, cure: str) -> Score:
        """The ensemble of mixtures for the same problem, which has a density. Only a small field has one."""
        from hjsampler.methods.ensemble.score import MAX_DIM

        if self.problem.dim > MAX_DIM:
            raise InputError(f"score=ensemble does not take {purpose} on a field of over {MAX_DIM} sites. {cure}")
        return self._mixtures

    def at(self, t: float, like: Tensor) -> Field:
        return self.mixtures("a call of its score", "Draw paths from it.").at(t, like)


def _precision(problem: Problem) -> torch.dtype:
    """Float32, which is twice as fast, unless the start is known or states are large against what is known of them."""
    assert problem.sensors
    starts, values, noise = prior_starts(problem, 16), problem.sensors.values, problem.sensors.noise_std
    is_coarse = not starts.std(0).any() or float32_too_coarse(starts.abs().mean(), starts.std(0).mean())
    if noise is not None:
        noisy = ~values.isnan() & (noise > 0)
        is_coarse = is_coarse or float32_too_coarse(values[noisy].abs().mean(), noise[noisy].mean())
    return torch.float64 if is_coarse else torch.float32
