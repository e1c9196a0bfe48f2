"""The effects of all subjects under many values of the population's parameters, as unconstrained numbers.

An effect is held as a number `x` that may be any real: the value itself, its logarithm, its logit, or the normal score
of its place between two ends. A count is held as it is. Each kind of distribution gives the exact density of `x`, and
a mean and an sd, which only guide proposals.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Gamma
from torch.nn.functional import softplus

from hjsampler.formulas.definitions import in_order
from hjsampler.formulas.distributions import Family
from hjsampler.model.per_subject import Effect
from hjsampler.model.problem import Problem
from hjsampler.model.supports import standard_log_density

# A normal law is never narrower than this share of its mean, so that rounding cannot put every draw on the mean.
LEAST_SPREAD = 1e-10
ONE_SD = 0.8413447460685429  # the share of a normal law that lies below its mean plus one sd


class FreeLaw:
    """The law of `x` for one effect. This base class serves a `family` whose values are themselves `x`."""

    def __init__(self, family: Family, arguments: list[Tensor]) -> None:
        self.family, self.arguments = family, arguments

    @property
    def law(self) -> Any:
        return self.family.build(*torch.broadcast_tensors(*self.arguments), validate_args=False)

    def value(self, x: Tensor) -> Tensor:
        return x

    def free(self, value: Tensor) -> Tensor:
        return value

    def log_density(self, x: Tensor) -> Tensor:
        return self.law.log_prob(x)

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.law.mean, self.law.stddev

    def draw(self) -> Tensor:
        return self.free(self.law.sample())


class _Normal(FreeLaw):
    def moments(self) -> tuple[Tensor, Tensor]:
        mean, sd = self.arguments
        return mean, sd.maximum(LEAST_SPREAD * mean.abs())

    def log_density(self, x: Tensor) -> Tensor:
        mean, sd = self.moments()
        return standard_log_density((x - mean) / sd) - sd.log()

    def draw(self) -> Tensor:
        mean, sd = self.moments()
        return mean + sd * torch.randn_like(self.arguments[0])


class _Scaled(_Normal):
    """`x` is the value of a normal effect times a positive `scale`."""

    def __init__(self, family: Family, arguments: list[Tensor], scale: Tensor) -> None:
        super().__init__(family, [scale * each for each in arguments])
        self.scale = scale

    def value(self, x: Tensor) -> Tensor:
        return x / self.scale

    def free(self, value: Tensor) -> Tensor:
        return value * self.scale


class _Logarithm(FreeLaw):
    def value(self, x: Tensor) -> Tensor:
        return x.exp()

    def free(self, value: Tensor) -> Tensor:
        return value.log()


class _LogNormal(_Normal, _Logarithm):
    pass


class _Uniform(_Normal):
    """`x` is standard normal, wherever the ends are."""

    def moments(self) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(self.arguments[0]), torch.ones_like(self.arguments[0])

    def value(self, x: Tensor) -> Tensor:
        low, high = self.arguments
        return low + (high - low) * torch.special.ndtr(x)

    def free(self, value: Tensor) -> Tensor:
        low, high = self.arguments
        return torch.special.ndtri((value - low) / (high - low))


class _LogUniform(_Uniform):
    def __init__(self, family: Family, arguments: list[Tensor]) -> None:
        super().__init__(family, [end.log() for end in arguments])

    def value(self, x: Tensor) -> Tensor:
        return super().value(x).exp()

    def free(self, value: Tensor) -> Tensor:
        return super().free(value.log())


class _StudentT(FreeLaw):
    def moments(self) -> tuple[Tensor, Tensor]:
        df, mean, scale = self.arguments
        return mean, scale * (1 + 1 / df)  # its variance may be infinite; this spans about as much as one sd would


class _PositiveNormal(_Logarithm):
    def log_density(self, x: Tensor) -> Tensor:
        return self.law.log_prob(x.exp()) + x

    def moments(self) -> tuple[Tensor, Tensor]:
        """From two quantiles. A mean far below 0 leaves an exponential law, for which the first few sds stand in."""
        mean, sd = self.arguments
        cut = (mean / sd).clamp(min=-5)
        low, high = ((cut - torch.special.ndtri(q * torch.special.ndtr(cut))).log() for q in (ONE_SD, 1 - ONE_SD))
        return (low + high) / 2 + sd.log(), (high - low) / 2


class _Gamma(_Logarithm):
    def log_density(self, x: Tensor) -> Tensor:
        return self.law.log_prob(x.exp()) + x

    def moments(self) -> tuple[Tensor, Tensor]:
        *shapes, rate = self.arguments  # an exponential law has the shape 1
        shape = shapes[0] if shapes else torch.ones_like(rate)
        return shape.digamma() - rate.log(), shape.polygamma(1).sqrt()


class _Beta(FreeLaw):
    def value(self, x: Tensor) -> Tensor:
        return x.sigmoid()

    def free(self, value: Tensor) -> Tensor:
        return value.logit()

    def log_density(self, x: Tensor) -> Tensor:
        a, b = self.arguments
        return (a + b).lgamma() - a.lgamma() - b.lgamma() - a * softplus(-x) - b * softplus(x)

    def moments(self) -> tuple[Tensor, Tensor]:
        a, b = self.arguments
        return a.digamma() - b.digamma(), (a.polygamma(1) + b.polygamma(1)).sqrt()

    def draw(self) -> Tensor:
        first, second = Gamma(torch.stack(torch.broadcast_tensors(*self.arguments)), 1.0, False).sample().log()
        return first - second


FREE_LAWS: dict[str, type[FreeLaw]] = {
    "normal": _Normal,
    "lognormal": _LogNormal,
    "uniform": _Uniform,
    "log_uniform": _LogUniform,
    "student_t": _StudentT,
    "positive_normal": _PositiveNormal,
    "gamma": _Gamma,
    "exponential": _Gamma,
    "beta": _Beta,
}


class Effects:
    """The joint law of a problem's effects. `x` is `(..., subject, effect)`, in float64 on the host.

    `shared` maps each of the population's parameters to values that broadcast against `(..., subject)`.

    Args:
        scales: Maps some normal effects to a positive parameter each. Their `x` is the product of the two.

    Attributes:
        names: The order of the last axis: counts first, and each effect after those that it depends on.
        counts: How many are counts.
        parents: The continuous effects on which another depends, by their places.
    """

    def __init__(self, problem: Problem, scales: Mapping[str, str] | None = None) -> None:
        self.scales = scales or {}
        priors = {name: prior for name, prior in problem.parameters.items() if isinstance(prior, Effect)}
        ordered = in_order({name: sorted(each.needs & priors.keys()) for name, each in priors.items()}, "per_subject")
        self.names: list[str] = sorted(ordered, key=lambda name: not priors[name].formula.family.counts)
        self.priors = [priors[name] for name in self.names]
        self.subjects, self.size = len(problem.subjects or [None]), len(self.names)
        self.counts = sum(each.formula.family.counts for each in self.priors)
        self.covariates = {name: column for each in self.priors for name, column in each.covariates.items()}
        needed = {name for each in self.priors for name in each.needs}
        self.parents = [k for k in range(self.counts, self.size) if self.names[k] in needed]

    @property
    def ends(self) -> set[str]:
        """The parameters that set the ends of a uniform effect. These alone change its value while `x` stays."""
        bounded = (each for each in self.priors if each.formula.family.arguments == ("low", "high"))
        return {name for each in bounded for name in each.needs}

    def _laws(self, shared: Mapping[str, Tensor], x: Tensor) -> Iterator[tuple[int, FreeLaw, Tensor]]:
        """Each effect's place, its law, and where that is valid. The caller may fill in `x[..., k]` in turn."""
        values, origin = {**shared, **self.covariates}, x.new_zeros(()).expand(*x.shape[:-1], 1)
        for k, (name, prior) in enumerate(zip(self.names, self.priors, strict=True)):
            arguments, is_valid = prior.formula.valid_arguments(origin, 0.0, values)
            if name in self.scales:
                law: FreeLaw = _Scaled(prior.formula.family, arguments, values[self.scales[name]])
            else:
                law = FREE_LAWS.get(prior.formula.name, FreeLaw)(prior.formula.family, arguments)
            yield k, law, is_valid
            values[name] = law.value(x[..., k])

    def draw(self, shared: Mapping[str, Tensor], shape: tuple[int, ...]) -> Tensor:
        """`x` `(*shape, subject, effect)` from the population. It is NaN where an effect's arguments are not valid."""
        x = torch.zeros(*shape, self.subjects, self.size, dtype=torch.float64)
        for k, law, is_valid in self._laws(shared, x):
            x[..., k] = law.draw().where(is_valid, torch.nan)
        return x

    def evaluate(self, shared: Mapping[str, Tensor], x: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """The value of each effect, and the log density of each one's `x` given those before, shaped like `x`."""
        values, log_densities = {}, []
        for k, law, is_valid in self._laws(shared, x):
            values[self.names[k]] = law.value(x[..., k])
            log_densities.append(law.log_density(x[..., k]).where(is_valid, -math.inf))
        return values, torch.stack(log_densities, -1).nan_to_num(-math.inf, -math.inf, -math.inf)

    def moments(self, shared: Mapping[str, Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
        """About the mean and the sd of each effect's `x` given those before it, shaped like `x`."""
        means, sds = torch.empty_like(x), torch.empty_like(x)
        for k, law, _ in self._laws(shared, x):
            means[..., k], sds[..., k] = law.moments()
        return means, sds

    def deviations(self, parameters: Mapping[str, Tensor]) -> Tensor:
        """How many sds each effect lies from what the population expects, `(draw, subject, effect)`.

        Args:
            parameters: The values `(subject, draw)` of all unknown parameters and effects, as a result holds them.
        """
        values = {name: draws.T for name, draws in parameters.items()}
        x = torch.zeros(*values[self.names[0]].shape, self.size, dtype=torch.float64)
        for k, law, _ in self._laws(values, x):
            x[..., k] = law.free(values[self.names[k]]).nan_to_num(0.0, 1e3, -1e3)
        means, sds = self.moments(values, x)
        return ((x - means) / sds).nan_to_num(0.0, 0.0, 0.0)

    def shrinkage(self, parameters: Mapping[str, Tensor], subjects: Tensor) -> dict[str, float]:
        """One minus the spread of the posterior means of `subjects`, as a share of the spread of their effects.

        It is 0 if the data fix each subject's effect, and 1 if they say nothing of it (after Savic and Karlsson, 2009).
        """
        z = self.deviations(parameters)[:, subjects]
        share = (z.mean(0).square().mean(0) / z.square().mean((0, 1))).sqrt()
        return dict(zip(self.names, (1 - share).tolist(), strict=True))
