"""A perceptron whose output is a Gaussian mixture (Bishop, *Mixture density networks*, 1994)."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

# In units of a mixture's scale, no mean goes beyond the first, and no sd beyond the exponentials of the others.
# Without such limits a component of next to no weight is free to make wild draws.
MAX_MEAN, MIN_LOG_SD, MAX_LOG_SD = 6.0, -7.0, 0.4


def squashed(x: Tensor, limit: float = MAX_MEAN) -> Tensor:
    """Close to `x` well inside `limit`, and never beyond it."""
    return limit * torch.tanh(x / limit)


class NetworkMixture(NamedTuple):
    """The law of `shift + scale * x`, where in component `k`, for standard normals `e`,

        x[i] = means[i] + sum over j < i of slopes[i, j] (x[j] - means[j]) + exp(log_sds[i]) e[i].

    A coordinate whose scale is 0 is known, and adds nothing to the density.

    Coordinates and components come first, because arithmetic over a short last axis is several times slower.

    Attributes:
        logits: Shape `(k, ...)`.
        means, log_sds: Shape `(dim, k, ...)`.
        slopes: The rows of the lower triangle, one after another: `(dim (dim - 1) / 2, k, ...)`.
        shift, scale: Shape `(..., dim)`.
    """

    logits: Tensor
    means: Tensor
    log_sds: Tensor
    slopes: Tensor
    shift: Tensor
    scale: Tensor

    def log_prob(self, y: Tensor) -> Tensor:
        """The log density `(...)` of `x` at states `(..., dim)`, up to a constant."""
        free = self.scale > 0
        x = (y - self.shift) / torch.where(free, self.scale, 1.0)
        x, free = (part.movedim(-1, 0)[:, None].to(x.dtype).contiguous() for part in (x, free))
        residuals = ((x - self.means) * free).unbind()
        slopes, total = iter(self.slopes.unbind()), self.logits.log_softmax(0) - (self.log_sds * free).sum(0)
        for i, precision in enumerate((torch.exp(-self.log_sds) * free).unbind()):
            innovation = residuals[i]
            for j in range(i):
                innovation = torch.addcmul(innovation, next(slopes), residuals[j], value=-1)
            total = total - (innovation * precision).square() / 2
        return total.logsumexp(0)

    def widened(self, gains: Tensor) -> "NetworkMixture":
        """With its sds times `exp(gains)` `(..., dim)`. The means grow with them, and never shrink."""
        gains = gains.movedim(-1, 0)[:, None]
        return self._replace(means=self.means * gains.relu().exp(), log_sds=self.log_sds + gains)

    def sample(self, shape: torch.Size | tuple[int, ...], generator: torch.Generator | None = None) -> Tensor:
        """Draws `(*shape, dim)`, where `shape` is that of the mixtures or a broadcast of it."""
        dim, device = len(self.means), self.means.device
        uniform = torch.rand(1, *shape, generator=generator, device=device, dtype=torch.float32)
        normal = torch.randn(dim, *shape, generator=generator, device=device, dtype=torch.float32)
        picked = (self.logits.softmax(0).cumsum(0)[:-1] < uniform).sum(0)
        means, log_sds, slopes = (
            part.expand(-1, -1, *shape).gather(1, picked.expand(len(part), 1, *shape))[:, 0]
            for part in (self.means, self.log_sds, self.slopes)
        )
        residuals, free = log_sds.exp() * normal, (self.scale > 0).movedim(-1, 0)
        for i, row in enumerate(slopes.split(list(range(dim)))):
            residuals[i] = (residuals[i] + (row * residuals[:i]).sum(0)) * free[i]
        return self.shift + self.scale * (means + residuals).movedim(0, -1)


class MixtureHead(nn.Module):
    """Maps a context, which a group of states shares, and features of each state to a `NetworkMixture`."""

    def __init__(self, context: int, features: int, dim: int, components: int, width: int, depth: int) -> None:
        super().__init__()
        self.sizes = [1, dim, dim, dim * (dim - 1) // 2]
        self.context = nn.Linear(context, width)
        self.features = nn.Linear(features, width, bias=False) if features else None
        self.hidden = nn.ModuleList(nn.Linear(width, width) for _ in range(depth - 1))
        self.last = nn.Linear(width, sum(self.sizes) * components)
        with torch.no_grad():
            self.last.weight *= 0.1
            self.last.bias.zero_()[components : (1 + dim) * components].normal_(std=0.7)  # means start apart

    def forward(self, context: Tensor, features: Tensor | None, shift: Tensor, scale: Tensor) -> NetworkMixture:
        z = self.context(context)
        hidden = functional.silu(z if self.features is None else z + self.features(features))
        for layer in self.hidden:
            hidden = hidden + functional.silu(layer(hidden))
        # Under mixed precision only the layers are coarse. The density is in float32.
        output = torch.addmm(self.last.bias[:, None], self.last.weight, hidden.flatten(0, -2).T).float()
        logits, means, log_sds, slopes = output.view(sum(self.sizes), -1, *hidden.shape[:-1]).split(self.sizes)
        log_sds = MIN_LOG_SD + (MAX_LOG_SD - MIN_LOG_SD) * torch.sigmoid(log_sds + 2)
        return NetworkMixture(logits[0], squashed(means), log_sds, slopes, shift, scale)
