"""Answers a query with the network of a field."""

import copy

import torch
from torch import Tensor

from hjsampler.errors import InputError, warn
from hjsampler.methods.amortized.fields.paths import both_passes, fill_paths
from hjsampler.methods.amortized.fields.score import FieldScore
from hjsampler.methods.amortized.fields.unlike import Doubts, with_twins
from hjsampler.progress import progress_bar
from hjsampler.sampling.query import Query
from hjsampler.solvers.step_control import finite_paths


def _check(query: Query) -> None:
    query.refuse_steps("the amortized network of a field", "it has learned its own steps")
    if not query.y_obs.isnan().all():
        raise InputError("The amortized network of a field takes no y_obs. Add it to the data, as one more row.")
    if query.reweight:
        raise InputError(
            "reweight=true does not apply to the amortized network of a field: over so many sites, one path would "
            "take all the weight. Test the network with evaluate."
        )


def draw_paths(score: FieldScore, query: Query) -> tuple[Tensor, None]:
    """Paths `(series, draw, time, site)`, and a warning if the training did not cover a series."""
    _check(query)
    # `sample` repeats the doubts of a file. Those of a network are worth repeating in any case.
    for doubt in () if score.is_from_file else score.doubts:
        warn(doubt)
    model, like = score.model, score.design.like(query.device)
    query.check_memory(like.element_size())
    network = score.network if like.is_cpu else copy.deepcopy(score.network).to(like.device)
    samples = torch.empty(len(query.y_obs), query.num_samples, len(query.times), score.problem.dim, dtype=like.dtype)
    doubts = Doubts(score)
    with progress_bar(len(samples), query.progress, bar_format="{l_bar}{bar}| {elapsed}<{remaining}") as bar:
        for subject, own in enumerate(samples):
            series = score.series(subject, query.t_obs).to(like)
            if score.simulated:
                run = both_passes(network, model, series, len(own))
            else:
                series, truths = with_twins(model, series)
                run = both_passes(network, model, series, len(own))
                doubts.judge(subject, series, run, truths)
            fill_paths(
                network,
                model,
                run.of_first(),
                query.times,
                own,
                lambda share: bar.update(min(share, bar.total - bar.n)),
            )
            finite_paths(own, query.times, "posterior paths")
    doubts.warn()
    return samples, None
