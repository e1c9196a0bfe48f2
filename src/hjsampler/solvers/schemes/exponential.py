"""A step for stiff SDEs, whose length need not resolve the fast coordinates.

The drift `f` is linearised, with the Jacobian `J`, at the point that the fast coordinates relax to. The linear SDE is
solved exactly, and the rest enters as in the exponential Runge-Kutta method of Cox and Matthews (2002):

    guess = y + h phi_1(h J) f(y) + N(0, integral of exp(s J) eps D exp(s J)^T over the step)
    new   = guess + h phi_2(h J) (f(guess) - f(y) - J (guess - y))

So fast coordinates keep their stationary spread, and slow ones feel the average over it. That holds as long as the
fast drift is about linear across that spread, which `ExponentialStep.probed` tests.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hjsampler.formulas.c_source import Translator
from hjsampler.formulas.derivatives import jacobian
from hjsampler.solvers.kernel.sparse import elimination
from hjsampler.solvers.schemes.diffusion import PROBES, DiffusionScheme
from hjsampler.solvers.schemes.integrals import TAYLOR_REACH, TERMS, integrals
from hjsampler.solvers.schemes.rosenbrock import jacobian_at
from hjsampler.solvers.segment import Segment

MAX_DIM = 16  # a step costs the cube of this for each path
LANES = 8  # few, so that the matrices of a block stay in the cache
# Of a coordinate's variance. If the earlier coordinates explain all but this, what is left is rounding.
LEAST_PIVOT = 1e-12
# A state is still on its way to where the fast coordinates settle if they move by this many of their sds, and this
# share of their size. Its first steps then grow from the fastest time scale by the factor `LADDER`.
UNSETTLED_SDS, UNSETTLED_SHARE, LADDER = 6.0, 1e-2, 1.5
MAX_BEND = 0.2  # of a fast coordinate's sd: how far the curvature of the drift may move it across that sd


class Stepped(NamedTuple):
    """The states after a step, and the slow parts of its noise and of its last term, which measures its error."""

    y: Tensor
    noise: Tensor
    correction: Tensor


class Probed(NamedTuple):
    """What a few states of each model show. Each part is `(model,)`, on the host."""

    is_linear: Tensor
    is_settled: Tensor
    rates: Tensor


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


def _damped(slope: Tensor, vector: Tensor) -> Tensor:
    """`(I - slope)^-1 vector`, which keeps the slow part of `vector`."""
    eye = torch.eye(slope.shape[-1], dtype=slope.dtype, device=slope.device)
    return torch.linalg.solve_ex(eye - slope, vector[..., None]).result[..., 0]


class ExponentialStep(DiffusionScheme):
    """In float64, since a fast drift is a small difference of large terms. Its order holds for additive noise."""

    order = 2
    needs_steps = True
    step_cost = 50
    c_files = ("diffusion.h", "exponential.c", "walk.c")

    def lanes(self, paths: int) -> int:
        return LANES

    def normals_in(self, step: Segment) -> int:
        """Within a step, the drift spreads any noise over all coordinates."""
        return self.problem.dim

    def moved(self, y: Tensor, step: Segment, normal: Tensor | None = None, quiet: bool = False) -> Tensor:
        return self.tried(y, step, normal).y

    def tried(self, y: Tensor, step: Segment, normal: Tensor | None = None) -> Stepped:
        start, middle, end, h = *(self.at(t, step) for t in (step.first, step.middle, step.last)), step.span(y)
        moved, lengths = h * start.drift(y), h[..., None]
        centre = y + _damped(lengths / 2 * jacobian_at(start.drift, y), moved / 2)
        slope, noise = lengths * jacobian_at(middle.drift, centre), middle.noise_at(y)
        eye = torch.eye(y.shape[2], dtype=y.dtype, device=y.device)
        _, first, covariance, second = integrals(slope, eye, lengths * noise @ noise.mT, with_ramp=True)
        assert second is not None
        drawn = _times(_lower_root(covariance), torch.randn_like(y) if normal is None else normal.expand_as(y))
        guess = y + _times(first, moved) + drawn
        correction = _times(second, h * end.drift(guess) - moved - _times(slope, guess - y))
        return Stepped(self.problem.confined(guess + correction), _damped(slope, drawn), _damped(slope, correction))

    def probed(self, y: Tensor, interval: Segment) -> Probed:
        """Whether this scheme suits each model at the start of `interval`, and whether it needs short steps."""
        y, frozen = y[:, torch.arange(PROBES) % y.shape[1]], self.at(interval.first, interval)
        h = interval.longest.minimum(interval.lengths).to(y)[..., None]
        moved, slope = h * frozen.drift(y), h[..., None] * jacobian_at(frozen.drift, y)
        speeds = slope.diagonal(dim1=-2, dim2=-1).abs()
        sds = (h * frozen.variances(y) / (1 + 2 * speeds)).sqrt()
        # Slow motion doubles with the step, and so cancels here.
        relaxation = _damped(slope / 2, moved) - _damped(slope, moved)
        reach = UNSETTLED_SDS * sds + UNSETTLED_SHARE * y.abs()
        is_settled = ~(relaxation.abs() > reach).any(2).any(1)

        centre = y + relaxation
        slope, at_centre = h[..., None] * jacobian_at(frozen.drift, centre), frozen.drift(centre)
        spread = sds * (speeds / (1 + speeds)) * (1 - 2 * (torch.arange(PROBES) % 2)).to(y)[:, None]
        bend = _damped(slope, h * (frozen.drift(centre + spread) - at_centre) - _times(slope, spread))
        is_bent = (bend.abs() > MAX_BEND * sds + UNSETTLED_SHARE * centre.abs()) & (speeds > 1)
        is_linear = (is_bent.any(2).sum(1) < PROBES / 2) | ~is_settled
        return Probed(is_linear.cpu(), is_settled.cpu(), (speeds / h).nan_to_num(0.0, 0.0).amax((1, 2)).cpu())

    def from_afar(self, y: Tensor, interval: Segment, rate: float) -> Tensor:
        """`advance` over one interval, on steps that start short enough for a transient at this `rate`."""
        reach = interval.longest.minimum(interval.lengths)
        count = math.ceil(math.log(max(10 * rate * float(reach.max()), 1), LADDER))
        shares = torch.cat([torch.zeros(1), LADDER ** -torch.arange(count, -1, -1.0)]).double()
        offsets = torch.cat([reach * shares, interval.lengths.expand_as(reach)], 1)
        times = (interval.starts + offsets.to(y.device)).minimum(interval.ends)
        return self.advance(y, interval.between(times[:, :-1], times[:, 1:], offsets.diff(dim=1)))

    def c_macros(self, translator: Translator) -> dict[str, Any] | None:
        drift = self.sde.drift.formulas
        if not drift or drift.scope.ring or not (macros := super().c_macros(translator)):
            return None
        places, slopes = jacobian(drift)
        return (macros | elimination(places, drift.dim)) | {
            "NORMALS": drift.dim,
            "SLOPES": len(places),
            "PLACES": ", ".join(str(row * drift.dim + column) for row, column in places),
            "JACOBIAN": translator.statements(slopes),
            "TERMS": TERMS,
            "TAYLOR_REACH": TAYLOR_REACH,
            "LEAST_PIVOT": LEAST_PIVOT,
        }


def _lower_root(covariance: Tensor) -> Tensor:
    """Cholesky's factor, with a column of zeros for each direction that has no variance."""
    rest, columns = covariance, []
    for i in range(covariance.shape[-1]):
        pivot = rest[..., i, i, None]
        column = (rest[..., i] / pivot.sqrt()).where(pivot > LEAST_PIVOT * covariance[..., i, i, None].abs(), 0.0)
        rest = rest - column[..., :, None] * column[..., None, :]
        columns.append(column)
    return torch.stack(columns, -1)
