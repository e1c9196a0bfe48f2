"""Posterior paths of many series from one amortized network."""

from dataclasses import replace

import torch
from torch import Tensor

from hjsampler.errors import InputError, warn
from hjsampler.sampling import diffusion, learned
from hjsampler.sampling.query import Query
from hjsampler.sampling.weights import PathWeights
from hjsampler.scores.learned.amortized import AmortizedScore
from hjsampler.scores.learned.series import Example

PREDICTIONS = 200  # of each measurement, against which its surprise is judged
FALSE_ALARMS = 0.001  # for all series together
# A value is wild if it misses the range of its predictions by this many times that range.
WILD = 2.0


def surprising(score: AmortizedScore) -> Tensor:
    """Which series `(series,)` the model would hardly produce.

    Each value is ranked among its predictions from the values before it. Fisher's method joins the two-sided ranks.
    """
    times, values, _ = score.table
    example = Example(score.example, score.design.timed)
    surprise, wild = torch.zeros(len(times)), torch.zeros(len(times), dtype=torch.bool)
    for k in range(1, times.shape[1]):
        for rows in (~values[:, k].isnan().all(1)).nonzero().flatten().split(512):
            if not len(rows):
                continue
            moment = score.moment(torch.full_like(rows, k - 1), times[rows, k] - times[rows, k - 1])
            mixture = score.network.marginal(score.summaries[rows, k - 1, None], moment)
            states = score.units.natural(mixture.sample((len(rows), PREDICTIONS))).transpose(0, 1)
            predicted, value = example.measure(states, times[rows, k])[0], values[rows, k]
            fewer = torch.minimum((predicted <= value).sum(0), (predicted >= value).sum(0))
            chance = (2 * (fewer + 1) / (PREDICTIONS + 1)).clamp(max=1)
            surprise[rows] -= chance.log().where(~value.isnan(), 0.0).sum(1)
            low, high = predicted.aminmax(dim=0)
            width = (high - low).maximum(score.design.sd / 4)
            wild[rows] |= (torch.maximum(low - value, value - high) > WILD * width).any(1)
    cells = (~values[:, 1:].isnan()).sum((1, 2)).float()
    return wild | (torch.special.gammaincc(cells.clamp(min=1), surprise) < FALSE_ALARMS / len(times))


def warn_if_unlike(score: AmortizedScore) -> None:
    design, problem = score.design, score.problem
    counts = (~score.table[1].isnan().all(2)).sum(1)
    most = (problem.end - problem.start) / (design.coverage.gaps[0] * design.gap)
    reasons = {
        "values that the model hardly ever produces. Check their units, and the model": surprising(score),
        # The count of a Poisson process goes this far above its mean about once in a thousand times.
        "measurements closer together than in training. Train with a lower amortize.gaps": counts
        > most + 3 * most**0.5,
    }
    for reason, flagged in reasons.items():
        if rows := flagged.nonzero().flatten().tolist():
            listed = ", ".join(problem.subjects[row] for row in rows[:10]) if problem.subjects else ""
            who = (
                f"{len(rows)} of {len(flagged)} series ({listed}{', ...' * (len(rows) > 10)}) have"
                if listed
                else "The series has"
            )
            warn(f"The network may be wrong for series unlike those of its training. {who} {reason}.")


def draw_paths(score: AmortizedScore, query: Query) -> tuple[Tensor, Tensor | PathWeights | None]:
    """Paths `(series, draw, time, dim)` and, with `reweight`, their log weights."""
    warn_if_unlike(score)
    if not score.problem.subjects:
        return learned.draw_paths(score, query)
    if not query.y_obs.isnan().all():
        raise InputError("y_obs cannot be combined with many series. Add it to each series as a measurement.")
    count = len(score.problem.subjects)
    replace(query, y_obs=query.y_obs[:1].expand(count, -1)).check_memory(4)
    if query.reweight:
        each = [replace(query, y_obs=query.y_obs[:1], seed=(query.seed + i) % 2**64) for i in range(count)]
        paths, weights = zip(*(diffusion.draw_paths(score.subject(i), one) for i, one in enumerate(each)), strict=True)
        return torch.cat(paths), PathWeights(*map(torch.cat, zip(*weights, strict=True)))
    learned.warn_of_steps(query)
    return learned.walk_back(score, score.draw_states(query.num_samples, query.t_obs), torch.arange(count), query), None
