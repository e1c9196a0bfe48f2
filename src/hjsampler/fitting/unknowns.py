"""All that is unknown and constant in time, as one unconstrained vector."""

import math
from typing import Any

import torch
from torch import Tensor, distributions

from hjsampler.model.parameters import draw_parameters
from hjsampler.model.priors import GaussianMixture, LogNormal, UniformMixture
from hjsampler.model.priors.parametric import ParametricPrior
from hjsampler.model.problem import Problem
from hjsampler.numerics import root
from hjsampler.solvers.batch import Models

MAX_START = 16  # coordinates of an ODE's start; more are left to particles


class Unknowns:
    """`u` holds each parameter through the logarithm or the logit of its support.

    The start of an ODE fixes its whole path, so it follows, as standard normals that the prior's quantiles map.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.priors = problem, problem.parameters
        self.maps = {name: distributions.biject_to(prior.support) for name, prior in self.priors.items()}
        prior = problem.prior
        single = isinstance(prior, GaussianMixture | UniformMixture) and len(prior.weights) == 1
        mapped = single or isinstance(prior, LogNormal) or isinstance(problem.stated_prior, ParametricPrior)
        known = single and isinstance(prior, GaussianMixture) and not prior.covariances.any()
        few = mapped and not problem.subjects and problem.dim <= MAX_START
        self.holds_start = problem.process.is_deterministic and (known or few)
        self.size = len(self.priors) + problem.dim * (self.holds_start and not known)

    def draw(self, n: int) -> Tensor:
        """Draws `(n, size)` of the prior."""
        columns = [self.maps[name].inv(draws)[:, None] for name, draws in draw_parameters(self.priors, n).items()]
        return torch.cat([*columns, torch.randn(n, self.size - len(columns), dtype=torch.float64)], 1).clamp(
            -1e100, 1e100
        )

    def parameters(self, u: Tensor) -> dict[str, Tensor]:
        return {name: to_support(u[:, k]) for k, (name, to_support) in enumerate(self.maps.items())}

    def log_prior(self, u: Tensor) -> Tensor:
        z = u[:, len(self.priors) :]
        total = -0.5 * (z.square() + math.log(2 * math.pi)).sum(1)
        for k, (name, value) in enumerate(self.parameters(u).items()):
            prior: Any = self.priors[name]
            inside = prior.support.check(value) & value.isfinite()
            safe = value.where(inside, self.problem.context.parameters[name])  # rounding may reach the edge
            density = prior.log_prob(safe).flatten() + self.maps[name].log_abs_det_jacobian(u[:, k], safe)
            total = total + density.where(inside, -math.inf)
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

    def starts(self, models: Models, u: Tensor, particles: int) -> Tensor:
        """The states `(model, particle, dim)` at the start, for the candidates `u` `(model, size)`."""
        if not self.holds_start:
            return models.starts(particles)
        prior, law = self.problem.prior, models.start_distribution()
        z = u[:, len(self.priors) :] if self.size > len(self.priors) else u.new_zeros(len(u), self.problem.dim)
        if law is not None:
            y = law.icdf(torch.special.ndtr(z).view(law.batch_shape)).view_as(z)
        elif isinstance(prior, GaussianMixture):
            y = prior.means + z @ root(prior.covariances[0]).T
        elif isinstance(prior, LogNormal):
            y = (prior.mean + prior.std * z).exp()
        else:
            assert isinstance(prior, UniformMixture)
            y = prior.lows + prior.widths * torch.special.ndtr(z)
        return models.stored(y[:, None])
