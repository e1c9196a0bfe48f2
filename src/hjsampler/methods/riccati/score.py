"""The exact score of a linear SDE with a Gaussian mixture prior."""

from collections.abc import Sequence

import torch
from torch import Tensor

from hjsampler.filters.kalman import KalmanRun, kalman_filter
from hjsampler.model.coefficients import Field
from hjsampler.model.linear import LinearSDE
from hjsampler.model.priors import GaussianMixture
from hjsampler.model.priors.gaussian import sample_mixture
from hjsampler.model.problem import Problem
from hjsampler.numerics import inverse_root
from hjsampler.solution import Score
from hjsampler.solvers.square_roots import FactoredNormal, take
from hjsampler.solvers.transitions import Transitions


class RiccatiScore(Score):
    """Each component stays Gaussian: its moments follow the Riccati equations, and Kalman's update at data."""

    method = "riccati"

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        if problem.bounds:
            return "bounds make a process nonlinear"
        if not isinstance(problem.process, LinearSDE):
            return "it needs a linear SDE (a LinearSDE, or linear formulas with noise that is free of y)"
        if not isinstance(problem.prior, GaussianMixture):
            return "it needs a Gaussian or Gaussian mixture prior"
        return None if problem.has_linear_data else "it needs measurements that are linear with Gaussian noise"

    def __init__(self, problem: Problem) -> None:
        process, prior = problem.process, problem.prior
        assert isinstance(process, LinearSDE) and isinstance(prior, GaussianMixture)
        self.problem = problem
        self.singular_start = not prior.has_density
        self._transitions = Transitions(process, problem.breaks)
        self._filtered = kalman_filter(problem, self._transitions, [problem.end])

    def filtered_at(self, times: Sequence[float]) -> KalmanRun:
        """A run of the filter that stops at all of the rising `times`."""
        wanted, known = torch.tensor(times, dtype=torch.float64), self._filtered
        if torch.equal(known.times[known.index(wanted)], wanted):
            return known
        return kalman_filter(self.problem, self._transitions, times)

    def _components(self, t: float) -> tuple[Tensor, Tensor, Tensor]:
        """Log weights, means and factors of the covariances."""
        filtered, k = self._filtered, int(self._filtered.index(t))
        law, since = FactoredNormal(filtered.laws.mean[k], filtered.laws.factor[k]), filtered.times[k : k + 1]
        if t > since:
            law = take(self._transitions.between(since, since.new_tensor([t])), 0).push(law)
        return filtered.log_weights[k].log_softmax(0), law.mean[..., 0], law.factor

    def marginal_mixture(self, t: float) -> tuple[Tensor, Tensor, Tensor]:
        log_weights, means, factors = self._components(t)
        return log_weights.exp(), means, factors @ factors.mT

    def draw_marginal(self, n: int, t: float) -> Tensor:
        log_weights, means, factors = self._components(t)
        return sample_mixture(log_weights.exp(), means, factors, n)

    def log_evidence(self, t: float) -> float | None:
        return float(self._filtered.log_weights[self._filtered.index(t)].logsumexp(0)) if self.problem.data else None

    def at(self, t: float, like: Tensor) -> Field:
        log_weights, means, factors = self._components(t)
        whiten = torch.linalg.solve_triangular(factors, torch.eye(self.problem.dim, dtype=torch.float64), upper=False)
        if not whiten.isfinite().all():
            whiten = inverse_root(factors @ factors.mT)
        if len(means) == 1:
            slope, mean = -(whiten[0].T @ whiten[0]).to(like), means.T.to(like)
            return lambda y: (slope @ (y.T - mean)).T
        peaks = (log_weights + torch.linalg.slogdet(whiten)[1])[:, None].to(like)
        middles, back, whiten = means[:, :, None].to(like), -whiten.flatten(0, 1).T.to(like), whiten.to(like)

        def score(y: Tensor) -> Tensor:
            u = whiten @ (y.T - middles)  # (component, dim, batch)
            shares = torch.add(peaks, u.square().sum(1), alpha=-0.5).softmax(0)
            return (back @ (u * shares[:, None]).flatten(0, 1)).T

        return score
