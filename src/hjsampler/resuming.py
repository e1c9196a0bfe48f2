"""Stage 1 with a file: a long fit saves itself as it goes, and can be continued."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from hjsampler.checkpoint import load, save
from hjsampler.devices import pick_device
from hjsampler.doubts import collect_doubts
from hjsampler.fitting.snapshots import Snapshot, keeping_snapshots
from hjsampler.io.atomic import PathLike, check_writable
from hjsampler.methods import solve as methods
from hjsampler.methods.particles import ParticleSolution
from hjsampler.model.problem import Problem
from hjsampler.numerics import seeded, torch_defaults
from hjsampler.solution import Solution


@torch_defaults()
def solve(
    problem: Problem | None = None,
    method: str = "auto",
    *,
    effort: float = 1.0,
    seed: int = 0,
    device: Any = "auto",
    out: PathLike | None = None,
    resume: PathLike | None = None,
) -> Solution:
    """A score with no training.

    Args:
        problem: It may be left out beside `resume`, unless it holds Python code.
        method: A name in `METHODS`, or "auto" for the quickest that fits and passes its own checks. The result's
            `method` says which that was.
        effort: Trades time for accuracy in the methods that simulate: 4 takes four times the particles.
        seed: Of their particles.
        device: Where those methods run. The others work on the host.
        out: A checkpoint to write. A fit by `particles` also keeps its progress there, every few seconds.
        resume: Such a checkpoint, whose fit goes on with its own method, effort and seed. On the CPU it ends as an
            unbroken one would have.
    """
    if out is not None:
        check_writable(out)
    if resume is None:
        with saving_progress(out):
            solution = methods.solve(problem, method, effort=effort, seed=seed, device=device)  # type: ignore[arg-type]
    else:
        solution = finished(load(resume, problem), device, out)
    if out is not None:
        save(solution, out)
    return solution


def is_unfinished(solution: Solution) -> bool:
    return isinstance(solution, ParticleSolution) and solution.unfinished is not None


def finished(solution: Solution, device: Any, out: PathLike | None) -> Solution:
    """`solution`, with its fit taken to the end if that was stopped. Its progress is kept in `out`."""
    if not (isinstance(solution, ParticleSolution) and is_unfinished(solution)):
        return solution
    picked = pick_device(device)
    with (
        saving_progress(out),
        collect_doubts() as doubts,
        seeded(0),
        torch.no_grad(),
    ):
        whole = solution.finished(picked)
    whole.doubts = tuple(doubts)
    return whole


@contextmanager
def saving_progress(out: PathLike | None) -> Iterator[None]:
    """A fit in the block writes itself to `out` from time to time, as an unfinished checkpoint."""
    if out is None:
        yield
        return

    def keep(problem: Problem, effort: float, snapshot: Snapshot) -> None:
        with torch.random.fork_rng(devices=[]):  # so that the draws do not depend on when it saves
            save(ParticleSolution(problem, effort, None, snapshot), out)

    with keeping_snapshots(keep):
        yield
