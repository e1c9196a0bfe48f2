"""The one forward loop, and what it asks of a filter.

    predict:   p(y_k | data before k) = integral of p(y_k | y_k-1) p(y_k-1 | data up to k - 1)
    update:    p(y_k | data up to k)  = p(measurement k | y_k) p(y_k | data before k) / evidence of k

Filters differ only in how they hold a law: as moments, as particles, or on a grid.
"""

from collections.abc import Iterable, Iterator
from typing import Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from hjsampler.solvers.batch import Models

Law = TypeVar("Law")
Stop = TypeVar("Stop")  # a time, or the number of a stop in a `Timetable`
Stop_contra = TypeVar("Stop_contra", contravariant=True)


class Filter(Protocol[Law, Stop_contra]):
    """A way to hold the law of the state, to carry it forward, and to condition it."""

    def init(self) -> Law:
        """The prior, which is the law at the first stop."""

    def predict(self, law: Law, stop: Stop_contra) -> Law:
        """The law at `stop`, from that at the one before."""

    def update(self, law: Law, stop: Stop_contra) -> tuple[Law, Tensor | float | None]:
        """The law given what was measured at `stop`, and the log density of that; None if nothing was."""


class Filtered(NamedTuple, Generic[Law, Stop]):
    """A filter's law at one stop, before and after its measurement."""

    stop: Stop
    predicted: Law
    updated: Law
    log_evidence: Tensor | float | None


def run_filter(method: Filter[Law, Stop], stops: Iterable[Stop]) -> Iterator[Filtered[Law, Stop]]:
    """What `method` finds at each of `stops` in turn. The first is the start."""
    law = method.init()
    for number, stop in enumerate(stops):
        predicted = method.predict(law, stop) if number else law
        law, log_evidence = method.update(predicted, stop)
        yield Filtered(stop, predicted, law, log_evidence)


def evidence_by_round(models: Models, results: Iterable[Filtered[Law, int]]) -> Tensor:
    """The log density `(model, round)` of each model's measurements in turn, each given those before it.

    A `y_obs` is one more round. Rounds that the filter did not reach have 0, and those of a lost model have NaN.
    """
    table = models.table
    evidence = models.like.new_zeros(len(models), table.rounds + (table.observed_stop is not None), dtype=torch.float64)
    for stop, _, _, log_evidence in results:
        if log_evidence is None:
            continue
        if stop == table.observed_stop or len(models.rows) == 1:
            evidence[:, -1 if stop == table.observed_stop else int(models.ranks[0, stop])] = log_evidence
        else:
            which = (models.rows[:, stop] >= 0).nonzero()[:, 0]
            evidence[which, models.ranks[which, stop]] = log_evidence
    return evidence.cpu()
