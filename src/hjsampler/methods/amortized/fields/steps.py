"""The backward step of a field: the law of its state at one knot, given the next state and the data.

There are two guesses at its mean. The reversed drift is right for a nonlinear field with little noise, but it blows up
whatever diffusion damps. The scouts' regression on the next state is stable, but linear and noisy. The network weighs
the two at each site, corrects the result, and gives an sd and a coupling of the noise of neighbours:

    y = mean + sd * exp(A) normal

`A` is a stencil with nothing on its diagonal. So `det exp(A) = 1`, and both drawing and the density cost a few
products with `A` (the convolution exponential of Hoogeboom, Garcia Satorras, Tomczak and Welling, 2020).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.methods.amortized.fields.model import FieldModel
from hjsampler.methods.amortized.fields.smoothing import Smoothed
from hjsampler.nn.field import FieldNetwork
from hjsampler.nn.lattice import Lattice, Offsets

# Each of the four entries in a row of `A` is at most this. Three terms of the series then give `exp(A)` to 5% at
# the very worst, and to 0.3% for the couplings that a step of diffusion needs, which are half as large.
MAX_COUPLING, TERMS = 0.25, 3


class StepLaw(NamedTuple):
    """A Gaussian field. `mean` and `sd` are `(batch, site)`, and `coupling` is `(batch, offset, site)`."""

    mean: Tensor
    sd: Tensor
    coupling: Tensor
    lattice: Lattice
    offsets: Offsets

    def _exponential(self, x: Tensor, sign: int) -> Tensor:
        """`exp(sign A) x`, by Horner's rule."""
        total = x
        for order in range(TERMS, 0, -1):
            total = x.add(self.lattice.weighted(self.coupling, total, self.offsets), alpha=sign / order)
        return total

    def draw(self, normal: Tensor) -> Tensor:
        return torch.addcmul(self.mean, self.sd, self._exponential(normal, 1))

    def loss(self, y: Tensor) -> Tensor:
        """Each site's part `(batch, site)` of minus the log density, up to a constant."""
        return self._exponential((y - self.mean) / self.sd, -1).square() / 2 + self.sd.log()


class Carried(NamedTuple):
    """The next state, carried back over an interval by the drift. All are `(batch, site)`.

    Attributes:
        later: That state itself.
        added: The variance that the noise adds in that interval.
        share: The interval's length over the longest.
    """

    y: Tensor
    later: Tensor
    added: Tensor
    share: Tensor


def carried_back(model: FieldModel, y: Tensor, first: float, last: float) -> Carried:
    """From the states `y` at `last`."""
    share = torch.full_like(y, (last - first) / model.design.longest)
    return Carried(model.carried(y, last, first), y, model.added_variance(y, first, last), share)


def step_law(network: FieldNetwork, model: FieldModel, anchor: Smoothed, back: Carried) -> StepLaw:
    """The law of the earlier state, where the smoother is `anchor`. That has one row, or one for each of the batch."""
    design, lattice = model.design, model.lattice
    total = torch.addcmul(back.added, anchor.sd, anchor.sd).sqrt()
    miss, defect, noise_share = (back.y - anchor.mean) / total, anchor.defect / total, back.added.sqrt() / total
    inputs = [
        design.standard(back.y),
        2 * (miss / 2).asinh(),
        (3 * defect).asinh().expand_as(miss),
        (total / design.unit).log() + 1,
        2 * (anchor.filter_sd / anchor.sd).log().expand_as(miss),
        2 * noise_share,
        2 * back.share - 1,
        torch.ones_like(miss),
    ]
    outputs, _ = network.step(lattice, inputs, anchor.context)
    linearity, bias, following, widening = outputs[:, :4].unbind(1)
    weights, coupling = outputs[:, 4:].split([len(network.near), len(network.coupled)], 1)
    # The correction is a drift, so it shrinks with the interval.
    correction = back.share * (bias + lattice.weighted(weights, miss, network.near)) / 8
    by_drift = total * (1 - noise_share.square()) * (miss - (1 + following) / 2 * defect)
    by_regression = lattice.weighted(anchor.gain, back.later - anchor.later, network.near)
    mean = anchor.mean + by_regression + linearity / 2 * (by_regression - by_drift) + total * correction
    sd = anchor.sd * noise_share * (2 * (widening / 8).tanh()).exp()
    return StepLaw(design.held(mean), sd, MAX_COUPLING * (coupling / 2).tanh(), lattice, network.coupled)
