"""The learned smoother of a field: a mean and an sd for each site, given all the data. Paths are drawn around it.

In theory a backward step needs only the filter and the next state. But the reversed drift of a chaotic field magnifies
every error of such a step, and where sensors are sparse, paths then stray from the data that they have left behind.
The smoother holds them. It is the recursion of Rauch, Tung and Striebel,

    mean_k = filter_k + gain_k (mean_k+1 - forecast_k+1)

with the scouts' regression as the gain, and with a network that corrects it and carries channels backward.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.methods.amortized.fields.design import MIN_SD
from hjsampler.methods.amortized.fields.filtering import Filtered
from hjsampler.methods.amortized.fields.model import FieldModel
from hjsampler.nn.field import FieldNetwork


class Smoothed(NamedTuple):
    """What the data say of the field at one knot. All paths of a series share it.

    Attributes:
        mean, sd: Shape `(series, site)`.
        filter_sd: That given the data up to the knot alone.
        defect: The next knot's mean, carried back by the drift, less this one's.
        later: The next knot's mean.
        added, share: The variance that the noise adds up to the next knot, and that interval over the longest.
        gain: Shape `(series, offset, site)`: the scouts' regression of this state on the next, in natural units.
        context: Shape `(series, site, channel)`, for the network of the step that arrives here.
    """

    mean: Tensor
    sd: Tensor
    filter_sd: Tensor
    defect: Tensor
    later: Tensor
    added: Tensor
    share: Tensor
    gain: Tensor
    context: Tensor


def smoothed(
    network: FieldNetwork, model: FieldModel, states: list[Filtered], times: list[float]
) -> Iterator[Smoothed]:
    """The smoother at each knot but the last, from the latest back. `states` are the filter's at `times`."""
    design, lattice = model.design, model.lattice
    mean, sd, memory = states[-1].mean, states[-1].sd, None
    for k in reversed(range(len(states) - 1)):
        state, link = states[k], states[k + 1].link
        assert link and state.memory is not None
        ahead, narrowing = (mean - link.forecast) / link.sd, (sd / link.sd).log()
        near = lattice.near(ahead, network.near)
        linear = (link.regression * near).sum(1)
        back = model.carried(mean.detach(), times[k + 1], times[k])
        # How far the reversed drift itself disagrees with that regression.
        bend = ((back - state.mean) / state.sd - linear.detach()).asinh()
        share = torch.full_like(sd, (times[k + 1] - times[k]) / design.longest)
        inputs = [
            design.standard(state.mean),
            (2 * linear).asinh(),
            (2 * ahead).asinh(),
            2 * bend,
            2 * narrowing + 1,
            2 * share - 1,
            torch.ones_like(sd),
        ]
        outputs, memory = network.smoother(lattice, inputs, network.smoother_context(state.memory, memory))
        (bias, trust, bending, widening), weights = outputs[:, :4].unbind(1), outputs[:, 4:]
        move = linear + (0.3 + bending / 2) * bend + (bias + trust * linear + (weights * near).sum(1)) / 4
        later, gain = mean.detach(), state.sd[:, None] * link.regression * lattice.near(1 / link.sd, network.near)
        mean = design.held(torch.addcmul(state.mean, state.sd, move))
        sd = (state.sd * (0.8 * narrowing + (widening / 2).tanh()).exp()).clamp(min=MIN_SD * design.unit)
        added = model.added_variance(later, times[k], times[k + 1])
        yield Smoothed(mean, sd, state.sd, back - mean.detach(), later, added, share, gain, network.to_step(memory))
