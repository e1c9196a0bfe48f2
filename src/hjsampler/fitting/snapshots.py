"""A fit in progress as tensors and plain containers, so that it can be saved and continued."""

import copy
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch

from hjsampler.filters.chart import Chart
from hjsampler.filters.guided.scales import Guidance, Scales
from hjsampler.filters.mixture import Mixture
from hjsampler.fitting.evidence import Evidence
from hjsampler.fitting.proposals import ImportanceSample
from hjsampler.fitting.search import Correction, Search
from hjsampler.fitting.subspaces import SubspaceMoves
from hjsampler.fitting.tempering import Tempering
from hjsampler.fitting.walking import LongTempering, Walking
from hjsampler.fitting.weighting import Weighting
from hjsampler.model.problem import Problem

# A snapshot follows the attributes of these classes, so any change to those must raise this. An older one is not
# continued: its fit starts again.
VERSION = 1
_OF_CHAINS = (LongTempering, SubspaceMoves, Walking)
_CLASSES = {
    each.__name__: each
    for each in (
        Search,
        Weighting,
        Tempering,
        Correction,
        ImportanceSample,
        Mixture,
        Chart,
        Guidance,
        Scales,
        *_OF_CHAINS,
    )
}
# What tuning changes in an `Evidence`. The rest follows from the problem.
_SETTINGS = (
    "kind",
    "steps",
    "least_steps",
    "most_steps",
    "particles",
    "most_particles",
    "precision",
    "variance",
    "scales",
    "guidance",
)
# Seconds between two snapshots. Saving may take no more than the given share of the time.
INTERVAL, MAX_SAVING_SHARE = 5.0, 0.05

Snapshot = dict[str, Any]
Save = Callable[[Problem, float, Snapshot], object]  # takes the problem and the effort too


def _packed(value: Any) -> Any:
    """Each container or object becomes a pair of its kind and its parts."""
    if isinstance(value, Evidence):
        return "Evidence", {name: _packed(getattr(value, name)) for name in _SETTINGS}
    if isinstance(value, dict):
        return "dict", {key: _packed(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return type(value).__name__, [_packed(part) for part in value]
    if type(value).__name__ in _CLASSES:
        return type(value).__name__, {name: _packed(part) for name, part in vars(value).items()}
    return value


def _unpacked(packed: Any, evidence: Evidence) -> Any:
    if not isinstance(packed, tuple):
        return packed
    kind, parts = packed
    if isinstance(parts, list):
        items = [_unpacked(part, evidence) for part in parts]
        return items if kind == "list" else tuple(items) if kind == "tuple" else _CLASSES[kind](*items)
    attributes = {name: _unpacked(part, evidence) for name, part in parts.items()}
    if kind == "dict":
        return attributes
    made = copy.copy(evidence) if kind == "Evidence" else object.__new__(_CLASSES[kind])
    vars(made).update(attributes)
    return made


class Progress(NamedTuple):
    """Where a fit stands: its present stage, and how often it has been repeated on finer steps."""

    stage: Search | Weighting | Walking
    refinements: int


def snapshot_of(progress: Progress) -> Snapshot:
    stage, refinements = progress
    return {"version": VERSION, "stage": _packed(stage), "refinements": refinements, "random": torch.get_rng_state()}


def restored(snapshot: Snapshot, evidence: Evidence) -> Progress | None:
    """The fit as it stood, with torch's generator as it was then; None if another version took the snapshot."""
    if snapshot.get("version") != VERSION:
        return None
    torch.set_rng_state(snapshot["random"])
    return Progress(_unpacked(snapshot["stage"], evidence), snapshot["refinements"])


class Keeper:
    """Hands a snapshot to `save` from time to time."""

    def __init__(self, save: Save) -> None:
        self.save, self._due = save, time.monotonic()

    def offer(self, progress: Progress) -> None:
        if (now := time.monotonic()) >= self._due:
            tempering = progress.stage.tempering
            self.save(tempering.evidence.problem, tempering.effort, snapshot_of(progress))
            self._due = now + max(INTERVAL, (time.monotonic() - now) / MAX_SAVING_SHARE)


KEEPER: ContextVar[Keeper | None] = ContextVar("keeper", default=None)


@contextmanager
def keeping_snapshots(save: Save) -> Iterator[None]:
    """Any fit in the block saves itself as it goes."""
    token = KEEPER.set(Keeper(save))
    try:
        yield
    finally:
        KEEPER.reset(token)
