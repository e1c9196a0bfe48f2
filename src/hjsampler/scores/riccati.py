"""The exact score of a linear SDE with a Gaussian mixture prior."""

import bisect
from itertools import pairwise

import torch
from torch import Tensor

from hjsampler.filters.kalman import kalman_update
from hjsampler.model.coefficients import Field
from hjsampler.model.linear import LinearSDE
from hjsampler.model.priors import GaussianMixture
from hjsampler.model.priors.gaussian import sample_mixture
from hjsampler.model.problem import Problem
from hjsampler.numerics import inverse_root, root
from hjsampler.scores.base import Score
from hjsampler.solvers.transitions import Flow


class RiccatiScore(Score):
    """Each component stays Gaussian: its moments follow the Riccati equations, and Kalman's update at data."""

    method = "riccati"

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        if not isinstance(problem.process, LinearSDE):
            return "it needs a linear SDE (a LinearSDE, or linear formulas with noise that is free of y)"
        if not isinstance(problem.prior, GaussianMixture):
            return "it needs a Gaussian or Gaussian mixture prior"
        if problem.bounds:
            return "bounds make a process nonlinear"
        return None if problem.has_linear_data else "it needs measurements that are linear with Gaussian noise"

    def __init__(self, problem: Problem) -> None:
        process, prior = problem.process, problem.prior
        assert isinstance(process, LinearSDE) and isinstance(prior, GaussianMixture)
        self.problem = problem
        self.singular_start = not prior.has_density
        self._flows = [Flow(process, s, t) for s, t in pairwise(problem.edges)]
        self._filtered: list[tuple[Tensor, Tensor, Tensor]] = []  # at each edge
        self._evidence: list[float] = []
        log_weights, means, covariances, evidence = prior.weights.log(), prior.means, prior.covariances, 0.0
        for j, edge in enumerate(problem.edges):
            if j:
                means, covariances = self._flows[j - 1].at(edge).push(means, covariances)
            if edge in problem.measurements:
                means, covariances, log_density = kalman_update(problem.linear_measurements[edge], means, covariances)
                evidence += float((log_weights + log_density).logsumexp(0))
                log_weights = (log_weights + log_density).log_softmax(0)
            self._filtered.append((log_weights, means, covariances))
            self._evidence.append(evidence)

    def _edge(self, t: float) -> int:
        return max(bisect.bisect_right(self.problem.edges, t) - 1, 0)

    def _components(self, t: float) -> tuple[Tensor, Tensor, Tensor]:
        j = self._edge(t)
        log_weights, means, covariances = self._filtered[j]
        if j < len(self._flows):
            means, covariances = self._flows[j].at(t).push(means, covariances)
        return log_weights, means, covariances

    def marginal_mixture(self, t: float) -> tuple[Tensor, Tensor, Tensor]:
        log_weights, means, covariances = self._components(t)
        return log_weights.exp(), means, covariances

    def draw_marginal(self, n: int, t: float) -> Tensor:
        weights, means, covariances = self.marginal_mixture(t)
        return sample_mixture(weights, means, root(covariances), n)

    def log_evidence(self, t: float) -> float | None:
        return self._evidence[self._edge(t)] if self.problem.data else None

    def at(self, t: float, like: Tensor) -> Field:
        log_weights, means, covariances = self._components(t)
        whiten = inverse_root(covariances)
        if len(means) == 1:
            slope, mean = -(whiten[0].T @ whiten[0]).to(like), means.T.to(like)
            return lambda y: (slope @ (y.T - mean)).T
        peaks = (log_weights + torch.linalg.slogdet(whiten)[1])[:, None].to(like)
        centres, back, whiten = means[:, :, None].to(like), -whiten.flatten(0, 1).T.to(like), whiten.to(like)

        def score(y: Tensor) -> Tensor:
            u = whiten @ (y.T - centres)  # (component, dim, batch)
            shares = torch.add(peaks, u.square().sum(1), alpha=-0.5).softmax(0)
            return (back @ (u * shares[:, None]).flatten(0, 1)).T

        return score
