"""The learned filter of a field: a mean, an sd and some channels for each site, carried from knot to knot.

The model does what it can. Its drift moves the scouts, and its likelihood updates each site as if that stood alone. The
network adds what the sites owe to each other:

    mean_i = forecast_i + sd_i (b_i + sum_j w_ij shift_j)

`shift_j` is the move of site `j` under its own measurement, in sds, less what the sensors nearby have told. The weights
`w` play the part of the correlations in a Kalman gain. They start as those of the scouts, tapered with distance.

The factors on the network's inputs bring each to a size of about 1, and those on its outputs keep its first steps
small.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.methods.amortized.fields.design import MIN_SD
from hjsampler.methods.amortized.fields.model import FieldModel, Series, log_likelihood
from hjsampler.methods.amortized.fields.scouts import first_scouts, regression, sent_out, updated
from hjsampler.nn.field import FieldNetwork
from hjsampler.nn.lattice import Lattice, Offsets

# A likelihood is evaluated at this many even nodes, out to this many sds on either side of the forecast.
NODES, NODE_REACH = 21, 4.0
IMPOSSIBLE = -1e4  # stands for a log-likelihood of minus infinity, so that no NaN reaches a gradient
MAX_GRADIENT = 3.0  # of a site, against the mean of all. With no bound, training on folded sensors breaks down.
MAX_SD = 10.0  # of a site, in units of the field's sd


class Link(NamedTuple):
    """What ties a knot to the one before, for the smoother.

    Attributes:
        forecast, sd: Shape `(series, site)`: the filter here, before the measurements.
        regression: Shape `(series, offset, site)`: of the earlier state on this one, both in sds from their means.
    """

    forecast: Tensor
    sd: Tensor
    regression: Tensor


class Filtered(NamedTuple):
    """The law of the field at one knot, given the measurements up to and at it.

    Attributes:
        mean, sd: Shape `(series, site)`.
        memory: Shape `(series, site, channel)`; None before the first knot.
        surprise: Shape `(series, site)`, as in `SiteUpdate`; 0 where nothing was measured.
    """

    mean: Tensor
    sd: Tensor
    memory: Tensor | None
    surprise: Tensor
    link: Link | None

    def of_first(self) -> "Filtered":
        """The first series alone, without its channels."""
        link = self.link and Link(*(part[:1] for part in self.link))
        return Filtered(self.mean[:1], self.sd[:1], None, self.surprise[:1], link)


class SiteUpdate(NamedTuple):
    """What its own measurement does to the Gaussian forecast of each site. All are `(series, site)`.

    Attributes:
        shift: Of the mean, in sds.
        ratio: The variance after, over that before.
        surprise: By how much the forecast's log-likelihood falls short of the best state's.
    """

    shift: Tensor
    ratio: Tensor
    surprise: Tensor


def gaussian_update(mean: Tensor, sd: Tensor, values: Tensor, noise: Tensor) -> SiteUpdate:
    """For `values = y + noise * normal`. An infinite `noise` is no measurement."""
    miss, sharpness = (values - mean) / noise, sd / noise
    ratio = (1 + sharpness.square()).reciprocal()
    with torch.no_grad():
        surprise = (miss.square() * ratio - ratio.log()) / 2
    return SiteUpdate(miss * sharpness * ratio, ratio, surprise)


@torch.no_grad()
def likelihood_at_nodes(
    model: FieldModel, mean: Tensor, sd: Tensor, grid: Tensor, values: Tensor, t: float
) -> tuple[Tensor, Tensor]:
    """The states `mean + sd * grid`, and the log-likelihood of `values` at them. Both are `(node, series, site)`."""
    nodes = torch.addcmul(mean, sd, grid[:, None, None])
    each = log_likelihood(model.problem, nodes.flatten(0, 1), t, values.repeat(len(grid), 1))
    return nodes, each.view_as(nodes).clamp(min=IMPOSSIBLE)


def quadrature_update(model: FieldModel, mean: Tensor, sd: Tensor, values: Tensor, t: float) -> SiteUpdate:
    """For any likelihood. The nodes stand still and their weights carry the gradient, so it need have none."""
    grid = torch.linspace(-NODE_REACH, NODE_REACH, NODES, dtype=mean.dtype, device=mean.device)
    nodes, each = likelihood_at_nodes(model, mean, sd, grid, values, t)
    surprise = each.amax(0) - (each + (-grid.square() / 2).log_softmax(0)[:, None, None]).logsumexp(0)
    z = (nodes - mean) / sd
    weights = torch.addcmul(each, z, z, value=-0.5).softmax(0)
    weighted = weights * z
    shift = weighted.sum(0)
    # A likelihood that is narrower than the nodes are apart is known no better than to one cell of them.
    finest = (2 * NODE_REACH / (NODES - 1)) ** 2 / 12
    return SiteUpdate(shift, ((weighted * z).sum(0) - shift.square()).clamp(min=finest), surprise)


def with_bounded_gradient(x: Tensor, sd: Tensor) -> Tensor:
    """`x` `(series, site)`, through which no site sends a gradient, for each of its `sd`, far above the usual one.

    Chaos, or a likelihood with two modes, can multiply a site's gradient at every knot, until it rules the whole step.
    """

    def bounded(gradient: Tensor) -> Tensor:
        most = MAX_GRADIENT * (gradient * unit).abs().mean() / unit
        return gradient.clamp(-most, most)

    if x.requires_grad:
        x, unit = x.view_as(x), sd.detach()
        x.register_hook(bounded)
    return x


def shared_out(lattice: Lattice, own: SiteUpdate, weights: Tensor, offsets: Offsets) -> tuple[Tensor, Tensor]:
    """Each site's shift, and the share of its sd that it cuts, less what the sensors nearby have already told.

    It is one damped Jacobi sweep of Kalman's equations. The damping makes it exact where all sensors say the same.

    Args:
        weights: Shape `(series, offset, site)`: the correlations with the other sites, and 0 for the site itself.
    """
    gain = (1 - own.ratio.detach()).clamp(min=0)
    cut, root = 1 - (1 - gain).sqrt(), gain.sqrt()
    crowding = root * lattice.weighted(weights.detach().abs(), root, offsets)
    shift = own.shift - gain * lattice.weighted(weights, own.shift, offsets) / (1 + crowding)
    return shift, cut / (1 + crowding).sqrt()


class FieldFilter:
    """Filters `series`, one knot at each call of `advance`. Its `scouts` draw from torch's global generator."""

    def __init__(self, network: FieldNetwork, model: FieldModel, series: Series, scouts: int) -> None:
        self.network, self.model, self.series, self.knot = network, model, series, 0
        like = series.values[0]
        mean, sd = (moment.to(like).expand_as(like) for moment in model.first_moments)
        self.state = Filtered(mean, sd, None, torch.zeros_like(like), None)
        self.scouts = first_scouts(model, like, scouts)

    def _own_update(self, mean: Tensor, sd: Tensor) -> SiteUpdate:
        values, noise = self.series.values[self.knot], self.series.noise
        if noise is None:
            return quadrature_update(self.model, mean, sd, values, self.series.times[self.knot])
        return gaussian_update(mean, sd, values.nan_to_num(0.0), noise[self.knot].where(~values.isnan(), torch.inf))

    def advance(self, is_linked: bool = True) -> Filtered:
        """The filter at the next knot. Only a smoother needs its `Link`."""
        network, model, state, design = self.network, self.model, self.state, self.model.design
        before, now = self.series.times[max(self.knot - 1, 0)], self.series.times[self.knot]
        added = model.added_variance(state.mean, before, now)
        scouts = torch.addcmul(state.mean.detach()[:, None], state.sd.detach()[:, None], self.scouts)
        report = sent_out(model, design.held(scouts), before, now, added, network.far)
        state = state._replace(
            mean=with_bounded_gradient(state.mean, state.sd), sd=with_bounded_gradient(state.sd, state.sd)
        )
        # Here and below, the scouts give the value of a moment, and a site that stands alone gives its gradient.
        carried = model.carried(state.mean, before, now)
        bend = report.mean - carried.detach()
        forecast = carried + bend
        unmoved = torch.addcmul(added, state.sd, state.sd).sqrt()
        growth = report.sd / unmoved.detach()
        sd = unmoved * growth
        own, values = self._own_update(forecast, sd), self.series.values[self.knot]
        others = report.correlations * network.taper.where(network.is_other, 0.0)
        shift, cut = shared_out(model.lattice, own, others, network.far)

        inputs = [
            design.standard(forecast),
            (forecast - state.mean) * (3 / design.unit),
            (4 * bend / report.sd).asinh(),
            (sd / design.unit).log() + 1,
            4 * growth.log(),
            added.sqrt() / report.sd,
            torch.full_like(sd, 2 * (now - before) / design.longest - 1),
            torch.ones_like(sd),  # which tells a site where the edges are
            (~values.isnan()).to(sd.dtype),
            ((values - design.value_mean) / design.value_sd).asinh().nan_to_num(0.0),
            (2 * own.shift).asinh(),
            (2 * shift).asinh(),
            2 * (1 - own.ratio),
        ]
        context = network.filter_context(state.memory, report.correlations)
        outputs, memory = network.filter(model.lattice, inputs, context)
        (bias, widening), (free, trust) = outputs[:, :2].unbind(1), outputs[:, 2:].chunk(2, 1)
        weights = report.correlations * (network.taper + trust / 2) + free / 2
        mean = torch.addcmul(forecast, sd, bias / 4 + model.lattice.weighted(weights, shift, network.far))

        link = (
            Link(forecast.detach(), report.sd, regression(model.lattice, report, self.scouts, network.near))
            if is_linked
            else None
        )
        alone = own.ratio.sqrt()
        self.scouts, shrinkage = updated(report, weights, model.lattice.near(cut, network.far))
        sd = sd * shrinkage * (alone / alone.detach()) * (2 * (widening / 4).tanh()).exp()
        sd = sd.clamp(MIN_SD * design.unit, MAX_SD * design.unit)
        self.state, self.knot = Filtered(design.held(mean), sd, memory, own.surprise, link), self.knot + 1
        return self.state
