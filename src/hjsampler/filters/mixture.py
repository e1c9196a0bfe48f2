"""Gaussian mixtures as densities of particles: their marginals, their conditionals and their draws."""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from hjsampler.filters.chart import Chart

DEFENSIVE_WEIGHT = 3e-4  # so little that it does not show where the other components reach
BLOCK_VALUES = 2**19  # of points times components times columns, worked on at once so that they stay in the cache
LEAST_BITS = -43  # of a component's share of a point: smaller ones would lead to subnormal numbers, which are slow


@dataclass(frozen=True)
class Mixture:
    """`sum_k w_k N(means[k], factors[k] factors[k]^T)` in the coordinates of `chart`, in float64.

    The factors are lower triangular. So the leading columns have the leading blocks as their marginal, and given
    them the rest is Gaussian in each component, with `z = L11^-1 (u1 - m1)`:

        u2 = m2 + L21 z + L22 noise
    """

    chart: Chart
    log_weights: Tensor
    means: Tensor
    factors: Tensor

    @classmethod
    def of_states(cls, log_weights: Tensor, means: Tensor, factors: Tensor, device: torch.device) -> "Mixture":
        """A mixture of the states themselves. To be drawn from and no more, it may have any roots as `factors`."""
        zero = means.new_zeros(means.shape[1], device=device)
        return cls(
            Chart(zero, zero + 1, zero + 1, zero, zero + 1), *(x.to(device) for x in (log_weights, means, factors))
        )

    def first(self, columns: int) -> "Mixture":
        """The marginal of the leading `columns`."""
        return Mixture(
            self.chart.first(columns), self.log_weights, self.means[:, :columns], self.factors[:, :columns, :columns]
        )

    @cached_property
    def _whitening(self) -> tuple[Tensor, Tensor, Tensor]:
        """`L^-1` of all components stacked, `-L^-1 m`, and the log of each one's peak."""
        size = self.means.shape[1]
        eye = torch.eye(size, dtype=torch.float64, device=self.means.device)
        inverse = torch.linalg.solve_triangular(self.factors, eye, upper=False)
        peaks = self.log_weights - self.factors.diagonal(dim1=1, dim2=2).log().sum(1) - size / 2 * math.log(2 * math.pi)
        return inverse.flatten(0, 1), -(inverse @ self.means[:, :, None]).flatten(0, 1), peaks[:, None]

    def _log_joint(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """`log w_k N_k(u)` as `(component, n)`, and `z` as `(component, column, n)`."""
        inverse, shift, peaks = self._whitening
        z = torch.addmm(shift, inverse, u.T).unflatten(0, self.means.shape)
        return torch.add(peaks, z.square().sum(1), alpha=-0.5), z

    def _blocks(self, x: Tensor) -> tuple[Tensor, ...]:
        return x.split(max(256, BLOCK_VALUES // self.means.numel()) if x.is_cpu else 2**26 // self.means.numel())

    def chart_log_prob(self, u: Tensor) -> Tensor:
        """The log density `(n,)` of chart coordinates."""
        return torch.cat([self._log_joint(block)[0].logsumexp(0) for block in self._blocks(u)])

    def score(self, x: Tensor) -> Tensor:
        """The gradient of the log density at states `(n, columns)`."""

        def gradient(u: Tensor) -> Tensor:
            log_joint, z = self._log_joint(u)
            return -(self._whitening[0].T @ (z * log_joint.softmax(0)[:, None]).flatten(0, 1)).T

        return self.chart.score_of_states(x, torch.cat(list(map(gradient, self._blocks(self.chart.to_chart(x))))))

    def components_of(self, x: Tensor) -> Tensor:
        """For each state `(n, columns)`, a component drawn by its responsibility."""
        return torch.cat([_pick(self._log_joint(block)[0]) for block in self._blocks(self.chart.to_chart(x))])

    def sample(self, n: int) -> Tensor:
        return self.chart.to_state(self.chart_sample(n))

    def chart_sample(self, n: int) -> Tensor:
        cumulative = self.log_weights.softmax(0).cumsum(0)
        picked = torch.bucketize(torch.rand(n, dtype=torch.float64, device=cumulative.device), cumulative[:-1])
        return self._transformed(picked, self._normal(n, self.means.shape[1]), 0)

    @cached_property
    def _defended(self) -> "Mixture":
        """With one more component that spans all others (Hesterberg, 1995).

        It takes the points that lie far from every component, where the regression of a thin one would be wild.
        """
        if len(self.means) == 1:
            return self
        log_weights = self.log_weights.log_softmax(0)
        mean, roots = log_weights.exp() @ self.means, (log_weights / 2).exp()[:, None, None]
        columns = roots * torch.cat([self.factors, (self.means - mean)[:, :, None]], 2)
        upper = torch.linalg.qr(columns.mT.flatten(0, 1)).R
        log_weights = torch.cat([log_weights, log_weights.new_full((1,), math.log(DEFENSIVE_WEIGHT))])
        factor = upper.T * upper.diagonal().sign()
        return Mixture(
            self.chart, log_weights, torch.cat([self.means, mean[None]]), torch.cat([self.factors, factor[None]])
        )

    def rest_given(self, x: Tensor) -> Tensor:
        """Draws of the other columns, given the leading ones `x` `(n, k)`."""
        whole, known = self._defended, x.shape[1]
        leading = whole.first(known)
        picked, whitened = [], []
        for block in leading._blocks(leading.chart.to_chart(x)):
            log_joint, z = leading._log_joint(block)
            picked.append(_pick(log_joint))
            whitened.append(z.gather(0, picked[-1].expand(1, known, -1))[0].T)
        noise = torch.cat([torch.cat(whitened), self._normal(len(x), self.means.shape[1] - known)], 1)
        rest = Chart(*(getattr(self.chart, part.name)[known:] for part in fields(Chart)))
        return rest.to_state(whole._transformed(torch.cat(picked), noise, known))

    def _normal(self, n: int, columns: int) -> Tensor:
        return torch.randn(n, columns, dtype=torch.float32, device=self.means.device).double()

    def _transformed(self, picked: Tensor, noise: Tensor, start: int) -> Tensor:
        """The columns from `start` on of `means[picked] + factors[picked] @ noise`."""
        order = picked.argsort()
        groups = noise.index_select(0, order).split(picked.bincount(minlength=len(self.means)).tolist())
        parts = zip(self.means[:, start:], groups, self.factors[:, start:], strict=True)
        moved = torch.cat([torch.addmm(mean, group, factor.T) for mean, group, factor in parts])
        return torch.empty_like(moved).index_copy_(0, order, moved)

    def moments(self) -> tuple[Tensor, Tensor, Tensor]:
        """The weights, means and covariances of the states, for a chart that `is_affine`."""
        factors = self.chart.scale[:, None] * self.factors
        return self.log_weights.softmax(0), self.chart.to_state(self.means), factors @ factors.mT

    def state(self) -> dict[str, Any]:
        """Its tensors by name. The factors keep float64, which thin components need."""
        chart = {part.name: getattr(self.chart, part.name) for part in fields(Chart)}
        return {**chart, "log_weights": self.log_weights, "means": self.means, "factors": self.factors}

    @classmethod
    def from_state(cls, state: dict[str, Any], device: torch.device) -> "Mixture":
        parts = {name: value.to(device, torch.float64) for name, value in state.items()}
        return cls(Chart(*(parts.pop(part.name) for part in fields(Chart))), **parts)


def _pick(log_joint: Tensor) -> Tensor:
    """One row index for each column, with the chances `softmax(log_joint, 0)`."""
    bits = (log_joint - log_joint.amax(0)).float().div_(math.log(2))  # exp2 is several times quicker than exp
    cumulative = bits.clamp_(min=LEAST_BITS).exp2_().cumsum_(0)
    return (cumulative[:-1] < torch.rand_like(cumulative[0]) * cumulative[-1]).sum(0)
