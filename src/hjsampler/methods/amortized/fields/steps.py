"""The backward step of a field: the law of its state at one knot, given the next state and the data.

There are three guesses at its mean. The reversed drift is right for a nonlinear field with little noise, but it blows
up whatever the drift damps. The drift itself is right for a gradient system in equilibrium, which looks the same
backward. The scouts' regression on the next state is stable, but linear and noisy. The network weighs the three at each
site, corrects the result linearly, and gives an sd and a coupling of the noise of neighbours:

    y = mean + sd * exp(A) normal

`A` is a stencil with nothing on its diagonal. So `det exp(A) = 1`, and both drawing and the density cost a few
products with `A` (the convolution exponential of Hoogeboom, Garcia Satorras, Tomczak and Welling, 2020).

The network reads the smoother alone, and never a path. One that did would meet states that training had not shown it,
and a site that strayed would be driven further out. So it also runs only once for all paths.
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
    """

    y: Tensor
    later: Tensor
    added: Tensor


def carried_back(model: FieldModel, y: Tensor, first: float, last: float) -> Carried:
    """From the states `y` at `last`."""
    return Carried(model.carried(y, last, first), y, model.added_variance(y, first, last))


def step_controls(network: FieldNetwork, model: FieldModel, anchor: Smoothed) -> Tensor:
    """What the network sets for the step that arrives at `anchor`, `(series, output, site)`."""
    total = torch.addcmul(anchor.added, anchor.sd, anchor.sd).sqrt()
    inputs = [
        model.design.standard(anchor.mean),
        (3 * anchor.defect / total).asinh(),
        (total / model.design.unit).log() + 1,
        2 * (anchor.filter_sd / anchor.sd).log(),
        2 * anchor.added.sqrt() / total,
        2 * anchor.share - 1,
        torch.ones_like(total),
    ]
    return network.step(model.lattice, inputs, anchor.context)[0]


def step_law(network: FieldNetwork, model: FieldModel, anchor: Smoothed, controls: Tensor, back: Carried) -> StepLaw:
    """The law of the earlier state. `anchor` and its `controls` have one row, or one for each of the batch."""
    design, lattice = model.design, model.lattice
    total = torch.addcmul(back.added, anchor.sd, anchor.sd).sqrt()
    miss, defect, noise_share = (back.y - anchor.mean) / total, anchor.defect / total, back.added.sqrt() / total
    reversal, symmetry, bias, following, widening = controls[:, :5].unbind(1)
    weights, coupling = controls[:, 5:].split([len(network.near), len(network.coupled)], 1)
    # The correction is a drift, so it shrinks with the interval.
    correction = anchor.share * (bias + lattice.weighted(weights, miss, network.near)) / 8
    by_reversal = total * (1 - noise_share.square()) * (miss - (1 + following) / 2 * defect)
    by_symmetry = by_reversal + 2 * (back.later - back.y - anchor.later + anchor.mean + anchor.defect)
    by_regression = lattice.weighted(anchor.gain, back.later - anchor.later, network.near)
    blend = (reversal * (by_reversal - by_regression) + symmetry * (by_symmetry - by_regression)) / 2
    mean = anchor.mean + by_regression + blend + total * correction
    sd = anchor.sd * noise_share * (2 * (widening / 8).tanh()).exp()
    return StepLaw(design.held(mean), sd, MAX_COUPLING * (coupling / 2).tanh(), lattice, network.coupled)
