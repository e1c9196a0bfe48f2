"""Exact posterior paths of a linear problem: filter forward, then sample backward, with no time steps.

Given its component of the mixture, the state at one time is Gaussian given that at the next (Carter and Kohn, 1994):

    x_k - m_k = J_k (x_{k+1} - m_{k+1} + shift_{k+1}) + N_k noise

Here `m` is the filter's mean, and `shift` is how far a measurement moved it. Paths are carried as these deviations
`x - m`, so that the gain `J` never multiplies the rounding error of a large mean.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjsampler.filters.kalman import KalmanRun, suits_scan
from hjsampler.methods.riccati.score import RiccatiScore
from hjsampler.sampling import diffusion
from hjsampler.sampling.compiled import Compiled
from hjsampler.sampling.outliers import REFERENCE_DRAWS, warn_if_unusual
from hjsampler.sampling.query import Query
from hjsampler.sampling.rollout import roll_out
from hjsampler.sampling.starts import ObservedMixture
from hjsampler.sampling.weights import PathWeights
from hjsampler.solvers.backward import BackwardStep, Paths
from hjsampler.solvers.square_roots import FactoredNormal, GaussianKernel, condition, each, joined, scan, take
from hjsampler.solvers.step_control import float32_too_coarse

# One step draws this many values of a path, so that Python's overhead is spread over many kept times.
BLOCK_VALUES = 32
# A direction that is thinner than this share of a deviation is lost in its rounding, so no gain may rely on it.
RESOLVED = 1e-14
# A component of less posterior weight would not be drawn once in any run that fits in memory.
NEGLIGIBLE = 1e-15
BATCH_VALUES = 2**22  # in the matrices that are factorised together, which bounds the memory for large states


def draw_paths(score: RiccatiScore, query: Query) -> tuple[Tensor, Tensor | PathWeights | None]:
    """Exact paths `(observation, draw, time, dim)`, unless the query asks for steps of the reversed SDE."""
    if query.solver != "heun" or query.steps or query.dt:
        return diffusion.draw_paths(score, query)
    return exact_paths(score, query)


def exact_paths(score: RiccatiScore, query: Query) -> tuple[Tensor, Tensor | None]:
    """Paths `(observation, draw, time, dim)`. Their log weights would all be equal, so `reweight` gives one column."""
    times = sorted({*query.times, query.t_obs})
    filtered = score.filtered_at(times)
    kept = filtered.index(torch.tensor(times, dtype=torch.float64))
    last = FactoredNormal(filtered.laws.mean[kept[-1]], filtered.laws.factor[kept[-1]])
    end = ObservedMixture.of(score.problem, filtered.log_weights[kept[-1]], last, query)
    if not query.y_obs.isnan().all():
        warn_if_unusual(
            score.draw_marginal(max(REFERENCE_DRAWS, 6 * score.problem.dim), query.t_obs), query, score.method
        )
    log_evidence = end.log_weights.logsumexp(1, keepdim=True)
    alive = (end.log_weights.softmax(1).amax(0) > NEGLIGIBLE).nonzero()[:, 0]
    end = end.only(alive)

    kernels, double = backward_kernels(filtered, kept, alive, end.deviation(0))
    double |= float32_too_coarse(query.y_obs.nan_to_num().abs().amax(0), last.factor.norm(dim=-1).amax(0))
    like = torch.empty(0, dtype=torch.float64 if double else torch.float32, device=query.device)
    query.check_memory(like.element_size())
    method: BackwardStep = ExactStep(times, kernels, filtered.laws.mean[kept[:-1]][:, alive], like)
    method = Compiled(method, like.device) if query.compile else method
    return roll_out(method, end.draw(query, like), query, like).y, log_evidence if query.reweight else None


def backward_kernels(
    filtered: KalmanRun, kept: Tensor, components: Tensor, end: FactoredNormal
) -> tuple[GaussianKernel, bool]:
    """The kernels to the deviation at each of the entries `kept` from that at the next, and whether they need float64.

    Args:
        end: The law of the deviation at the last of them.
    """
    first, last, dim = int(kept[0]), int(kept[-1]), end.mean.shape[-2]
    laws = each(lambda x: x[first : last + 1, components], filtered.laws)
    moves, count = take(filtered.moves, slice(first + 1, last + 1)), last - first

    def smoothed(sizes: Tensor) -> tuple[GaussianKernel, Tensor, FactoredNormal]:
        """Given the sizes of the deviations: the kernels, the spreads that they divide by, and all deviations' laws."""
        parts, size = [], math.ceil(BATCH_VALUES / len(components) / dim**2)
        for part in (slice(k, k + size) for k in range(0, max(count, 1), size)):
            move = take(moves, part)
            parts.append(condition(laws.factor[:-1][part], move.matrix, move.factor, RESOLVED * sizes[part]))
        split = joined(*parts)
        gain = torch.linalg.solve_triangular(split.spread, split.explained, upper=False, left=False)
        kernels, result = GaussianKernel(gain, gain @ laws.shift[1:], split.factor), take(end, None)
        if count:
            falling = each(lambda x: x.flip(0), kernels)
            result = joined(
                result,
                scan(result, falling, GaussianKernel.push, GaussianKernel.then if suits_scan(count, dim) else None),
            )
        spreads = split.spread.diagonal(dim1=-2, dim2=-1).abs() * ~split.dependent
        return kernels, spreads, each(lambda x: x.flip(0), result)

    def sizes_of(deviations: FactoredNormal) -> Tensor:
        return (deviations.mean[1:] + laws.shift[1:])[..., 0].abs() + deviations.factor[1:].norm(dim=-1)

    # The filter's spread bounds the deviations. After a vague prior it is far too large, so a first pass finds them.
    bound = (moves.matrix @ laws.factor[:-1]).norm(dim=-1)
    kernels, spreads, deviations = smoothed(bound)
    if (spreads == 0).any() and (sizes_of(deviations) < bound / 100).any():
        kernels, spreads, deviations = smoothed(sizes_of(deviations))

    shown = take(deviations, kept - first)
    size = (laws.mean[kept - first] + shown.mean)[..., 0].abs() + shown.factor.norm(dim=-1)
    thinnest = shown.factor.diagonal(dim1=-2, dim2=-1).abs()
    # A state that is known at either end needs no more digits, but one that an exact measurement fixes does.
    thinnest[[0, -1]] = thinnest[[0, -1]].where(thinnest[[0, -1]] > 0, torch.inf)
    double = float32_too_coarse(size, thinnest) or float32_too_coarse(
        sizes_of(deviations), spreads.where(spreads > 0, torch.inf)
    )
    return _merged(kernels, kept[:-1] - first), double


def _merged(kernels: GaussianKernel, firsts: Tensor) -> GaussianKernel:
    """Compose the runs of backward kernels that begin at `firsts`, pair by pair."""
    begins = torch.zeros(len(kernels.matrix), dtype=torch.bool).index_fill(0, firsts, True)
    while not begins.all():
        order = torch.arange(len(begins))
        stays = (order - (order * begins).cummax(0).values) % 2 == 0
        later = order[~stays]
        for tensor, both in zip(kernels, take(kernels, later).then(take(kernels, later - 1)), strict=True):
            tensor[later - 1] = both
        kernels, begins = take(kernels, stays), begins[stays]
    return kernels


class _Block(NamedTuple):
    """For each component, the deviations at several times: `deviation @ gain + offset + normal @ noise`."""

    gain: Tensor
    offset: Tensor
    noise: Tensor
    mean: Tensor


class ExactStep(BackwardStep):
    """Draws the states at a block of kept times in one step. A path remembers its deviation and its component.

    Args:
        times: Rising.
        kernels, means: For each of those but the last, and each component.
    """

    def __init__(self, times: list[float], kernels: GaussianKernel, means: Tensor, like: Tensor) -> None:
        count, _, dim, _ = means.shape
        size = max(1, min(BLOCK_VALUES // dim, count))
        self.times, self.noise_dim = [times[-1], *times[:-1:size][::-1]], size * dim

        # The latest block is filled up with steps that do nothing.
        spare, eye = -count % size, torch.eye(dim, dtype=torch.float64)
        matrix, offset, factor, means = (pad(x, (0, 0, 0, 0, 0, 0, 0, spare)) for x in (*kernels, means))
        matrix[count:] = eye
        # Row i of a block is its deviation at time i, as a linear map of the incoming one, 1 and all its normals.
        rows = [pad(eye, (0, 1 + size * dim))]
        for i in reversed(range(size)):
            rows.append(row := matrix[i::size] @ rows[-1])
            row[..., dim : dim + 1] += offset[i::size]
            row[..., (i + 1) * dim + 1 : (i + 2) * dim + 1] = factor[i::size]
        maps = torch.cat(rows[:0:-1], -2).mT.to(like).split([dim, 1, size * dim], -2)
        means = torch.cat([means[i::size] for i in range(size)], -2).mT.to(like)
        self.intervals = list(map(_Block, *maps, means))[::-1]

    def step(self, paths: Paths, interval: _Block, normal: Tensor, generator: torch.Generator | None) -> Paths:
        later, component = paths.memory
        for k, (gain, offset, noise, mean) in enumerate(zip(*interval, strict=True)):
            own = (normal @ noise).addmm_(later, gain).add_(offset)
            if k == 0:
                y, deviation = own + mean, own[:, : len(gain)]
            else:
                y, deviation = (
                    (own + mean).where(component == k, y),
                    own[:, : len(gain)].where(component == k, deviation),
                )
        return Paths(y, (deviation, component))
