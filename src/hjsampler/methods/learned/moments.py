"""Fits the whitening to a problem, before the network is trained."""

import math
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.filters.cross_check import CheckedPass
from hjsampler.filters.forward import ForwardPass
from hjsampler.methods.learned.batches import HOST
from hjsampler.methods.learned.settings import TrainerSettings
from hjsampler.methods.learned.whitening import (
    DenseWhitening,
    LinearWhitening,
    NoWhitening,
    TabulatedWhitening,
    noise_levels,
)
from hjsampler.model.linear import LinearSDE
from hjsampler.model.problem import Problem
from hjsampler.model.spread import check_spread
from hjsampler.numerics import RANK_TOLERANCE, correlation_spectrum, inverse_root, mean_and_covariance, root, seeded

MAX_SEGMENTS = 1000  # with more, a default run would train on each gap too seldom
MAX_EPS_RATIO = 1e8  # bounds the number of levels at which moments are tabulated


def _blur_rate(problem: Problem, y: Tensor, t: float) -> float:
    """How fast the noise blurs the narrowest direction in which the states `y` spread."""
    std, values, vectors = correlation_spectrum(mean_and_covariance(y)[1])
    kept = values > RANK_TOLERANCE
    whiten = (vectors[:, kept] * values[kept].rsqrt()).T / torch.where(std > 0, std, 1.0)
    sigma = whiten @ problem.sde.sigma(y[: 256 if problem.sde.state_dependent else 1], t)
    return problem.sde.eps * float(torch.linalg.eigvalsh((sigma @ sigma.mT).mean(0))[-1]) if kept.any() else 0.0


def graded_knots(problem: Problem, ends: tuple[float, float], count: int, rate: float) -> np.ndarray:
    """Knots that are half even in sqrt(t), and half in log(t) from when blurring at this `rate` starts to show."""
    low, high = ends
    sharpness = min(max(20 * rate * (high - low), 1e-3), 1e9)
    share = np.concatenate([[0], np.geomspace(1e-12, 1, 4000)])
    clock = (np.sqrt(share) + np.log1p(sharpness * share) / np.log1p(sharpness)) / 2
    knots = low + (high - low) * np.interp(np.linspace(0, 1, count), clock, share)
    knots[-1] = high
    if (np.diff(knots) <= 0).any():
        raise InputError(f"The times {low!r} and {high!r} are too close for their size. Shift the origin of time.")
    return _through(knots, problem.breaks)


def _through(knots: np.ndarray, breaks: list[float]) -> np.ndarray:
    """`knots`, with the nearest free one moved onto each of the `breaks` that lie between their ends."""
    inside, free = [t for t in breaks if knots[0] < t < knots[-1]], knots[1:-1].tolist()
    if len(inside) > len(free) // 2:
        raise InputError(
            f"The process has {len(inside)} breaks between t = {knots[0]:g} and {knots[-1]:g}, too many for score "
            "matching. Use score=ensemble."
        )
    for t in inside:
        free.pop(int(np.abs(np.array(free) - t).argmin()))
    return np.sort([knots[0], *free, *inside, knots[-1]])


def _knots(problem: Problem, like: Tensor) -> Tensor:
    segments = list(pairwise(problem.edges))
    simulator, y = ForwardPass(problem), problem.prior.sample(max(8192, 4 * problem.dim))
    count = max(8, 128 // math.isqrt(len(segments)) // (1 if len(segments) == 1 else 2))
    if len(segments) == 1:
        firsts = [y]
        if not isinstance(problem.process, LinearSDE):
            count = min(max(count, len(simulator.grid(y, segments[0]))), 512)
    else:
        firsts = [each.to(y) for each in simulator.run(y.to(like), segments)][::2]
    rates = [_blur_rate(problem, y, low) for y, (low, _) in zip(firsts, segments, strict=True)]
    graded = [graded_knots(problem, ends, count, rate) for ends, rate in zip(segments, rates, strict=True)]
    return torch.tensor(np.array(graded))


def _white_factor(covariance: Tensor) -> Tensor:
    """`L` with `L L^T = covariance` and as few columns as its rank allows, but at least one."""
    std, values, vectors = correlation_spectrum(covariance)
    rank = int((values > RANK_TOLERANCE * len(values)).sum())
    if rank == len(values):
        return root(covariance)
    return (std[:, None] * vectors * values.clamp(min=0).sqrt())[:, -max(rank, 1) :]


def fit_whitening(
    problem: Problem, whiten: bool, settings: TrainerSettings, like: Tensor = HOST
) -> tuple[DenseWhitening, list[float]]:
    """The whitening and, with data, the log evidence after each measurement time."""
    levels = noise_levels(problem)
    if len(problem.edges) - 1 > MAX_SEGMENTS:
        raise InputError(f"A network takes at most {MAX_SEGMENTS:,} measurement times. Use score=auto.")
    if levels[-1] > MAX_EPS_RATIO * levels[0]:
        raise InputError(f"The ends of a range of eps may differ by a factor of at most {MAX_EPS_RATIO:g}.")
    if problem.data and len(levels) > 1:
        raise InputError("A range of eps cannot be combined with data. Train or solve for each value of eps.")
    with seeded(0):
        knots = _knots(problem.with_eps(levels[-1]), like)
    if whiten and isinstance(problem.process, LinearSDE) and not problem.data:
        mean, covariance = problem.prior.moments
        linear = LinearWhitening(problem, knots, mean, _white_factor(covariance))
        check_spread(problem, linear.transition(problem.end, levels[0]).push(mean, covariance)[1], problem.end)
        return linear, []

    dim, moments, reach = problem.dim, [], 1.0
    checks.fits_in_memory(
        32 * len(levels) * knots.numel() * dim**2, "The table of covariances", "Use fewer dimensions."
    )
    paths = min(200_000, max(20 * dim, 1_000_000 // dim // math.isqrt(len(levels)) // 2))
    for eps in levels:
        simulator = CheckedPass(problem.with_eps(eps), settings.solver, settings.dt)
        with seeded(1):  # the same noise at every level keeps the table smooth in eps
            for y in simulator.run(problem.prior.sample_on(paths, like), knots.tolist()):
                mean, covariance = mean_and_covariance(y.double())
                moments.append((mean.cpu(), covariance.cpu(), torch.stack(y.aminmax(dim=0)).cpu().double()))
                reach = max(reach, float((inverse_root(covariance) @ (y - mean).T).square().sum(0).max().sqrt()))
            simulator.assimilate(y, problem.end)
        check_spread(problem, moments[-1][1], problem.end)
    simulator.check()
    evidence = list(simulator.log_evidence.values())
    if not whiten:
        return NoWhitening(problem, knots), evidence
    means, covariances, corners = (
        torch.stack(part).unflatten(0, (len(levels), *knots.shape)) for part in zip(*moments, strict=True)
    )
    return TabulatedWhitening(problem, knots, levels, means, covariances, reach, corners), evidence
