"""A linear SDE with any prior of few dimensions."""

import numpy as np
import torch
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_t

from hjsampler.diagnostics.references.base import Observed, OutOfReach, Reference, prior_draws
from hjsampler.diagnostics.references.kalman import Chain, is_linear, move, whitener
from hjsampler.model.priors import Prior, RandomSeries
from hjsampler.model.problem import Problem

MAX_DIM = 8  # in more dimensions, importance weights are too uneven
BATCH = 50_000  # draws that are weighted at once, in a few MB
MAX_BATCHES = 600  # about a minute
# The effective size of the weighted set: so many for each draw asked for, within these limits.
SIZE_PER_DRAW = 4
MIN_SIZE = 20_000  # effective draws, which leave under 0.01 sd of error in a mean
MAX_SIZE = 2_000_000  # twice the largest sample that is compared
# Enough for an error of 0.2% of the posterior sd.
ACCURATE_SIZE = 250_000


def unknowns(problem: Problem) -> tuple[Prior, np.ndarray]:
    """The law of `x` and the basis `(k, dim)` in `Y_start = x @ basis`."""
    if isinstance(problem.prior, RandomSeries):
        return problem.prior.coefficients, problem.prior.basis.numpy()
    return problem.prior, np.eye(problem.dim)


def _effective(log_weights: np.ndarray) -> float:
    return 1 / np.square(softmax(log_weights)).sum()


class WeightedReference(Reference):
    """Starts are weighted by the Kalman likelihood of all that was seen; given a start, a path is Gaussian.

    Where prior draws get uneven weights and the prior has a density, a fitted Student t proposes instead.
    """

    method = "weighted starts"
    has_score = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.prior, self.basis = unknowns(problem)
        self.pilot = prior_draws(self.prior, BATCH, np.random.default_rng(0))
        # Unknowns are measured from here, because their mean may be large against their spread.
        self.centre = np.median(self.pilot, axis=0)
        whitener(move(problem, problem.start, problem.end)[2])  # the noise must reach every coordinate

    @staticmethod
    def fits(problem: Problem) -> bool:
        return is_linear(problem) and unknowns(problem)[0].dim <= MAX_DIM

    def _chain(self, observed: Observed, times: list[float]) -> Chain:
        start = np.vstack([self.centre @ self.basis, self.basis]).T
        return Chain(self.problem, observed, times, start, np.zeros((self.problem.dim,) * 2))

    def _draw(self, observed: Observed, times: list[float], n: int, rng: np.random.Generator) -> np.ndarray:
        chain = self._chain(observed, times)
        return chain.paths(self._starts(chain, n, rng), rng)

    def _log_evidence(self, observed: Observed) -> float:
        return logsumexp(self._weighted(self._chain(observed, []), MAX_SIZE // 2, np.random.default_rng(0))[1])

    def _starts(self, chain: Chain, n: int, rng: np.random.Generator) -> np.ndarray:
        """Posterior draws `(n, k)` of the unknowns, less `centre`."""
        x, log_weights = self._weighted(chain, min(max(SIZE_PER_DRAW * n, MIN_SIZE), MAX_SIZE), rng)
        cumulative = np.cumsum(softmax(log_weights))
        picked = np.searchsorted(cumulative, (np.arange(n) + rng.random()) / n * cumulative[-1])
        return x[rng.permutation(picked)]

    def _weighted(self, chain: Chain, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points and log weights of effective size `size`. The weights sum to the evidence."""
        fitted = self._fit(chain, rng) if self.prior.has_density else None
        points, logs, total, squares = list[np.ndarray](), list[np.ndarray](), -np.inf, -np.inf
        while len(logs) < MAX_BATCHES and not 2 * total - squares >= np.log(size):
            x, log_weights = self._propose(chain, fitted, rng)
            kept = log_weights > log_weights.max() - 20
            points.append(x[kept])
            logs.append(log_weights[kept])
            total = float(np.logaddexp(total, logsumexp(logs[-1])))
            squares = float(np.logaddexp(squares, logsumexp(2 * logs[-1])))
        if not 2 * total - squares >= np.log(min(size, ACCURATE_SIZE)):
            raise OutOfReach(
                "Too few prior draws fit what was observed for an accurate reference. Give the prior a density."
            )
        return np.concatenate(points), np.concatenate(logs) - np.log(len(logs) * BATCH)

    def _propose(
        self, chain: Chain, fitted: tuple[np.ndarray, np.ndarray] | None, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        if fitted is None:
            x = prior_draws(self.prior, BATCH, rng) - self.centre
            return x, chain.log_likelihood(x)
        (mean, factor), standard = fitted, multivariate_t(np.zeros(self.prior.dim), df=4)
        z = standard.rvs(BATCH, rng).reshape(BATCH, -1)
        x = mean + z @ factor.T
        ratio = self.prior.log_prob(torch.from_numpy(x + self.centre)).numpy() - standard.logpdf(z)
        return x, chain.log_likelihood(x) + ratio + np.log(np.diag(factor)).sum()

    def _fit(self, chain: Chain, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray] | None:
        """The mean and Cholesky factor of the posterior, roughly; None where the prior proposes well."""
        x = self.pilot - self.centre
        log_weights = chain.log_likelihood(x)
        if _effective(log_weights) > 0.2 * BATCH:
            return None
        for _ in range(12):
            # Flatter weights keep the fit from collapsing onto a few points.
            power = next((p for p in 0.5 ** np.arange(60) if _effective(p * log_weights) > 500), None)
            if power is None:
                break
            weights = softmax(power * log_weights)
            mean = weights @ x
            fitted = mean, np.linalg.cholesky((x - mean).T * weights @ (x - mean))
            if power == 1:
                return fitted
            x, log_weights = self._propose(chain, fitted, rng)
        raise OutOfReach("What was observed is too far from the prior for an accurate reference.")
