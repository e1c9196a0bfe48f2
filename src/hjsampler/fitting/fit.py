"""The posterior of the unknowns by importance sampling, from a proposal that tempering has found.

    weight = prior(u) p(data | u) / proposal(u),      evidence = the mean weight

The weights stay right with an unbiased estimate in place of `p(data | u)` (Tran and others, 2013), and they correct
whatever tempering got wrong.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from hjsampler.errors import warn
from hjsampler.fitting import checks, tuning
from hjsampler.fitting.evidence import Evidence, as_impossible
from hjsampler.fitting.identifiability import mention_unfixed
from hjsampler.fitting.proposals import MOST_COMPONENTS, ImportanceSample, proposal_like
from hjsampler.fitting.tempering import RUNS, Tempering
from hjsampler.numerics import effective_size
from hjsampler.progress import progress_bar

# By the kind of evidence: the candidates of a run in one batch, and the effective size at which to stop.
# 1,500 leave 0.03 sd of error in a mean, and 2% in an sd.
SIZES = {"ode": (4000, 10_000), "kalman": (2000, 6000), "particle": (600, 1500)}
MAX_BATCHES = 12  # so weights that leave less than a tenth of the candidates in effect end in a smaller size
ADAPTATION = 3  # the proposals are fitted again each time that the effective size has grown by this factor
# Where less than this share of the draws is in effect, the tempered candidates move on for some sweeps, and a richer
# proposal is fitted to all that they visit. That is repeated whenever one draw has over `MAX_SHARE` of the weight.
POOR_SHARE, SWEEPS, MAX_EXPLORATIONS, MAX_SHARE = 0.05, 3, 5, 0.02
TEMPERING_SHARE = 0.6  # of the progress bar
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
    """

    u: Tensor
    log_weights: Tensor
    r_hat: Tensor
    impossible: float
    steps: int
    particles: int
    precision: int = 0
    unsolved: float = 0.0

    @property
    def effective_size(self) -> float:
        return float(effective_size(self.log_weights.flatten()))

    @property
    def log_evidence(self) -> float:
        return float(self.log_weights.flatten().logsumexp(0)) - math.log(self.log_weights.numel())

    @property
    def log_evidence_error(self) -> float:
        """The standard error, by the delta method."""
        return math.sqrt(max(1 / self.effective_size - 1 / self.log_weights.numel(), 0))


def _moments(u: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    weights = log_weights.softmax(-1)[..., None]
    mean = (weights * u).sum(-2)
    return mean, (weights * (u - mean[..., None, :]).square()).sum(-2)


def r_hat(u: Tensor, log_weights: Tensor) -> Tensor:
    """`sqrt(1 + variance between runs / variance within them)`, for each unknown."""
    means, variances = _moments(u, log_weights)
    return (1 + means.var(0) / variances.mean(0)).sqrt().nan_to_num(math.inf)


def fit_unknowns(evidence: Evidence, effort: float, progress: bool = True) -> Fit:
    """Fit, and test the fit on finer steps. If they disagree, it is repeated on those. What stays in doubt is said."""
    with progress_bar(1.0, progress, desc="Fitting", bar_format="{l_bar}{bar}| {elapsed}", leave=False) as bar:
        for refinements in range(MAX_REFINEMENTS + 1):
            fit, log_likelihoods = _sampled(evidence, effort, lambda share: bar.update(share - bar.n))
            u, log_weights = fit.u.flatten(0, 1), fit.log_weights.flatten()
            error = checks.solver_error(evidence, u, log_weights, log_likelihoods)
            lost = checks.lost_share(u, log_weights, log_likelihoods.isnan())
            if not (error and checks.can_refine(evidence)) or refinements == MAX_REFINEMENTS:
                break
            checks.refine(evidence)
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
    warn_of_doubts(fit, evidence)
    return fit


def _sampled(evidence: Evidence, effort: float, advanced: Callable[[float], object]) -> tuple[Fit, Tensor]:
    """The fit, and the log likelihood of each of its candidates, which is NaN where the solver lost that."""
    (batch, wanted), tempering = SIZES[evidence.kind], Tempering(evidence, effort)
    found = tempering.carry(lambda share: advanced(TEMPERING_SHARE * share))
    sample = ImportanceSample([proposal_like(run, tempering.prior_sds, tempering.components) for run in found])
    known, explorations = found.shape[1] / 2, 0  # the first is the effective size behind the proposals
    for batches_left in reversed(range(math.ceil(MAX_BATCHES * effort) + 1)):
        flat = (u := sample.propose(batch)).flatten(0, 1)
        likelihoods, log_priors = evidence.of_subjects(flat).sum((0, 2)), evidence.unknowns.log_prior(flat)
        while not sample.u.numel() and tuning.stabilise(evidence, flat, as_impossible(likelihoods)):
            likelihoods = evidence.of_subjects(flat).sum((0, 2))
        sample.add(u, log_priors.view(RUNS, -1), likelihoods.where(log_priors > -math.inf, -math.inf).view(RUNS, -1))
        together, alone = sample.log_weights()
        size = float(effective_size(together.flatten()))
        if not (size < wanted * effort and batches_left):
            break
        advanced(TEMPERING_SHARE + (1 - TEMPERING_SHARE) * size / (wanted * effort))
        # A particle filter's own noise makes weights uneven, and no proposal would cure that.
        is_poor = size < POOR_SHARE * together.numel() and evidence.kind != "particle"
        if (
            is_poor
            and explorations < MAX_EXPLORATIONS
            and (not explorations or together.flatten().softmax(0).max() > MAX_SHARE)
        ):
            visited, explorations = tempering.explore(SWEEPS, sample.u, alone), explorations + 1
            sample.switch_to([proposal_like(run, tempering.prior_sds, MOST_COMPONENTS) for run in visited])
            known = math.inf
        elif (least := float(effective_size(alone).min())) > known:
            runs, known = zip(sample.u, alone, strict=True), ADAPTATION * least
            sample.switch_to([proposal_like(x, tempering.prior_sds, tempering.components, w) for x, w in runs])
    if not together.max() > -math.inf:
        raise tempering.stuck()
    resolution = evidence.steps, evidence.particles, evidence.precision
    fit = Fit(sample.u, together, r_hat(sample.u, alone), tempering.impossible, *resolution, tempering.unsolved)
    return fit, sample.log_likelihoods.flatten()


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
