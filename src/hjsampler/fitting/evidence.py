"""The evidence of many candidates for the unknowns, and their paths, by the best filter that fits the model."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hjsampler.filters.batch_kalman import BackwardSampler, KalmanFilter, is_linear_gaussian
from hjsampler.filters.batch_particle import Genealogy, ParticleFilter
from hjsampler.filters.loop import Filtered, evidence_by_round, run_filter
from hjsampler.filters.surprise import Surprise
from hjsampler.fitting.unknowns import Unknowns
from hjsampler.model.measurements import LinearMeasurement
from hjsampler.model.problem import Problem
from hjsampler.model.sde import SDE
from hjsampler.solvers.backward import Paths, walk
from hjsampler.solvers.batch import Models, Resolution
from hjsampler.solvers.schemes import transition_for
from hjsampler.solvers.schemes.linear import Linear
from hjsampler.solvers.simulate import prior_starts
from hjsampler.solvers.step_control import float32_too_coarse
from hjsampler.solvers.timetable import Timetable

CHUNK_VALUES = 2**17  # states that are stepped at once, so that they stay in the cache
DEVICE_FACTOR = 128  # a GPU takes so many times more
MIN_OWN_BATCH = 2048  # a subject with this many paths goes alone, and then stops only at its own measurements
MAX_OWN_ROUTES = 2048  # models in a batch, where each has times of its own
HELD_VALUES = 2**25  # states that are kept at once while paths are traced
TRACED_AT_ONCE = 2**22  # paths
# Over the whole span, before any tuning. No pilot serves a jump process, so it takes more, and some in each gap.
FIRST_STEPS, JUMP_STEPS, JUMP_STEPS_IN_GAP = 64, 512, 4
MIN_PARTICLES = 32  # one block of the kernel, so fewer would cost no less


class Traced(NamedTuple):
    """What drawing the paths of some consecutive models found.

    Attributes:
        increments: Shape `(model, round)`: the log density of each round given those before.
        distinct: Shape `(model,)`: how many of its paths have starts of their own.
    """

    models: slice
    increments: Tensor
    distinct: Tensor


class Evidence:
    """Evaluates the data up to `end`, and `last` there. `fitting.tuning` chooses how finely.

    Attributes:
        kind: "kalman" for a linear Gaussian model, "ode" where a candidate fixes the path, and else "particle".
        steps: Over the problem's whole span; 0 if the transition needs no bound on its steps.
        least_steps: What a check has found to be needed. Tuning takes no fewer.
        precision: The level of a transition that controls its own error.
        variance: Of its estimate of the log likelihood, as last measured.
    """

    def __init__(self, problem: Problem, end: float, last: LinearMeasurement | None, device: torch.device) -> None:
        self.problem, self.end, self.last, self.unknowns = problem, end, last, Unknowns(problem)
        self.kind = "ode" if self.unknowns.holds_start else "kalman" if is_linear_gaussian(problem) else "particle"
        self.count, self.variance = len(problem.subjects or [None]), 0.0
        self.is_diffusion = isinstance(problem.process, SDE) and not problem.process.is_deterministic
        single = self.kind == "particle" and self.is_diffusion and _suits_float32(problem)
        self.like = torch.empty(0, dtype=torch.float32 if single else torch.float64, device=device)
        self.table = self.timetable(())
        self.rounds = self.table.rounds + bool(last)
        transition = Linear(problem, self.like) if self.kind == "kalman" else transition_for(problem, self.like, 0)
        first = FIRST_STEPS if isinstance(problem.process, SDE) else max(JUMP_STEPS, JUMP_STEPS_IN_GAP * self.rounds)
        self.steps, self.least_steps = first * transition.needs_steps, FIRST_STEPS // 2
        self.particles, self.precision = MIN_PARTICLES if self.kind == "particle" else 1, 0

    def timetable(self, kept: Sequence[float]) -> Timetable:
        return Timetable(self.problem, self.end, kept, observed=self.last is not None)

    def models(self, table: Timetable, subjects: Tensor, u: Tensor) -> Models:
        step = (self.problem.end - self.problem.start) / self.steps if self.steps else math.inf
        resolution = Resolution(step, self.precision)
        return Models(table, subjects, self.unknowns.parameters(u), self.like, resolution, recurring=True)

    def batches(self, table: Timetable, u: Tensor, most: int | None = None) -> Iterator[tuple[slice, Tensor, Models]]:
        """All subjects under the candidates `u`, subject by subject, with at most `most` states in a batch.

        Yields the places of a batch among all models, its candidates, and its models.
        """
        factor = 1 if self.like.is_cpu else DEVICE_FACTOR
        size = max((most or CHUNK_VALUES * factor) // (self.particles * self.problem.dim), 1)
        if table.timing_names & self.problem.parameters.keys():
            size = min(size, MAX_OWN_ROUTES)
        # A Python function takes one time, so it gets one subject at once.
        is_mixed = self.problem.is_in_formulas and len(u) * self.particles < MIN_OWN_BATCH * factor
        first, total = 0, self.count * len(u)
        while first < total:
            stop = min(first + size, total if is_mixed else (first // len(u) + 1) * len(u))
            places = torch.arange(first, stop)
            own = u[places % len(u)]
            yield slice(first, stop), own, self.models(table, places // len(u), own)
            first = stop

    def filtered(self, models: Models, u: Tensor, rounds: int | None = None) -> Iterator[Filtered[Any, int]]:
        """What the filter finds at each stop, until `rounds` measurements of each subject are in."""
        stops = models.table.stops_for(models.subjects, rounds)
        if self.kind == "kalman":
            return run_filter(KalmanFilter(models, self.last), stops)
        return run_filter(ParticleFilter(models, self.unknowns.starts(models, u, self.particles), self.last), stops)

    def of_subjects(self, u: Tensor, rounds: int | None = None) -> Tensor:
        """The log density of each round given those before, `(subject, candidate, round)`, up to `rounds`.

        It is NaN once the solver has lost all paths of a model, and minus infinity where the data rule them out.
        """
        parts = [
            evidence_by_round(each, self.filtered(each, own, rounds)) for _, own, each in self.batches(self.table, u)
        ]
        return torch.cat(parts).unflatten(0, (self.count, -1))[..., :rounds]

    def __call__(self, u: Tensor, rounds: int | None = None) -> Tensor:
        """The same for all subjects together, `(candidate, round)`. A lost candidate counts as impossible."""
        return as_impossible(self.of_subjects(u, rounds).sum(0))

    def paths(self, u: Tensor, owners: Tensor, times: Sequence[float], out: Tensor) -> Iterator[Traced]:
        """Fill `out` `(subject, draw, time, dim)`; draw `i` is under the candidate `owners[i]`, which must not fall."""
        table, dim = self.timetable(times), self.problem.dim
        wanted = (torch.arange(self.count)[:, None] * len(u) + owners).flatten()
        held = HELD_VALUES // (table.times.shape[1] * (dim if self.kind == "kalman" else 1))
        most = min(CHUNK_VALUES, held, max(TRACED_AT_ONCE * len(u) // len(owners), 1) * self.particles)
        surprise = Surprise(self.problem)
        for part, own, models in self.batches(table, u, max(most, 1)):
            first, stop = torch.searchsorted(wanted, torch.tensor([part.start, part.stop])).tolist()
            local, target = wanted[first:stop] - part.start, out.flatten(0, 1)[first:stop]
            backward: Any = BackwardSampler(models, local) if self.kind == "kalman" else Genealogy(models, local)
            results = self.filtered(models, own)
            results = surprise.watched(models, results) if self.kind == "particle" else results
            increments = evidence_by_round(models, backward.recorded(results))
            way_back = walk(backward, Paths(self.like.new_zeros(len(local), dim)))
            for number, paths in zip(backward.times, way_back, strict=True):
                models.keep(int(number), paths.y, local, target)
            distinct = (
                backward.distinct(paths) if isinstance(backward, Genealogy) else local.bincount(minlength=len(own))
            )
            yield Traced(part, as_impossible(increments), distinct)
        surprise.warn_if_any()


def as_impossible(log_densities: Tensor) -> Tensor:
    return log_densities.nan_to_num(-math.inf, -math.inf, -math.inf)


def _suits_float32(problem: Problem) -> bool:
    """Judged by the prior, with the noise of the whole span added to its spread. An event may set any size."""
    y, span = prior_starts(problem, 256), problem.end - problem.start
    noise = span * problem.sde.noise_variances(y, problem.start).mean(0)
    if problem.events.rules or problem.events.doses:
        return False
    return not float32_too_coarse(y.abs().amax(0), (y.var(0) + noise).sqrt())
