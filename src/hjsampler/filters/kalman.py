"""The Kalman filter in square-root form, for each component of a Gaussian mixture."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.model.measurements import LinearMeasurement
from hjsampler.model.priors import GaussianMixture
from hjsampler.model.problem import Problem
from hjsampler.numerics import normal_log_density, root
from hjsampler.solvers.square_roots import (
    FactoredNormal,
    GaussianKernel,
    beside,
    condition,
    each,
    joined,
    scan,
    take,
    triangular,
)
from hjsampler.solvers.transitions import Transitions

# A parallel scan does about five times the arithmetic, so it pays for many steps of small matrices.
SCAN_MIN_STEPS, SCAN_MAX_DIM = 16, 16
# Two results agree if they differ by this share of an sd, or by this share of their size.
SD_TOLERANCE, SIZE_TOLERANCE = 1e-5, 1e-11
# An exact value was known before if its spread cancels to this share, which allows for the rounding of many steps.
KNOWN = 1e-14


def kalman_update(measurement: LinearMeasurement, means: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The Kalman update of Gaussians `(k, dim)` with covariances `(k, dim, dim)` or one `(1, dim, dim)`.

    This is the plain form for covariances that were estimated. It works on their device and in their dtype.

    Returns:
        Their new means and covariances, and the log density `(k,)` of `value` under each.
    """
    matrix, value, noise = (
        x.to(means) for x in (measurement.matrix, measurement.value, measurement.std.square().diag())
    )
    innovation = matrix @ covariances @ matrix.T + noise
    residual = (value - means @ matrix.T).reshape(len(covariances), -1, len(value))
    gain = torch.linalg.solve(innovation, matrix @ covariances).mT
    # Joseph's form stays positive semi-definite under rounding.
    kept = torch.eye(means.shape[1], dtype=means.dtype, device=means.device) - gain @ matrix
    return (
        means + (residual @ gain.mT).reshape_as(means),
        kept @ covariances @ kept.mT + gain @ noise @ gain.mT,
        normal_log_density(residual, innovation).flatten(),
    )


class KalmanUpdate(NamedTuple):
    """A Gaussian after a measurement. Each column of `mean`, `shift` and `log_density` is for one measured value.

    Attributes:
        shift: How far the measurement moved the mean, without the rounding error of a difference.
        log_density: Minus infinity if an exact value contradicts what was known.
        known: How many of the exact values were known before. They add nothing to `log_density`.
    """

    mean: Tensor
    factor: Tensor
    shift: Tensor
    log_density: Tensor
    known: Tensor


def updated(law: FactoredNormal, measurement: GaussianKernel) -> KalmanUpdate:
    """`law` given that `measurement` came out as zero: its offset is minus the measured values."""
    floor = KNOWN * (measurement.matrix.abs() @ law.factor.abs()).sum(-1) * ~measurement.factor.any(-1)
    split = condition(law.factor, measurement.matrix, measurement.factor, floor)
    white, dependent = split.whiten(-(measurement.matrix @ law.mean + measurement.offset)), split.dependent[..., None]
    terms = (
        -white.square() / 2 - (math.sqrt(2 * math.pi) * split.spread.diagonal(dim1=-2, dim2=-1)[..., None].abs()).log()
    )
    if dependent.any():
        size = measurement.matrix.abs() @ law.mean.abs() + measurement.offset.abs()
        terms = torch.where(dependent, (white.abs() <= 100 * SIZE_TOLERANCE * size).double().log(), terms)
    shift = split.explained @ white
    return KalmanUpdate(law.mean + shift, split.factor, shift, terms.sum(-2), dependent.sum(-2))


class _Span(NamedTuple):
    """What several steps of the filter do, as an element of a scan (Sarkka and Garcia-Fernandez, 2021).

    Their measurements say that `rows @ x + residual` is standard normal, for the state `x` before them.
    The other three are the `GaussianKernel` from `x` to the state after them, given those measurements.
    """

    rows: Tensor
    residual: Tensor
    matrix: Tensor
    offset: Tensor
    factor: Tensor

    @classmethod
    def of(cls, move: GaussianKernel, measurement: GaussianKernel, earlier: "_Span | None" = None) -> "_Span":
        """`move` and then `measurement`, with what the measurements of `earlier` say about the state before."""
        split, dim = condition(move.factor, measurement.matrix, measurement.factor), move.matrix.shape[-1]
        seen = split.whiten(
            beside(measurement.matrix @ move.matrix, measurement.matrix @ move.offset + measurement.offset)
        )
        moved = beside(move.matrix, move.offset) - split.explained @ seen
        if earlier is not None:
            seen = beside(beside(earlier.rows, earlier.residual), seen, dim=-2)
        seen = triangular(seen.mT).mT[..., :dim, :]
        return cls(seen[..., :dim], seen[..., dim:], moved[..., :dim], moved[..., dim:], split.factor)

    @property
    def measurement(self) -> GaussianKernel:
        return GaussianKernel(self.rows, self.residual, torch.eye(self.rows.shape[-1], dtype=torch.float64))

    def apply(self, law: FactoredNormal) -> FactoredNormal:
        return GaussianKernel(*self[2:]).push(FactoredNormal(*updated(law, self.measurement)[:2]))

    def then(self, later: "_Span") -> "_Span":
        both = _Span.of(GaussianKernel(*self[2:]), later.measurement, self)
        return _Span(*both[:2], *GaussianKernel(*both[2:]).then(GaussianKernel(*later[2:])))


def suits_scan(count: int, dim: int) -> bool:
    """Whether `count` steps in `dim` coordinates are quicker as a parallel scan than one by one."""
    return count >= SCAN_MIN_STEPS and dim <= SCAN_MAX_DIM


def _filter(prior: FactoredNormal, moves: GaussianKernel, measurements: GaussianKernel) -> KalmanUpdate:
    """The law after each move and its measurement."""

    def step(law: FactoredNormal, index: slice) -> KalmanUpdate:
        move = take(moves, index)
        predicted = FactoredNormal(move.matrix @ law.mean + move.offset, beside(move.matrix @ law.factor, move.factor))
        return updated(predicted, take(measurements, index))

    count, dim = len(moves.matrix), prior.mean.shape[-2]
    if suits_scan(count, dim):
        steps = [step(prior, slice(1))]
        first, spans = (
            FactoredNormal(*steps[0][:2]),
            _Span.of(take(moves, slice(1, None)), take(measurements, slice(1, None))),
        )
        laws = joined(first, scan(first, spans, _Span.apply, _Span.then))
        # Spans cannot hold an exact measurement of a coordinate with no noise, and may overflow where the filter
        # does not. So one plain step from each of their results must lead to the next.
        result = joined(*steps, step(take(laws, slice(-1)), slice(1, None)))
        spread = result.factor.diagonal(dim1=-2, dim2=-1)[..., None].abs()
        allowed = SD_TOLERANCE * spread + SIZE_TOLERANCE * result.mean.abs()
        errors = beside(laws.mean - result.mean, laws.factor.diagonal(dim1=-2, dim2=-1)[..., None].abs() - spread)
        if (errors.abs() <= allowed).all():
            return result
    steps, law = [], prior
    for k in range(count):
        steps.append(step(law, slice(k, k + 1)))
        law = FactoredNormal(*steps[-1][:2])
    return joined(*steps)


@dataclass(frozen=True)
class KalmanRun:
    """The filter's result at rising times, of which the first is the start. A time repeats if its data do.

    Attributes:
        moves: The transition to each time from the one before, with the axes `(time, 1)`.
        laws: With the axes `(time, component)`.
        log_weights: Shape `(time, component)`. Their total is the evidence of the measurements so far.
    """

    times: Tensor
    moves: GaussianKernel
    laws: KalmanUpdate
    log_weights: Tensor

    def index(self, times: float | Tensor) -> Tensor:
        """The last entry at or before each of `times`."""
        return (torch.searchsorted(self.times, torch.as_tensor(times, dtype=torch.float64), right=True) - 1).clamp(
            min=0
        )


def kalman_filter(problem: Problem, transitions: Transitions, stops: Sequence[float]) -> KalmanRun:
    """Filter a linear problem with a Gaussian mixture prior up to the last of `stops`, and stop at all of those."""
    prior, data, dim = problem.prior, problem.linear_data, problem.dim
    assert isinstance(prior, GaussianMixture)
    times = torch.tensor([problem.start, *stops], dtype=torch.float64).unique()
    values, std, matrix = times.new_zeros(0, 0), times.new_zeros(0, 0), times.new_zeros(0, 0, dim)
    if data is not None:
        measured = data.times.clamp(problem.start, problem.end)
        values, std, matrix, measured = (
            x[measured <= times[-1]] for x in (data.values, data.noise_std, data.matrix, measured)
        )
        times = torch.cat([measured, times[~torch.isin(times, measured)]])
    size = 64 * len(times) * len(prior.weights) * (dim + values.shape[1]) ** 2
    checks.fits_in_memory(size, f"A Kalman filter over {len(times):,} times", "Keep fewer times, or split the data.")
    times, order = times.sort(stable=True)

    def placed(x: Tensor) -> Tensor:
        return torch.cat([x, x.new_zeros(len(times) - len(x), *x.shape[1:])])[order, None]

    # A value that is missing becomes a zero that says nothing about the state, and whose density is 1.
    seen = placed(~values.isnan())[..., None]
    noise = torch.where(seen[..., 0], placed(std), 1 / math.sqrt(2 * math.pi)).diag_embed()
    measurements = GaussianKernel(placed(matrix).where(seen, 0.0), -placed(values)[..., None].where(seen, 0.0), noise)
    moves = each(lambda x: x[:, None], transitions.between(torch.cat([times[:1], times[:-1]]), times))
    laws = _filter(FactoredNormal(prior.means[None, :, :, None], root(prior.covariances)[None]), moves, measurements)

    log_weights = prior.weights.log() + laws.log_density[..., 0].cumsum(0)
    # A component that foretold an exact value outweighs any that gave it a mere density.
    known = laws.known[..., 0].cumsum(0).where(log_weights > -torch.inf, -1)
    log_weights = log_weights.where(known == known.amax(1, keepdim=True), -torch.inf)
    if (impossible := (known < 0).all(1)).any():
        raise InputError(
            f"The exact measurement at t = {times[impossible][0]:g} is impossible: the prior and the earlier "
            "measurements fix another value, and no noise reaches it. Give it a positive noise_std."
        )
    return KalmanRun(times, moves, laws, log_weights)
