"""The posterior of the unknowns by importance sampling, from a proposal that tempering has found.

    weight = prior(u) p(data | u) / proposal(u),      evidence = the mean weight

The weights stay right with an unbiased estimate in place of `p(data | u)` (Tran and others, 2013), and they correct
whatever tempering got wrong.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hjsampler.errors import warn
from hjsampler.filters.em import fit_mixture
from hjsampler.filters.mixture import Mixture
from hjsampler.fitting.evidence import Evidence
from hjsampler.fitting.tempering import COMPONENTS, RUNS, Population, log_density
from hjsampler.numerics import effective_size
from hjsampler.progress import progress_bar

# By the kind of evidence: the candidates of a run in one batch, and the effective size at which to stop.
# 1,500 leave 0.03 sd of error in a mean, and 2% in an sd.
SIZES = {"ode": (4000, 10_000), "kalman": (2000, 6000), "particle": (600, 1500)}
MAX_BATCHES = 12
# A proposal needs heavier tails than its target, so each component comes in these widths, with these shares.
WIDTHS = ((1.05, 0.7), (1.5, 0.25), (3.0, 0.05))
MIN_SIZE, MAX_R_HAT = 400, 1.02  # the effective size that Stan asks of its chains, and a shift of 0.3 sd between runs
MAX_SPREAD = 0.9  # a posterior that keeps this share of its prior's sd has learnt next to nothing


@dataclass(frozen=True)
class Fit:
    """Weighted candidates, and how their evidence was computed.

    Attributes:
        u: Shape `(run, candidate, size)`.
        log_weights: Shape `(run, candidate)`, against the proposals of all runs together.
        r_hat: Shape `(size,)`: Gelman and Rubin's ratio between the runs, each taken alone.
        impossible: The share of the prior under which the paths explode, or the data cannot occur.
    """

    u: Tensor
    log_weights: Tensor
    r_hat: Tensor
    impossible: float
    steps: int
    particles: int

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


def _widened(mixture: Mixture) -> Mixture:
    return replace(
        mixture,
        log_weights=torch.cat([mixture.log_weights.log_softmax(0) + math.log(share) for _, share in WIDTHS]),
        means=mixture.means.repeat(len(WIDTHS), 1),
        factors=torch.cat([width * mixture.factors for width, _ in WIDTHS]),
    )


def _moments(u: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    weights = log_weights.softmax(-1)[..., None]
    mean = (weights * u).sum(-2)
    return mean, (weights * (u - mean[..., None, :]).square()).sum(-2)


def r_hat(u: Tensor, log_weights: Tensor) -> Tensor:
    """`sqrt(1 + variance between runs / variance within them)`, for each unknown."""
    means, variances = _moments(u, log_weights)
    return (1 + means.var(0) / variances.mean(0)).sqrt().nan_to_num(math.inf)


def fit_unknowns(evidence: Evidence, effort: float, progress: bool = True) -> Fit:
    batch, wanted = SIZES[evidence.kind]
    layout = "{l_bar}{bar}| {elapsed}"
    with progress_bar(1.0, progress, desc="Fitting", bar_format=layout, leave=False) as bar:
        population = Population(evidence, effort)
        found = population.carry(lambda share: bar.update(0.6 * share - bar.n))
        proposals = [_widened(fit_mixture(run, COMPONENTS)) for run in found]
        batches: list[tuple[Tensor, Tensor, Tensor]] = []
        for number in range(math.ceil(MAX_BATCHES * effort) + 1):
            u = torch.stack([proposal.sample(batch) for proposal in proposals])
            flat = u.flatten(0, 1)
            likelihoods = evidence(flat).sum(1)
            while number == 0 and evidence.stabilise(flat, likelihoods):
                likelihoods = evidence(flat).sum(1)
            target = (evidence.unknowns.log_prior(flat) + likelihoods).view(RUNS, -1)
            each = torch.stack([log_density(proposal, flat).view(RUNS, -1) for proposal in proposals])
            batches.append((u, target - each.logsumexp(0) + math.log(RUNS), target - each.diagonal().T))
            u, together, alone = (torch.cat(part, 1) for part in zip(*batches, strict=True))
            if (
                number == 0 and (effective_size(alone) > population.u.shape[1] / 2).all()
            ):  # it knows more than tempering
                proposals = [_widened(fit_mixture(x, COMPONENTS, w)) for x, w in zip(u, alone, strict=True)]
            done = float(effective_size(together.flatten())) / (wanted * effort)
            bar.update(max(0.6 + 0.4 * min(done, 1) - bar.n, 0))
            if not done < 1:
                break
    if not together.max() > -math.inf:
        raise population.stuck()
    return Fit(u, together, r_hat(u, alone), population.impossible, evidence.steps, evidence.particles)


def warn_of_doubts(fit: Fit, evidence: Evidence) -> None:
    unknowns, names = evidence.unknowns, list(evidence.problem.parameters)
    if fit.effective_size < MIN_SIZE:
        noisy = f" Its particle filter leaves a variance of {evidence.variance:.1f} in the log likelihood."
        warn(
            f"The posterior of the unknowns rests on only {fit.effective_size:.0f} effective draws, so it may be wrong."
            f"{noisy * (evidence.variance > 2)} Raise effort, or look for an outlier."
        )
    if fit.r_hat.max() > MAX_R_HAT:
        worst = int(fit.r_hat.argmax())
        warn(
            f"Independent runs disagree on {repr(names[worst]) if worst < len(names) else 'the start'} (R-hat "
            f"{fit.r_hat[worst]:.2f}), so the posterior may have modes that were missed. Raise effort, or narrow "
            "the priors."
        )
    (mean, variance), prior = _moments(fit.u.flatten(0, 1), fit.log_weights.flatten()), unknowns.draw(20_000)
    unchanged = (variance.sqrt() / prior.std(0) - 1).abs() < 1 - MAX_SPREAD
    unchanged &= (mean - prior.mean(0)).abs() < 2 * (1 - MAX_SPREAD) * prior.std(0)
    if vague := [name for name, same in zip(names, unchanged.tolist(), strict=False) if same]:
        warn(f"The data say next to nothing of {', '.join(map(repr, vague))}: the posterior is much like the prior.")
