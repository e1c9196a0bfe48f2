"""The guided particle filter: the guide proposes, and weights correct, so that the evidence stays unbiased."""

import math

import torch
from torch import Tensor

from hjsampler.filters.batch_particle import Particles, resampled
from hjsampler.filters.guided.guide import Guide
from hjsampler.filters.guided.starts import twisted_starts
from hjsampler.filters.guided.twist import Steering
from hjsampler.solvers.batch import Models
from hjsampler.solvers.schemes.diffusion import DiffusionScheme
from hjsampler.solvers.segment import Segment

WALL_SDS = 4.0  # of a step. Reflection about halves the sd that a guide sees at the wall itself.


class GuidedFilter:
    """A `Filter` over the stops of `models`, with `n` particles for each.

    Particles are resampled by their weight times the twist, so those with a future survive. Each child then has the
    weight that undoes the twist. After the last measurement the twist is flat, and the weights are equal.
    """

    def __init__(self, models: Models, n: int, guide: Guide) -> None:
        assert isinstance(models.transition, DiffusionScheme)
        self.models, self.scheme, self.n, self.guide = models, models.transition, n, guide

    def init(self) -> Particles:
        y, self._log_weights = twisted_starts(self.models, self.n, self.guide.start, self.guide.scales)
        return Particles(y)

    def predict(self, law: Particles, stop: int) -> Particles:
        y = law.y
        for leg, steering in zip(self.guide.legs[stop], self.guide.steerings[stop], strict=True):
            if isinstance(leg, Segment):
                normal, log_ratio = steering.drawn(self.guide.scales.scaled(y))
                if (is_near := self._is_near_a_bound(y, steering)) is not None:
                    normal, log_ratio = torch.randn_like(normal).where(is_near[..., None], normal), log_ratio * ~is_near
                y, self._log_weights = self.scheme.moved(y, leg, normal), self._log_weights + log_ratio
            else:
                y = self.models.after_events(y, leg)
        return Particles(y)

    def _is_near_a_bound(self, y: Tensor, steering: Steering) -> Tensor | None:
        """Such a particle is not steered. A wall folds many normals onto one state, and a guide finds only some."""
        if not (bounds := self.models.problem.bounds):
            return None
        (low, high), margin = bounds.ends(y), WALL_SDS * steering.reach * self.guide.scales.slopes(y)
        return ((y - low < margin) | (high - y < margin)).any(2)

    def update(self, law: Particles, stop: int) -> tuple[Particles, Tensor | None]:
        if (measured := self.models.measured(stop)) is None:
            return law, None
        (which, _, cells, t, values), twist, scaled = measured, self.guide.twists[stop], self.guide.scales.scaled
        log_likelihoods = self.models.problem.likelihood.log_prob(cells, law.y[which], t, values)
        log_weights = (self._log_weights + twist(scaled(law.y)))[which] + log_likelihoods
        children, log_evidence = resampled(law.y, which, log_weights.nan_to_num(-math.inf, -math.inf, -math.inf))
        self._log_weights[which] = -twist(scaled(children.y))[which]
        return children, log_evidence
