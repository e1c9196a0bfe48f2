"""`reweight=true` for an amortized network.

Learned steps have no density under the process, and the reversed SDE is unstable on the systems that they are for. So
the correction comes from filters, which run forward and take any model that the network does.
"""

import math
import warnings
from contextlib import suppress
from dataclasses import replace
from weakref import WeakSet

import torch
from torch import Tensor

from hjsampler.errors import HJError, HJWarning, InputError, warn
from hjsampler.fitting import tuning
from hjsampler.fitting.evidence import Evidence
from hjsampler.methods.amortized.score import AmortizedScore
from hjsampler.methods.amortized.unlike import named
from hjsampler.methods.particles import ParticleSolution, known
from hjsampler.methods.particles import paths as particle_paths
from hjsampler.model.problem import Problem
from hjsampler.numerics import effective_size, resample
from hjsampler.posterior import Posterior
from hjsampler.progress import progress_bar
from hjsampler.sampling.query import Query
from hjsampler.sampling.weights import MIN_SIZE

MIN_FILTERS = 500  # for one series, however few draws are wanted: with fewer, the effective size says little
WIDE_SHARE, WIDENING = 0.15, 2.5  # a proposal needs heavier tails than its target
MAX_EFFORT = 4  # up to this, the particles of a filter grow with the number of draws
RETRY = 16  # times as many particles, for a series whose filter degenerated
COMPARED_TIMES, BINS, PER_BIN = 9, 8, 25  # each bin's count is then known to a fifth
TRIALS, FILTER_EFFORT = 200, 0.125  # candidates from which a filter's size is chosen; it caps that size at 1,024
MAX_SHIFT, MAX_RATIO = 0.5, 1.5  # of the network's mean in posterior sds, and of its sd, beyond Monte Carlo error
_CHECKED: WeakSet[torch.nn.Module] = WeakSet()
POOR = 0.5  # the effective share of a normal law that is off by 0.8 sd


def _kept_share(proposed: Tensor, right: Tensor) -> Tensor:
    """The effective share `(series,)` that weights would leave of the draws `proposed`, at their worst time.

    Both are `(series, draw, time, dim)`. The share is `1 / sum(p^2 / q)` over bins that the two sets fill equally.
    """
    n = right.shape[1]
    bins = min(max(n // PER_BIN, 2), BINS)
    both = torch.cat([right, proposed.to(right)], 1).flatten(2)
    ordered = both.sort(1).values
    edges = ordered[:, torch.arange(1, bins) * 2 * n // bins]
    index = sum((both > edge[:, None]).long() for edge in edges.unbind(1))
    p, q = (torch.stack([(part == k).sum(1) for k in range(bins)]) for part in torch.as_tensor(index).chunk(2, 1))
    # Counted so, the sum has no bias from the sampling noise of either set.
    ratio = (p * (p - 1) / (q + 1)).sum(0) / max(n - 1, 1)
    # At a known state the two sets differ by rounding alone.
    varies = both[:, :n].amax(1) - both[:, :n].amin(1) > 1e-5 * both[:, :n].abs().amax(1)
    return 1 / ratio.where(varies, 1.0).amax(1).clamp(min=1).double()


def _by_filter(problem: Problem, effort: float, query: Query) -> Posterior:
    with warnings.catch_warnings(action="ignore", category=HJWarning):  # its cures are those of score=particles
        return particle_paths.draw_posterior(ParticleSolution(problem, effort, None), query)


def filtered(score: AmortizedScore, query: Query, own: Posterior) -> Posterior:
    """With no unknown parameter: each series' paths from a filter, and the share of the network's `own` that fit."""
    problem, n = score.problem, query.num_samples
    effort, least = (
        min(max(n / known.DISTINCT_PATHS, 1), MAX_EFFORT),
        min(known.MIN_DISTINCT / n, 0.25),
    )
    posterior = _by_filter(problem, effort, query)
    assert posterior.ess is not None
    for row in (posterior.ess < least).nonzero().flatten().tolist():  # most paths descend from a few particles
        again = _by_filter(problem.subject(row), RETRY * effort, replace(query, y_obs=query.y_obs[:1], progress=False))
        for name in ("samples", "ess", "log_evidence"):
            getattr(posterior, name)[row] = getattr(again, name)[0]
    if who := named(degenerate := posterior.ess < least, problem.subjects):
        warn(f"{who} too few distinct paths to trust. Look for an outlier, or use score=ensemble.")
    right = posterior.samples[:, :, torch.searchsorted(posterior.times, own.times)]
    share = torch.cat([_kept_share(*pair) for pair in zip(own.samples.split(64), right.split(64), strict=True)])
    # With few draws, chance alone makes the share look smaller.
    if who := named((1 / share > 1 / POOR + 100 / n) & ~degenerate, problem.subjects):
        warn(f"{who} corrected paths that are far from the network's own. Do not sample such series without reweight.")
    return replace(posterior, ess=posterior.ess.minimum(share))


def _candidates(score: AmortizedScore, summary: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """Unconstrained parameters `(n, unknown)` from the network's posterior with wider tails, and their log density."""
    law, free = score.parameter_law(summary), score.fixed()[1][0, 0] == 0
    shares = law.logits.log_softmax(0)
    wide = law._replace(
        logits=torch.cat([shares + math.log(1 - WIDE_SHARE), shares + math.log(WIDE_SHARE)]),
        means=law.means.repeat(1, 2, 1, 1),
        log_sds=torch.cat([law.log_sds, law.log_sds + math.log(WIDENING)], 1),
        slopes=law.slopes.repeat(1, 2, 1, 1),
    )
    z, (mean, sd) = wide.sample((1, n)), score.scales.table[:2, free]
    return mean + sd * z[0][:, free], wide.log_prob(z)[0] - (math.sqrt(2 * math.pi) * sd).log().sum()


def reweighted(score: AmortizedScore, query: Query) -> Posterior:
    """The network proposes the parameters, and a filter under each gives its weight and its paths.

        weight = prior(parameters) p(series | parameters) / proposal(parameters)

    The weights stay right with a particle filter's unbiased estimate of `p` (Tran and others, 2013).
    """
    problem, n, count = score.problem, query.num_samples, len(query.y_obs)
    query.check_memory(8)
    samples = torch.empty(count, n, len(query.times), problem.dim, dtype=torch.float64)
    summaries, drawn = score.latest(query.t_obs)[0], []
    sizes, shares, log_evidence = torch.zeros(3, count, dtype=torch.float64)
    with progress_bar(count, query.progress, desc="Reweighting", unit=" series") as bar:
        for row in range(count):
            last = None if query.y_obs[row].isnan().all() else query.measurement(row)
            evidence = Evidence(problem.subject(row), query.t_obs, last, query.device)
            filters = min(max(n, MIN_FILTERS), particle_paths.MAX_FILTERS if evidence.kind == "particle" else math.inf)
            u, proposal = _candidates(score, summaries[row if problem.subjects else 0][None], int(filters))
            # Far from the posterior a filter is noisy whatever its size, so the likeliest candidates choose that.
            tuning.choose_steps(evidence, u, evidence.rounds, 1.0)
            likeliest = evidence(u[:TRIALS]).sum(1).topk(TRIALS // 10).indices
            tuning.tune(evidence, u[likeliest], evidence.rounds, FILTER_EFFORT)
            owners = torch.arange(len(u)).repeat_interleave(math.ceil(n / len(u)))
            paths = samples.new_empty(1, len(owners), *samples.shape[2:])
            fits = torch.cat([rounds.sum(1) for _, rounds, _ in evidence.paths(u, owners, query.times, paths)])
            log_weights = (evidence.unknowns.log_prior(u) + fits - proposal).nan_to_num(-math.inf, None, -math.inf)
            if not log_weights.max() > -math.inf:
                whose = f"The series {problem.subjects[row]!r}" if problem.subjects else "What was observed"
                raise InputError(f"{whose} is impossible under all parameters that the network proposed. Check it.")
            picked = resample(log_weights[owners], n)
            samples[row] = paths[0, picked]
            drawn.append(torch.stack(list(evidence.unknowns.parameters(u[owners[picked]]).values()), -1))
            sizes[row], log_evidence[row] = effective_size(log_weights), log_weights.logsumexp(0) - math.log(len(u))
            shares[row] = sizes[row] / max(len(u), n)
            bar.update()
    if who := named(sizes < MIN_SIZE, problem.subjects):
        warn(f"{who} an effective sample size that is too small to trust. Raise num_samples, or use score=particles.")
    parameters = dict(zip(problem.parameters, torch.stack(drawn).unbind(-1), strict=True))
    return query.posterior(samples, problem, parameters=parameters, ess=shares, log_evidence=log_evidence)


def warn_if_far_off(score: AmortizedScore, query: Query, own: Posterior) -> None:
    """Compare the parameters of the first series that a network is asked for with the reweighted ones.

    A network that is calibrated over its prior can still be wrong in the corner where the real data lie.
    """
    if score.network in _CHECKED:
        return
    _CHECKED.add(score.network)
    doubt = None
    first = replace(query, y_obs=query.y_obs[:1], times=[query.t_obs], num_samples=MIN_FILTERS, progress=False)
    with warnings.catch_warnings(action="ignore", category=HJWarning), suppress(HJError):
        right = reweighted(score, first)
        assert right.ess is not None
        chance = 3 * math.sqrt(1 / (float(right.ess[0]) * MIN_FILTERS) + 1 / query.num_samples)
        for name, draws in own.parameters.items():
            (sd, mean), (true_sd, true_mean) = (torch.std_mean(x[0].double()) for x in (draws, right.parameters[name]))
            shifted = abs(mean - true_mean) > (MAX_SHIFT + chance) * true_sd
            if shifted or abs((sd / true_sd).log()) > math.log(MAX_RATIO) + chance:
                doubt = f"{name} = {mean:.3g} +- {sd:.2g}, where a filter gives {true_mean:.3g} +- {true_sd:.2g}"
                break
    if doubt:
        warn(f"For the first series, the network gives {doubt}. Use reweight=true, or raise trainer.max_steps.")
