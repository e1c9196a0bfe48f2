"""Networks for the laws from which a posterior path is drawn backward, one long step at a time.

Knots cut the span into intervals with no measurement inside. With `h` a summary of all that was measured up to the
knot `k`, and times `k <= a < u < b` in its interval, three mixtures are fitted by maximum likelihood:

    marginal    p(Y_u | h)
    step        p(Y_k | Y_u, h)
    bridge      p(Y_u | Y_a, Y_b, h)

Their outputs are bounded and a step contracts, so no path can run away, however unstable the reversed drift is.

States are standardised, float32, and `(group, n, dim)`. A group shares its summary `(group, 1, size)` and its times.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from hjsampler.errors import InputError
from hjsampler.nn.base import NetworkSettings, Trainable
from hjsampler.nn.mixture import Mixture, MixtureHead, squashed

SUMMARY = 64


class Moment(NamedTuple):
    """A time inside an interval, and roughly where the states are then.

    Attributes:
        offset: The time since the knot over the longest interval, `(group, 1, 1)`.
        mean, sd: Shape `(group, 1, dim)`.
    """

    offset: Tensor
    mean: Tensor
    sd: Tensor

    def whitened(self, y: Tensor) -> Tensor:
        return (y - self.mean) / torch.where(self.sd > 0, self.sd, 1.0)

    def clock(self) -> Tensor:
        """The offset, and its root for what noise does soon after the knot."""
        return torch.cat([4 * self.offset - 2, 4 * self.offset.sqrt() - 2], -1)


class KnotSummary(nn.Module):
    """For one fixed series, the summary at each knot is a free vector."""

    def __init__(self, knots: int) -> None:
        super().__init__()
        self.size, self.table = SUMMARY, nn.Parameter(torch.randn(knots, SUMMARY))

    def forward(self, rows: Tensor) -> Tensor:
        return self.table[None]


class SeriesSummary(nn.Module):
    """A gated recurrent unit (Cho and others, 2014) reads the rows `(series, knot, features)` of any series."""

    def __init__(self, features: int) -> None:
        super().__init__()
        self.size = SUMMARY + features
        self.embed = nn.Sequential(nn.Linear(features, 16 + features), nn.SiLU())
        self.recur = nn.GRU(16 + 2 * features, SUMMARY, batch_first=True)

    def forward(self, rows: Tensor) -> Tensor:
        return torch.cat([2 * self.recur(torch.cat([self.embed(rows), rows], -1))[0], rows], -1)


class BackwardNetwork(Trainable):
    """The three mixtures, and the module that makes the summaries `(series, knot, size)`.

    Attributes:
        roughness: Shape `(dim,)`: the sd that a bridge would have over one unit of offset, were it Brownian.
            It is 0 for a coordinate that never moves.
    """

    roughness: Tensor

    def __init__(self, settings: NetworkSettings, summary: KnotSummary | SeriesSummary, dim: int) -> None:
        super().__init__()
        if settings != NetworkSettings(width=settings.width, depth=settings.depth):
            raise InputError("Backward transitions take no setting of the network but width and depth.")
        width, depth, size = settings.width or (64 if dim == 1 else 96), settings.depth, summary.size
        self.settings, self.summary = replace(settings, width=width), summary
        self.register_buffer("roughness", torch.ones(dim))
        # A marginal must follow a whole attractor, a step only a short piece of it, and a bridge is nearly Gaussian.
        components = (6, 4, 2) if dim == 1 else (16, 8, 2)
        self.marginal_head = MixtureHead(size + 2, 0, dim, components[0], width, depth)
        self.step_head = MixtureHead(size + 2, 2 * dim, dim, components[1], width, depth)
        self.bridge_head = MixtureHead(size + 6, 3 * dim, dim, components[2], width, depth)

    def hidden_matrices(self) -> list[Tensor]:
        heads = (self.marginal_head, self.step_head, self.bridge_head)
        return [weight for head in heads for weight in head.hidden.parameters() if weight.ndim == 2]

    def marginal(self, summary: Tensor, now: Moment) -> Mixture:
        return self.marginal_head(torch.cat([summary, now.clock()], -1), None, now.mean, now.sd)

    def step(self, summary: Tensor, knot: Moment, later: Moment, y: Tensor) -> Mixture:
        """The mixture is laid around a linear guess, whose correlation with `y` falls from 1 as the step grows."""
        narrowing = torch.where(later.sd > knot.sd, knot.sd / later.sd, 1.0)
        correlation = torch.where(self.roughness > 0, (1 - later.offset) * narrowing, 1.0)
        whitened = later.whitened(y)
        shift = knot.mean + knot.sd * correlation * whitened
        scale = knot.sd * (1 - correlation.square()).clamp(min=0).sqrt()
        features = squashed(torch.cat([y, whitened], -1))
        return self.step_head(torch.cat([summary, later.clock()], -1), features, shift, scale)

    def bridge(self, summary: Tensor, a: Moment, u: Moment, b: Moment, y_a: Tensor, y_b: Tensor) -> Mixture:
        """The mixture is laid around a Brownian bridge of the deviations from the mean."""
        length = (b.offset - a.offset).clamp(min=1e-12)
        share = ((u.offset - a.offset) / length).clamp(0, 1)
        shift = u.mean + torch.lerp(y_a - a.mean, y_b - b.mean, share)
        scale = self.roughness * (share * (1 - share) * length).sqrt()
        speed = (y_b - b.mean - y_a + a.mean) / torch.where(self.roughness > 0, self.roughness, 1.0) / length.sqrt()
        context = [
            summary,
            u.clock(),
            4 * length - 2,
            4 * length.sqrt() - 2,
            4 * share - 2,
            8 * share * (1 - share) - 1,
        ]
        features = squashed(torch.cat([shift, u.whitened(shift), speed], -1))
        return self.bridge_head(torch.cat(context, -1), features, shift, scale)
