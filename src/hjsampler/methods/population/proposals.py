"""Laws that propose the population's parameters `u`, which are fitted to the chains' draws."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Chi2

from hjsampler.filters.mixture import Mixture
from hjsampler.fitting.proposals import COMPONENTS, log_density, proposal_like
from hjsampler.methods.population.guide import Normals, times

DEGREES = 8  # of the Student law: heavy tails, which cost a quarter of a normal's efficiency in ten dimensions
FITTED_DRAWS = 3000  # of the mixture; more of the chains' draws would be near copies of these
STUDENT_SHARE = 0.25  # of a blend, whose weights it bounds where the mixture has gaps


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
        of_mixture = log_density(self.mixture, u).nan_to_num(-math.inf, None, -math.inf) + math.log(1 - STUDENT_SHARE)
        return of_mixture.logaddexp(self.student.log_density(u) + math.log(STUDENT_SHARE))

    def sample(self, n: int) -> Tensor:
        u = self.student.sample(n)
        if self.mixture is None:
            return u
        return u.where(torch.rand(n, 1) < STUDENT_SHARE, self.mixture.sample(n)[torch.randperm(n)])
