"""Posterior paths of a field: filter and smooth once, draw the last state jointly, and step back from knot to knot.

Each step is right to within a small error, and the reversed drift of a chaotic field magnifies those errors. So the
paths go back together, as an ensemble, and at each knot they are shifted and scaled to the smoother's mean and sd,
which were trained against the truth. The steps give what those leave open: correlations, and the shape of the law.
"""

import bisect
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.methods.amortized.fields.filtering import FieldFilter, Filtered
from hjsampler.methods.amortized.fields.last_state import last_states
from hjsampler.methods.amortized.fields.model import FieldModel, Series
from hjsampler.methods.amortized.fields.scouts import MAX_SCOUTS, SAMPLING_SCOUTS, SCOUT_COPIES
from hjsampler.methods.amortized.fields.smoothing import Smoothed, smoothed
from hjsampler.methods.amortized.fields.steps import carried_back, step_controls, step_law
from hjsampler.nn.field import FieldNetwork
from hjsampler.nn.lattice import diamond
from hjsampler.solvers.backward import BackwardStep, Paths, walk

MIN_PATHS = 32  # that go back together, however few are asked for, so that their moments mean something
# Sites of all paths that take a step at once: what stays in a core's cache, and what keeps a device busy.
HOST_SITES, DEVICE_SITES = 2**15, 2**22
MAX_SDS = 6.0  # of a path from the smoother's mean. Training saw no state beyond, and the drift may run away there.


class Pass(NamedTuple):
    """What the data of some series say, before any path is drawn.

    Attributes:
        last: The filter at the last knot.
        anchors: The smoother at each of the others.
        surprise: Shape `(knot, series, site)`, as in `SiteUpdate`.
        ends: Shape `(draw, site)`: joint draws of the last state of the first series.
    """

    times: list[float]
    last: Filtered
    anchors: list[Smoothed]
    surprise: Tensor
    ends: Tensor

    def moments(self) -> tuple[Tensor, Tensor]:
        """The smoother's mean and sd, `(knot, series, site)` each."""
        states: list[Smoothed | Filtered] = [*self.anchors, self.last]
        return torch.stack([state.mean for state in states]), torch.stack([state.sd for state in states])

    def of_first(self) -> "Pass":
        """The first series alone."""
        anchors = [Smoothed(*(part[:1] for part in anchor)) for anchor in self.anchors]
        return Pass(self.times, self.last.of_first(), anchors, self.surprise[:, :1], self.ends)


def both_passes(network: FieldNetwork, model: FieldModel, series: Series, paths: int) -> Pass:
    """Filter and smooth `series`, which are on the network's device, for so many `paths`."""
    scouts = min(max(paths, SAMPLING_SCOUTS[len(model.lattice.shape)]), MAX_SCOUTS)
    kept = series.values.numel() * (2 * network.correlations.out_features + 2 * len(network.near) + 16)
    checks.fits_in_memory(
        4 * (kept + SCOUT_COPIES * scouts * series.values[0].numel()),
        f"The smoother of {model.problem.dim:,} sites at {len(series.times):,} knots, with {scouts:,} scouts,",
        "Split the series in time, or draw fewer paths.",
    )
    running = FieldFilter(network, model, series, scouts)
    states = [running.advance() for _ in series.times]
    anchors = list(smoothed(network, model, states, series.times))[::-1]
    values = series.values[-1, :1] if series.noise is None else None
    ends = last_states(model, states[-1].of_first(), running.scouts[0], values, series.times[-1])
    return Pass(series.times, states[-1], anchors, torch.stack([state.surprise for state in states]), ends)


def with_moments(model: FieldModel, y: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
    """The states `y` `(path, site)`, moved to the `mean` and about the `sd` `(1, site)`.

    The nearest sites share in the scale, so that a site keeps the chance that none of its few paths has visited a rare
    mode. Its own variance must outweigh theirs: else a chessboard of wide and narrow sites would grow at each knot.
    """
    z = ((y - y.mean(0)) / sd).clamp(-MAX_SDS, MAX_SDS)
    variance, offsets = z.square().sum(0, keepdim=True) / (len(y) - 1), diamond(len(model.lattice.shape), 1)
    total, count = (model.lattice.near(x, offsets).sum(1) for x in (variance, torch.ones_like(variance)))
    local = ((variance + total / count) / 2).clamp(min=torch.finfo(y.dtype).eps)
    return model.design.held(torch.addcmul(mean, z, sd * local.rsqrt()))


class FieldSteps(BackwardStep[int]):
    """The learned steps between the distinct times of one series. An interval is the number of its earlier knot."""

    def __init__(self, network: FieldNetwork, model: FieldModel, run: Pass, earliest: float) -> None:
        self.network, self.model, self.run, self.noise_dim = network, model, run, model.problem.dim
        knots = range(len(run.times) - 1)
        self.intervals = [k for k in reversed(knots) if run.times[k + 1] > max(run.times[k], earliest)]
        self.times = [run.times[-1], *(run.times[k] for k in self.intervals)]
        self.at_once = max((HOST_SITES if run.last.mean.is_cpu else DEVICE_SITES) // model.problem.dim, 1)

    def starts(self, count: int) -> Tensor:
        """The states `(path, site)` at the last knot, from which the paths go back."""
        ends = self.run.ends
        return self._settled(ends[torch.arange(count, device=ends.device) % len(ends)], self.run.last, self.times[0])

    def step(self, paths: Paths, interval: int, normal: Tensor, generator: torch.Generator | None) -> Paths:
        anchor, ends, parts = self.run.anchors[interval], self.run.times[interval : interval + 2], []
        controls = step_controls(self.network, self.model, anchor)
        for y, own in zip(*(each.contiguous().split(self.at_once) for each in (paths.y, normal)), strict=True):
            back = carried_back(self.model, y, *ends)
            parts.append(step_law(self.network, self.model, anchor, controls, back).draw(own))
        return Paths(self._settled(torch.cat(parts), anchor, ends[0]))

    def _settled(self, y: Tensor, state: Filtered | Smoothed, t: float) -> Tensor:
        """`y` with the moments of `state`. A site with a known start keeps it exactly."""
        y = with_moments(self.model, y, state.mean, state.sd)
        if t > self.run.times[0]:
            return y
        mean, sd = (moment.to(y) for moment in self.model.first_moments)
        return y.where(sd > 0, mean)


def bridged(model: FieldModel, first: Tensor, last: Tensor, times: list[float]) -> Tensor:
    """States `(time, path, site)` at all but the ends of `times`, given those at both ends of one interval.

    The model runs on from the first end, and what it misses at the last is spread evenly over the interval. That is
    exact for a Brownian bridge, and an interval is too short for the drift to bend it much.
    """
    free = model.simulated(first, times)
    shares = free.new_tensor([(t - times[0]) / (times[-1] - times[0]) for t in times[1:-1]])
    return free[1:-1] + shares[:, None, None] * (last - free[-1])


def fill_paths(
    network: FieldNetwork,
    model: FieldModel,
    run: Pass,
    kept: Sequence[float],
    out: Tensor,
    tell: Callable[[float], object],
) -> None:
    """Draw `out` `(path, time, site)` at the rising times `kept`, for the one series of `run`.

    Args:
        tell: Is told each share of the work that has been done.
    """
    steps = FieldSteps(network, model, run, kept[0])
    start = Paths(steps.starts(max(len(out), MIN_PATHS)))
    near = 1e-6 * model.design.longest  # A kept time that misses a knot by rounding is that knot.
    later, later_time = start.y[: len(out)], run.times[-1]
    if ahead := [t for t in kept if t > later_time + near]:  # After the last measurement the model itself goes on.
        out[:, -len(ahead) :] = model.simulated(later, [later_time, *ahead])[1:].transpose(0, 1).to(out)
    for t, paths in zip(steps.times, walk(steps, start), strict=True):
        y = paths.y[: len(out)].contiguous()
        first, inside = bisect.bisect_left(kept, t - near), bisect.bisect_right(kept, t + near)
        out[:, first:inside] = y[:, None].to(out)
        if inside < (end := bisect.bisect_left(kept, later_time - near)):
            out[:, inside:end] = bridged(model, y, later, [t, *kept[inside:end], later_time]).transpose(0, 1).to(out)
        later, later_time = y, t
        tell(1 / len(steps.times))
