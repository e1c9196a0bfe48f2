"""How an amortized network sees the parameters that vary between its training series."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, distributions

from hjsampler import checks
from hjsampler.errors import InputError, warn
from hjsampler.model.parameters import draw_parameters
from hjsampler.model.problem import Problem
from hjsampler.nn.mixture import squashed
from hjsampler.numerics import seeded
from hjsampler.solvers.schemes.diffusion import EPS

MAX_PARAMETERS = 16  # each component of their mixture has a full covariance
DRAWS = 100_000  # of each prior, which place its quantiles well into the tails
RARE = 5e-4  # training sees too little of the tails beyond this share of a prior


class ParameterScales:
    """Each parameter is mapped to the real line by the logarithm or the logit of its support, and standardised to `z`.

    A range of `eps` is one more parameter, with a log-uniform prior.

    Attributes:
        table: Shape `(7, parameter)`. After the map: the mean, the sd and the two rare quantiles. Before it: the mean
            and the sd. Last, the prior's log density at `z = 1`, by which a checkpoint recognises the prior.
    """

    def __init__(self, problem: Problem, table: Any = None) -> None:
        self.priors = dict(problem.parameters)
        if span := problem.process.eps_range:
            low, high = torch.tensor(span, dtype=torch.float64).log()
            logarithm = distributions.Uniform(low, high, validate_args=False)
            self.priors[EPS] = distributions.TransformedDistribution(logarithm, distributions.ExpTransform())
        if len(self) > MAX_PARAMETERS:
            raise InputError(f"amortize=true takes up to {MAX_PARAMETERS} unknown parameters. Fix some of them.")
        self.maps = {name: distributions.biject_to(prior.support) for name, prior in self.priors.items()}
        self.table = self._fitted() if table is None else checks.shaped(table, "parameters", 7, len(self))
        densities = [self.priors[k].log_prob(v).flatten() for k, v in self.values(torch.ones(len(self))).items()]
        # A prior that holds other parameters may rule that value out at their medians.
        densities = [each.nan_to_num(0.0, 0.0, 0.0) for each in densities]
        if table is None:
            self.table[6] = torch.cat(densities) if densities else 0
        elif densities and not torch.allclose(torch.cat(densities).double(), self.table[6], atol=1e-4):
            raise InputError("The priors of the parameters are not those of the training.")

    def __len__(self) -> int:
        return len(self.priors)

    def _fitted(self) -> Tensor:
        table = torch.zeros(7, len(self), dtype=torch.float64)
        with seeded(0):
            for k, (name, draws) in enumerate(draw_parameters(self.priors, DRAWS).items()):
                mapped = self.maps[name].inv(draws)
                ends = mapped.quantile(mapped.new_tensor([RARE, 1 - RARE]))
                kept, mapped = draws.clamp(*self.maps[name](ends)), mapped.clamp(*ends)  # a tail may have no variance
                table[:6, k] = torch.stack([mapped.mean(), mapped.std(), *ends, kept.mean(), kept.std()])
        return table

    def standard(self, values: Mapping[str, Tensor]) -> Tensor:
        """`z` `(..., parameter)` from values `(...)` of all. The edge of a support maps to far out, but is finite."""
        mapped = torch.stack([to_support.inv(values[name]) for name, to_support in self.maps.items()], -1)
        return ((mapped - self.table[0]) / self.table[1]).clamp(-1e3, 1e3).float()

    def values(self, z: Tensor) -> dict[str, Tensor]:
        """The inverse of `standard`, in float64."""
        mapped = self.table[0] + self.table[1] * z
        return {name: to_support(mapped[..., k]) for k, (name, to_support) in enumerate(self.maps.items())}

    def inside(self, z: Tensor) -> Tensor:
        """`z`, moved in to the rare quantiles where it is beyond them."""
        return z.clamp(*((self.table[2:4] - self.table[0]) / self.table[1]).to(z))

    def features(self, z: Tensor) -> Tensor:
        """What the network reads, `(..., 2 parameter)`. A drift is mostly simpler in the values, and a noise in `z`."""
        natural = (torch.stack(list(self.values(z).values()), -1) - self.table[4]) / self.table[5]
        return torch.cat([self.inside(z), squashed(natural).float()], -1)

    def check(self, name: str, value: float) -> None:
        """Refuse a value that the prior forbids, and warn of one that training hardly saw."""
        prior: Any = self.priors[name]
        given = torch.tensor(value, dtype=torch.float64)
        if not prior.support.check(given).all():
            raise InputError(
                f"parameters.{name}={value:g} is outside its prior, and so outside the training. "
                "Choose a value inside, or train with a wider prior."
            )
        ends = self.maps[name](self.table[2:4, list(self.priors).index(name)])
        # Toward the edge of a uniform prior the density does not fall, so training has seen close neighbours.
        nearest = given.clamp(*ends)
        if value != nearest and (prior.log_prob(given.lerp(nearest, 1e-3)) - prior.log_prob(nearest)).abs() > 0.1:
            warn(
                f"parameters.{name}={value:g} is far in the tail of its prior: training saw next to nothing outside "
                f"{ends[0]:.3g} to {ends[1]:.3g}. Use reweight=true, or train with a wider prior."
            )
