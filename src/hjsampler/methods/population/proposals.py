"""Laws that propose the population's parameters `u`, which are fitted to the chains' draws."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Chi2

from hjsampler.filters.mixture import Mixture
from hjsampler.fitting.evidence import as_impossible
from hjsampler.fitting.proposals import COMPONENTS, log_density, proposal_like
from hjsampler.methods.population.guide import Normals, times

DEGREES = 8  # of the Student law: heavy tails, which cost a quarter of a normal's efficiency in ten dimensions
FITTED_DRAWS = 3000  # of the mixture; more of the chains' draws would be near copies of these
PRIOR_DRAWS = 1000  # which give the sds of the priors, for proposals that reach across them
STUDENT_SHARE = 0.25  # of a blend, whose weights it bounds where the mixture has gaps
# A tail's kernels stand at values picked by their weight, times this power of their distance beyond so many sds.
TAIL_KERNELS, TAIL_POWER, TAIL_START, FAR_BELOW = 4, 4, 1.5, 1e3  # a nearer value counts as this many times nearer
TAIL_REACH = 0.4  # of a kernel, as a share of its distance from the centre


@dataclass(frozen=True)
class Student:
    """A multivariate Student law around the draws of `u`."""

    frame: Normals

    def log_density(self, u: Tensor) -> Tensor:
        size, distance = u.shape[-1], self.frame.standard(u).square().sum(-1)
        constant = math.lgamma((DEGREES + size) / 2) - math.lgamma(DEGREES / 2) - size / 2 * math.log(DEGREES * math.pi)
        return constant - self.frame.log_volume - (DEGREES + size) / 2 * (distance / DEGREES).log1p()

    def sample(self, n: int) -> Tensor:
        normal = torch.randn(n, len(self.frame.mean), dtype=torch.float64)
        return self.frame.mean + times(self.frame.root, normal * (DEGREES / Chi2(DEGREES).sample((n, 1))).sqrt())

    def near(self, u: Tensor, steps: Tensor) -> Tensor:
        """A move from each `u` that is reversible under this law (Nishihara, Murray and Adams, 2014)."""
        e = self.frame.standard(u)
        spread = (DEGREES + e.square().sum(-1, keepdim=True)) / Chi2(DEGREES + u.shape[1]).sample((len(u), 1))
        return self.frame.placed((1 - steps**2).sqrt() * e + steps * spread.sqrt() * torch.randn_like(e), u)


@dataclass(frozen=True)
class Blend:
    """A mixture of normals that follows a bent posterior, with a share of `student`. With no mixture, that alone."""

    student: Student
    mixture: Mixture | None = None

    @classmethod
    def fitted(cls, student: Student, u: Tensor, prior_sds: Tensor) -> "Blend":
        return cls(student, proposal_like(u[torch.randperm(len(u))[:FITTED_DRAWS]], prior_sds, COMPONENTS))

    def log_density(self, u: Tensor) -> Tensor:
        if self.mixture is None:
            return self.student.log_density(u)
        of_mixture = as_impossible(log_density(self.mixture, u)) + math.log(1 - STUDENT_SHARE)
        return of_mixture.logaddexp(self.student.log_density(u) + math.log(STUDENT_SHARE))

    def sample(self, n: int) -> Tensor:
        u = self.student.sample(n)
        if self.mixture is None:
            return u
        return u.where(torch.rand(n, 1) < STUDENT_SHARE, self.mixture.sample(n)[torch.randperm(n)])


@dataclass(frozen=True)
class Tails:
    """Normal laws that reach outward from the farthest likely values of each parameter, on each side.

    Refitted to what they find, they follow a long thin tail to its end. A spread that may be 0 has one: it holds next
    to no mass, and yet can double the sd of its logarithm.

    Attributes:
        parents: The places of the values at which its kernels stand.
    """

    mixture: Mixture
    parents: Tensor

    @classmethod
    def fitted(cls, body: Normals, u: Tensor, log_weights: Tensor) -> "Tails":
        """From weighted values `u` `(value, parameter)`. `body` has the moments of all but the far ones."""
        covariance, offsets = body.root @ body.root.T, u - body.mean
        z = offsets / covariance.diagonal().sqrt()
        emphasis = log_weights + TAIL_POWER * (torch.cat([z, -z], 1).T - TAIL_START).clamp(min=1 / FAR_BELOW).log()
        picked = torch.multinomial(emphasis.softmax(1), TAIL_KERNELS, replacement=True)
        # Each reaches away from the centre, and also along its own parameter alone, since a tail may bend.
        outward, axes = offsets[picked], torch.eye(u.shape[1]).repeat(2, 1)[:, None]
        reaches = TAIL_REACH * torch.stack([outward, outward * axes], -1).flatten(0, 1)
        factors = torch.linalg.qr(torch.cat([body.root.expand(len(reaches), -1, -1), reaches], 2).mT).R.mT
        factors = factors * factors.diagonal(dim1=1, dim2=2).sign()[:, None]
        shares = (emphasis.logsumexp(1) / 2).repeat_interleave(TAIL_KERNELS).log_softmax(0)
        return cls(
            Mixture.of_states(shares, u[picked.flatten()] + reaches.mean(2), factors, u.device), picked.flatten()
        )

    def log_density(self, u: Tensor) -> Tensor:
        return as_impossible(log_density(self.mixture, u))

    def sample(self, n: int) -> Tensor:
        return self.mixture.sample(n)
