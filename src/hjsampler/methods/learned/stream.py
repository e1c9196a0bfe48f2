"""Batches of points for the score matching losses."""

import numpy as np
import torch
from torch import Tensor

from hjsampler.errors import InputError
from hjsampler.methods.learned.batches import HOST, Batches
from hjsampler.methods.learned.losses import LOSSES, Batch, kernel
from hjsampler.methods.learned.settings import LossSettings, TrainerSettings
from hjsampler.methods.learned.sources import ExactSource, PoolSource, Source
from hjsampler.methods.learned.splitting import MAX_DIM, SplitSource
from hjsampler.methods.learned.stratification import SURPLUS
from hjsampler.methods.learned.targets import TargetSource, smooth_draws
from hjsampler.methods.learned.whitening import DenseWhitening, LinearWhitening
from hjsampler.model.priors import Prior
from hjsampler.nn.base import Network
from hjsampler.numerics import resample


def _source(whitening: DenseWhitening, loss: str | None, settings: TrainerSettings, like: Tensor) -> Source:
    """The source for `loss`, or for the best loss that applies."""
    linear = whitening if isinstance(whitening, LinearWhitening) and settings.dt is None else None
    # With one or two inputs, stratifying removes most of the noise without the prior's density.
    wanted = loss == "target" or (loss is None and whitening.size > 2)
    if wanted and linear and (smooth := smooth_draws(whitening.problem.prior)):
        return TargetSource(linear, *smooth, like)
    if loss == "target":
        raise InputError(
            "loss=target needs a linear SDE with no data, whitening, no trainer.dt, and a prior whose density is "
            "smooth everywhere and can be differentiated by torch. Use loss=implicit or sliced."
        )
    loss = loss or ("implicit" if whitening.size <= 4 else "sliced")
    if linear and loss != "transition":
        return ExactSource(linear, loss, like)
    # A filter's updates take equally weighted particles, and the kernel losses draw points of their own.
    can_split = whitening.problem.dim <= MAX_DIM and not whitening.problem.data and LOSSES[loss] is not kernel
    return (SplitSource if can_split else PoolSource)(whitening, loss, settings, like)


class Stream(Batches[Batch]):
    """Batches for score matching."""

    def __init__(
        self, whitening: DenseWhitening, loss: LossSettings, settings: TrainerSettings, seed: int, like: Tensor = HOST
    ) -> None:
        super().__init__(whitening.problem, seed, like)
        self.probes, self.whitened = loss.probes, whitening.kind != "none"
        self.source = _source(whitening, loss.kind, settings, like)
        self.kind, self.size = self.source.loss, whitening.size
        self.contexts = torch.stack([whitening.context(*node) for node in self.source.nodes]).to(self.device)
        self.log_weights = self._time_weights(whitening, loss.time_weights).log().to(self.device)
        # At the edge of a prior the score grows without bound toward the start, and its noisy gradients would drown
        # those of later times. So the graded times fade in over the first half of the first segment.
        clock, segment = self.contexts[:, 0], self.contexts[:, 3]
        self.fades = (2 * clock + segment + (loss.time_weights != "graded")).clamp(max=1)
        # Stratifying gains more from many points at each of a few times, but many contexts need more times.
        stratified = whitening.size in SURPLUS and self.kind != "target"
        times = (4 if stratified else 16) * (1 if len(self.contexts) <= 256 else 2)
        self.times = max(1, min(times, settings.batch // 2))
        self.points = settings.batch // self.times

    def _time_weights(self, whitening: DenseWhitening, name: str) -> Tensor:
        nodes, problem = self.source.nodes, whitening.problem
        if name == "graded":  # the knots are graded already
            return torch.ones(len(nodes))
        gaps = [dict(zip(knots, np.gradient(knots), strict=True)) for knots in whitening.knots.tolist()]
        weights = torch.tensor([gaps[segment][t] for segment, t, _ in nodes])
        if name == "likelihood":
            for k, node in enumerate(nodes):
                frame = whitening.frame(*node)
                noise = frame.features @ problem.sde.sigma(frame.mean[None], node[1])[0]
                weights[k] *= node[2] * noise.square().sum() / self.source.metrics[k].trace().cpu().clamp(min=1e-30)
        return weights if weights.any() else torch.ones(len(nodes))

    def draw(self, prior: Prior) -> Batch:
        nodes = resample(self.log_weights, self.times)
        if LOSSES[self.kind] is not kernel:
            (points, weight), kernel_score = self.source.stratified(prior, nodes, self.points), self.source.zero
        elif self.kind == "target":
            points, _, kernel_score = self.source.draw(prior, nodes, self.points)
            weight = points.new_ones(points.shape[:2])
        else:
            # Antithetic pairs cancel the part of the target that grows without bound as the kernel narrows.
            mean, noise, half = self.source.draw(prior, nodes, self.points // 2)
            points, kernel_score = torch.cat([mean + noise, mean - noise], 1), torch.cat([half, -half], 1)
            weight = points.new_ones(points.shape[:2])
        shape = (self.times, self.probes if self.kind == "sliced" else 0, *points.shape[1:])
        probes = torch.randint(2, shape, dtype=torch.float32, device=self.device) * 2 - 1
        metrics, baseline, weight = self.source.metrics[nodes], points * self.whitened, weight * self.fades[nodes, None]
        return Batch(points, self.contexts[nodes], metrics, baseline, probes, kernel_score, weight)

    def refresh(self, prior: Prior) -> None:
        self.source.refresh(prior)

    def loss(self, network: Network, batch: Batch) -> Tensor:
        return LOSSES[self.kind](network, batch)
