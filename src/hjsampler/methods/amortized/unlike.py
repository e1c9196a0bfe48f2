"""Notices series that are unlike those on which an amortized network was trained."""

from collections.abc import Sequence

import torch
from torch import Tensor

from hjsampler.errors import warn
from hjsampler.methods.amortized.score import AmortizedScore, KnotRows
from hjsampler.methods.amortized.series import Example
from hjsampler.sampling.query import Query

PREDICTIONS = 200  # of each measurement, against which its surprise is judged
FALSE_ALARMS = 0.001  # for all series together
# A value is wild if it misses the range of its predictions by this many times that range.
WILD = 2.0
MAX_SDS = 3.5  # between a fixed parameter and the mean that a series gives it; few training series were further
SURPRISING = "values that the model hardly ever produces. Check their units, and the model"


def surprising(score: AmortizedScore, table: KnotRows, summaries: Tensor, first: int = 0) -> Tensor:
    """Which series `(series,)` the model would hardly produce. `first` knots came before those of `table`.

    Each value is ranked among its predictions from the values before it. Fisher's method joins the two-sided ranks.
    A value at the very start has nothing before it, so the network must merely be able to explain it.
    """
    times, values, _, inputs = table
    example = Example(score.example, score.design.timed)
    surprise, wild = torch.zeros(len(times)), torch.zeros(len(times), dtype=torch.bool)
    for k in range(times.shape[1]):
        for rows in (~values[:, k].isnan().all(1)).nonzero().flatten().split(512):
            if not len(rows):
                continue
            before = max(k - 1, 0)
            moment = score.moment(torch.full_like(rows, first + before), times[rows, k] - times[rows, before])
            z, states = score.draw_current(summaries[rows, before, None], moment, PREDICTIONS)
            given = score.values(z.transpose(0, 1)) | score.inputs.named(inputs[rows, k])
            predicted, value = example.measure(states.transpose(0, 1), times[rows, k], given)[0], values[rows, k]
            fewer = torch.minimum((predicted <= value).sum(0), (predicted >= value).sum(0))
            # A predicted state may lie where the likelihood has no draws, as below 0 for a count.
            chance = (2 * (fewer + 1) / ((~predicted.isnan()).sum(0) + 1)).clamp(max=1)
            surprise[rows] -= chance.log().where(~value.isnan(), 0.0).sum(1)
            low, high = predicted.where(~predicted.isnan(), predicted.nanmedian(0).values).aminmax(dim=0)
            width = (high - low).maximum(score.design.sd / 4)
            wild[rows] |= (torch.maximum(low - value, value - high) > WILD * width).any(1)
    cells = (~values.isnan()).sum((1, 2)).float()
    return wild | (torch.special.gammaincc(cells.clamp(min=1), surprise) < FALSE_ALARMS / len(times))


def contradicting(score: AmortizedScore, summary: Tensor) -> Tensor:
    """Which series `(series,)` rule out a parameter's fixed value. Training saw no such pair of the two."""
    z, fixed = score.fixed()
    z, chosen = score.scales.inside(z), [name in score.example.parameters for name in score.scales.priors]
    told = fixed * ~torch.tensor(chosen)
    draws = score.network.posterior(summary, z, told).sample((len(summary), PREDICTIONS))
    far = (z[0] - draws.mean(1)).abs() > MAX_SDS * draws.std(1)
    return (far & (fixed > told)[0]).any(1)


def named(flagged: Tensor, labels: Sequence[str] | None) -> str | None:
    """The start of a sentence about the series that are `flagged`, up to its verb; None if there are none."""
    rows = flagged.nonzero().flatten().tolist()
    if not (rows and labels):
        return "The series has" if rows else None
    listed = ", ".join(labels[row] for row in rows[:10]) + ", ..." * (len(rows) > 10)
    return f"{len(rows)} of {len(flagged)} series ({listed}) have"


def warn_of(reason: str, flagged: Tensor, labels: Sequence[str] | None) -> None:
    if who := named(flagged, labels):
        warn(f"The network may be wrong for series unlike those of its training. {who} {reason}.")


def warn_if_unlike(score: AmortizedScore, query: Query) -> None:
    design, problem, table = score.design, score.problem, score.table
    if score.simulated or problem.data is None:
        return
    warn_of(SURPRISING, surprising(score, table, score.summaries), problem.subjects)
    measured = ~table.values.isnan().all(2)
    spans = table.times.where(measured, design.start).amax(1) - table.times.where(measured, problem.end).amin(1)
    most = 1 + spans.clamp(min=0) / (design.coverage.gaps[0] * design.gap)
    # The count of a Poisson process goes this far above its mean about once in ten thousand times.
    dense = measured.sum(1) > most + 4 * most.sqrt() + 2
    warn_of("measurements closer together than in training. Train with a lower amortize.gaps", dense, problem.subjects)
    if len(problem.parameters) < len(score.example.parameters) and not query.reweight:
        reason = "values that speak against the fixed parameters. Use reweight=true"
        warn_of(reason, contradicting(score, score.latest(query.t_obs)[0]), problem.subjects)
