"""Finds the nodes on which a chain stands for the SDE, and draws posterior paths from it."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hjsampler.doubts import collect_doubts
from hjsampler.errors import MisfitError, warn
from hjsampler.filters.loop import run_filter
from hjsampler.methods.chain.markov import ChainStep, MarkovChain
from hjsampler.model.coefficients import Field
from hjsampler.model.priors import GaussianMixture
from hjsampler.model.problem import Problem
from hjsampler.posterior import Posterior
from hjsampler.sampling import samplers
from hjsampler.sampling.query import Query
from hjsampler.solution import Score
from hjsampler.solvers.backward import Paths, walk

SIZES = (128, 256, 512)  # nodes, tried in turn. A product of larger matrices would cost more than `grid` does.
# The errors that may be left, as the difference from a chain with half the nodes estimates them: in the mean and the sd
# at any measurement, as shares of that sd, and in the log evidence before its extrapolation.
MOMENT_TOLERANCE, EVIDENCE_TOLERANCE = 2e-3, 0.03
PRIOR_REACH = 7.0  # standard deviations of the prior, and of a gap's noise, that the first nodes cover
# The outermost share of the line may hold this much of any law. The line is resized at most so many times.
EDGE_SHARE, MAX_EDGE_CHANCE, MAX_RESIZINGS = 1 / 32, 1e-7, 10
CORE = 2.0  # the nodes are about evenly spaced within this many pooled sds of the posterior's mean
# Between typical kept times the noise must cover this many cells squared, or increments would show the nodes.
MIN_CELLS_CROSSED = 8.0


class Findings(NamedTuple):
    """What a chain finds at the problem's edges.

    Attributes:
        means, sds: Shape `(edge,)`, given all measurements.
        log_evidence: Of the measurements up to and at each edge.
        spills: Whether too much of some law lies at the lowest nodes, and at the highest.
        reach: The lowest and the highest node that any law needs.
    """

    means: Tensor
    sds: Tensor
    log_evidence: Tensor
    spills: tuple[bool, bool]
    reach: tuple[float, float]


class ChainScore(Score):
    """Paths given the data come from the chain itself, with no time steps.

    The score as a function, a `y_obs` and the options of the reversed SDE need the density at all times. For those,
    the method that `auto` would take next is solved on first use.
    """

    method = "chain"
    drives_sampling = False

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        prior = problem.prior
        if problem.dim != 1 or not problem.data:
            return "it needs one coordinate, and data"
        if problem.varies_smoothly or problem.breaks:
            return "it needs a process that does not change in time"
        if not isinstance(prior, GaussianMixture) or not (prior.has_density or len(prior.weights) == 1):
            return "it needs a known start, or a prior that is a mixture of Gaussians"
        return None

    def __init__(self, problem: Problem) -> None:
        self.problem, self.singular_start = problem, not problem.prior.has_density
        low, high, rough = _covering(problem)
        centre = float(rough.means.mean())
        scale = CORE * float((rough.sds.square() + (rough.means - centre).square()).mean().sqrt())
        coarse = None
        for size in SIZES:
            self.chain = _chain(problem, low, high, size, centre, scale)
            fine = _findings(self.chain)
            if coarse and not any(fine.spills) and _agree(coarse, fine):
                # The error falls fourfold with each halving of the spacing (Richardson).
                self._log_evidence = fine.log_evidence + (fine.log_evidence - coarse.log_evidence) / 3
                return
            coarse = fine
        raise _misfit(f"{SIZES[-1]} nodes are too few to follow its posterior")

    def log_evidence(self, t: float) -> float:
        return float(self._log_evidence[np.searchsorted(self.problem.edges, t, "right") - 1])

    @cached_property
    def general(self) -> Score:
        """A score that holds the density at all times."""
        from hjsampler.methods.solve import solve_after  # which chooses this method, and so imports this module

        with collect_doubts(reissue=False):  # They stay with it, and each answer that it gives repeats them.
            general = solve_after(ChainScore, self.problem)
        assert isinstance(general, Score)
        return general

    def at(self, t: float, like: Tensor) -> Field:
        return self.general.at(t, like)

    def draw_marginal(self, n: int, t: float) -> Tensor:
        return self.general.draw_marginal(n, t)

    def serves(self, query: Query) -> bool:
        """Whether the chain's own paths answer `query`."""
        has_options = query.reweight or query.steps or query.dt or query.compile or query.solver != "heun"
        if has_options or not query.y_obs.isnan().all():
            return False
        usual_gap = float(np.median(np.diff(query.times))) if len(query.times) > 1 else math.inf
        crossed = self.chain.noise / self.chain.edges.diff().square()
        return usual_gap * float(crossed.quantile(0.75)) >= MIN_CELLS_CROSSED


def _misfit(reason: str) -> MisfitError:
    return MisfitError(f"score=chain does not fit this problem: {reason}. Use score=auto.")


def _chain(problem: Problem, low: float, high: float, size: int, centre: float, scale: float) -> MarkovChain:
    """On nodes `centre + scale sinh(u)` with even `u`. A known start is one of them."""
    first, last = (math.asinh((end - centre) / scale) for end in (low, high))
    u = torch.linspace(first, last, size, dtype=torch.float64)
    if not problem.prior.has_density:
        misses = torch.asinh((problem.prior.moments[0] - centre) / scale) - u
        u = u + misses[misses.abs().argmin()]
    chain = MarkovChain(problem, centre + scale * u.sinh())
    if not chain.is_defined:
        raise _misfit("its drift or its noise is not finite everywhere around the posterior")
    return chain


def _findings(chain: MarkovChain) -> Findings:
    problem, nodes = chain.problem, chain.nodes
    if not all(each.log_likelihood(nodes[:, None]).isfinite().all() for each in problem.measurements.values()):
        raise _misfit("its likelihood rules out some states")
    results = list(run_filter(chain, problem.edges))
    laws, margin = chain.smoothed(results), EDGE_SHARE * (nodes[-1] - nodes[0])
    log_evidence = torch.tensor([each.log_evidence or 0.0 for each in results], dtype=torch.float64).cumsum(0)
    if not (log_evidence[-1].isfinite() and ((laws.sum(1) - 1).abs() < MAX_EDGE_CHANCE).all()):
        raise _misfit("a measurement lies too far from what the model expects")
    means, every = laws @ nodes, torch.cat([laws, torch.stack([each.predicted for each in results])])
    sds = (laws * (nodes - means[:, None]).square()).sum(1).sqrt()
    sides = nodes < nodes[0] + margin, nodes > nodes[-1] - margin
    low, high = (bool(every[:, side].sum(1).max() > MAX_EDGE_CHANCE) for side in sides)
    needed = nodes[every.amax(0) > MAX_EDGE_CHANCE / len(nodes)]
    return Findings(means, sds, log_evidence, (low, high), (float(needed[0]), float(needed[-1])))


def _covering(problem: Problem) -> tuple[float, float, Findings]:
    """The ends of a line that holds every law, and what evenly spaced nodes on it find."""
    prior = problem.prior
    assert isinstance(prior, GaussianMixture)
    noise = problem.sde.noise_variances(prior.means, problem.start)[:, 0] * float(np.diff(problem.edges).max())
    reach = PRIOR_REACH * (prior.covariances.flatten() + noise).sqrt()
    low, high = float((prior.means[:, 0] - reach).min()), float((prior.means[:, 0] + reach).max())
    for _ in range(MAX_RESIZINGS if high > low else 0):
        width = high - low
        rough = _findings(_chain(problem, low, high, SIZES[0], (low + high) / 2, 100 * width))
        if any(rough.spills):
            low, high = low - rough.spills[0] * width / 2, high + rough.spills[1] * width / 2
            continue
        low, high = rough.reach[0] - 2 * EDGE_SHARE * width, rough.reach[1] + 2 * EDGE_SHARE * width
        if high - low > width / 3 and rough.sds.any():  # else the nodes were too sparse to say much
            return low, high, rough
    raise _misfit("no line of nodes holds its paths")


def _agree(coarse: Findings, fine: Findings) -> bool:
    shifts = torch.maximum((fine.means - coarse.means).abs(), (fine.sds - coarse.sds).abs()) / 3
    # A known start has no spread, and needs none.
    is_close = (shifts <= MOMENT_TOLERANCE * fine.sds)[int(fine.sds[0] <= 1e-9 * fine.sds.max()) :].all()
    return bool(is_close and (fine.log_evidence - coarse.log_evidence).abs().max() / 3 <= EVIDENCE_TOLERANCE)


def draw_posterior(score: ChainScore, query: Query) -> Posterior:
    problem = score.problem
    if not score.serves(query):
        for doubt in score.general.doubts:
            warn(doubt)
        return samplers.draw_posterior(score.general, query)
    times = sorted({*query.times, *(edge for edge in problem.edges if edge < query.t_obs), query.t_obs})
    step, slots = ChainStep(score.chain, times), {t: slot for slot, t in enumerate(query.times)}
    query.check_memory(8)
    samples = torch.empty(1, query.num_samples, len(slots), 1, dtype=torch.float64)
    for t, paths in zip(step.times, walk(step, Paths(samples[0, :, 0])), strict=True):
        if t in slots:
            samples[0, :, slots[t]] = (
                problem.prior.moments[0] if score.singular_start and t == problem.start else paths.y
            )
    log_evidence = torch.tensor([score.log_evidence(query.t_obs)], dtype=torch.float64)
    return query.posterior(samples, problem, log_evidence=log_evidence)
