"""Networks for the laws from which a posterior path is drawn backward, one long step at a time.

Knots cut the span into intervals with no measurement inside. With `h` a summary of all that was measured up to the
knot `k`, and times `k <= a < u < b` in its interval, three mixtures are fitted by maximum likelihood:

    marginal    p(Y_u | h)
    step        p(Y_k | Y_u, h)
    bridge      p(Y_u | Y_a, Y_b, h)

With unknown parameters each is given those too, and a fourth mixture is their posterior `p(parameters | h)`.

Their outputs are bounded and a step contracts, so no path can run away, however unstable the reversed drift is.

States are standardised, float32, and `(group, n, dim)`. A group shares its summary `(group, 1, size)` and its times.
`given` holds the features of the parameters, `(group, n or 1, 2 parameter)`, and is None if there are none.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from hjsampler.errors import InputError
from hjsampler.nn.base import NetworkSettings, Trainable
from hjsampler.nn.mixture import MixtureHead, NetworkMixture, squashed

SUMMARY, TOTALS = 64, 32  # the widths of a series' recurrent state, and of its sums over all rows
MAX_GAIN = 4.0  # a parameter may scale a spread by up to the exponential of this, either way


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
    """A gated recurrent unit (Cho and others, 2014) reads the rows `(series, knot, features)` of any series.

    It forgets, as a filter should. But evidence on parameters adds up over the measurements, so for those the
    summary ends in running totals of learned statistics, and the count of the measurements.

    Args:
        seen: The features that flag a measured value.
    """

    def __init__(self, features: int, seen: slice, totals: bool) -> None:
        super().__init__()
        self.size, self.seen = SUMMARY + features, seen
        self.embed = nn.Sequential(nn.Linear(features, 16 + features), nn.SiLU())
        self.recur = nn.GRU(16 + 2 * features, SUMMARY, batch_first=True)
        layers = nn.Linear(self.size, 2 * SUMMARY), nn.SiLU(), nn.Linear(2 * SUMMARY, TOTALS)
        self.statistics = nn.Sequential(*layers) if totals else None

    def forward(self, rows: Tensor, before: Tensor | None = None) -> Tensor:
        """`before` `(series, 1, any)` is the summary at the knot before the first row, if there is one."""
        hidden = rows.new_zeros(len(rows), 1, SUMMARY) if before is None else before[..., :SUMMARY]
        states = 2 * self.recur(torch.cat([self.embed(rows), rows], -1), hidden.transpose(0, 1) / 2)[0]
        if self.statistics is None:
            return torch.cat([states, rows], -1)
        terms = self.statistics(torch.cat([torch.cat([hidden, states[:, :-1]], 1), rows], -1))
        measured = rows[..., self.seen].sum(-1, keepdim=True).clamp(max=1)
        totals = torch.cat([measured * terms, measured], -1).cumsum(1)
        return torch.cat([states, rows, totals if before is None else totals + before[..., self.size :]], -1)


class BackwardNetwork(Trainable):
    """The three mixtures, and the module that makes the summaries `(series, knot, size)`.

    Args:
        steps: Whether to have the step and the bridge. An ODE needs neither, since its parameters fix its path.

    Attributes:
        roughness: Shape `(dim,)`: the sd that a bridge would have over one unit of offset, were it Brownian.
            It is 0 for a coordinate that never moves.
    """

    roughness: Tensor

    def __init__(
        self,
        settings: NetworkSettings,
        summary: KnotSummary | SeriesSummary,
        dim: int,
        parameters: int = 0,
        steps: bool = True,
    ) -> None:
        super().__init__()
        if settings != NetworkSettings(width=settings.width, depth=settings.depth):
            raise InputError("Backward transitions take no setting of the network but width and depth.")
        width, depth, size = settings.width or (64 if dim == 1 and not parameters else 96), settings.depth, summary.size
        self.settings, self.summary = replace(settings, width=width), summary
        self.register_buffer("roughness", torch.ones(dim))
        # A marginal must follow a whole attractor, a step only a short piece of it, and a bridge is nearly Gaussian.
        components = (6, 4, 2) if dim == 1 else (16, 8, 2)
        self.marginal_head = MixtureHead(size + 2, 2 * parameters, dim, components[0], width, depth)
        if steps:
            self.step_head = MixtureHead(size + 2, 2 * (dim + parameters), dim, components[1], width, depth)
            self.bridge_head = MixtureHead(size + 6, 3 * dim + 2 * parameters, dim, components[2], width, depth)
        if isinstance(summary, SeriesSummary) and summary.statistics:
            self.parameter_head = MixtureHead(size + TOTALS + 1, 2 * parameters, parameters, 6, width, depth)
        if parameters:
            self.gains = nn.Parameter(torch.zeros(3, 2 * parameters, dim))

    def hidden_matrices(self) -> list[Tensor]:
        heads = [module for module in self.children() if isinstance(module, MixtureHead)]
        layers: list[Any] = [head.hidden for head in heads]
        if isinstance(self.summary, SeriesSummary):
            layers += [self.summary.recur, *(self.summary.statistics or ()), *(head.context for head in heads)]
        return [weight for layer in layers for weight in layer.parameters() if weight.ndim == 2]

    def _mixture(
        self,
        kind: int,
        summary: Tensor,
        clock: list[Tensor],
        features: list[Tensor],
        given: Tensor | None,
        *frame: Tensor,
    ) -> NetworkMixture:
        """One of the three, around the `frame` of a shift and a scale."""
        head = getattr(self, ("marginal_head", "step_head", "bridge_head")[kind])
        context = torch.cat([summary[..., : self.summary.size], *clock], -1)
        if given is None:
            return head(context, torch.cat(features, -1) if features else None, *frame)
        joined = torch.cat([*features, given.expand(*features[0].shape[:-1], -1)], -1) if features else given
        return head(context, joined, *frame).widened(squashed(given @ self.gains[kind], MAX_GAIN).float())

    def posterior(self, summary: Tensor, z: Tensor, fixed: Tensor) -> NetworkMixture:
        """The law of the parameters, given the values `z` of those where `fixed` is 1. Both are `(group, 1, any)`."""
        state, totals, count = summary.split([self.summary.size, TOTALS, 1], -1)
        # The prior counts for a few measurements, which keeps the first means small.
        context = torch.cat([state, 4 * totals / (count + 4), count.log1p() - 2], -1)
        return self.parameter_head(context, torch.cat([fixed * z, fixed], -1), fixed * z, 1 - fixed)

    def marginal(self, summary: Tensor, now: Moment, given: Tensor | None = None) -> NetworkMixture:
        return self._mixture(0, summary, [now.clock()], [], given, now.mean, now.sd)

    def step(
        self, summary: Tensor, knot: Moment, later: Moment, y: Tensor, given: Tensor | None = None
    ) -> NetworkMixture:
        """The mixture is laid around a linear guess, whose correlation with `y` falls from 1 as the step grows."""
        narrowing = torch.where(later.sd > knot.sd, knot.sd / later.sd, 1.0)
        correlation = torch.where(self.roughness > 0, (1 - later.offset) * narrowing, 1.0)
        whitened = later.whitened(y)
        shift = knot.mean + knot.sd * correlation * whitened
        scale = knot.sd * (1 - correlation.square()).clamp(min=0).sqrt()
        features = squashed(torch.cat([y, whitened], -1))
        return self._mixture(1, summary, [later.clock()], [features], given, shift, scale)

    def bridge(
        self, summary: Tensor, a: Moment, u: Moment, b: Moment, y_a: Tensor, y_b: Tensor, given: Tensor | None = None
    ) -> NetworkMixture:
        """The mixture is laid around a Brownian bridge of the deviations from the mean."""
        length = (b.offset - a.offset).clamp(min=1e-12)
        share = ((u.offset - a.offset) / length).clamp(0, 1)
        shift = u.mean + torch.lerp(y_a - a.mean, y_b - b.mean, share)
        scale = self.roughness * (share * (1 - share) * length).sqrt()
        speed = (y_b - b.mean - y_a + a.mean) / torch.where(self.roughness > 0, self.roughness, 1.0) / length.sqrt()
        clock = [u.clock(), 4 * length - 2, 4 * length.sqrt() - 2, 4 * share - 2, 8 * share * (1 - share) - 1]
        features = squashed(torch.cat([shift, u.whitened(shift), speed], -1))
        return self._mixture(2, summary, clock, [features], given, shift, scale)
