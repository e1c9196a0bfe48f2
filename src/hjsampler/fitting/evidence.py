"""The evidence of many candidates for the unknowns, and their paths, by the best filter that fits the model."""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hjsampler.filters.batch_kalman import BackwardSampler, KalmanFilter, is_linear_gaussian
from hjsampler.filters.batch_particle import Genealogy, ParticleFilter, Tracing
from hjsampler.filters.batch_runs import run_gaussian, run_particles
from hjsampler.filters.fused.gaussian import GAUSSIAN
from hjsampler.filters.fused.particles import variant_for
from hjsampler.filters.fused.source import compiled_for
from hjsampler.filters.guided.scales import Guidance, Scales
from hjsampler.filters.loop import Filtered, evidence_by_round, run_filter
from hjsampler.filters.surprise import Surprise, tell_of_far_rows
from hjsampler.fitting.unknowns import Unknowns
from hjsampler.model.measurements import LinearMeasurement
from hjsampler.model.problem import Problem
from hjsampler.model.sde import SDE
from hjsampler.numerics import seeded
from hjsampler.solvers.batch import Models, Resolution
from hjsampler.solvers.schemes import transition_for
from hjsampler.solvers.schemes.linear import Linear
from hjsampler.solvers.simulate import prior_starts
from hjsampler.solvers.step_control import float32_too_coarse
from hjsampler.solvers.timetable import Timetable

MAX_PARTICLE_DIM = 16  # a particle filter collapses long before this, unless little is measured
# A batch in C has at most this many starts, and takes at most about a second, so that Ctrl-C is heard. The second
# counts coordinates times steps times particles. Its guides and its routes hold at most the third.
FUSED_STATES, FUSED_WORK, FUSED_VALUES = 2**21, 2**31, 2**24
CHECKED_FILTERS, CHECKED_PATHS = 8, 8  # give the states at the rows, and so a row's score to a factor of about two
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
            Only "gaussian" is an approximation: it finds the posterior for a particle filter, or stands in for one.
        steps: Over the problem's whole span; 0 if the transition needs no bound on its steps.
        least_steps: What a check has found to be needed. Tuning takes no fewer.
        precision: The level of a transition that controls its own error.
        variance: Of its estimate of the log likelihood, as last measured.
        most_particles: What tuning may take, while a cheaper filter is still to be tried.
        most_steps: What tuning may take for a filter that only leads another.
        scales: In which a Gaussian filter works.
        guidance: How the particle filter's guide is sought; None for the bootstrap filter. Under a guide, only the sum
            of the rounds has a meaning.
    """

    def __init__(self, problem: Problem, end: float, last: LinearMeasurement | None, device: torch.device) -> None:
        self.problem, self.end, self.last, self.unknowns = problem, end, last, Unknowns(problem)
        self.kind = "ode" if self.unknowns.holds_start else "kalman" if is_linear_gaussian(problem) else "particle"
        self.count, self.variance = len(problem.subjects or [None]), 0.0
        self.is_diffusion = isinstance(problem.process, SDE) and not problem.process.is_deterministic
        if self.kind == "particle" and self.is_diffusion and problem.dim > MAX_PARTICLE_DIM and self.unknowns.size:
            self.kind = "gaussian"
        self.scales, self.most_particles, self.most_steps = Scales(), math.inf, math.inf
        self._is_fused: dict[str, bool] = {}
        self.guidance: Guidance | None = None
        single = self.kind == "particle" and self.is_diffusion and _suits_float32(problem)
        self.like = torch.empty(0, dtype=torch.float32 if single else torch.float64, device=device)
        self.table = self.timetable(())
        self.rounds = self.table.rounds + bool(last)
        transition = Linear(problem, self.like) if self.kind == "kalman" else transition_for(problem, self.like, 0)
        first = FIRST_STEPS if isinstance(problem.process, SDE) else max(JUMP_STEPS, JUMP_STEPS_IN_GAP * self.rounds)
        # With fewer steps than rounds, finer ones might be the very same.
        self.least_steps = max(FIRST_STEPS // 2, self.rounds)
        self.steps = max(first, self.least_steps) * transition.needs_steps
        self.particles, self.precision = MIN_PARTICLES if self.kind == "particle" else 1, 0

    @property
    def can_be_guided(self) -> bool:
        return self.is_diffusion and self.last is None and self.rounds > 0 and not self.problem.has_exact_data

    @property
    def is_approximate(self) -> bool:
        """A Gaussian filter is exact for a linear model, but for its steps."""
        return self.kind == "gaussian" and not is_linear_gaussian(self.problem)

    def approximated(self, scales: Scales) -> "Evidence":
        """The same by a Gaussian filter."""
        rough = copy.copy(self)
        rough.kind, rough.scales, rough.particles, rough.guidance = "gaussian", scales, 1, None
        return rough

    @property
    def is_fused(self) -> bool:
        """Whether its particle filter or its Gaussian filter runs in C."""
        if self.kind not in self._is_fused:
            self._is_fused[self.kind] = self.kind in ("particle", "gaussian") and self._compiles()
        return self._is_fused[self.kind]

    def _compiles(self) -> bool:
        with seeded(0):
            models = self.models(self.table, torch.zeros(1, dtype=torch.long), self.unknowns.draw(1))
        variant = GAUSSIAN if self.kind == "gaussian" else variant_for(models, self.particles, self.guidance)
        return compiled_for(models, variant) is not None

    @property
    def pass_cost(self) -> int:
        """About how many particles cost as much as one pass of the Gaussian filter, forward and back."""
        return 100 + 50 * self.problem.dim

    def timetable(self, kept: Sequence[float]) -> Timetable:
        return Timetable(self.problem, self.end, kept, observed=self.last is not None)

    def models(self, table: Timetable, subjects: Tensor, u: Tensor) -> Models:
        step = (self.problem.end - self.problem.start) / self.steps if self.steps else math.inf
        resolution = Resolution(step, self.precision)
        # A guide may hold its particles far closer together than the prior that chose the precision.
        like = self.like.double() if self.guidance or self.kind == "gaussian" else self.like
        return Models(table, subjects, self.unknowns.parameters(u), like, resolution, recurring=True)

    def _steps_in(self, table: Timetable) -> int:
        span, step = self.problem.end - self.problem.start, self.problem.varied_process.step
        return table.times.shape[1] + (math.ceil(span / step) if step else self.steps)

    @property
    def guided_work(self) -> int:
        """Of one candidate under a guide: coordinates times steps times particles, with the guide's passes as such."""
        passes = self.guidance.passes + self.guidance.coolings if self.guidance else 0
        return self.count * self._steps_in(self.table) * self.problem.dim * (self.particles + passes * self.pass_cost)

    def batch_size(self, table: Timetable, most: int | None = None) -> int:
        """How many models are filtered at once, with at most `most` states."""
        dim, own_limit = self.problem.dim, CHUNK_VALUES * (1 if self.like.is_cpu else DEVICE_FACTOR)
        size = (most or (FUSED_STATES if self.is_fused else own_limit)) // (self.particles * dim)
        steps = self._steps_in(table)
        if self.guidance or (self.kind == "gaussian" and not self.is_fused):  # These keep a matrix for each step.
            size = min(size, FUSED_VALUES // (steps * (dim + 3) ** 2))
        if self.is_fused:
            work = steps * dim * (self.particles + self.pass_cost * (self.kind == "gaussian"))
            size = max(min(size, FUSED_WORK // work, FUSED_VALUES // (4 * steps)), 2 * torch.get_num_threads())
        if table.timing_names & self.problem.parameters.keys():
            size = min(size, MAX_OWN_ROUTES)
        return max(size, 1)

    def batches(self, table: Timetable, u: Tensor, most: int | None = None) -> Iterator[tuple[slice, Tensor, Models]]:
        """All subjects under the candidates `u`, subject by subject, with at most `most` states in a batch.

        Yields the places of a batch among all models, its candidates, and its models.
        """
        factor, size = 1 if self.like.is_cpu else DEVICE_FACTOR, self.batch_size(table, most)
        # A Python function takes one time, so it gets one subject at once.
        is_small = len(u) * self.particles < self._least_own_batch(table) * factor
        is_mixed = self.is_fused or (self.problem.is_in_formulas and is_small)
        first, total = 0, self.count * len(u)
        while first < total:
            stop = min(first + size, total if is_mixed else (first // len(u) + 1) * len(u))
            places = torch.arange(first, stop)
            own = self._of_models(u, places)
            yield slice(first, stop), own, self.models(table, places // len(u), own)
            first = stop

    def _of_models(self, u: Tensor, places: Tensor) -> Tensor:
        """The unknowns of the models at these `places` among all."""
        return u[places % len(u)]

    def _least_own_batch(self, table: Timetable) -> int:
        return MIN_OWN_BATCH

    def filtered(self, models: Models, u: Tensor, rounds: int | None = None) -> Iterator[Filtered[Any, int]]:
        """What Kalman's filter or the bootstrap filter finds at each stop, in torch, over `rounds` measurements."""
        stops = models.table.stops_for(models.subjects, rounds)
        if self.kind == "kalman":
            return run_filter(KalmanFilter(models, self.last), stops)
        particles = MIN_PARTICLES if self.kind == "gaussian" else self.particles
        return run_filter(ParticleFilter(models, self.unknowns.starts(models, u, particles), self.last), stops)

    def _increments(self, models: Models, u: Tensor, rounds: int | None) -> Tensor:
        stops = models.table.stops_for(models.subjects, rounds)
        if self.kind == "gaussian":
            return run_gaussian(models, stops, self.scales)
        if self.kind == "particle":
            return run_particles(models, self.particles, stops, self.guidance, None, self.last).increments
        return evidence_by_round(models, self.filtered(models, u, rounds))

    def of_subjects(self, u: Tensor, rounds: int | None = None) -> Tensor:
        """The log density of each round given those before, `(subject, candidate, round)`, up to `rounds`.

        It is NaN once the solver has lost all paths of a model, and minus infinity where the data rule them out.
        """
        parts = [self._increments(each, own, rounds)[:, :rounds] for _, own, each in self.batches(self.table, u)]
        return torch.cat(parts).unflatten(0, (self.count, -1))

    def totals(self, u: Tensor, rounds: int | None = None) -> Tensor:
        """Its sum over the rounds, `(subject, candidate)`, for which a long series needs no memory."""
        parts = [self._increments(each, own, rounds)[:, :rounds].sum(1) for _, own, each in self.batches(self.table, u)]
        return torch.cat(parts).view(self.count, -1)

    def __call__(self, u: Tensor, rounds: int | None = None) -> Tensor:
        """The same for all subjects together, `(candidate, round)`. A lost candidate counts as impossible."""
        return as_impossible(self.of_subjects(u, rounds).sum(0))

    def paths(
        self, u: Tensor, owners: Tensor, times: Sequence[float], out: Tensor, tests_rows: bool = True
    ) -> Iterator[Traced]:
        """Fill `out` `(subject, draw, time, dim)`; draw `i` is under the candidate `owners[i]`, which must not fall.

        With `tests_rows`, it then tells of any measurement that no path fits.
        """
        wanted, table = (torch.arange(self.count)[:, None] * len(u) + owners).flatten(), self.timetable(times)
        for part, own, models in self.batches(table, u, self._most_traced(table, len(owners) / len(u))):
            first, stop = torch.searchsorted(wanted, torch.tensor([part.start, part.stop])).tolist()
            tracing = Tracing(wanted[first:stop] - part.start, out.flatten(0, 1)[first:stop])
            increments, distinct = self._traced(models, own, tracing)
            yield Traced(part, as_impossible(increments), distinct)
        if tests_rows:
            tell_of_far_rows(self.problem, self.far_rows(u), self.guidance is not None)

    def _most_traced(self, table: Timetable, draws: float) -> int:
        """States in a batch whose models have so many `draws` each. In C, only a thread keeps a history."""
        held = HELD_VALUES // (table.times.shape[1] * (self.problem.dim if self.kind == "kalman" else 1))
        if self.is_fused:
            return max(min(FUSED_STATES, int(held / draws) * self.particles), 1)
        return max(min(CHUNK_VALUES, held, max(int(TRACED_AT_ONCE / draws), 1) * self.particles), 1)

    def _traced(self, models: Models, u: Tensor, tracing: Tracing) -> tuple[Tensor, Tensor]:
        if self.kind == "particle":
            stops = models.table.stops_for(models.subjects)
            return run_particles(models, self.particles, stops, self.guidance, tracing, self.last)
        backward: Any = (BackwardSampler if self.kind == "kalman" else Genealogy)(models, tracing.owners)
        increments = evidence_by_round(models, backward.recorded(self.filtered(models, u)))
        models.traced(backward, *tracing)
        return increments, tracing.owners.bincount(minlength=len(models))

    def states_at_rows(self, u: Tensor) -> Iterator[tuple[Models, Tensor]]:
        """Posterior states `(model, round, draw, dim)` at the measurements, under a few of the candidates `u`."""
        u, rounds = u[torch.arange(CHECKED_FILTERS) * len(u) // CHECKED_FILTERS], self.table.rounds
        for _, own, models in self.batches(self.table, u, self._most_traced(self.table, CHECKED_PATHS)):
            models.slots = models.ranks.where(models.rows >= 0, -1)
            y = torch.full((len(models), CHECKED_PATHS, rounds, self.problem.dim), math.nan, dtype=models.like.dtype)
            self._traced(
                models, own, Tracing(torch.arange(len(models)).repeat_interleave(CHECKED_PATHS), y.flatten(0, 1))
            )
            yield models, y.transpose(1, 2)

    def far_rows(self, u: Tensor) -> Tensor:
        """The rows of the data that no particle's path fits, under the candidates `u`."""
        surprise = Surprise(self.problem)
        for models, y in self.states_at_rows(u) if self.kind == "particle" and self.table.rounds else ():
            surprise.add(models, y)
        return surprise.far_rows()


def as_impossible(log_densities: Tensor) -> Tensor:
    return log_densities.nan_to_num(-math.inf, -math.inf, -math.inf)


def _suits_float32(problem: Problem) -> bool:
    """Judged by the prior, with the noise of the whole span added to its spread. An event may set any size."""
    y, span = prior_starts(problem, 256), problem.end - problem.start
    noise = span * problem.sde.noise_variances(y, problem.start).mean(0)
    if problem.events.rules or problem.events.doses:
        return False
    return not float32_too_coarse(y.abs().amax(0), (y.var(0) + noise).sqrt())
