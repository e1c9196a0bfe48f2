"""The prior of a network's weights, and its choice by the evidence.

The weights are independent normals. Those of the waves follow the spectrum of a Matern process,

    S(omega) ~ (1 + |omega * lengths|^2 / (2 nu))^-(nu + count / 2),

and their variances add up to `size^2`. A *shape* is the logarithm of `(size, linear size, size of the
powers, nu, lengths)`.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from hjsampler.formulas.networks import EVEN_BELOW, Network

# The medians of the prior on a shape: a few derivatives, and one bend over the visited range, which is about 4 sds.
USUAL_SMOOTHNESS, USUAL_LENGTH = 5.0, 2.0
USUAL_POWERS = 0.03  # of the size. A cube is about 30 at the edge of the visited range.
# Its sds. A size is known only to some decades before the fit; the others to a factor of e.
SIZE_DOUBT, FORM_DOUBT = 3.0, 1.0
ITERATIONS = 15  # of L-BFGS in one step of training, which starts where the last ended
# A logarithm moves by at most this in one step of training. Far from the peak the likelihood is not Gaussian, and
# taking it to be would ask for a wild function that explains each outlier.
REACH = 1.0
ROUNDING = 1e-12  # of a diagonal, which keeps a nearly singular matrix positive


def usual_shape(network: Network, size: float) -> Tensor:
    lengths = [USUAL_LENGTH] * len(network.arguments)
    return torch.tensor([size, size, USUAL_POWERS * size, USUAL_SMOOTHNESS, *lengths], dtype=torch.float64).log()


def weight_sds(network: Network, shape: Tensor) -> Tensor:
    """The prior sd of each weight, `(size,)`."""
    omega, (size, linear, powers, nu), lengths = network.frequencies, shape[:4].exp(), shape[4:].exp()
    spectrum = -(nu + len(omega) / 2) * ((omega * lengths[:, None]).square().sum(0) / (2 * nu)).log1p()
    # Each frequency stands for a cell, which is the wider the higher it lies.
    cells = (omega.square() + EVEN_BELOW**2).log().sum(0) / 2
    waves = size * ((spectrum + cells).log_softmax(0) / 2).exp()
    return torch.cat([linear.expand(1 + len(omega)), powers.expand(network.sizes[2]), waves, waves])


def whitened_root(information: Tensor, sds: Tensor) -> Tensor:
    """Cholesky's factor of the posterior precision of weights that are measured in their prior `sds`."""
    scaled = information * sds * sds[:, None]
    return torch.linalg.cholesky_ex(scaled + (1 + ROUNDING * scaled.diagonal()).diag()).L


def best_shapes(
    networks: Sequence[Network],
    shapes: Sequence[Tensor],
    usual: Sequence[Tensor],
    reach: Tensor,
    pull: Tensor,
    information: Tensor,
) -> list[Tensor]:
    """The shapes that are most probable once the weights are integrated out (MacKay, Bayesian Interpolation, 1992).

    The likelihood of all weights `w` is taken to be `exp(pull . w - w . information w / 2)`. No entry of the joined
    shapes moves by more than its `reach`.
    """
    sizes, centre = [len(shape) for shape in shapes], torch.cat(list(usual))
    doubt = torch.cat([centre.new_tensor([SIZE_DOUBT] * 3 + [FORM_DOUBT] * (size - 3)) for size in sizes])
    before, free = torch.cat(list(shapes)), torch.zeros_like(centre, requires_grad=True)
    best = [(math.inf, before)]

    def loss() -> Tensor:
        joined = before + reach * free.tanh()
        sds = torch.cat([weight_sds(*pair) for pair in zip(networks, joined.split(sizes), strict=True)])
        root = whitened_root(information, sds)
        explained = torch.linalg.solve_triangular(root, (sds * pull)[:, None], upper=False).square().sum()
        value = root.diagonal().log().sum() + (((joined - centre) / doubt).square().sum() - explained) / 2
        (free.grad,) = torch.autograd.grad(value, free)
        if value < best[0][0]:
            best[0] = value.item(), joined.detach()
        return value.detach()

    with torch.enable_grad():
        torch.optim.LBFGS([free], max_iter=ITERATIONS, tolerance_change=1e-3, line_search_fn="strong_wolfe").step(loss)
    return list(best[0][1].split(sizes))
