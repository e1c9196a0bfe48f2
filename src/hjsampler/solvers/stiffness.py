"""Finds out whether an SDE is so stiff that exponential steps are quicker than Heun's, and how long they may be."""

import math
from dataclasses import replace
from itertools import pairwise
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from hjsampler.model.problem import Problem
from hjsampler.numerics import seeded
from hjsampler.solvers.schemes.diffusion import MAX_STIFFNESS, Heun
from hjsampler.solvers.schemes.exponential import MAX_DIM, ExponentialStep
from hjsampler.solvers.schemes.sde import MAX_EXPLICIT
from hjsampler.solvers.segment import Segment, segment_through

# Over the span. With fewer of its fastest time scales than this, a problem is quick enough on Heun's steps.
MIN_TIME_SCALES = 3000
PATHS, LOOKS = 256, 8  # of the trial run, and the times at which its steps are tested
FIRST_STEPS, STEPS_IN_GAP = 128, 4  # the fewest over the span, and between two measurements
# A step's correction may be this share of its noise. Or those of all steps may add up, as independent errors do, to
# this share of the paths' spread. A correction is the error of a step of lower order, so the real one is smaller.
TOLERANCE = 0.1
MAX_NOISE_CHANGE = 0.02  # of the mean variance of the noise in one step, which freezes it
LEAST_SPREAD = 1e-2  # of a coordinate's size, where the paths have less

_FOUND: WeakKeyDictionary[Problem, float | None] = WeakKeyDictionary()


def stiff_step(problem: Problem) -> float | None:
    """An even step on which `StiffHeun` solves one series well; None if Heun's own are as quick, or are needed."""
    if problem not in _FOUND:
        with seeded(0), torch.no_grad():
            _FOUND[problem] = _search(problem) if problem.dim <= MAX_DIM else None
    return _FOUND[problem]


def _stretch(problem: Problem, first: float, last: float, step: float) -> Segment:
    return replace(segment_through(problem, [first, last]), longest=torch.full((1, 1), step, dtype=torch.float64))


def _search(problem: Problem) -> float | None:
    span, y = problem.end - problem.start, problem.confined(problem.draw_starts(PATHS))[None]
    step = min(span / FIRST_STEPS, max(b - a for a, b in pairwise(problem.edges)) / STEPS_IN_GAP)
    rate = float(Heun(problem, y).fastest_rates(y, _stretch(problem, problem.start, problem.end, step)))
    if not rate * span > MIN_TIME_SCALES:
        return None
    scheme = ExponentialStep(problem, y)
    looks = torch.linspace(problem.start, problem.end, LOOKS + 1, dtype=torch.float64)[:-1].tolist()
    for first, last in pairwise(sorted({*looks, *problem.breaks})):
        y = scheme.from_afar(y, _stretch(problem, first, last, step), rate)
        if last not in looks:
            continue
        while not _is_accurate(scheme, y, _stretch(problem, last, last + step, step), span):
            step /= math.sqrt(2)
            if rate * step < MAX_EXPLICIT * MAX_STIFFNESS:
                return None
        if not scheme.probed(y, _stretch(problem, last, last + step, step)).is_linear:
            return None
    return step


def _is_accurate(scheme: ExponentialStep, y: Tensor, step: Segment, span: float) -> bool:
    new, noise, correction = scheme.tried(y, step)
    spread = new.std(1).maximum(LEAST_SPREAD * new.abs().mean(1))
    allowed = TOLERANCE * noise.std(1).maximum(math.sqrt(float(step.lengths) / span) * spread)
    before, after = (scheme.at(t, step).variances(x).mean(1) for t, x in ((step.first, y), (step.last, new)))
    # The mean of the paths' noise also changes by chance.
    chance = 3 * scheme.at(step.first, step).variances(new).expand_as(new).std(1) / math.sqrt(PATHS)
    is_steady = (after - before).abs() <= MAX_NOISE_CHANGE * after + chance
    return bool(((correction.square().mean(1).sqrt() <= allowed) & is_steady).all())
