"""A Gaussian filter for many models at once, over the very steps that their particles take.

Each step `F(y, z)` is made linear by central differences across the law of `y` and of its normals `z`, and its
curvature corrects the mean (Norgaard, Poulsen and Ravn, 2000). So it needs no derivatives, and serves any scheme and
any event. Each cell is taken in by a `Site`. Under a guide the normals are steered, and the laws are then those given
all the data.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from hjsampler.filters.guided.scales import Scales
from hjsampler.filters.guided.sites import Site, least_variances, take_in
from hjsampler.filters.guided.starts import Gaussian, start_moments
from hjsampler.filters.guided.twist import Move, Steering
from hjsampler.solvers.batch import Models
from hjsampler.solvers.schemes.diffusion import PROBES, DiffusionScheme
from hjsampler.solvers.segment import Segment

SPREAD = math.sqrt(3)  # of the points, in sds. It gives them the fourth moment of a normal law.
NARROW = 1e-3  # of that spread, for a model whose points leave the domain of a formula

# A step, or the node of an event.
Leg = Segment | int


class GaussianFilter:
    """A `Filter` over the stops of `models`, with laws that are Gaussian in `scales`.

    Args:
        heat: The variance of the normals while there is no guide.
        most_refinement: A model that needs more steps than this for one of the batch's is given up.

    Attributes:
        start: The law at the start, which is the prior until there is a guide.
        legs: The way to each stop, which the first pass chooses.
        moves: Each leg, made linear in the latest pass.
        steerings: Of each leg, if there is a guide.
        sites: By stop and column.
        change: Shape `(model,)`: the sum of the squared shifts, in sds, that the sites made in the latest pass.
        is_too_stiff: Shape `(model,)`, on the host: those that were given up, and whose laws mean nothing.
    """

    def __init__(self, models: Models, scales: Scales, heat: float = 1.0, most_refinement: float = math.inf) -> None:
        assert isinstance(models.transition, DiffusionScheme)
        self.models, self.scheme, self.scales, self.heat = models, models.transition, scales, heat
        self.start = start_moments(models, scales)
        self.most_refinement, self.is_too_stiff = most_refinement, torch.zeros(len(models), dtype=torch.bool)
        self.legs: dict[int, list[Leg]] = {}
        self.moves: dict[int, list[Move]] = {}
        self.steerings: dict[int, list[Steering]] = {}
        self.sites: dict[int, dict[int, Site]] = {}

    def init(self) -> Gaussian:
        self.change = self.start.mean.new_zeros(len(self.models))
        return self.start

    def predict(self, law: Gaussian, stop: int) -> Gaussian:
        if stop not in self.legs:
            self.legs[stop] = list(self._legs(law, stop))
        self.moves[stop] = []
        for number, leg in enumerate(self.legs[stop]):
            law, move = self._across(law, leg, self.steerings[stop][number] if self.steerings else None)
            self.moves[stop].append(move)
        return law

    def _legs(self, law: Gaussian, stop: int) -> Iterator[Leg]:
        """The steps are chosen at states that lie one sd to either side of the mean."""
        signs = 1 - 2 * ((torch.arange(PROBES)[:, None] >> torch.arange(law.mean.shape[2]) % 2) % 2)
        probes = law.mean + signs.to(law.mean) * law.covariance.diagonal(dim1=1, dim2=2).clamp(min=0).sqrt()[:, None]
        for leg in self.models.legs(stop):
            if isinstance(leg, Segment):
                longest = self.scheme.longest_steps(self.scales.states(probes), leg)
                is_too_stiff = leg.longest > self.most_refinement * longest
                self.is_too_stiff |= is_too_stiff[:, 0]
                yield from leg.steps_together(leg.longest.where(is_too_stiff, longest))
            else:
                yield leg

    def _across(self, law: Gaussian, leg: Leg, guide: Steering | None) -> tuple[Gaussian, Move]:
        (count, _, dim), noises = law.mean.shape, self.models.noise_dim
        eye = torch.eye(noises, dtype=law.mean.dtype, device=law.mean.device)
        shift = guide.mean(law.mean) if guide else law.mean.new_zeros(count, 1, noises)
        root = guide.root if guide else math.sqrt(self.heat) * eye
        factor = factor_of(law)
        # The points lie along the state's axes, then along those of the normals, and last comes the centre.
        offsets = torch.cat([factor, -factor, factor.new_zeros(count, 2 * noises + 1, dim)], 1)
        of_normals = torch.cat([eye.new_zeros(2 * dim, noises), eye, -eye, eye.new_zeros(1, noises)])

        def images_at(width: Tensor) -> Tensor:
            x = law.mean + width * offsets
            points, normals = self.scales.states(x), of_normals + (guide.mean(x) if guide else shift)
            if isinstance(leg, Segment):
                return self.scales.scaled(self.scheme.moved(points, leg, normals, quiet=True))
            return self.scales.scaled(self.models.after_events(points, leg))

        width = law.mean.new_full((count, 1, 1), SPREAD)
        images = images_at(width)
        is_wide = (images.isfinite().all(2, keepdim=True) | law.mean.isnan().any(2, keepdim=True)).all(1, keepdim=True)
        if not is_wide.all():
            width = width.where(is_wide, NARROW * SPREAD)
            images = images_at(width)
        ahead, behind, pushed, pulled, middle = images.split([dim, dim, noises, noises, 1], 1)
        mean = middle + (ahead + behind - 2 * middle).sum(1, keepdim=True) * is_wide / (2 * SPREAD**2)
        mean = mean + root.square().sum(-2, keepdim=True) @ (pushed + pulled - 2 * middle) / 2
        # The points have followed the feedback. The move itself is stated without that.
        closed = torch.linalg.solve_triangular(factor, (ahead - behind) / (2 * width), upper=True)
        push = (pushed - pulled) / 2
        slope, noise = closed + guide.feedback @ push if guide else closed, root @ push
        covariance = closed.mT @ law.covariance @ closed + noise.mT @ noise
        return Gaussian(mean, (covariance + covariance.mT) / 2), Move(law.mean, mean - shift @ push, slope, push)

    def update(self, law: Gaussian, stop: int) -> tuple[Gaussian, Tensor | None]:
        if (row := self.models.measured(stop)) is None:
            return law, None
        which, sites = row.which, self.sites.setdefault(stop, {})
        part = Gaussian(law.mean[which], law.covariance[which])
        total = (0 * (part.mean[:, 0] + part.covariance.diagonal(dim1=1, dim2=2))).sum(1)  # NaN for a lost model
        for column in (~row.cells.isnan()).any(0)[0].nonzero()[:, 0].tolist():
            taken = take_in(part, sites.get(column), self.models.problem, self.scales, row, column)
            part, sites[column], log_evidence, shift = taken
            total = total + log_evidence
            self.change[which] += shift.square()
        if isinstance(which, Tensor):
            part = Gaussian(*(whole.index_put((which,), new) for whole, new in zip(law, part, strict=True)))
        return part, total


def factor_of(law: Gaussian) -> Tensor:
    """An upper `U` with `U^T U` about the covariance, and wide enough in every direction to take a slope across."""
    return torch.linalg.cholesky_ex(law.covariance + least_variances(law).diag_embed()).L.mT
