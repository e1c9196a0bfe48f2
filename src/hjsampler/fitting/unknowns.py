"""All that is unknown and constant in time, as one unconstrained vector."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, distributions

from hjsampler.model.parameters import draw_parameters, log_prior_of
from hjsampler.model.priors import GaussianMixture, LogNormal, UniformMixture
from hjsampler.model.priors.parametric import ParametricPrior
from hjsampler.model.priors.start import FormulaStart, StartLaw
from hjsampler.model.problem import Problem
from hjsampler.model.supports import STANDARDISED, Placed, place, standard_log_density, with_exact_support
from hjsampler.numerics import root, seeded
from hjsampler.solvers.batch import Models

MAX_START = 16  # random coordinates of an ODE's start; more are left to particles
FAR = 1e100  # where a draw at the very edge of a support is put, so that its square is still a float

# A value is told from an end of its support down to this share of that end's size. From 0 and from infinity it is told
# out to this logarithm, whose square and inverse are still far from overflow.
RESOLUTION, WIDEST_LOG = 1e-10, 200.0
EDGE_DRAWS = 5000  # a prior with less mass than one of these beyond an edge loses nothing that matters


class Unknowns:
    """`u` holds each parameter through the logarithm or the logit of its support.

    The start of an ODE fixes its whole path, so its random coordinates follow, as `model.supports.place` maps them.

    Attributes:
        holds_start: Whether `u` says what the start is.
        size: The length of `u`.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.priors = problem, problem.parameters
        self.maps = {name: distributions.biject_to(prior.support) for name, prior in self.priors.items()}
        random = _random_coordinates(problem) if problem.process.is_deterministic else None
        self.holds_start = random is not None and random <= (0 if problem.subjects else MAX_START)
        self.size = len(self.priors) + (random or 0) * self.holds_start
        # Whether the start has a law of its own under each candidate.
        self._start_varies = self.size > len(self.priors) and isinstance(problem.stated_prior, ParametricPrior)

    def leave_start_out(self) -> None:
        """For a filter that integrates the start out: `u` then holds the parameters alone."""
        self.holds_start, self._start_varies, self.size = False, False, len(self.priors)

    @cached_property
    def _edges(self) -> dict[str, tuple[float, float]]:
        """For each prior with mass so near an end of its support that floats cannot tell: the `u` at which that begins.

        Half of `gamma(0.001, 0.001)` lies below 1e-300. Past an edge a parameter keeps its value, and its density goes
        on as the power of the distance from the end that it is there.
        """
        with seeded(0):
            draws = draw_parameters(self.priors, EDGE_DRAWS)
        edges = {name: _resolved(prior.support) for name, prior in self.priors.items()}
        free = {name: self.maps[name].inv(draws[name]) for name in edges}
        return {
            name: (low, high)
            for name, (low, high) in edges.items()
            if not free[name].clamp(low, high).equal(free[name])
        }

    def draw(self, n: int) -> Tensor:
        """Draws `(n, size)` of the prior."""
        parameters, columns = draw_parameters(self.priors, n), []
        for name, draws in parameters.items():
            free = self.maps[name].inv(draws)
            if name in self._edges:
                edge = free.clamp(*self._edges[name])
                further = torch.empty_like(free).exponential_() / self._decay(name, edge, parameters)
                free = free.where(free == edge, edge + (free - edge).sign() * further)
            columns.append(free[:, None])
        if self._start_varies:
            free = _placed(self._start_law(parameters, n), None, n).free
        else:
            free = torch.randn(n, self.size - len(columns), dtype=torch.float64)
        return torch.cat([*columns, free], 1).nan_to_num(FAR).clamp(-FAR, FAR)

    def _inside_edges(self, name: str, free: Tensor) -> Tensor:
        return free.clamp(*self._edges[name]) if name in self._edges else free

    def parameters(self, u: Tensor) -> dict[str, Tensor]:
        return {
            name: to_support(self._inside_edges(name, u[:, k]))
            for k, (name, to_support) in enumerate(self.maps.items())
        }

    def _log_density(self, name: str, free: Tensor, value: Tensor, values: Mapping[str, Tensor]) -> Tensor:
        return log_prior_of(self.priors[name], value, values) + self.maps[name].log_abs_det_jacobian(free, value)

    def _decay(self, name: str, edge: Tensor, values: Mapping[str, Tensor]) -> Tensor:
        """How fast the log density of one parameter falls outward at its `edge`."""
        inward = edge - (edge - sum(self._edges[name]) / 2).sign()
        inner, outer = (self._log_density(name, x, self.maps[name](x), values) for x in (inward, edge))
        return (inner - outer).nan_to_num(math.inf).clamp(min=1 / FAR)

    def log_prior(self, u: Tensor) -> Tensor:
        """The log density `(n,)` of `u` `(n, size)`."""
        total, values = u.new_zeros(len(u)), self.parameters(u)
        for name, value in values.items():
            support: Any = self.priors[name].support
            inside = support.check(value) & value.isfinite()  # rounding may reach the edge
            total = total.where(inside, -math.inf)
            values[name] = value.where(inside, self.problem.context.parameters[name])
        for k, (name, value) in enumerate(values.items()):
            edge = self._inside_edges(name, u[:, k])
            total = total + self._log_density(name, edge, value, values)
            if name in self._edges:
                total = total - ((u[:, k] - edge).abs() * self._decay(name, edge, values)).where(u[:, k] != edge, 0.0)
        free = u[:, len(self.priors) :]
        if self._start_varies:
            total = total + _placed(self._start_law(values, len(u)), free, len(u)).log_density.sum(1)
        else:
            total = total + standard_log_density(free).sum(1)
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

    def _start_law(self, parameters: Mapping[str, Tensor], n: int) -> distributions.Distribution:
        stated: Any = self.problem.stated_prior
        values = {**self.problem.context.at(self.problem.start), **parameters}
        return stated.distribution({name: value.expand(n) for name, value in values.items()})

    def from_quantiles(self, u: Tensor) -> Tensor:
        """`u` `(n, size)` from checkpoints of format 2, which held every start through its quantiles."""
        if not self._start_varies:
            return u
        law, count = _independent(self._start_law(self.parameters(u), len(u))), len(self.priors)
        if isinstance(law, STANDARDISED):
            return u
        y = law.icdf(torch.special.ndtr(u[:, count:]).view(law.batch_shape))
        free = distributions.biject_to(with_exact_support(law).support).inv(y)
        return torch.cat([u[:, :count], free.view(len(u), -1)], 1)

    def starts(self, models: Models, u: Tensor, particles: int) -> Tensor:
        """The states `(model, particle, dim)` at the start, for the candidates `u` `(model, size)`."""
        prior, z = self.problem.prior, u[:, len(self.priors) :]
        if not self.holds_start:
            return models.starts(particles)
        if (law := models.start_distribution()) is not None:
            has_all = z.shape[1] or isinstance(law, StartLaw)
            y = _placed(law, z if has_all else u.new_zeros(len(u), self.problem.dim), len(u)).value
        elif isinstance(prior, GaussianMixture):
            y = prior.means + z @ root(prior.covariances[0]).T if z.shape[1] else prior.means.expand(len(u), -1)
        elif isinstance(prior, LogNormal):
            y = (prior.mean + prior.std * z).exp()
        else:
            assert isinstance(prior, UniformMixture)
            y = prior.lows + prior.widths * torch.special.ndtr(z)
        return models.stored(y[:, None])


def _resolved(support: Any) -> tuple[float, float]:
    """The range of the free number of a parameter in which floats tell its value from the ends of `support`."""
    ends = (getattr(support, name, far) for name, far in (("lower_bound", -math.inf), ("upper_bound", math.inf)))
    low, high = (float(torch.as_tensor(end).flatten()[0]) for end in ends)
    if math.isinf(low) and math.isinf(high):
        return -math.inf, math.inf
    is_interval, near = math.isfinite(high - low), abs(high if math.isinf(low) else low)
    first = math.log(RESOLUTION * near / (high - low if is_interval else 1)) if near else -WIDEST_LOG
    return first, -math.log(RESOLUTION) if is_interval else WIDEST_LOG


def _random_coordinates(problem: Problem) -> int | None:
    """How many real numbers say what the start is; None if they cannot, as for counts or a mixture."""
    prior, stated = problem.prior, problem.stated_prior
    if isinstance(stated, FormulaStart):
        return None if any(each.family.counts for each in stated.random.values()) else len(stated.random)
    single = isinstance(prior, GaussianMixture | UniformMixture) and len(prior.weights) == 1
    if single and isinstance(prior, GaussianMixture) and not prior.covariances.any():
        return 0
    if isinstance(stated, ParametricPrior):
        law: Any = stated.distribution(problem.context.at(problem.start))
        return None if law.support.is_discrete or _independent(law).event_shape else problem.dim
    return problem.dim if single or isinstance(prior, LogNormal) else None


def _independent(law: Any) -> Any:
    return law.base_dist if isinstance(law, distributions.Independent) else law


def _placed(law: Any, free: Tensor | None, n: int) -> Placed:
    """`place` for the start of `n` candidates, with each part as `(n, any)`."""
    if isinstance(law, StartLaw):
        return law.place(free, n)
    law = _independent(law)
    return Placed(*(part.reshape(n, -1) for part in place(law, None if free is None else free.view(law.batch_shape))))
