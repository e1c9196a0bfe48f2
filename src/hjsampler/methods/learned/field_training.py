"""The whitening and the batches of a field. Nothing here grows faster than the number of sites."""

import torch
from torch import Tensor

from hjsampler.errors import InputError
from hjsampler.methods.learned.batches import STEPS_PER_POOL, Batches, working_like
from hjsampler.methods.learned.losses import Batch, sliced
from hjsampler.methods.learned.moments import graded_knots
from hjsampler.methods.learned.settings import LossSettings, TrainerSettings
from hjsampler.methods.learned.spectral import SpectralWhitening, filtered_by, modes, sites_of
from hjsampler.model.priors import Prior
from hjsampler.model.problem import Problem
from hjsampler.nn.base import Network
from hjsampler.nn.convolutional import Sites
from hjsampler.numerics import RANK_TOLERANCE, seeded
from hjsampler.solvers.simulate import Simulator

# The network cannot mend the error of a single mode's variance, which this many paths leave at 2%.
MIN_PATHS, PATH_VALUES = 2048, 2**20
MIN_KNOTS, MAX_KNOTS = 64, 256  # times at which moments are tabulated: smooth in time, at a bounded memory
USES = 4  # of one path in training, each at another time
TIMES = 16  # in a batch


def _standardised(y: Tensor, pooled: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The mean and the variance of fields `(n, dim)`, and the fields in their units. A constant has a variance of 0."""
    origin = y[:1, :1] if pooled else y[:1]
    variance, mean = torch.var_mean(y - origin, (0, 1) if pooled else 0, keepdim=True)
    return (origin + mean)[0], variance[0], (y - origin - mean) / variance.sqrt().where(variance > 0, 1.0)


def _spectrum(u: Tensor, sites: Sites) -> Tensor:
    spectrum = torch.view_as_real(modes(u, sites)).square().sum(-1).mean(0)
    for axis, side in enumerate(() if sites.periodic else sites.shape):  # a mirrored field has no shortest wave
        spectrum.select(axis, side).copy_(spectrum.select(axis, side - 1))
    return spectrum


def _is_homogeneous(problem: Problem, y: Tensor) -> bool:
    """Whether all sites share one prior, and the process commutes with shifts at the states `y` and at many times."""
    spec, sde, shape = problem.prior.spec() or {}, problem.sde, sites_of(problem).shape
    if not sde.periodic or not sde.diagonal or spec.get("kind") not in ("gaussian", "lognormal", "uniform"):
        return False
    if any((value != value[0]).any() for value in spec.values() if isinstance(value, Tensor)):
        return False
    ends = torch.tensor([problem.start, *problem.breaks, problem.end], dtype=torch.float64)
    times = [*(ends[1:] - ends.diff() / 2).tolist(), *torch.linspace(*problem.t_span, MAX_KNOTS).tolist()]
    for axis in range(1, 1 + len(shape)):
        order = torch.arange(problem.dim).view(1, *shape).roll(1, axis).flatten()
        for t in times:
            for function in (sde.drift, sde.noise_variances):
                plain, shifted = function(y, t)[:, order], function(y[:, order], t)
                if not (plain - shifted).abs().max() <= 1e-5 * plain.abs().mean():
                    return False
    return True


def fit_spectral(problem: Problem, settings: TrainerSettings, like: Tensor) -> SpectralWhitening:
    """The whitening of a field, from the moments and the spectrum of simulated paths at each knot."""
    simulator, rows = Simulator(problem, settings.solver, settings.dt), []
    with seeded(1):
        y = problem.prior.sample(max(MIN_PATHS, PATH_VALUES // problem.dim))
        sites = sites_of(problem, _is_homogeneous(problem, problem.sde.probe_points(y[:4])))
        _, variance, u = _standardised(y, sites.homogeneous)
        # How fast the noise blurs the weakest mode.
        rate = (problem.sde.noise_variances(y[:64], problem.start) / variance).max() / _spectrum(u, sites).min()
        count = min(max(MIN_KNOTS, len(simulator.grid(y, problem.t_span))), MAX_KNOTS)
        knots = graded_knots(problem, problem.t_span, count, float(rate.nan_to_num(0.0, 0.0))).tolist()
        for state in simulator.advance(y.to(like), knots):
            mean, variance, u = _standardised(state, sites.homogeneous)
            spectrum = _spectrum(u, sites)
            some = u[: len(u) // 2]
            energy = (some * filtered_by(some, 1 / spectrum.clamp(min=RANK_TOLERANCE), sites)).mean(1).max()
            rows.append([mean, variance, spectrum, torch.stack([u.min(), u.max(), energy])])
    means, variances, spectra, ranges = (torch.stack(part).cpu().double() for part in zip(*rows, strict=True))
    if not (variances[-1].all() and (spectra[-1] > 100 * RANK_TOLERANCE).all()):
        raise InputError(
            f"A site or a wave of the field has no spread at t = {problem.end:g}: neither the prior nor the noise "
            "reaches it. Give every site some noise, and write the value of a fixed site into the drift."
        )
    if not variances[0].any():  # a known start has no spectrum, and just after it there is only that of the noise
        spectra[0], ranges[0] = spectra[1], ranges[1]
    return SpectralWhitening(problem, [knots], means, variances, spectra, ranges)


class FieldBatches(Batches[Batch]):
    """Sliced score matching, on a pool of simulated fields. The loss is that of one site, in units of the gain."""

    kind = "sliced"

    def __init__(
        self, whitening: SpectralWhitening, loss: LossSettings, settings: TrainerSettings, seed: int, like: Tensor
    ) -> None:
        problem, self.knots, self.sites = whitening.problem, whitening.knots[0].tolist(), whitening.sites
        like = working_like(like, whitening.means[1:], whitening.variances[1:].sqrt())
        super().__init__(problem, seed, like)
        # The prior itself is left out: it may have no score, and then the loss has no minimum there.
        tables = zip(*(whitening.moments(t)[:3] for t in self.knots[1:]), strict=True)
        self.means, self.sds, precisions = (torch.stack(table).to(like) for table in tables)
        self.precisions, self.probes = precisions.float(), loss.probes
        self.gains = self.precisions.flatten(1).mean(1).sqrt()[:, None, None]
        self.contexts = torch.stack([whitening.context(0, t, problem.sde.eps) for t in self.knots[1:]]).to(self.device)
        self.times = min(TIMES, settings.batch)
        self.points = settings.batch // self.times
        most = self.pool_values // (len(self.knots) * problem.dim)
        self.paths = max(16, min(STEPS_PER_POOL * settings.batch // USES, most))
        self.simulator = Simulator(problem, settings.solver, settings.dt, compile=settings.compile)
        with seeded(2):  # this fixes the steps, so that they do not depend on which pool comes first
            self.simulator.grid(self.prior.sample(MIN_PATHS), self.knots)

    def refresh(self, prior: Prior) -> None:
        _, *states = self.simulator.advance(prior.sample_on(self.paths, self.like), self.knots)
        self.pool = torch.stack(states).sub_(self.means[:, None]).div_(self.sds[:, None]).float()

    def draw(self, prior: Prior) -> Batch:
        # One time from each of equal parts of the clock, because a batch of large fields has few of them.
        places = (
            torch.arange(self.times, device=self.device) + torch.rand(self.times, device=self.device)
        ) / self.times
        knots = (places * len(self.pool)).long().clamp(max=len(self.pool) - 1)
        u = self.pool[knots[:, None], torch.randint(self.paths, (self.times, self.points), device=self.device)]
        gains, shape = self.gains[knots], (self.times, self.probes, *u.shape[1:])
        baseline = filtered_by(u, self.precisions[knots, None], self.sites) / gains
        probes = (torch.randint(2, shape, dtype=torch.float32, device=self.device) * 2 - 1) * gains[:, None].rsqrt()
        weight = u.new_full(u.shape[:2], 1 / u.shape[2])
        return Batch(u, self.contexts[knots], None, baseline, probes, weight, weight)

    def loss(self, network: Network, batch: Batch) -> Tensor:
        return sliced(network, batch)
