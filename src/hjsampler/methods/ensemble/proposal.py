"""A score that is cheap at any time, for proposing paths that can be weighted."""

import bisect
import math

import numpy as np
import torch
from torch import Tensor

from hjsampler.filters.em import Groups, fit_mixture, mixture_of_groups
from hjsampler.filters.mixture import Mixture
from hjsampler.methods.ensemble.score import EnsembleScore
from hjsampler.model.coefficients import Field
from hjsampler.numerics import seeded
from hjsampler.solution import Score

TIMES = 12  # in each interval, closest together at its start, where a measurement has left the law sharpest
# A rough score is enough, since the weights correct it, and a smooth one keeps the reversed SDE from being stiff.
PARTICLES, COMPONENTS = 8000, 4


class ProposalScore(Score):
    """Particles are grouped once in each interval. Each group is a Gaussian whose moments are linear between times."""

    method = "ensemble"

    def __init__(self, ensemble: EnsembleScore) -> None:
        self.ensemble, self.problem, self.singular_start = ensemble, ensemble.problem, ensemble.singular_start
        self._tracks: dict[int, tuple[list[float], list[tuple[Tensor, Tensor, Tensor]]]] = {}

    def _track(self, index: int) -> tuple[list[float], list[tuple[Tensor, Tensor, Tensor]]]:
        if index not in self._tracks:
            ensemble, steps = self.ensemble, self.ensemble.intervals[index].steps
            times = [*(steps[0] + (steps[-1] - steps[0]) * np.linspace(0, 1, TIMES)[:-1] ** 1.5).tolist(), steps[-1]]
            with seeded(2), torch.no_grad():
                y = ensemble.particles_before(index, max(PARTICLES, 50 * self.problem.dim))
                states = [y, *ensemble.simulated(index, y, times[1:])]
                groups = Groups.of(fit_mixture(states[TIMES // 2], COMPONENTS).components_of(states[TIMES // 2]))
            self._tracks[index] = times, [mixture_of_groups(x, groups).moments() for x in states]
        return self._tracks[index]

    def _moments(self, t: float) -> tuple[Tensor, ...]:
        index = max(self.ensemble.index(math.nextafter(t, math.inf)), 0)
        times, moments = self._track(index)
        k = min(max(bisect.bisect_right(times, t), 1), len(times) - 1)
        share = (t - times[k - 1]) / (times[k] - times[k - 1])
        return tuple(a.lerp(b, share) for a, b in zip(moments[k - 1], moments[k], strict=True))

    def marginal_mixture(self, t: float) -> tuple[Tensor, Tensor, Tensor]:
        if t == self.problem.end and (last := self.ensemble.marginal_mixture(t)):
            return last
        weights, means, covariances = self._moments(t)
        return weights.cpu(), means.cpu(), covariances.cpu()

    def draw_marginal(self, n: int, t: float) -> Tensor:
        return self.ensemble.draw_marginal(n, t)

    def at(self, t: float, like: Tensor) -> Field:
        weights, means, covariances = self._moments(t)
        # A known start has no spread, and no score; the rollout does not ask for it there.
        factors = torch.linalg.cholesky_ex(covariances + 1e-9 * covariances.diagonal(dim1=1, dim2=2).diag_embed()).L
        mixture = Mixture.of_states(weights.log(), means, factors, like.device)
        return lambda y: mixture.score(y.double()).to(y.dtype)
