"""Scores in closed form, for processes whose coordinates do not interact."""

import math
from functools import partial

import torch
from torch import Tensor

from hjsampler.methods.riccati.score import RiccatiScore
from hjsampler.model.coefficients import Field
from hjsampler.model.linear import LinearSDE
from hjsampler.model.priors import GaussianMixture, UniformMixture
from hjsampler.model.problem import Problem
from hjsampler.model.sde import is_diagonal
from hjsampler.solution import Score
from hjsampler.solvers.transitions import transition


class AnalyticScore(RiccatiScore):
    """With a diagonal `A`, the Riccati equations are solved in closed form. A prior of boxes gets a `BoxScore`."""

    method = "analytic"

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        process = problem.process
        if not (isinstance(process, LinearSDE) and process.decoupled):
            return "it needs Brownian motion or a diagonal Ornstein-Uhlenbeck process"
        if isinstance(problem.prior, GaussianMixture):
            return super().misfit(problem)
        if not isinstance(problem.prior, UniformMixture):
            return "it needs a prior that is a mixture of Gaussians or of uniform boxes"
        sigma = process.additive_sigma(problem.start)
        diffusion = sigma @ sigma.T
        if problem.data or problem.bounds or not is_diagonal(diffusion) or not diffusion.diagonal().all():
            return "with a box prior it needs independent noise on every coordinate, no bounds and no data"
        return None

    @classmethod
    def solve(cls, problem: Problem, effort: float, device: torch.device) -> Score:
        return BoxScore(problem) if isinstance(problem.prior, UniformMixture) else cls(problem)


class BoxScore(Score):
    """A box blurred by Gaussian noise is a product of differences of normal distribution functions."""

    method = "analytic"
    singular_start = True

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def at(self, t: float, like: Tensor) -> Field:
        process, prior = self.problem.process, self.problem.prior
        assert isinstance(process, LinearSDE) and isinstance(prior, UniformMixture)
        moved = transition(process, self.problem.start, t)
        gain, std = moved.matrix.diagonal(), moved.covariance.diagonal().sqrt()
        # A box far narrower than the noise acts as a point, and its two ends would cancel.
        half = (gain * prior.widths / 2 / std).clamp(min=1e-5)
        centres = gain * (prior.lows + prior.widths / 2) + moved.offset
        peaks = prior.weights.log() - half.log().sum(-1)
        half, centres, std, peaks = (x.to(like.device) for x in (half, centres, std, peaks))

        def score(y: Tensor) -> Tensor:
            z = (y.double()[:, None] - centres) / std  # (batch, box, dim)
            # Mirrored into the lower tail, where log_ndtr keeps its relative accuracy.
            near, far = half - z.abs(), -half - z.abs()
            log_near = torch.special.log_ndtr(near)
            log_mass = log_near + torch.log(-torch.expm1(torch.special.log_ndtr(far) - log_near))
            slope = torch.exp(-near.square() / 2 - log_mass) * torch.expm1(-2 * half * z.abs()) * z.sign()
            shares = (peaks + log_mass.sum(-1)).softmax(-1)
            return ((shares[:, :, None] * slope).sum(1) / (std * math.sqrt(2 * math.pi))).to(y.dtype)

        return score


# The names of earlier releases.
misfit = AnalyticScore.misfit
analytic_score = partial(AnalyticScore.solve, effort=1.0, device=torch.device("cpu"))
