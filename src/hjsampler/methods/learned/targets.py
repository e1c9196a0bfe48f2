"""Regression targets from the gradient of the prior's log density, for a linear SDE.

Take a white start `z`, inputs `v` with covariance `M`, and `g(z) = grad log prior(z) + z`. The network should give
the mean of `g(z)` given `v`, which is also that of `(I - M)^-1 (z - v)`. Each is noisy, but the mixture

    (I + K (I - M))^-1 (g(z) + K (z - v)),    K = E[g g^T]

has the same mean, and its noise nearly cancels: wholly at the start, and within a Gaussian mode.
"""

import torch
from torch import Tensor

from hjsampler.methods.learned.sources import ExactSource
from hjsampler.methods.learned.whitening import LinearWhitening
from hjsampler.model.priors import Prior
from hjsampler.numerics import seeded

CHECK_DRAWS = 100_000  # which test the two identities to about 1%
CHECK_VALUES = 20_000_000  # fewer draws in many dimensions, to bound the memory
MAX_STANDARD_ERRORS = 6  # which chance does not reach in any of thousands of coordinates


def gradient(prior: Prior, y: Tensor) -> Tensor:
    """Of the log density, at `y` `(batch, dim)`."""
    with torch.inference_mode(False), torch.enable_grad():
        y = y.clone().requires_grad_()
        return torch.autograd.grad(prior.log_prob(y).sum(), y)[0]


def smooth_draws(prior: Prior) -> tuple[Tensor, Tensor] | None:
    """Draws and their gradients; None unless the prior's density is smooth and has no edge.

    A user's density is not taken on trust. At an edge or a jump, or with a `log_prob` that is not that of the
    draws, integration by parts fails: the gradient `s` no longer has `E[s] = 0` and `E[s y] = -1`.
    """
    if not prior.has_density:
        return None
    inside = prior.in_support(torch.tensor([[-1e30], [1e30]], dtype=torch.float64).expand(-1, prior.dim))
    if inside is not None and not inside.all():
        return None
    with seeded(3):
        y = prior.sample(min(CHECK_DRAWS, CHECK_VALUES // prior.dim))
    try:
        slopes = torch.cat([gradient(prior, part) for part in y.split(4096)])
    except RuntimeError:  # autograd cannot follow this log_prob
        return None
    zeros = torch.cat([slopes, slopes * (y - y.median(0).values) + 1], 1)
    return (y, slopes) if (zeros.mean(0).abs() < MAX_STANDARD_ERRORS * zeros.std(0) / len(y) ** 0.5).all() else None


class TargetSource(ExactSource):
    """Makes the kernel loss a regression on the targets (De Bortoli, Hutchinson, Wirnsberger and Doucet, 2024)."""

    def __init__(self, whitening: LinearWhitening, draws: Tensor, slopes: Tensor, like: Tensor) -> None:
        super().__init__(whitening, "target", like)
        self.factor = whitening.factor.to(like.device)
        excess = self._white(draws, slopes)[1]
        information = excess @ excess.T / len(draws)
        eye = torch.eye(whitening.size, dtype=torch.float64, device=like.device)
        self.information, self.gains = information.float(), torch.empty_like(self.metrics)
        for gain, metric in zip(self.gains, map(Tensor.double, self.metrics), strict=True):
            gain.copy_(torch.linalg.solve(eye + information @ (eye - metric), metric, left=False))

    def _white(self, y: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """`z` and `g(z)`, as columns. A prior's density is evaluated on the host."""
        y, slopes = y.to(self.mean), slopes.to(self.mean)
        z = self.to_white @ (y - self.mean).T
        return z, torch.addmm(z, self.factor.T, slopes.T)

    def columns(self, prior: Prior, count: int) -> Tensor:
        y = prior.sample(count)
        return torch.cat(self._white(y, gradient(prior, y)))

    def draw(self, prior: Prior, nodes: Tensor, n: int) -> tuple[Tensor, Tensor, Tensor]:
        z, excess = self.starts(prior, len(nodes), n).chunk(2, 1)
        v = self.metrics[nodes] @ z + self.noise_factors[nodes] @ torch.randn(
            z.shape, dtype=torch.float32, device=z.device
        )
        return v.mT, self.zero, (self.gains[nodes] @ (excess + self.information @ (z - v)) - v).mT
