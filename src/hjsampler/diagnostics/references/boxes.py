"""Uniform boxes, or an orthogonal series with uniform coefficients, under Gaussian noise."""

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp, softmax

from hjsampler.diagnostics.references.base import Observed
from hjsampler.diagnostics.references.kalman import Chain, move, whitener
from hjsampler.diagnostics.references.weighted import WeightedReference, unknowns
from hjsampler.model.linear import LinearSDE
from hjsampler.model.priors import UniformMixture
from hjsampler.model.problem import Problem


def _orthogonal(columns: np.ndarray) -> bool:
    products = columns.T @ columns
    lengths = np.sqrt(np.diag(products))
    return bool((np.abs(products - np.diag(np.diag(products))) <= 1e-8 * np.outer(lengths, lengths)).all())


class _Truncated:
    """The unknowns given the log likelihood `-|offset + columns @ x|^2 / 2`, for orthogonal `columns`.

    Within a box they are independent truncated normals. Arrays have the axes `(row of offset, box, k)`.
    """

    def __init__(self, prior: UniformMixture, centre: np.ndarray, offset: np.ndarray, columns: np.ndarray) -> None:
        lows, highs = prior.lows.numpy() - centre, prior.highs.numpy() - centre
        # An unknown that nothing was seen of gets a normal so wide that it is flat over the boxes.
        precision = np.square(columns).sum(0).clip(min=1e-9 / (highs.max(0) - lows.min(0)) ** 2)
        self.mean, self.sd = (-offset @ columns / precision)[:, None], precision**-0.5
        a, b = (lows - self.mean) / self.sd, (highs - self.mean) / self.sd
        # Mirrored into the lower tail, where log_ndtr keeps its relative accuracy.
        self.sign = np.where(a + b > 0, -1.0, 1.0)
        self.a, self.b = np.minimum(self.sign * a, self.sign * b), np.maximum(self.sign * a, self.sign * b)
        self.log_below, log_upto = log_ndtr(self.a), log_ndtr(self.b)
        self.log_mass = log_upto + np.log(-np.expm1(self.log_below - log_upto))
        unexplained = np.square(offset + self.mean[:, 0] @ columns.T).sum(1, keepdims=True)
        each = self.log_mass + np.log(np.sqrt(2 * np.pi) * self.sd / (highs - lows))
        self.log_weights = prior.weights.log().numpy() + each.sum(-1) - unexplained / 2

    def expectation(self) -> np.ndarray:
        offset = np.exp(-(self.a**2) / 2 - self.log_mass) - np.exp(-(self.b**2) / 2 - self.log_mass)
        means = self.mean + self.sd * self.sign * offset / np.sqrt(2 * np.pi)
        return np.einsum("nb,nbk->nk", softmax(self.log_weights, axis=1), means)

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Draws `(n, k)` for the first row."""
        box = rng.choice(self.log_weights.shape[1], n, p=softmax(self.log_weights[0]))
        log_uniform = -rng.standard_exponential((n, len(self.sd)))
        z = ndtri_exp(np.logaddexp(self.log_below[0, box], self.log_mass[0, box] + log_uniform))
        return self.mean[0] + self.sd * self.sign[0, box] * z.clip(self.a[0, box], self.b[0, box])


class BoxReference(WeightedReference):
    """Truncated normals. A partial observation that couples the coefficients of a series is weighted instead."""

    method = "truncated normals"
    has_score = True
    prior: UniformMixture

    @staticmethod
    def fits(problem: Problem) -> bool:
        process, (prior, basis) = problem.process, unknowns(problem)
        if not (isinstance(process, LinearSDE) and process.decoupled and isinstance(prior, UniformMixture)):
            return False
        if problem.data or problem.bounds:
            return False
        moves = (move(problem, problem.start, t) for t in (problem.end, (problem.start + problem.end) / 2))
        return all(
            np.diag(noise).all()
            and _orthogonal(process.additive_sigma(problem.start).numpy().T)
            and _orthogonal(matrix @ basis.T / np.sqrt(np.diag(noise))[:, None])
            for matrix, _, noise in moves
        )

    def _truncated(self, chain: Chain) -> _Truncated | None:
        offset, columns = chain.residual[None, :, 0], chain.residual[:, 1:]
        return _Truncated(self.prior, self.centre, offset, columns) if _orthogonal(columns) else None

    def _starts(self, chain: Chain, n: int, rng: np.random.Generator) -> np.ndarray:
        truncated = self._truncated(chain)
        return truncated.draw(n, rng) if truncated else super()._starts(chain, n, rng)

    def _log_evidence(self, observed: Observed) -> float:
        chain = self._chain(observed, [])
        truncated = self._truncated(chain)
        return chain.peak + logsumexp(truncated.log_weights) if truncated else super()._log_evidence(observed)

    def _score(self, y: np.ndarray, t: float) -> np.ndarray:
        """Tweedie's formula: `Q^-1 (F E[Y_start | y] + c - y)`."""
        matrix, shift, noise = move(self.problem, self.problem.start, t)
        whiten, _ = whitener(noise)
        offset = (matrix @ (self.centre @ self.basis) + shift - y) @ whiten.T
        columns = whiten @ matrix @ self.basis.T
        expected = _Truncated(self.prior, self.centre, offset, columns).expectation()
        return (offset + expected @ columns.T) @ whiten
