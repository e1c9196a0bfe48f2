"""Carries the chains from the prior to the posterior, with no starting guess.

The likelihood comes in by rising powers. A large study does that with a few of its subjects, and then admits four times
as many at a time, which moves the posterior by only about two of its new sds. On the way, a chain or a subject that is
stuck far below the others is replaced by a copy. None of this need be exact: only later draws are kept.
"""

import math
from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

from hjsampler.errors import InputError
from hjsampler.fitting import checks, filter_choice, tuning
from hjsampler.methods.population.chains import Chains
from hjsampler.methods.population.hierarchy import Hierarchy, Point
from hjsampler.solvers.kernel import LANES

FIRST_SUBJECTS, ADMITTED = 64, 4  # the most with which a fit begins, and the factor by which they then grow
START_TRIES = 40  # draws of a subject's effects, until its data are possible
# A rise of the power changes the chains' log likelihoods by about this many sds, within limits on its factor.
RISE, LEAST_RISE, MOST_RISE = 1.3, 1.15, 2.0
LOWEST_POWER = 1e-12  # forty doublings; chains that are worse than this allows are replaced
REFIT_EVERY = 4  # sweeps, while the power rises
# At full power, the chains climb after each run of this many sweeps, until that gains less log density than this.
SETTLING, MAX_SETTLING, SETTLED_GAIN = 4, 24, 0.5
# In sds of the chains: the differences that give a gradient, and the shifts that are tried along it.
NUDGE, CLIMBS, MAX_CLIMBS = 0.7, (0.7, 2.0, 5.0), 3
POINTS_PER_TERM, LEAST_POINTS = 4, 48  # of the guide's regression
# A chain is stuck if its log density is this far below the better chains', and this many sds of a right one's more.
STUCK_GAP, STUCK_SDS = 8.0, 3.0
# The variance of all subjects' estimated log likelihood together, and the excess let pass. It is above the usual
# best (Pitt and others, 2012), since each subject renews its own estimate and so no chain sticks.
TARGET_VARIANCE, VARIANCE_SLACK = 1.3, 1.25
MAX_GROWTH = 3  # of the particles at once, since a large variance falls faster than 1 / particles


def regression_points(hierarchy: Hierarchy) -> int:
    size = hierarchy.effects.size
    return max(POINTS_PER_TERM * (size + 1) * (size + 2) // 2, LEAST_POINTS)


def warmed_up(hierarchy: Hierarchy, count: int, effort: float, advanced: Callable[[float], object]) -> Chains:
    """`count` chains near the posterior. `advanced` hears of the share that is done."""
    sizes, table = [hierarchy.effects.subjects], hierarchy.evidence.table
    while sizes[0] > FIRST_SUBJECTS:
        sizes.insert(0, math.ceil(sizes[0] / ADMITTED))
    order = (torch.rand(sizes[-1]) + (table.rows < 0).all(1)).argsort()  # those with no measurement come last
    chains = None
    for size in sizes:
        part = hierarchy if size == sizes[-1] else hierarchy.among(order[:size])
        u = part.shared.draw(count) if chains is None else chains.point.u
        earlier, chains = chains, Chains(part, _possible_start(part, u, effort, chains is None))
        _anneal(chains, effort, is_first=earlier is None)
        if earlier:
            chains.steps, chains.shares = earlier.steps, earlier.shares
        _settle(chains, effort)
        advanced(size / sizes[-1])
    assert chains
    return chains


def _possible_start(hierarchy: Hierarchy, u: Tensor, effort: float, may_redraw: bool) -> Point:
    """Effects from the population of each `u`, under which all data are possible."""
    x = hierarchy.draw_effects(u)
    tuning.choose_steps(hierarchy.evidence, hierarchy.candidates(u, x), hierarchy.evidence.rounds, effort)
    point = hierarchy.at(u, x)
    for tries in range(START_TRIES):
        is_possible = point.log_likelihood.isfinite() & hierarchy.shared.log_prior(point.u).isfinite()[:, None]
        is_whole = is_possible.all(1)
        if is_whole.all() or (tries >= START_TRIES / 4 and is_whole.double().mean() > 1 / 2):
            break
        if may_redraw and tries % (START_TRIES // 4) == START_TRIES // 4 - 1:  # its `u` may be at fault
            u = point.u.where(is_whole[:, None], hierarchy.shared.draw(len(u)))
        # Another chain's effects may serve where the population's rarely do.
        donors = torch.multinomial(is_possible.T + 1e-9, len(u), replacement=True).T
        is_lent = (torch.rand(is_possible.shape) < tries / START_TRIES) & is_possible.any(0)
        others = point.x[donors, torch.arange(x.shape[1])].where(is_lent[..., None], hierarchy.draw_effects(u))
        point = hierarchy.at(u, point.x.where(is_possible[..., None], others))
    is_whole = point.log_likelihood.isfinite().all(1) & hierarchy.shared.log_prior(point.u).isfinite()
    if not is_whole.any():
        raise _blame(hierarchy, point)
    return point.select(_places(is_whole))


def _blame(hierarchy: Hierarchy, point: Point) -> Exception:
    subject = int(point.log_likelihood.isfinite().sum(0).argmin())
    candidates = hierarchy.candidates(point.u, point.x)
    failures = (~hierarchy.evidence.of_subjects(candidates)[subject].isfinite()).sum(0)
    if not failures.any():
        return InputError("per_subject: no draw of the priors gives valid effects to all subjects. Narrow the priors.")
    return checks.blame(hierarchy.evidence, candidates, int(failures.argmax()), subject)


def _places(is_good: Tensor) -> Tensor:
    """For each chain, the one that it goes on from: itself if it is good, and else a good one."""
    return torch.arange(len(is_good)).where(is_good, torch.multinomial(is_good.double(), len(is_good), True))


def _spread(values: Tensor) -> Tensor:
    """An sd along the first axis from the upper half alone, which stuck chains do not reach."""
    middle, high = values.quantile(values.new_tensor([0.5, 0.84]), dim=0)
    return high - middle


def _anneal(chains: Chains, effort: float, is_first: bool) -> None:
    """Raise the power to 1. Only the first subjects move `u` meanwhile; for later ones it is about right already."""
    recent: deque[Point] = deque(maxlen=math.ceil(regression_points(chains.hierarchy) / len(chains)) + 1)
    chains.power, sweeps = 0.0, 0
    while chains.power < 1:
        found = chains.point.log_likelihood
        spread = _spread(found.sum(1)) if is_first else _spread(found).quantile(0.9)
        wanted, power = chains.power + RISE / max(float(spread), RISE), chains.power
        chains.power = min(min(max(wanted, LEAST_RISE * power), MOST_RISE * power) or max(wanted, LOWEST_POWER), 1.0)
        chains.sweep() if is_first else chains.move_effects()
        recent.append(chains.point)
        sweeps += 1
        _learn(chains, recent, effort, is_due=sweeps % REFIT_EVERY == 0 or chains.power == 1, moves_u=is_first)


def _settle(chains: Chains, effort: float) -> None:
    """At full power, until a run of sweeps has passed in which the chains had nowhere to climb."""
    recent: deque[Point] = deque(maxlen=max(math.ceil(regression_points(chains.hierarchy) / len(chains)), SETTLING))
    for runs in range(MAX_SETTLING):
        for sweep in range(SETTLING):
            chains.sweep()
            recent.append(chains.point)
            climbed = _learn(chains, recent, effort, is_due=sweep == SETTLING - 1, moves_u=True)
        if runs and climbed < SETTLED_GAIN:
            break


def _learn(chains: Chains, recent: deque[Point], effort: float, is_due: bool, moves_u: bool) -> float:
    """Adapt the proposals. When the rest `is_due`, also free what is stuck, tune the solver, refit the guide and climb.

    Returns:
        What the climb gained in log density.
    """
    gain = 0.0
    if is_due:
        _rescue_subjects(chains)
        if moves_u and (is_stuck := _stuck_chains(chains)).any():
            kept = _places(~is_stuck)
            chains.point = chains.point.select(kept)
            recent.extend([each.select(kept) for each in _drained(recent)])
        tune_solver(chains, effort)
        u, x = torch.cat([each.u for each in recent]), torch.cat([each.x for each in recent])
        chains.refit(u, x, regression_points(chains.hierarchy))
        for _ in range(MAX_CLIMBS if moves_u and u.shape[1] else 0):
            gain += (step := _climb(chains))
            if step < SETTLED_GAIN:
                break
        if gain > SETTLED_GAIN:
            recent.clear()
            recent.append(chains.point)
    chains.adapt(torch.cat([each.u for each in recent]))
    return gain


def _climb(chains: Chains) -> float:
    """Shift all chains by one vector, for as far as their typical log density rises. Returns that rise.

    Chains that drift only creep after a proposal that is fitted to where they are. The direction is the mean gradient,
    in the metric of the chains' own spread. Each half of them takes its differences to one side.
    """
    root = chains.student.frame.root
    sides = (1 - 2 * (torch.arange(len(chains)) % 2)).double()
    _, changes = chains.shifted(NUDGE * root.T[:, None] * sides[:, None])
    slopes = (changes[:, 0::2].median(1).values - changes[:, 1::2].median(1).values).nan_to_num(0.0, 0.0, 0.0) / (
        2 * NUDGE
    )
    direction = root @ slopes / max(float(slopes.norm()), 1)
    found, changes = chains.shifted(torch.tensor(CLIMBS).double()[:, None, None] * direction)
    gain, best = changes.median(1).values.max(0)
    if not gain > 0:
        return 0.0
    chains.point = found.select(best).where(changes[best] > -STUCK_GAP, chains.point)
    return float(gain)


def _drained(recent: deque[Point]) -> list[Point]:
    return [recent.popleft() for _ in range(len(recent))]


def _stuck_chains(chains: Chains) -> Tensor:
    """A mask of the chains whose scores are lower than chance allows. A right one's is minus half a chi-square."""
    size = chains.point.u.shape[1] + chains.point.x[0].numel()
    scores = chains.scores().nan_to_num(-1e300, -1e300, -1e300)
    return scores < scores.quantile(0.75) - STUCK_GAP - STUCK_SDS * math.sqrt(size / 2)


def _rescue_subjects(chains: Chains) -> None:
    """A subject that is stuck in one chain tries its effects from another, and keeps the better of the two."""
    old, power = chains.point, chains.power
    scores = old.of_subjects(power) + chains.guide.given(old.u, old.x, power).log_volume.nan_to_num(0.0, 0.0, 0.0)
    is_stuck = scores < scores.quantile(0.75, dim=0) - STUCK_GAP - STUCK_SDS * math.sqrt(old.x.shape[2] / 2)
    if not is_stuck.any():
        return
    donors = torch.multinomial((~is_stuck).T.double(), len(chains), replacement=True).T
    new = chains.hierarchy.at(old.u, old.x[donors, torch.arange(old.x.shape[1])].where(is_stuck[..., None], old.x))
    is_taken = is_stuck & (new.of_subjects(power) > old.of_subjects(power))
    chains.point = new.where(is_taken, old)


def tune_solver(chains: Chains, effort: float) -> None:
    """Take the steps and the particles that the chains need now, and solve them again if those have changed."""
    hierarchy, point, evidence = chains.hierarchy, chains.point, chains.hierarchy.evidence
    if evidence.kind != "particle":
        return
    before = evidence.steps, evidence.particles
    tuning.choose_steps(evidence, hierarchy.candidates(point.u, point.x), evidence.rounds, effort)
    most = int(filter_choice.MAX_PARTICLES * effort)
    while True:
        first, second = (hierarchy.at(point.u, point.x).log_likelihood for _ in range(2))
        # A filter that loses all its particles counts as a large error, and the worst tenth of the chains as none.
        errors = (
            (chains.power * (first - second)).nan_to_num(checks.LARGEST_ERROR).abs().clamp(max=checks.LARGEST_ERROR)
        )
        variances = errors.square().sum(1) / 2
        evidence.variance = float(variances.clamp(max=variances.quantile(0.9)).mean())
        if evidence.variance < VARIANCE_SLACK * TARGET_VARIANCE or evidence.particles >= most:
            break
        growth = min(evidence.variance / TARGET_VARIANCE, MAX_GROWTH)
        evidence.particles = min(LANES * math.ceil(evidence.particles * growth / LANES), most)
    if before != (evidence.steps, evidence.particles):
        chains.point = point._replace(log_likelihood=second.where(second.isfinite(), point.log_likelihood))
