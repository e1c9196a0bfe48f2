"""Paths under the posterior of the unknown functions:

    p(path | data) = the mean over draws of the function and the parameters of p(path | data, that draw).

Under each draw, the Gaussian filter and its backward sampler give many paths at little cost. Particle filters first
test that filter on each subject, and take over where it fails.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from hjsampler.errors import InputError, notify, warn
from hjsampler.filters.batch_kalman import BackwardSampler
from hjsampler.filters.batch_particle import Genealogy, ParticleFilter
from hjsampler.filters.cubature import CubatureFilter
from hjsampler.filters.loop import evidence_by_round, run_filter
from hjsampler.fitting.differentiable import GaussianEvidence
from hjsampler.fitting.evidence import Evidence
from hjsampler.formulas.networks import DRAW
from hjsampler.methods.functions.pieces import MAX_SPLITS, STEP_TOLERANCE
from hjsampler.methods.functions.solution import FittedFunctions
from hjsampler.posterior import Posterior
from hjsampler.progress import progress_bar
from hjsampler.sampling.query import Query
from hjsampler.solvers.backward import Paths, walk
from hjsampler.solvers.batch import Models, Resolution
from hjsampler.solvers.simulate import batch_step
from hjsampler.solvers.step_control import divergence
from hjsampler.solvers.timetable import Timetable
from hjsampler.summary import spread_indices

USED_DRAWS = 128  # of the function. The part of a path's sd that comes from it then errs by 9%.
HELD_VALUES = 2**24  # of the laws or the states that one filter keeps for the way back
TESTED_TIMES = 12  # of the kept ones. The filter is tested at those and at every row.
TEST_PARTICLES, LEVELS = 1000, (0.05, 0.5, 0.95)  # these quantiles then err by about a tenth of an sd
# The Gaussian filter fails if, at the worst tenth of the stops, its quantiles miss the mean of two particle filters'
# by this many sds more than that mean's own error. If the two miss each other by a whole sd, they can test nothing.
WORST_SHARE, MAX_MISS, MAX_NOISE = 0.1, 0.25, 1.0
# A precise row far out in the prior leaves few particles, so such series are tested again with this many times more.
# That would cost too much, and seldom help, if more than this share of them needed it.
RETEST_GROWTH, RETESTED_SHARE = 16, 1 / 3
PATH_PARTICLES = 2**15  # over all draws of the function, for one subject
MIN_DISTINCT = 100  # fewer starts leave an error of over a tenth of an sd in the mean there


def draw_posterior(solution: FittedFunctions, query: Query) -> Posterior:
    query.refuse_steps("a fitted function", "it chooses its own steps")
    if query.reweight or not query.y_obs.isnan().all():
        raise InputError(
            "Paths that carry a function's uncertainty take neither y_obs nor reweight. Add the observation to the "
            "data, or hold the function at its best fit: score=auto beside ckpt, or hj.solve(score.at_best_fit())."
        )
    if not solution.functions:
        notify("A drift that is a module has no band, so these paths hold it and any parameters at their best fit.")
    problem, n = solution.problem, query.num_samples
    sampler, draws = _Sampler(solution, query), min(solution.draws, USED_DRAWS, n)
    values = {name: x[:draws] for name, x in solution.parameters.items()}
    values |= {DRAW: torch.arange(draws, dtype=torch.float64)} if solution.functions else {}
    owners, count = torch.arange(n) % draws, len(sampler.table.times)
    query.check_memory(sampler.like.element_size())
    samples = torch.empty(count, n, len(query.times), problem.dim, dtype=sampler.like.dtype)
    distinct, untested = torch.full((count,), float(n), dtype=torch.float64), 0
    stops = sampler.table.times.shape[1]
    size = max(min(HELD_VALUES // (stops * draws * 3 * problem.dim**2), HELD_VALUES // (16 * n * problem.dim**2)), 1)
    with progress_bar(count, query.progress, desc="Sampling", unit=" subjects") as bar:
        for subjects in sampler.gaussian.batches:
            splits, fails, is_untested = sampler.tested(subjects)
            untested += int(is_untested.sum())
            for passed in filter(len, subjects[~fails].split(size)):
                samples[passed] = paths = sampler.by_moments(passed, values, owners, splits)
                fails |= torch.isin(subjects, passed[~paths.isfinite().flatten(1).all(1)])
                bar.update(len(passed))
            for subject in subjects[fails].tolist():
                samples[subject], distinct[subject] = sampler.by_particles(subject, values, owners)
                bar.update(min(1, count - bar.n))
    if (lost := ~samples.isfinite()).any():
        when = query.times[int(lost.any(3).flatten(0, 1).any(0).nonzero()[0])]
        raise divergence(int(lost.flatten(2).any(2).sum()), count * n, when, "posterior paths")
    if untested:
        warn(
            f"The paths of {untested} of {count} series are those of a Gaussian smoother, which particle filters could "
            "not confirm. It is accurate if the data pin the state down, and else the paths may be wrong."
        )
    if poor := int((distinct < min(MIN_DISTINCT, n / 4)).sum()):
        warn(
            f"The particle filter degenerated for {poor} of {count} series: only {distinct.min():.0f} distinct paths "
            "reach back to the start, so the early times may be wrong."
        )
    parameters = {name: x[owners].expand(count, -1) for name, x in values.items()}
    return query.posterior(samples, problem, parameters=parameters, ess=distinct / n if distinct.min() < n else None)


class _Sampler:
    def __init__(self, solution: FittedFunctions, query: Query) -> None:
        problem = self.problem = solution.problem
        self.gaussian = GaussianEvidence(problem, query.device, "A fitted function", query.t_obs, query.times)
        self.table, self.like = self.gaussian.table, Evidence(problem, query.t_obs, None, query.device).like
        some = [query.times[k] for k in spread_indices(len(query.times), TESTED_TIMES)]
        self.test = GaussianEvidence(problem, query.device, "A fitted function", query.t_obs, some)
        self.best = {name: torch.tensor(x, dtype=torch.float64) for name, x in (problem.estimates or {}).items()}
        self.best = {name: self.best[name] for name in problem.parameters}
        self.resolution = Resolution(batch_step(solution.at_best_fit()))

    def _models(self, table: Timetable, subjects: Tensor, values: Mapping[str, Tensor]) -> Models:
        own = {name: x.expand(len(subjects)) for name, x in values.items()}
        return Models(table, subjects, own, self.like, self.resolution)

    def _moments(self, subjects: Tensor, splits: int) -> tuple[Tensor, Tensor, Tensor]:
        """At the best fit: each subject's log evidence, and its filter's means and sds `(stop, subject, dim)`."""
        method = CubatureFilter(self.test.models(subjects, self.best), self.test.longest, splits)
        results = list(run_filter(method, self.test.table.stops_for(subjects)))
        means = torch.stack([each.updated.mean[..., 0] for each in results])
        sds = torch.stack([each.updated.covariance.diagonal(dim1=1, dim2=2).sqrt() for each in results])
        return evidence_by_round(method.models, results).sum(1), means.cpu(), sds.cpu()

    def tested(self, subjects: Tensor) -> tuple[int, Tensor, Tensor]:
        """The splits that the Gaussian filter needs, and masks of the subjects where it fails, and is not tested."""
        rows, splits = int((self.table.rows[subjects] >= 0).sum()) + 1, 1
        coarse, means, sds = self._moments(subjects, splits)
        while splits < MAX_SPLITS and not self.problem.process.step:
            fine, finer_means, sds = self._moments(subjects, 2 * splits)
            # Stops after the last row play no part in the evidence.
            is_same = (finer_means - means).abs() <= MAX_MISS / 4 * sds + STEP_TOLERANCE * means.std(0)
            if (fine - coarse).sum().abs() < STEP_TOLERANCE * rows and is_same.all():
                break
            coarse, means, splits = fine, finer_means, 2 * splits
        nobody = torch.zeros(len(subjects), dtype=torch.bool)
        if self.problem.process.is_deterministic and not self.problem.prior.moments[1].any():
            return splits, nobody, nobody
        if self.problem.has_exact_data:
            return splits, nobody, ~nobody
        fails, is_untested = self._against_particles(subjects, means, sds, TEST_PARTICLES)
        again = is_untested.nonzero()[:, 0]
        if len(again) <= max(RETESTED_SHARE * len(subjects), 1):
            for some in filter(len, again.split(math.ceil(len(subjects) / RETEST_GROWTH))):
                fails[some], is_untested[some] = self._against_particles(
                    subjects[some], means[:, some], sds[:, some], RETEST_GROWTH * TEST_PARTICLES
                )
        return splits, fails, is_untested

    def _against_particles(self, subjects: Tensor, means: Tensor, sds: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Where two filters of `count` particles refute the Gaussian one, and where they are too noisy to tell."""
        models = self._models(self.test.table, subjects.repeat(2), self.best)
        levels = torch.tensor(LEVELS, dtype=torch.float64)
        method, places = ParticleFilter(models, models.starts(count)), (levels * count).long()
        each = [x.updated.y.sort(1).values[:, places] for x in run_filter(method, self.test.table.stops_for(subjects))]
        first, second = torch.stack(each).to("cpu", torch.float64).chunk(2, 1)
        normal = means[:, :, None] + sds[:, :, None] * torch.special.ndtri(levels)[:, None]
        # A coordinate that is known exactly is judged against its own movement, and against rounding in float32.
        unit = (sds + STEP_TOLERANCE * means.std(0) + 1e-5 * means.abs())[:, :, None]

        def miss(a: Tensor, b: Tensor) -> Tensor:
            worst = ((a - b).abs() / unit).where(a != b, 0.0).nan_to_num(torch.inf).amax((2, 3))
            return worst.topk(max(round(WORST_SHARE * len(worst)), 1), 0).values.mean(0)

        noise = miss(first, second)
        fails = miss(normal, (first + second) / 2) > noise / 2 + MAX_MISS
        return fails & (noise < MAX_NOISE) | ~means.isfinite().all(2).all(0), noise >= MAX_NOISE

    def _traced(self, models: Models, method: Any, backward: Any, owners: Tensor) -> tuple[Tensor, Tensor, Paths]:
        """The paths `(draw, time, dim)` of the models `owners`, each model's log evidence, and the starts."""
        out = torch.empty(len(owners), len(self.table.kept), self.problem.dim, dtype=self.like.dtype)
        results = backward.recorded(run_filter(method, self.table.stops_for(models.subjects)))
        evidence = evidence_by_round(models, results).sum(1)
        way_back = walk(backward, Paths(models.like.new_zeros(len(owners), self.problem.dim)))
        for number, paths in zip(backward.times, way_back, strict=True):
            models.keep(int(number), paths.y, owners, out)
        return out.masked_fill_(~evidence.isfinite()[owners, None, None], torch.nan), evidence, paths

    def by_moments(self, subjects: Tensor, values: Mapping[str, Tensor], owners: Tensor, splits: int) -> Tensor:
        """Paths `(subject, draw, time, dim)`. Path `i` is under the draw `owners[i]` of `values`."""
        draws = int(owners.max()) + 1
        repeated = {name: x.repeat(len(subjects)) for name, x in values.items()}
        models = self.gaussian.models(subjects.repeat_interleave(draws), repeated)
        method = CubatureFilter(models, self.test.longest / splits, keeps_moves=True)
        owners = (torch.arange(len(subjects))[:, None] * draws + owners).flatten()
        return self._traced(models, method, BackwardSampler(models, owners), owners)[0].unflatten(
            0, (len(subjects), -1)
        )

    def by_particles(self, subject: int, values: Mapping[str, Tensor], owners: Tensor) -> tuple[Tensor, float]:
        """The paths `(draw, time, dim)` of one subject, and how many have starts of their own."""
        draws = int(owners.max()) + 1
        models = self._models(self.table, torch.full((draws,), subject), values)
        method, backward = ParticleFilter(models, models.starts(PATH_PARTICLES // draws)), Genealogy(models, owners)
        out, _, starts = self._traced(models, method, backward, owners)
        return out, float(backward.distinct(starts).sum())
