"""The joint law of a field's last state, as a product of the laws of single sites, each given those before it.

The network learns the law of a site given any set of others (Uria, Murray and Larochelle, 2014), as a mixture of
Gaussians. So the order is free, and sites that lie far apart are drawn in the same round.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.methods.amortized.fields.design import MIN_SD
from hjsampler.methods.amortized.fields.filtering import Filtered
from hjsampler.methods.amortized.fields.model import FieldModel
from hjsampler.nn.field import COMPONENTS, FieldNetwork
from hjsampler.nn.lattice import Lattice

# By the number of axes: the side of a tile, whose sites are drawn one by one. Each costs a round.
TILE = {1: 16, 2: 4}
MAX_LOG_SD = 5.0  # either way from the filter's sd; a site of a smooth field is all but fixed by its neighbours


class SiteMixtures(NamedTuple):
    """A mixture for each site, in sds from the filter's mean. All are `(batch, component, site)`."""

    log_weights: Tensor
    means: Tensor
    log_sds: Tensor

    def loss(self, z: Tensor) -> Tensor:
        """Minus the log density `(batch, site)`, up to a constant."""
        white = (z[:, None] - self.means) / self.log_sds.exp()
        return -(self.log_weights - self.log_sds - white.square() / 2).logsumexp(1)

    def draw(self) -> Tensor:
        """From torch's global generator."""
        passed = self.log_weights.exp().cumsum(1)[:, :-1] < torch.rand_like(self.means[:, :1])
        picked = passed.sum(1, keepdim=True)
        mean, sd = self.means.gather(1, picked)[:, 0], self.log_sds.gather(1, picked)[:, 0].exp()
        return torch.addcmul(mean, sd, torch.randn_like(mean))


def site_mixtures(network: FieldNetwork, lattice: Lattice, state: Filtered, z: Tensor, known: Tensor) -> SiteMixtures:
    """The law of each site, given those that are `known`. `z` `(batch, site)` is in sds from the mean of `state`."""
    assert state.memory is not None
    # A smooth field is not smooth in the sds of its sites, which dip at each sensor. So neighbours share one unit.
    relative = state.sd / lattice.near(state.sd, network.near).square().mean(1).sqrt()
    away, known = (z * relative * known).float(), known.float()
    # The mean of the known sites nearby is then a good guess, which would be slow to learn from the sites alone.
    shares = [lattice.near(known, offsets).mean(1) for offsets in network.rings]
    averages = [
        lattice.near(away, offsets).mean(1) / share.clamp(min=1 / len(offsets))
        for offsets, share in zip(network.rings, shares, strict=True)
    ]
    bulge = ((lattice.near(state.mean, network.rings[0]).mean(1) - state.mean) / state.sd).asinh().expand_as(z)
    log_roughness, guesses = state.roughness.clamp(min=MIN_SD).log().expand_as(z), [*averages, bulge]
    inputs = [2 * (away / 2).asinh(), 2 * known - 1, relative.expand_as(z), 2 * log_roughness, *guesses]
    inputs += [4 * share.sqrt() - 2 for share in shares]
    outputs, _ = network.state(lattice, inputs, network.to_state(state.memory))
    logits, means, log_sds, weights, trusts = outputs.split([*[COMPONENTS] * 3, len(network.near), len(guesses)], 1)
    # Before training, a site follows its nearest neighbours as far as the scouts are smooth.
    smoothness, closeness = log_roughness.clamp(max=0), shares[0].sqrt()
    linear = lattice.weighted(weights, away, network.near) + (trusts * torch.stack(guesses, 1)).sum(1)
    means = means + (linear / 2 - (2 * smoothness).expm1() * closeness * averages[0])[:, None]
    log_sds = log_sds + (smoothness * closeness)[:, None]
    return SiteMixtures(logits.log_softmax(1), means, MAX_LOG_SD * (log_sds / MAX_LOG_SD).tanh())


def places_in_tiles(lattice: Lattice) -> Tensor:
    """The number `(site,)` of each site within its tile. Tiles are about equal, and none is below the usual side."""
    places = torch.zeros(1, dtype=torch.long)
    for side in lattice.shape:
        tiles = torch.arange(side).tensor_split(max(side // TILE[len(lattice.shape)], 1))
        along = torch.cat([tile - tile[0] for tile in tiles])
        places = (places[:, None] * len(tiles[0]) + along).flatten()
    return places


def draw_last(network: FieldNetwork, model: FieldModel, state: Filtered, count: int) -> Tensor:
    """`count` joint draws `(count, site)` from a filter that has one row, or `count`. Each takes its own order."""
    places, device = places_in_tiles(model.lattice), state.mean.device
    rounds = int(places.max()) + 1
    turn = torch.rand(count, rounds, device=device).argsort(1)[:, places.to(device)]
    z = torch.zeros(count, math.prod(model.lattice.shape), device=device)
    for now in range(rounds):
        z = site_mixtures(network, model.lattice, state, z, turn < now).draw().where(turn == now, z)
    return model.design.held(state.mean + state.sd * z)
