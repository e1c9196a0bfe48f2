"""The evidence of many candidates for the unknowns, and their paths, by the best filter that fits the model."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

import torch
from torch import Tensor

from hjsampler.errors import HJError
from hjsampler.filters.batch_kalman import History, is_linear_gaussian, kalman_filter, varies_smoothly
from hjsampler.filters.batch_particle import Genealogy, particle_filter
from hjsampler.fitting.steps import steps_needed
from hjsampler.fitting.unknowns import Unknowns
from hjsampler.model.measurements import LinearMeasurement
from hjsampler.model.problem import Problem
from hjsampler.model.sde import SDE
from hjsampler.solvers.batch import Models
from hjsampler.solvers.kernel import LANES
from hjsampler.solvers.simulate import prior_starts
from hjsampler.solvers.step_control import float32_too_coarse
from hjsampler.solvers.timetable import Timetable

CHUNK_VALUES = 2**17  # states that are stepped at once, so that they stay in the cache; a GPU takes 128 times more
MIN_OWN_BATCH = 2048  # a subject with this many paths goes alone, and then stops only at its own measurements
HELD_VALUES = 2**25  # states that are kept at once while paths are traced
FIRST_STEPS, MAX_STEPS = 64, 2**15  # over the whole span
# Steps are halved until that changes the log likelihood of nine candidates in ten by less than this.
STEP_TOLERANCE = 0.02
MIN_PARTICLES, MAX_PARTICLES = 32, 8192
# The variance of the estimated log likelihood that costs least for a given accuracy (Pitt and others, 2012).
TARGET_VARIANCE = 0.8
REPLICATES = 48
MAX_LOST_SHARE = 0.002  # of the likelihood, in candidates that the steps make explode: a cut 3 sds out


class Evidence:
    """Evaluates the data up to `end`, and `last` there. `tune` sets its steps and its particles.

    Attributes:
        kind: "kalman" for a linear Gaussian model, "ode" where a candidate fixes the path, and else "particle".
        variance: Of its estimate of the log likelihood, as last measured.
    """

    def __init__(self, problem: Problem, end: float, last: LinearMeasurement | None, device: torch.device) -> None:
        self.problem, self.end, self.last, self.unknowns = problem, end, last, Unknowns(problem)
        self.kind = "ode" if self.unknowns.holds_start else "kalman" if is_linear_gaussian(problem) else "particle"
        self.count, self.variance = len(problem.subjects or [None]), 0.0
        single = self.kind == "particle" and isinstance(problem.process, SDE) and _suits_float32(problem)
        self.like = torch.empty(0, dtype=torch.float32 if single else torch.float64, device=device)
        self.noisy = isinstance(problem.process, SDE) and not problem.process.is_deterministic
        adapts = self.kind != "kalman" and problem.process.is_deterministic
        self.stepped = not adapts and (varies_smoothly(problem) or (self.kind != "kalman" and self.noisy))
        self._least_steps = FIRST_STEPS // 2
        first = FIRST_STEPS if isinstance(problem.process, SDE) else 8 * FIRST_STEPS
        self.configure(first if self.stepped else 0, MIN_PARTICLES if self.kind == "particle" else 1)

    def configure(self, steps: int, particles: int) -> None:
        """`steps` counts over the problem's whole span; 0 takes none between the nodes that the data need."""
        self.steps, self.particles = steps, particles
        self.table = self.timetable(())
        self.rounds = self.table.rounds + bool(self.last)

    def timetable(self, kept: Sequence[float]) -> Timetable:
        span = self.problem.end - self.problem.start
        return Timetable.of(self.problem, self.end, span / self.steps if self.steps else math.inf, kept)

    def _chunks(self, table: Timetable, u: Tensor, most: int) -> Iterator[tuple[slice, Tensor, Models]]:
        """The models, subject by subject. A Python function takes one time, so it gets one subject at once."""
        size, total = max(most // (self.particles * self.problem.dim), 1), self.count * len(u)
        mixed = self.problem.is_in_formulas and len(u) * self.particles < MIN_OWN_BATCH * (
            1 if self.like.is_cpu else 128
        )
        first = 0
        while first < total:
            stop = min(first + size, total if mixed else (first // len(u) + 1) * len(u))
            models = torch.arange(first, stop)
            own = u[models % len(u)]
            parameters = self.unknowns.parameters(own)
            yield (
                slice(first, stop),
                own,
                Models(self.problem, table, models // len(u), parameters, self.like, recurring=True),
            )
            first = stop

    def of_subjects(self, u: Tensor, rounds: int | None = None) -> Tensor:
        """The log density of each round given those before, `(subject, candidate, round)`, up to `rounds`."""
        parts = []
        for _, own, models in self._chunks(self.table, u, CHUNK_VALUES * (1 if self.like.is_cpu else 128)):
            if self.kind == "kalman":
                parts.append(kalman_filter(models, rounds, self.last))
            else:
                parts.append(
                    particle_filter(models, self.unknowns.starts(models, own, self.particles), rounds, self.last)
                )
        return torch.cat(parts).unflatten(0, (self.count, -1))[..., :rounds]

    def __call__(self, u: Tensor, rounds: int | None = None) -> Tensor:
        """The same for all subjects together, `(candidate, round)`."""
        return self.of_subjects(u, rounds).sum(0)

    def paths(
        self, u: Tensor, owners: Tensor, times: Sequence[float], out: Tensor
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Fill `out` `(subject, draw, time, dim)`; draw `i` is under the candidate `owners[i]`, which must not fall.

        Yields, chunk by chunk: the models, the log density of each round, and how many distinct paths each has.
        """
        table = self.timetable(times)
        wanted = (torch.arange(self.count)[:, None] * len(u) + owners).flatten()
        held = HELD_VALUES // (table.times.shape[1] * (self.problem.dim if self.kind == "kalman" else 1))
        most = min(CHUNK_VALUES, held, max(2**22 * len(u) // len(owners), 1) * self.particles)
        for part, own, models in self._chunks(table, u, most):
            first, stop = torch.searchsorted(wanted, torch.tensor([part.start, part.stop])).tolist()
            local, target = wanted[first:stop] - part.start, out.flatten(0, 1)[first:stop]
            if self.kind == "kalman":
                evidence = kalman_filter(models, None, self.last, history := History())
                history.trace(models, local, target)
            else:
                starts = self.unknowns.starts(models, own, self.particles)
                evidence = particle_filter(models, starts, None, self.last, genealogy := Genealogy())
                local = (
                    local * self.particles + genealogy.trace(models, local, self.particles, target)
                ).unique() // self.particles
            yield part, evidence, local.bincount(minlength=len(models))

    def tune(self, u: Tensor, rounds: int, effort: float) -> bool:
        """Take the steps and the particles that the candidates `u` need over `rounds`. Returns whether any changed."""
        before = self.steps, self.particles
        self.choose_steps(u, rounds, effort)
        if self.stepped and self.kind == "kalman":
            self._halve_steps(u[torch.randperm(len(u))[:64]], rounds)
        while self.kind == "particle" and u.shape[1]:
            estimates = self(u[torch.randint(len(u), (REPLICATES // 4,))].repeat(4, 1), rounds).sum(1)
            self.variance = float(estimates.view(4, -1).var(0).nan_to_num(1e3, 1e3).median()) / 0.79  # of chi^2_3 / 3
            most = int(MAX_PARTICLES * effort)
            if self.variance < 1.6 * TARGET_VARIANCE or self.particles >= most:
                break
            # The variance falls like 1 / particles, and faster where it is large.
            wanted = LANES * round(self.particles * min(self.variance / TARGET_VARIANCE, 3) / LANES)
            self.configure(self.steps, min(wanted, most))
        return before != (self.steps, self.particles)

    def stabilise(self, u: Tensor, log_likelihoods: Tensor) -> bool:
        """Double the steps if some of the candidates `u` are impossible only because they are too stiff for them."""
        lost, before = u[log_likelihoods == -math.inf], self.steps
        if not (self.kind == "particle" and self.noisy and len(lost) and before < MAX_STEPS):
            return False
        self.configure(4 * before, self.particles)
        revived = self(lost[:REPLICATES]).sum(1).logsumexp(0) + math.log(max(len(lost) / REPLICATES, 1))
        unstable = bool(revived > log_likelihoods.logsumexp(0) + math.log(MAX_LOST_SHARE))
        self.configure(before * (1 + unstable), self.particles)
        self._least_steps = self.steps if unstable else self._least_steps
        return unstable

    def choose_steps(self, u: Tensor, rounds: int, effort: float) -> None:
        """For a particle filter, by the median of the candidates `u`. If it needs far more, the trial is repeated."""
        if self.kind != "particle" or not self.noisy:
            return
        parameters, first = self.unknowns.parameters(u.median(0).values[None]), torch.zeros(1, dtype=torch.long)
        with suppress(HJError):  # under this candidate the paths may explode
            typical, before = self.problem.subject(0).with_parameters(parameters), 0
            while self.steps > 4 * before:
                models = Models(self.problem, self.table, first, parameters, self.like, recurring=True)
                before, steps = self.steps, steps_needed(typical, models, rounds, effort)
                if not before / 2 < steps < 1.25 * before:
                    self.configure(min(max(steps, self._least_steps), MAX_STEPS), self.particles)

    def _halve_steps(self, u: Tensor, rounds: int) -> None:
        coarse = self(u, rounds).sum(1)
        while self.steps < MAX_STEPS:
            self.configure(2 * self.steps, self.particles)
            fine = self(u, rounds).sum(1)
            errors = (fine - coarse).abs().nan_to_num(0.0, 1e9) / (1 + 0.1 * (fine.max() - fine).nan_to_num(0.0, 1e9))
            if errors.quantile(0.9) < STEP_TOLERANCE and fine.max() > -math.inf:
                return self.configure(self.steps // 2, self.particles)
            coarse = fine


def _suits_float32(problem: Problem) -> bool:
    """Judged by the prior, with the noise of the whole span added to its spread."""
    y = prior_starts(problem, 256)
    noise = (
        problem.sde.eps * (problem.end - problem.start) * problem.sde.sigma(y, problem.start).square().sum(2).mean(0)
    )
    return not float32_too_coarse(y.abs().amax(0), (y.var(0) + noise).sqrt())
