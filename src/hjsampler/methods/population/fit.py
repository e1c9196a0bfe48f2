"""Fits a population by chains and by weights. The cheaper of the two gives the answer, and the other tests it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from hjsampler.errors import warn
from hjsampler.fitting import checks
from hjsampler.fitting.fit import MAX_REFINEMENTS, MIN_SIZE
from hjsampler.fitting.mixing import GROUPS, Mixing
from hjsampler.methods.population import doubts, warmup
from hjsampler.methods.population.chains import Chains
from hjsampler.methods.population.hierarchy import Hierarchy
from hjsampler.methods.population.marginal import Marginal
from hjsampler.methods.population.run import Run
from hjsampler.progress import progress_bar

# A batch should hold about this many subjects, or Python's own time counts. More chains only lengthen the warm-up.
BATCH, LEAST_CHAINS, MOST_CHAINS = 768, 32, 64
WANTED_SIZE = 800  # effective draws of the worst parameter. They leave 0.035 sd of error in a mean, and 2.5% in an sd.
SCOUTS = 16  # chains that only find the place for importance sampling, in at most half as many dimensions
# Effective draws for each scout; chains in different modes would give about one. Scouts that have not spread yet shape
# poor proposals, so the weights get a second trial.
SCOUTING_SIZES = (3, 7)
# While the weights have solved fewer paths than the first number of a pair, they go on to the second times that size.
CHEAP_WORK = ((400_000, 2.5), (5_000_000, 1.7))
KEPT_DRAWS = 4096
PILOT_SIZE = 30  # effective weights, which tell what more would cost
EVIDENCE_SIZE = 200  # effective weights, which leave an error of about 0.05 in the log evidence
EVIDENCE_WORK, WEIGHTS_WORK = 0.3, 2.5  # times the chains' work, that the weights may take as a check and as the answer
WARM_SHARE, SCOUTING_SHARE = 0.3, 0.3  # of the progress bar, and of what is left of it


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
        run = Run(chains, effort)
        marginal, is_weighted = _sampled(run, lambda share: reached(WARM_SHARE + (1 - WARM_SHARE) * share))
    if is_weighted:
        doubts.warn_of_tails(marginal)
    else:
        doubts.warn_of_chains(run)
    doubts.warn_of_losses(chains)
    doubts.warn_of_weights(run, marginal)
    most = int(KEPT_DRAWS * max(effort, 1))
    if is_weighted:
        (u, x), size = marginal.drawn(most - most % GROUPS), marginal.effective_size
        # Runs of these draws are independent, as chains are.
        of_parameters, of_effects = (Mixing.of(each.unflatten(0, (GROUPS, -1)).transpose(0, 1)) for each in (u, x))
    else:
        (u, x), of_parameters, of_effects = run.draws(), run.of_parameters, run.of_effects
        size = float((of_parameters if u.shape[1] else of_effects).sizes.min())
        kept = torch.linspace(0, len(u) - 1, min(len(u), most)).round().long()
        u, x = u[kept], x[kept]
    stated = [hierarchy.effects.names.index(name) for name in hierarchy.problem.per_subject]
    figures = of_parameters.r_hat, of_effects.r_hat[:, stated], min(size, len(u)), marginal.log_evidence, marginal.error
    return PopulationFit(u, hierarchy.values(u, x), *figures, evidence.steps, evidence.particles, evidence.precision)


def _sampled(run: Run, advanced: Callable[[float], object]) -> tuple[Marginal, bool]:
    """Extends the run. Returns the weighted values, and whether these are the answer, or else the chains' draws.

    The chains scout first. Weights then follow a tail further than they do, and bear a particle filter's noise better.
    But their cost grows with the square of the subjects, so the chains go on where they are much the cheaper.
    """

    def further(share: float) -> None:
        advanced(SCOUTING_SHARE + (1 - SCOUTING_SHARE) * min(share, 1))

    chains, effort = run.chains, run.effort
    for size in SCOUTING_SIZES:
        run.extend(size * len(chains), lambda share: advanced(SCOUTING_SHARE * share), may_drift=True)
        if run.is_spent:
            break
        # What the chains would need in all. Each is worth one draw from the start.
        needed = run.work * WANTED_SIZE * effort / max(run.size - len(chains), 1)
        marginal = _weighed(run, PILOT_SIZE, EVIDENCE_WORK * needed)
        if marginal.work * WANTED_SIZE * effort / marginal.effective_size < WEIGHTS_WORK * needed:
            marginal.extend(partial(_is_enough, marginal, effort, further), 2 * WEIGHTS_WORK * needed)
        if marginal.effective_size >= MIN_SIZE:
            # Scouts may still have been on their way. If longer chains disagree too, the user is told.
            while doubts.disagreement(run, marginal) and run.size < WANTED_SIZE * effort and not run.is_spent:
                run.start_again()
            return marginal, True
    run.extend(WANTED_SIZE * effort, further)
    return _weighed(run, EVIDENCE_SIZE * effort, EVIDENCE_WORK * chains.hierarchy.solved), False


def _is_enough(marginal: Marginal, effort: float, advanced: Callable[[float], object]) -> bool:
    advanced(share := marginal.worth / (WANTED_SIZE * effort))
    paths = marginal.work * marginal.guide.hierarchy.evidence.particles
    return share >= next((factor for most, factor in CHEAP_WORK if paths < most), 1)


def _weighed(run: Run, wanted: float, budget: float) -> Marginal:
    """Values from proposals like the chains' draws, until `wanted` are in effect or `budget` subjects are solved."""
    run.learn()
    marginal = Marginal(run.chains.guide, run.chains.blend, run.draws()[0], budget)
    marginal.extend(lambda: marginal.effective_size >= wanted, budget)
    return marginal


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
