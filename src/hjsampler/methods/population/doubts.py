"""Says what stays in doubt after a population's fit."""

import torch
from torch import Tensor

from hjsampler.errors import warn
from hjsampler.fitting import checks
from hjsampler.fitting.fit import MIN_SIZE
from hjsampler.methods.population import warmup
from hjsampler.methods.population.chains import Chains
from hjsampler.methods.population.marginal import Marginal
from hjsampler.methods.population.run import EFFECT_SHARE, Run

MAX_EVIDENCE_ERROR = 0.4  # beyond this, fewer than about six values carry the weight, and the error is itself unknown
# The chains and the weights disagree if their means differ by this many sds, and this many standard errors more.
MAX_SHIFT, SHIFT_ERRORS = 0.15, 4.5
MIN_WORTH = 100  # of the weights, which leaves an error of 7% in an sd
MAX_LOST_SHARE = 0.01  # of the proposals near the chains


def disagreement(run: Run, marginal: Marginal) -> tuple[str, float] | None:
    """The unknown that the weights put furthest from where the chains are, and by how many sds; None if they agree."""
    hierarchy, weights = run.chains.hierarchy, marginal.log_weights.softmax(0)
    drawn, weighted = (_side_by_side(*each) for each in (run.draws(), (marginal.u, marginal.x)))
    # Measured from one draw, a count that never changes has no shift, not even by rounding.
    drawn, weighted = drawn - drawn[0], (weighted - drawn[0]).where(weights[:, None] > 0, 0.0)
    mean = weights @ weighted
    shifts = (mean - drawn.mean(0)).abs() / drawn.var(0).maximum(weights @ (weighted - mean).square()).sqrt()
    sizes = torch.cat([run.of_parameters.sizes, run.of_effects.sizes.flatten()])
    excess = (shifts - MAX_SHIFT - SHIFT_ERRORS * (1 / marginal.effective_size + 1 / sizes).sqrt()).nan_to_num(0.0)
    if not excess.max() > 0:
        return None
    labels = hierarchy.problem.subjects or ("",)
    of_effects = (f"{name!r} of subject {label!r}" for label in labels for name in hierarchy.effects.names)
    # A parameter is named before an effect, which only follows it.
    worst = int((excess[: marginal.u.shape[1]] if (excess[: marginal.u.shape[1]] > 0).any() else excess).argmax())
    return [*map(repr, hierarchy.shared.priors), *of_effects][worst], float(shifts[worst])


def _side_by_side(u: Tensor, x: Tensor) -> Tensor:
    return torch.cat([u, x.flatten(1)], 1)


def warn_of_chains(run: Run) -> None:
    chains, of_parameters, of_effects = run.chains, run.of_parameters, run.of_effects
    hierarchy, evidence = chains.hierarchy, chains.hierarchy.evidence
    names, labels = list(hierarchy.shared.priors), hierarchy.problem.subjects or ("",)
    noisy = f" Its particle filter leaves a variance of {evidence.variance:.1f} in the log likelihood."
    noisy *= evidence.variance > 2 * warmup.TARGET_VARIANCE
    cure = f"{noisy} There may be several modes. Raise effort, or narrow the priors."
    if names and of_parameters.sizes.min() < MIN_SIZE:
        size, worst = of_parameters.sizes.min(0)
        warn(
            f"The chains give only {size:.0f} effective draws of {names[worst]!r}, so the posterior may be wrong.{cure}"
        )
    if len(poor := (of_effects.sizes < EFFECT_SHARE * MIN_SIZE).any(1).nonzero()):
        subject, effect = divmod(int(of_effects.sizes.argmin()), hierarchy.effects.size)
        warn(
            f"The chains disagree on the effects of {len(poor)} of {len(labels)} subjects, most on "
            f"{hierarchy.effects.names[effect]!r} of subject {labels[subject]!r}, so those may be wrong.{cure}"
        )
    if of_parameters.drift.any():
        drift, worst = of_parameters.drift.max(0)
        warn(f"The chains still drift in {names[worst]!r}, by {drift:.2g} sd, so the posterior may be wrong.{cure}")


def warn_of_losses(chains: Chains) -> None:
    if chains.lost > MAX_LOST_SHARE * chains.tried:
        warn(
            f"The solver lost {chains.lost / chains.tried:.0%} of the effects right beside the likely ones, so a part "
            f"of the posterior may be cut off. {checks.LOST_CAUSES}"
        )


def warn_of_tails(marginal: Marginal) -> None:
    if marginal.worth < MIN_WORTH:
        warn(
            "A few far values carry much of the variance of a parameter, as where a spread may be 0, so its sd may be "
            "wrong. Raise effort, or narrow the priors."
        )


def warn_of_weights(run: Run, marginal: Marginal) -> None:
    if marginal.error > MAX_EVIDENCE_ERROR:
        warn(
            f"The log evidence rests on only {marginal.effective_size:.0f} effective draws, so it may be off by more "
            "than its standard error says, and it cannot confirm the posterior. Raise effort."
        )
    elif found := disagreement(run, marginal):
        warn(
            f"Importance sampling puts {found[0]} {found[1]:.2g} sd from where the chains are, so one of the two may "
            "have missed a part of the posterior. Raise effort, or narrow the priors."
        )
