"""The fit of the unknowns: a `Search` for their posterior, its `Weighting`, and the checks of the result."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from hjsampler.errors import notify, warn
from hjsampler.filters.guided.scales import Guidance, Scales
from hjsampler.fitting import checks, snapshots
from hjsampler.fitting.evidence import MIN_PARTICLES, Evidence
from hjsampler.fitting.identifiability import mention_unfixed
from hjsampler.fitting.search import Search
from hjsampler.fitting.snapshots import Progress, Snapshot
from hjsampler.fitting.tempering import Tempering
from hjsampler.fitting.tilt import log_tilts
from hjsampler.fitting.walking import Walking
from hjsampler.fitting.weighting import Weighting
from hjsampler.numerics import effective_size, resample
from hjsampler.progress import ticking_bar

SEARCH_SHARE = 0.6  # of the progress bar
MAX_REFINEMENTS = 2  # each repeats the fit on four times the steps
MIN_SIZE, MAX_R_HAT = 400, 1.02  # the effective size that Stan asks of its chains, and a shift of 0.3 sd between runs
PRIOR_DRAWS = 20_000  # give the prior's distribution function to 0.01
MIN_SPREAD = 1e-12  # of an unknown against its own size: below this the candidates have collapsed onto one


@dataclass(frozen=True)
class Fit:
    """Weighted candidates, and how their evidence was computed.

    Attributes:
        u: Shape `(run, candidate, size)`.
        log_weights: Shape `(run, candidate)`, against the proposals of all runs together.
        r_hat: Shape `(size,)`: Gelman and Rubin's ratio between the runs, each taken alone.
        impossible: The share of the prior under which the paths explode, or the data cannot occur.
        unsolved: The part of that share in which the solver lost the paths.
        steps, particles, precision: As in `Evidence`.
        guidance: The parts of its `Guidance` as plain numbers, if it has one.
        is_gaussian: Whether the evidence is a Gaussian filter's, which a particle filter has at most tilted.
        of_chains: If Markov chains gave the candidates: their effective size, and the error of the log evidence.
    """

    u: Tensor
    log_weights: Tensor
    r_hat: Tensor
    impossible: float
    steps: int
    particles: int
    precision: int = 0
    unsolved: float = 0.0
    guidance: tuple[Any, ...] = ()
    is_gaussian: bool = False
    of_chains: tuple[float, float] | None = None

    def set_up(self, evidence: Evidence) -> None:
        """Give `evidence` the filter with which paths are drawn. Those of a Gaussian fit come from a guided one."""
        evidence.steps, evidence.particles, evidence.precision = self.steps, self.particles, self.precision
        if self.guidance:
            evidence.guidance = Guidance(Scales(self.guidance[0]), *self.guidance[1:])
        if self.is_gaussian:
            evidence.kind, evidence.particles = "particle", MIN_PARTICLES

    def picked(self, count: int) -> Tensor:
        """The numbers of `count` equally weighted candidates, counted through all runs, in a random order.

        Systematic resampling along a curve that keeps neighbours together gives each region its exact share
        (Gerber, Chopin and Whiteley, 2019). Here the curve visits the leaves of a k-d tree of each run.
        """
        from scipy.spatial import KDTree

        runs, size, unknowns = self.u.shape
        log_weights, order = self.log_weights.flatten(), torch.arange(runs * size).view(runs, size)
        if unknowns:
            mean, variance = _moments(self.u.flatten(0, 1), log_weights)
            standard = ((self.u - mean) / variance.sqrt()).nan_to_num(0.0, 0.0, 0.0).numpy()
            order = order.gather(1, torch.stack([torch.tensor(KDTree(run, leafsize=1).indices) for run in standard]))
        return order.flatten()[resample(log_weights[order.flatten()], count)]

    @property
    def effective_size(self) -> float:
        return self.of_chains[0] if self.of_chains else float(effective_size(self.log_weights.flatten()))

    @property
    def log_evidence(self) -> float:
        return float(self.log_weights.flatten().logsumexp(0)) - math.log(self.log_weights.numel())

    @property
    def log_evidence_error(self) -> float:
        """The standard error, by the delta method."""
        if self.of_chains:
            return self.of_chains[1]
        return math.sqrt(max(1 / self.effective_size - 1 / self.log_weights.numel(), 0))


def _moments(u: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    weights = log_weights.softmax(-1)[..., None]
    mean = (weights * u).sum(-2)
    return mean, (weights * (u - mean[..., None, :]).square()).sum(-2)


def r_hat(u: Tensor, log_weights: Tensor) -> Tensor:
    """`sqrt(1 + variance between runs / variance within them)`, for each unknown."""
    means, variances = _moments(u, log_weights)
    return (1 + means.var(0) / variances.mean(0)).sqrt().nan_to_num(math.inf)


def fit_unknowns(evidence: Evidence, effort: float, progress: bool = True, snapshot: Snapshot | None = None) -> Fit:
    """Fit, and test the fit on finer steps. If they disagree, it is repeated on those. What stays in doubt is said.

    Args:
        snapshot: Of an earlier fit of the same, which this one continues.
    """
    with ticking_bar(progress, "Fitting") as show:
        state = snapshots.restored(snapshot, evidence) if snapshot else None
        if snapshot and not state:
            notify("Another release began this fit, so it starts again.")
        state = state or Progress(Search(evidence, effort), 0)
        while True:
            stage = _finished(state, show)
            fit, log_likelihoods, lost = _walked(stage) if isinstance(stage, Walking) else _weighed(stage)
            used = stage.tempering.evidence
            error = checks.solver_error(used, fit.u.flatten(0, 1), fit.log_weights.flatten(), log_likelihoods)
            if not (error and checks.can_refine(used)) or state.refinements == MAX_REFINEMENTS:
                break
            checks.refine(used)
            evidence.steps, evidence.least_steps, evidence.precision = used.steps, used.least_steps, used.precision
            state = Progress(Search(evidence, effort), state.refinements + 1)
        if used.is_approximate:
            fit = _tilted(fit, used)
    if used.is_approximate:
        warn(
            "No particle filter can weigh each candidate of this model, so the posterior rests on a Gaussian "
            "approximation of the states. Test it on simulated data with evaluate."
        )
    if error:
        warn(
            f"Finer time steps change the log likelihood of the posterior's draws by {error:.2g}, so the posterior may "
            "be wrong. The paths may be chaotic or too stiff: shorten t_span, narrow the priors, or add process noise."
        )
    if lost:
        warn(
            f"The solver lost candidates right beside the likely ones, so about {lost:.0%} of the posterior or more "
            f"may be cut off. {checks.LOST_CAUSES}"
        )
    warn_of_doubts(fit, used)
    return fit


def _tilted(fit: Fit, rough: Evidence) -> Fit:
    tilts = log_tilts(rough, fit.u.flatten(0, 1), fit.log_weights.flatten())
    return replace(fit, log_weights=fit.log_weights + tilts.view_as(fit.log_weights))


def _finished(state: Progress, show: Callable[[float], object]) -> Weighting | Walking:
    """Take the fit through its stages. `show` hears of the share that is done."""
    stage, keeper = state.stage, snapshots.KEEPER.get()
    while isinstance(stage, Search) or not stage.is_done or (isinstance(stage, Weighting) and stage.gives_way):
        is_searching = isinstance(stage, Search)
        show(SEARCH_SHARE * stage.share if is_searching else SEARCH_SHARE + (1 - SEARCH_SHARE) * stage.share)
        if keeper:
            keeper.offer(Progress(stage, state.refinements))
        if not stage.is_done:
            stage.step()
        elif is_searching:
            stage = Weighting(stage.tempering)
        else:
            stage = Walking(stage.tempering)
    return stage


def _plain_fit(tempering: Tempering, u: Tensor, log_weights: Tensor, r_hats: Tensor) -> Fit:
    """The candidates, with the resolution and the shares of the prior that `tempering` found."""
    evidence = tempering.evidence
    resolution = evidence.steps, evidence.particles, evidence.precision
    return Fit(u, log_weights, r_hats, tempering.impossible, *resolution, tempering.unsolved)


def _weighed(weighting: Weighting) -> tuple[Fit, Tensor, float]:
    """The fit, the log likelihoods of its candidates, and the share of the posterior that the solver may have lost."""
    fit, log_likelihoods = _fit_of(weighting), weighting.sample.log_likelihoods.flatten()
    lost = checks.lost_share(fit.u.flatten(0, 1), fit.log_weights.flatten(), log_likelihoods.isnan())
    return fit, log_likelihoods, lost


def _walked(walking: Walking) -> tuple[Fit, Tensor, float]:
    """As `_weighed`. Every draw has the evidence as its weight."""
    tempering, (log_evidence, error, lost) = walking.tempering, walking.weighed()
    if not walking.has_mixed:
        warn(
            "The chains of the unknowns have not crossed their posterior, so it may be wrong. There may be several "
            "modes, or a thin ridge that bends. Raise effort, or narrow the priors."
        )
    u, log_likelihoods = (each.movedim(0, 2).flatten(1, 2) for each in (walking.u, walking.log_likelihoods))
    log_weights = torch.full_like(log_likelihoods, log_evidence)
    fit = _plain_fit(tempering, u, log_weights, r_hat(u, log_weights))
    return (
        replace(fit, of_chains=(walking.size, error)),
        log_likelihoods.flatten(),
        lost * (lost > checks.MAX_LOST_SHARE),
    )


def _fit_of(weighting: Weighting) -> Fit:
    tempering, sample, evidence = weighting.tempering, weighting.sample, weighting.tempering.evidence
    together, alone = sample.log_weights()
    if not together.max() > -math.inf:
        raise tempering.stuck()
    fit = _plain_fit(tempering, sample.u, together, r_hat(sample.u, alone))
    is_gaussian = evidence.kind == "gaussian"
    if not (guidance := Guidance(evidence.scales, 1 + evidence.is_approximate) if is_gaussian else evidence.guidance):
        return fit
    return replace(fit, guidance=(guidance.scales.offsets, *guidance[1:]), is_gaussian=is_gaussian)


def warn_of_doubts(fit: Fit, evidence: Evidence) -> None:
    names = [*map(repr, evidence.problem.parameters), *["the start"] * evidence.unknowns.size]
    u, log_weights = fit.u.flatten(0, 1), fit.log_weights.flatten()
    mean, variance = _moments(u, log_weights)
    if fit.effective_size < MIN_SIZE:
        noisy = f" Its particle filter leaves a variance of {evidence.variance:.1f} in the log likelihood."
        warn(
            f"The posterior of the unknowns rests on only {fit.effective_size:.0f} effective draws, so it may be wrong."
            f"{noisy * (evidence.variance > 2)} Raise effort, or look for an outlier."
        )
    for k in (variance.sqrt() <= MIN_SPREAD * mean.abs()).nonzero()[:1, 0].tolist():
        warn(f"The candidates for {names[k]} collapsed onto one value, so the posterior is wrong. Raise effort.")
    if fit.r_hat.max() > MAX_R_HAT:
        worst = int(fit.r_hat.argmax())
        warn(
            f"Independent runs disagree on {names[worst]} (R-hat {fit.r_hat[worst]:.2f}), so the posterior may have "
            "modes that were missed. Raise effort, or narrow the priors."
        )
    if evidence.problem.parameters:
        posterior, prior = (evidence.unknowns.parameters(x) for x in (u, evidence.unknowns.draw(PRIOR_DRAWS)))
        mention_unfixed(posterior, log_weights.softmax(0), prior)
