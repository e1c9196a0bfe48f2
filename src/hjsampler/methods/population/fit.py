"""Runs the chains until they have mixed, and says what stays in doubt."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from hjsampler.errors import warn
from hjsampler.fitting import checks
from hjsampler.fitting.fit import MAX_REFINEMENTS, MIN_SIZE
from hjsampler.methods.population import warmup
from hjsampler.methods.population.chains import Chains
from hjsampler.methods.population.hierarchy import Hierarchy
from hjsampler.methods.population.marginal import Marginal, integrate
from hjsampler.methods.population.mixing import Mixing
from hjsampler.numerics import resample
from hjsampler.progress import progress_bar

# A batch should hold about this many subjects, or Python's own time counts. More chains only lengthen the warm-up.
BATCH, LEAST_CHAINS, MOST_CHAINS = 1536, 32, 128
WANTED_SIZE = 800  # effective draws of the worst parameter. They leave 0.035 sd of error in a mean, and 2.5% in an sd.
SCOUTS = 16  # chains that only find the place for importance sampling, in at most half as many dimensions
SCOUTING_SIZE = 3  # effective draws for each chain; chains in different modes would give about one
EFFECT_SHARE = 0.5  # of that, for the worst of all effects, which looks worse than it is because there are so many
FIRST_SWEEPS, MAX_SWEEPS = 16, 1200
# The chains are judged again when they should have enough and some to spare, within these factors of their length.
SPARE, LEAST_GROWTH, MOST_GROWTH = 1.05, 1.12, 1.7
BURNT = 0.12  # the share of the sweeps that is left out, as the earliest. After a drift, half of the rest goes too.
MIXTURE_SIZE = 150  # the effective size from which the draws can shape a mixture
HELD_DRAWS, KEPT_DRAWS = 12_000, 4096  # beyond the first, every other sweep is dropped; the fit keeps the second
EVIDENCE_SIZE = 200  # effective weights, which leave an error of about 0.05 in the log evidence
EVIDENCE_WORK, WEIGHTS_WORK = 0.5, 4.0  # times the chains' work, that the weights may take as a check and as the answer
MAX_EVIDENCE_ERROR = 0.4  # beyond this, fewer than about six values carry the weight, and the error is itself unknown
# The chains and the weights disagree if their means differ by this many sds, and this many standard errors more.
MAX_SHIFT, SHIFT_ERRORS = 0.15, 4.5
MAX_SCOUTS_SHIFT = 1.0  # The weights correct scouts that were this far off, since their proposal covers both places.
MAX_LOST_SHARE = 0.01  # of the proposals near the chains
WARM_SHARE, CHAIN_SHARE = 0.3, 0.5  # of the progress bar


@dataclass(frozen=True)
class PopulationFit:
    """Equally weighted draws, chain after chain.

    Attributes:
        u: Shape `(draw, parameter)`, as `Unknowns` holds them.
        effects: Their values `(draw, subject, effect)`, in the order of `per_subject`.
        r_hat, effect_r_hat: Shapes `(parameter,)` and `(subject, effect)`.
        effective_size: The least among the population's parameters, or among the effects if there are no others.
        steps, particles, precision: As in `Evidence`.
    """

    u: Tensor
    effects: Tensor
    r_hat: Tensor
    effect_r_hat: Tensor
    effective_size: float
    log_evidence: float
    log_evidence_error: float
    steps: int
    particles: int
    precision: int


def fit_population(hierarchy: Hierarchy, effort: float, progress: bool = True) -> PopulationFit:
    """Fit, and test the fit on finer steps and by importance sampling. What stays in doubt is said."""
    evidence = hierarchy.evidence
    wanted = 2 ** math.ceil(math.log2(BATCH / (hierarchy.effects.subjects * evidence.particles)))
    count = min(max(wanted, LEAST_CHAINS), MOST_CHAINS)
    count = SCOUTS if evidence.kind == "particle" and hierarchy.shared.size <= SCOUTS / 2 else count
    with progress_bar(1.0, progress, desc="Fitting", bar_format="{l_bar}{bar}| {elapsed}", leave=False) as bar:

        def reached(share: float) -> None:
            bar.update(max(share - bar.n, 0))

        chains = warmup.warmed_up(hierarchy, count, effort, lambda share: reached(WARM_SHARE * share))
        _refine_solver(chains)
        u, x, mixed, marginal, is_weighted = _sampled(
            chains, effort, lambda share: reached(WARM_SHARE + CHAIN_SHARE * share)
        )
    _warn_of_chains(chains, *mixed, 0 if is_weighted else MIN_SIZE)
    _warn_of_weights(hierarchy, marginal, u, mixed[0], MAX_SCOUTS_SHIFT if is_weighted else MAX_SHIFT)
    size = float((mixed[0] if u.shape[1] else mixed[1]).sizes.min())
    if is_weighted:
        picked = resample(marginal.log_weights, KEPT_DRAWS).sort().values
        u, x, size = marginal.u[picked], marginal.x[picked], marginal.effective_size
        # Runs of these draws are independent, as chains are.
        mixed = (
            Mixing.of(u.unflatten(0, (SCOUTS, -1)).transpose(0, 1)),
            Mixing.of(x.unflatten(0, (SCOUTS, -1)).transpose(0, 1)),
        )
    kept = torch.linspace(0, len(u) - 1, min(len(u), int(KEPT_DRAWS * max(effort, 1)))).round().long()
    stated = [hierarchy.effects.names.index(name) for name in hierarchy.problem.per_subject]
    figures = mixed[0].r_hat, mixed[1].r_hat[:, stated], min(size, len(kept)), marginal.log_evidence, marginal.error
    resolution = evidence.steps, evidence.particles, evidence.precision
    return PopulationFit(u[kept], hierarchy.values(u[kept], x[kept]), *figures, *resolution)


def _sampled(
    chains: Chains, effort: float, advanced: Callable[[float], object]
) -> tuple[Tensor, Tensor, tuple[Mixing, Mixing], Marginal, bool]:
    """The chains' draws `u` and `x`, how those mixed, the weighted values, and whether these are to be the answer.

    A particle filter's noise slows chains much more than it does weights. So there the chains only scout, and go on
    only if the weights turn out too uneven.
    """
    hierarchy, wanted = chains.hierarchy, WANTED_SIZE * effort
    for is_scouting in (True, False) if hierarchy.evidence.kind == "particle" else (False,):
        u, x = _run(chains, SCOUTING_SIZE * len(chains) if is_scouting else wanted, effort, advanced)
        mixed = Mixing.of(u), Mixing.of(x)
        u, x = (each.transpose(0, 1).flatten(0, 1) for each in (u, x))
        if is_scouting and not _share_done(*mixed, SCOUTING_SIZE * len(chains)) >= 1:
            is_scouting = False  # The chains have had all their sweeps, and disagree.
        budget = (WEIGHTS_WORK * effort if is_scouting else EVIDENCE_WORK) * hierarchy.solved
        chains.adapt(u, with_mixture=bool((mixed[0].sizes > MIXTURE_SIZE).all()))
        marginal = integrate(chains.guide, chains.blend, u, budget, wanted if is_scouting else EVIDENCE_SIZE * effort)
        if not is_scouting or marginal.effective_size >= MIN_SIZE:
            break
    return u, x, mixed, marginal, is_scouting


def _share_done(of_parameters: Mixing, of_effects: Mixing, wanted: float) -> float:
    return float(torch.cat([of_parameters.sizes, of_effects.sizes.flatten() / EFFECT_SHARE]).min()) / wanted


def _refine_solver(chains: Chains) -> None:
    """Take finer steps for as long as that changes the log likelihood where the chains are."""
    hierarchy, evidence = chains.hierarchy, chains.hierarchy.evidence
    for refinements in range(MAX_REFINEMENTS + 1):
        point = chains.point
        candidates, equal = hierarchy.candidates(point.u, point.x), torch.zeros(len(chains))
        if not (error := checks.solver_error(evidence, candidates, equal, point.log_likelihood.sum(1))):
            return
        if refinements == MAX_REFINEMENTS or not checks.can_refine(evidence):
            break
        checks.refine(evidence)
        chains.point = hierarchy.at(point.u, point.x)
    warn(
        f"Finer time steps change the log likelihood of the posterior's draws by {error:.2g}, so the posterior may be "
        "wrong. The paths may be chaotic or too stiff: shorten t_span, narrow the priors, or add process noise."
    )


def _run(chains: Chains, wanted: float, effort: float, advanced: Callable[[float], object]) -> tuple[Tensor, Tensor]:
    """Draws `(sweep, chain, ...)` of `u` and `x`. The proposals change only between runs of ever more sweeps."""
    held: list[tuple[int, Tensor, Tensor]] = []
    done, stride, until, chains.lost, chains.tried = 0, 1, FIRST_SWEEPS, 0, 0
    while True:
        for sweep in range(done, until):
            chains.sweep()
            if sweep % stride == 0:
                held.append((sweep, chains.point.u, chains.point.x))
        done, held = until, [each for each in held if each[0] >= BURNT * until]
        while len(held) * len(chains) > HELD_DRAWS * max(effort, 1):
            held, stride = held[::2], 2 * stride
        u, x = torch.stack([each[1] for each in held]), torch.stack([each[2] for each in held])
        of_parameters, of_effects = Mixing.of(u), Mixing.of(x)
        share = _share_done(of_parameters, of_effects, wanted)
        if (share >= 1 and not of_parameters.drift.any()) or done >= MAX_SWEEPS * max(effort, 1):
            return u, x
        advanced(min(share, 1))
        warmup.tune_solver(chains, effort)
        if of_parameters.drift.any():
            held, u, x = held[len(held) // 2 :], u[len(u) // 2 :], x[len(x) // 2 :]
        chains.adapt(u.flatten(0, 1), with_mixture=bool((of_parameters.sizes > MIXTURE_SIZE).all()))
        chains.refit(u.flatten(0, 1), x.flatten(0, 1), 2 * warmup.regression_points(chains.hierarchy), True)
        growth = MOST_GROWTH if of_parameters.drift.any() else min(max(SPARE / share, LEAST_GROWTH), MOST_GROWTH)
        until = min(math.ceil(growth * done), math.ceil(MAX_SWEEPS * max(effort, 1)))


def _warn_of_chains(chains: Chains, of_parameters: Mixing, of_effects: Mixing, least: float) -> None:
    hierarchy, evidence = chains.hierarchy, chains.hierarchy.evidence
    names, labels = list(hierarchy.shared.priors), hierarchy.problem.subjects or ("",)
    noisy = f" Its particle filter leaves a variance of {evidence.variance:.1f} in the log likelihood."
    noisy *= evidence.variance > 2 * warmup.TARGET_VARIANCE
    cure = f"{noisy} There may be several modes. Raise effort, or narrow the priors."
    if names and of_parameters.sizes.min() < least:
        size, worst = of_parameters.sizes.min(0)
        warn(
            f"The chains give only {size:.0f} effective draws of {names[worst]!r}, so the posterior may be wrong.{cure}"
        )
    if len(poor := (of_effects.sizes < EFFECT_SHARE * least).any(1).nonzero()):
        subject, effect = divmod(int(of_effects.sizes.argmin()), hierarchy.effects.size)
        warn(
            f"The chains disagree on the effects of {len(poor)} of {len(labels)} subjects, most on "
            f"{hierarchy.effects.names[effect]!r} of subject {labels[subject]!r}, so those may be wrong.{cure}"
        )
    if of_parameters.drift.any():
        drift, worst = of_parameters.drift.max(0)
        warn(f"The chains still drift in {names[worst]!r}, by {drift:.2g} sd, so the posterior may be wrong.{cure}")
    if chains.lost > MAX_LOST_SHARE * chains.tried:
        warn(
            f"The solver lost {chains.lost / chains.tried:.0%} of the effects right beside the likely ones, so a part "
            f"of the posterior may be cut off. {checks.LOST_CAUSES}"
        )


def _warn_of_weights(hierarchy: Hierarchy, marginal: Marginal, u: Tensor, mixed: Mixing, allowed: float) -> None:
    if marginal.error > MAX_EVIDENCE_ERROR:
        warn(
            f"The log evidence rests on only {marginal.effective_size:.0f} effective draws, so it may be off by more "
            "than its standard error says, and it cannot confirm the posterior. Raise effort."
        )
        return
    shifts = (marginal.log_weights.softmax(0) @ marginal.u - u.mean(0)).abs() / (u - u.mean(0)).square().mean(0).sqrt()
    excess = shifts - allowed - SHIFT_ERRORS * (1 / marginal.effective_size + 1 / mixed.sizes).sqrt()
    if (excess > 0).any():
        worst = int(excess.argmax())
        warn(
            f"Importance sampling puts {list(hierarchy.shared.priors)[worst]!r} {shifts[worst]:.2g} sd from where the "
            "chains are, so they may have missed a part of the posterior. Raise effort, or narrow the priors."
        )
