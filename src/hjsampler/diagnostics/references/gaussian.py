"""A linear SDE with a Gaussian mixture prior."""

import numpy as np
from scipy.special import logsumexp, softmax

from hjsampler.diagnostics.references.base import Observed, Reference, unobserved
from hjsampler.diagnostics.references.kalman import Chain, is_linear, whitener
from hjsampler.model.priors import GaussianMixture
from hjsampler.model.problem import Problem


class GaussianReference(Reference):
    """Each component is conditioned exactly, and reweighted by the density that it gives to what was seen."""

    method = "Gaussian conditioning"

    @staticmethod
    def fits(problem: Problem) -> bool:
        return is_linear(problem) and isinstance(problem.prior, GaussianMixture)

    def _components(self, observed: Observed, times: list[float]) -> tuple[list[Chain], np.ndarray]:
        prior = self.problem.prior
        assert isinstance(prior, GaussianMixture)
        chains = [
            Chain(self.problem, observed, times, mean[:, None], covariance)
            for mean, covariance in zip(prior.means.numpy(), prior.covariances.numpy(), strict=True)
        ]
        evidence = np.concatenate([chain.log_likelihood(np.empty((1, 0))) for chain in chains])
        return chains, prior.weights.log().numpy() + evidence

    def _draw(self, observed: Observed, times: list[float], n: int, rng: np.random.Generator) -> np.ndarray:
        chains, log_weights = self._components(observed, times)
        picked = rng.choice(len(chains), n, p=softmax(log_weights))
        out = np.empty((n, len(times), self.problem.dim))
        for k, chain in enumerate(chains):
            rows = np.flatnonzero(picked == k)
            out[rows] = chain.paths(np.empty((len(rows), 0)), rng)
        return out

    def _log_evidence(self, observed: Observed) -> float:
        return logsumexp(self._components(observed, [])[1])

    def _score(self, y: np.ndarray, t: float) -> np.ndarray:
        logits, slopes = [], []
        for chain, log_weight in zip(*self._components(unobserved(t, y.shape[1]), []), strict=True):
            whiten, peak = whitener(chain.covariance)
            z = (y - chain.mean[:, 0]) @ whiten.T
            logits.append(log_weight + peak - np.square(z).sum(1) / 2)
            slopes.append(-z @ whiten)
        return np.einsum("kn,knd->nd", softmax(logits, axis=0), slopes)
