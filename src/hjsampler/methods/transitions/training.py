"""The batches and the loss of learned backward transitions."""

import math
import warnings
from collections.abc import Iterator
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hjsampler.errors import HJWarning
from hjsampler.filters.cross_check import CheckedPass
from hjsampler.filters.forward import ForwardPass
from hjsampler.methods.learned.batches import Batches, working_like
from hjsampler.methods.learned.settings import TrainerSettings
from hjsampler.methods.transitions.design import subdivided
from hjsampler.methods.transitions.score import BackwardScore, TransitionScore, Units, chebyshev_shares, folded_log_prob
from hjsampler.model.priors import Prior
from hjsampler.model.problem import Problem
from hjsampler.model.spread import check_spread
from hjsampler.nn.backward import Moment
from hjsampler.nn.base import NetworkSettings
from hjsampler.numerics import mean_and_covariance, seeded
from hjsampler.sampling.weights import has_transition_density
from hjsampler.solvers.simulate import Simulator, prior_starts

# An interval lasts this many of the drift's fastest time scales. Longer steps are harder to learn, and shorter ones
# pass more of each error on to the next.
TIME_SCALES = 3.0
MAX_EXTRA_KNOTS = 128  # a stiff drift would ask for thousands, and each has a summary of its own to learn
PARTICLES = 16_384  # in a pool, so that few paths recur in a batch before it is renewed
MIN_SMOOTH_STEPS = 3  # between two kept times, where some coordinate has no noise of its own
# The times at which a pool keeps its paths: this many in all, within these limits for an interval with its ends.
# With fewer, the network learns the bridges between those very times, and is too sure of all others.
POOL_TIMES, MIN_PLACES, MAX_PLACES = 128, 10, 40
PARAMETER_WEIGHT = 3  # so that their mixture counts as much as the three of the paths
GROUP = 16  # states that share their times
JACOBIANS = 64  # states at which the drift is differentiated at one time; only rough means are needed


def _jacobians(problem: Problem, y: Tensor, t: float) -> Tensor:
    """The transposed Jacobians `(state, dim, dim)` of the drift at the first of the states `y`, by differences."""
    y, steps = y[:JACOBIANS], 1e-4 * y.std(0) + 1e-8 * y.abs().mean(0) + 1e-30
    drifts = problem.sde.drift((y + torch.cat([steps.diag(), 0 * steps[None]])[:, None]).flatten(0, 1), t)
    drifts = drifts.view(-1, *y.shape)
    return ((drifts[:-1] - drifts[-1]) / steps[:, None, None]).transpose(0, 1).nan_to_num(0.0, 0.0, 0.0)


def drift_rates(problem: Problem) -> tuple[float, float]:
    """Along filtered paths, the means of the Jacobian's spectral radius and of `-div b`, at which volumes shrink."""
    count, radii, contractions = max(2, 16 // (len(problem.edges) - 1)), [], []
    knots = [np.linspace(low, high, count + 1).tolist() for low, high in pairwise(problem.edges)]
    times = [t for segment in knots for t in segment]
    with seeded(0), warnings.catch_warnings(action="ignore", category=HJWarning):  # so few particles may degenerate
        for t, y in zip(
            times, ForwardPass(problem).run(problem.confined(problem.prior.sample(2048)), knots), strict=True
        ):
            jacobians = _jacobians(problem, y, t)
            radii.append(float(torch.linalg.eigvals(jacobians).abs().amax(1).mean()))
            contractions.append(-float(jacobians.diagonal(dim1=1, dim2=2).sum(1).mean()))
    return float(np.mean(radii)), float(np.mean(contractions))


def roughness(before: Tensor, middle: Tensor, after: Tensor, length: Tensor) -> Tensor:
    """The sd `(dim,)` of Brownian motion whose bridges of `length` stray as far as `middle` `(..., dim)` does."""
    return ((2 * middle - before - after).square() / length).flatten(0, -2).mean(0).sqrt().float()


def sharpness(problem: Problem) -> float:
    """The variance of the unmeasured process, over that which noise sustains against the drift's contraction.

        sharpness = sum_i Var(Y_i) / (eps D_ii / (2 rate_i)),    rate_i = -E[d b_i / d y_i]

    It is about 1 for one well, and grows with the square of the ratio of an attractor's size to its thickness. This is
    its median over time.
    """
    times, each = np.linspace(problem.start, problem.end, 9).tolist(), []
    with seeded(0):
        for t, y in zip(times, Simulator(problem).advance(prior_starts(problem, 512), times), strict=True):
            rates = -_jacobians(problem, y, t).diagonal(dim1=1, dim2=2).mean(0)
            noise = problem.sde.eps * problem.sde.sigma(y, t).square().sum(2).mean(0)
            each.append(float((2 * rates.clamp(min=0) * y.var(0) / noise).sum()))
    return float(np.median(each))


def _filtered(filter: ForwardPass, y: Tensor, times: Tensor) -> Iterator[Tensor]:
    """For each interval, the paths `(time, particle, dim)` at its row of `times`, from the draws `y` of the prior."""
    # One step cannot spread noise into a coordinate that has none, so the network would learn laws that are too thin.
    parts = 1 if has_transition_density(filter.problem) else MIN_SMOOTH_STEPS
    within = torch.lerp(times[:, :-1, None], times[:, 1:, None], torch.arange(1, parts + 1).to(times) / parts)
    times, segments = torch.cat([times[:, :1], within.flatten(1)], 1), dict[int, list[float]]()
    for row in times.tolist():
        segments.setdefault(filter.problem.segment(row[0]), row[:1]).extend(row[1:])
    states, last = filter.run(filter.problem.confined(y), list(segments.values())), list[Tensor]()
    for start in times[:, 0].tolist():
        paths = [] if start in filter.problem.edges else last
        paths += islice(states, times.shape[1] - len(paths))
        last = paths[-1:]
        yield torch.stack(paths[::parts])


def _between(knots: Tensor, shares: Tensor) -> Tensor:
    """The times `(interval, share)`. The shares 0 and 1 give the knots exactly."""
    return torch.lerp(knots[:-1, None], knots[1:, None], shares)


def untrained_backward(
    problem: Problem, network: NetworkSettings, trainer: TrainerSettings, seed: int, like: Tensor
) -> BackwardScore:
    """Choose the knots, and tabulate the filter's moments between them."""
    span = problem.end - problem.start
    longest = max(TIME_SCALES / max(drift_rates(problem)[0], 1 / span), span / MAX_EXTRA_KNOTS)
    knots = torch.tensor(subdivided(sorted({*problem.edges, *problem.breaks}), longest), dtype=torch.float64)
    filter, moments, some = CheckedPass(problem, trainer.solver, trainer.dt), [], []
    with seeded(1):
        for paths in _filtered(
            filter, problem.prior.sample_on(2 * PARTICLES, like), _between(knots, chebyshev_shares())
        ):
            corners = torch.stack(paths[0].aminmax(dim=0)).to(knots)
            moments.append((paths.mean(1).to(knots), (paths - paths[:, :1]).var(1).to(knots), corners))
            some.append(paths[:: len(paths) // 2, : max(64, PARTICLES // len(knots))].to(knots, copy=True))
        filter.assimilate(paths[-1], problem.end)
    filter.check()
    check_spread(problem, mean_and_covariance(paths[-1].to(knots))[1], problem.end)
    means, variances, corners = (torch.stack(part) for part in zip(*moments, strict=True))
    triples = torch.stack(some, 1)
    units = Units.of(triples.flatten(0, 2), float(knots.diff().max()))
    tables = (means - units.origin) / units.unit, variances / units.unit.square(), units.standard(corners)
    score = BackwardScore(problem, network, seed, units, knots, *tables, list(filter.log_evidence.values()))
    before, middle, after = (triples - triples[:, :, :1]) / units.unit / math.sqrt(2)  # with no mean path in it
    score.network.roughness = roughness(before, middle, after, knots.diff()[:, None, None] / units.longest)
    return score


class StateGroups(NamedTuple):
    """Groups of states at one, two or three times of one interval.

    Attributes:
        summary: The index of each group's summary, among those of all series and knots.
        given: The features of each group's parameters.
    """

    summary: Tensor
    moments: list[Moment]
    states: list[Tensor]
    given: Tensor | None = None


class PathBatch(NamedTuple):
    """What the network reads at the knots, and the points for each of its three mixtures.

    Attributes:
        step, bridge: None for an ODE.
        parameters: The indices of some summaries, and for each `(summary, 1, parameter)`: the values, and 1 for those
            that the network is told.
    """

    rows: Tensor
    marginal: StateGroups
    step: StateGroups | None
    bridge: StateGroups | None
    parameters: tuple[Tensor, Tensor, Tensor] | None = None


def bridge_places(last: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Three rising places from 0 to `last` `(group,)`. Long bridges are the hardest, so the ends are favoured."""
    first, second, share = torch.rand(3, len(last), dtype=torch.float32, device=last.device)
    a = ((1.5 * first.minimum(second) - 0.3).clamp(0, 1) * (last - 2).clamp(min=0)).round().long()
    b = (a + 2 + ((1.5 * first.maximum(second) - 0.2).clamp(0, 1).square() * (last - a - 2)).round().long()).minimum(
        last
    )
    return a, (a + 1 + (share * (b - a - 1)).long()).minimum(b), b


class PathBatches(Batches[PathBatch]):
    """The loss is the sum of the mixtures' negative log likelihoods."""

    kind = "backward"

    def __init__(self, score: TransitionScore, settings: TrainerSettings, seed: int, like: Tensor) -> None:
        super().__init__(score.problem, seed, like)
        self.settings, self.walls = settings, score.walls(self.device)

    def loss(self, network: Any, batch: PathBatch) -> Tensor:
        summaries = network.summary(batch.rows).flatten(0, 1)[:, None]
        _, marginal, step, bridge, parameters = batch
        fits = [(network.marginal(summaries[marginal.summary], *marginal.moments, marginal.given), marginal.states[0])]
        if step is not None and bridge is not None:
            (earlier, later), (before, middle, after) = step.states, bridge.states
            fits += [
                (network.step(summaries[step.summary], *step.moments, later, step.given), earlier),
                (network.bridge(summaries[bridge.summary], *bridge.moments, before, after, bridge.given), middle),
            ]
        total = torch.stack([folded_log_prob(mixture, x, self.walls).mean() for mixture, x in fits]).sum()
        if parameters is not None:
            index, z, told = parameters
            total = total + PARAMETER_WEIGHT * network.posterior(summaries[index], z, told).log_prob(z).mean()
        return -total


class FilteredBatches(PathBatches):
    """Picks from a pool of filtered paths, which each interval records at its ends and at random times between."""

    def __init__(self, score: BackwardScore, settings: TrainerSettings, seed: int, like: Tensor) -> None:
        means, spreads = score.units.natural(score.means[:, 1:]), score.units.unit * score.variances[:, 1:].sqrt()
        super().__init__(score, settings, seed, working_like(like, means, spreads))
        self.score, self.places = score, min(max(POOL_TIMES // (len(score.times) - 1), MIN_PLACES), MAX_PLACES)
        self.filter = ForwardPass(score.problem, settings.solver, settings.dt, compile=settings.compile)
        with seeded(2):  # this fixes the filter's steps, so that they do not depend on which pool comes first
            self.refresh(self.prior)

    def refresh(self, prior: Prior) -> None:
        score, count = self.score, len(self.score.times) - 1
        # One time in each of equal parts, so that no two coincide.
        inner = (torch.arange(self.places - 2) + 0.01 + 0.98 * torch.rand(count, self.places - 2)) / (self.places - 2)
        times = _between(score.times, torch.cat([0 * inner[:, :1], inner, 1 + 0 * inner[:, :1]], 1).double())
        kept = max(64, self.pool_values // (times.numel() * score.problem.dim))
        paths = _filtered(self.filter, prior.sample_on(PARTICLES, self.like), times)
        self.pool = torch.stack([score.units.standard(each[:, :kept]) for each in paths])
        knots = torch.arange(count).repeat_interleave(self.places)
        self.moments = [part.to(self.device) for part in score.moment(knots, (times - times[:, :1]).flatten())]
        self.rows = score.knots.rows.to(self.device)

    def _points(self, *places: Tensor) -> StateGroups:
        knot = torch.randint(len(self.pool), (len(places[0]),), device=self.device)
        paths = torch.randint(self.pool.shape[2], (len(knot), GROUP), device=self.device)
        moments = [Moment(*(part[knot * self.places + place] for part in self.moments)) for place in places]
        return StateGroups(knot, moments, [self.pool[knot[:, None], place[:, None], paths] for place in places])

    def draw(self, prior: Prior) -> PathBatch:
        groups = max(2, self.settings.batch // GROUP)
        last = torch.full((groups,), self.places - 1, device=self.device)
        # Only a path's first step can be shorter than an interval, so two in three are whole.
        later = torch.randint(1, 3 * self.places, (groups,), device=self.device).minimum(last)
        anywhere = torch.randint(self.places, (groups // 2,), device=self.device)
        bridge = self._points(*bridge_places(last))
        return PathBatch(self.rows, self._points(anywhere), self._points(0 * last, later), bridge)
