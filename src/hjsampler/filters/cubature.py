"""A Gaussian filter for many nonlinear models at once, through which autograd can differentiate.

It holds `N(m, L L^T)`, and takes each expectation over the `2 dim` points `m +- sqrt(dim) L[:, i]` (Arasaratnam and
Haykin, Cubature Kalman Filters, 2009). A step of length `h` alternates the noise `Q = eps sigma sigma^T` with the flow
of the drift, by Simpson's rule:

    add h Q / 6,   flow for h / 2,   add 4 h Q / 6,   flow for h / 2,   add h Q / 6.

Each flow is one classical Runge-Kutta step. For a linear model, the whole is the Kalman filter to order 4.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from hjsampler.errors import InputError
from hjsampler.filters.batch_kalman import Moments
from hjsampler.filters.gaussian_updates import conditioned, cubature_points, jittered_root
from hjsampler.model.coefficients import Coefficients
from hjsampler.model.priors.parametric import ParametricPrior
from hjsampler.model.priors.start import StartLaw
from hjsampler.solvers.batch import Models
from hjsampler.solvers.schemes.diffusion import Euler
from hjsampler.solvers.schemes.linear import GaussianMove
from hjsampler.solvers.segment import COUNT_SLACK, Segment

SIMPSON = (1 / 6, 4 / 6, 1 / 6)


class CubatureFilter:
    """A `Filter` over the stops of `models`.

    Args:
        longest: The longest step. All models cut an interval into as many steps as the longest of them needs.
        splits: Each such step is cut into this many more.
        noise: Changes the rate `Q` `(model, dim, dim)` at which the covariance grows.
        keeps_moves: Whether each law holds the linear move that best explains it, as a `BackwardSampler` needs.

    Attributes:
        scores: For each stop with a measurement, numbers `(model, any)` whose gradients' outer products add up to the
            Fisher information.
    """

    def __init__(
        self,
        models: Models,
        longest: float,
        splits: int = 1,
        noise: Callable[[Tensor], Tensor] | None = None,
        keeps_moves: bool = False,
    ) -> None:
        self.models, self.longest, self.splits, self.noise, self.keeps_moves = (
            models,
            longest,
            splits,
            noise,
            keeps_moves,
        )
        self.scheme = Euler(models.problem, models.like)
        self.sde, self.scores = self.scheme.sde, dict[int, Tensor]()
        self._is_quiet = self.sde.is_deterministic and noise is None
        formulas = [each.formulas for each in self.sde.coefficients[1:]]
        is_fixed = all(each and not each.depends_on_time for each in formulas)
        self._has_constant_noise = is_fixed and not self.sde.state_dependent
        self._rate: Tensor | None = None

    def init(self) -> Moments:
        models, law = self.models, self.models.start_distribution()
        if law is None or (isinstance(law, StartLaw) and not law.start.is_gaussian):
            prior = models.problem.stated_prior
            if isinstance(prior, ParametricPrior) and any(
                term.reads - {*range(models.problem.dim)} for each in prior.formulas for term in each.terms
            ):
                raise InputError(
                    "A start that holds unknown parameters or inputs must be made of normal(...) and of formulas "
                    "without other coordinates here, since a Gaussian filter needs its moments."
                )
            mean, covariance = models.problem.prior.moments
        else:
            mean, variance = (part.reshape(-1, models.problem.dim) for part in (law.mean, law.variance))
            covariance = variance.diag_embed()
        mean = models.stored(mean.expand(len(models), -1)[:, None]).mT
        return Moments(mean, covariance.to(models.like).expand(len(models), -1, -1))

    def predict(self, law: Moments, stop: int) -> Moments:
        law = Moments(law.mean, law.covariance)
        for leg in self.models.legs(stop):
            if isinstance(leg, Segment):
                for interval in leg.intervals():
                    law = self.across(law, interval)
            else:
                law = self._mapped(law, partial(self.models.after_events, node=leg))
        return law

    def across(self, law: Moments, interval: Segment) -> Moments:
        """The law at the end of one interval."""
        if self.sde.step:
            start, h = self.scheme.at(interval.starts, interval), interval.span(law.mean)
            moved = self._mapped(law, lambda y: torch.addcmul(y, start.drift(y), h))
            return self._widened(moved, h, start, law)
        count = max(math.ceil(float(interval.lengths.max()) / self.longest - COUNT_SLACK), 1) * self.splits
        h, first, last = interval.span(law.mean) / count, interval.first, interval.last
        at = [self.scheme.at(first, interval)] * 5
        varies = self.models.problem.varies_smoothly
        for number in range(count):
            if varies:
                shares = ((number + quarter / 4) / count for quarter in range(1, 5))
                at = [at[4], *(self.scheme.at(first.lerp(last, share), interval) for share in shares)]
            law = self._widened(law, SIMPSON[0] * h, at[0], law)
            for half in (0, 1):
                law = self._mapped(law, partial(_runge_kutta, at[2 * half : 2 * half + 3], h / 2))
                law = self._widened(law, SIMPSON[half + 1] * h, at[2 * half + 2], law)
        return law

    def _widened(self, law: Moments, h: Tensor, at: Coefficients, under: Moments) -> Moments:
        """`law` with the noise of a time `h`, whose rate is averaged `under` a law."""
        if self._is_quiet:
            return law
        if (rate := self._rate) is None:
            y = under.mean.mT
            sigma = at.noise_at(cubature_points(y, jittered_root(*under[:2])) if self.sde.state_dependent else y)
            rate = (sigma @ sigma.mT).mean(1)
            rate = self.noise(rate) if self.noise else rate
            self._rate = rate if self._has_constant_noise else None
        move = None
        if self.keeps_moves:
            move = law.move or GaussianMove.none(len(law.mean), law.mean.shape[1], law.mean)
            move = move._replace(noise=move.noise + rate * h)
        return Moments(law.mean, torch.addcmul(law.covariance, rate, h), move)

    def _mapped(self, law: Moments, function: Callable[[Tensor], Tensor]) -> Moments:
        """The moments of `function(y)`."""
        dim, root = law.mean.shape[1], jittered_root(law.mean, law.covariance)
        moved = function(cubature_points(law.mean.mT, root))
        mean = moved.mean(1, keepdim=True)
        spread = moved - mean
        covariance = spread.mT @ spread / (2 * dim)
        if not self.keeps_moves:
            return Moments(mean.mT, covariance)
        ahead, behind = spread.chunk(2, 1)
        matrix = torch.linalg.solve_triangular(root.mT, (ahead - behind) / (2 * math.sqrt(dim)), upper=True).mT
        bend = (ahead + behind) / 2
        move = GaussianMove(matrix, mean.mT - matrix @ law.mean, bend.mT @ bend / dim)
        return Moments(mean.mT, covariance, law.move.then(move) if law.move else move)

    def update(self, law: Moments, stop: int) -> tuple[Moments, Tensor | None]:
        if (measured := self.models.measured(stop)) is None:
            return law, None
        which, likelihood = measured.which, self.models.problem.likelihood
        *new, log_evidence, scores = conditioned(law.mean[which], law.covariance[which], likelihood, measured)
        if isinstance(which, Tensor):
            wholes = law.mean, law.covariance, scores.new_zeros(len(self.models), scores.shape[1])
            *new, scores = (old.index_put((which,), part) for old, part in zip(wholes, (*new, scores), strict=True))
        self.scores[stop] = scores
        return Moments(new[0], new[1], law.move), log_evidence


def _runge_kutta(at: list[Coefficients], h: Tensor, y: Tensor) -> Tensor:
    """One classical step, with the coefficients `at` its start, its middle and its end."""
    first = at[0].drift(y)
    second = at[1].drift(torch.addcmul(y, first, h, value=0.5))
    third = at[1].drift(torch.addcmul(y, second, h, value=0.5))
    fourth = at[2].drift(torch.addcmul(y, third, h))
    return torch.addcmul(y, torch.add(first + fourth, second + third, alpha=2), h, value=1 / 6)
