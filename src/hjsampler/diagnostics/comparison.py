"""Checks of the draws against an exact reference, and of the score by itself."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.stats import norm

from hjsampler.diagnostics.distances import wasserstein
from hjsampler.diagnostics.references import OutOfReach, Reference
from hjsampler.diagnostics.report import FALSE_ALARM, Check
from hjsampler.diagnostics.trials import SHARES, Candidate, Window, case_size, patches, time_label, window_labels
from hjsampler.numerics import inverse_root, mean_and_covariance
from hjsampler.solution import Score

DIRECTIONS = 20  # of a sliced distance; more would hardly change its mean
SERIES_TIMES = 12  # at which a series is compared: enough to meet every part of the span
SCORE_POINTS = 1000  # leave about 3% of noise in an rms error
MAX_WAVES = 96  # test functions; more would only add noise to the test
# The rollout averages over the score's errors, so they may be larger than those of the draws.
SCORE_SLACK = 1.5


def relative_distances(draws: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """The (sliced) W1 at each time between two sets `(n, time, dim)`, each coordinate in units of its exact sd."""
    origin = exact[0]
    sd = (exact - origin).std(0)
    # A coordinate that is known at one time is measured against its spread at the others.
    unit = np.where(sd > 1e-3 * sd.max(0), sd, sd.max(0)).clip(min=1e-300)
    a, b = (draws - origin) / unit, (exact - origin) / unit
    return np.array([wasserstein(a[:, k], b[:, k], DIRECTIONS) for k in range(len(unit))])


def distance_check(
    candidate: Candidate,
    reference: Reference,
    window: Window,
    size: tuple[int, int],
    tolerance: float,
    rng: np.random.Generator,
) -> Check:
    """W1 to the exact posterior, averaged over `size[0]` observations with `size[1]` draws each.

    With data, the one posterior that is compared is that of the whole series.
    """
    problem, (count, n) = candidate.score.problem, size
    y_obs: np.ndarray | None = window.y_obs[:count]
    t_obs, times = window.t_obs, window.times
    if problem.data:
        y_obs, t_obs, times = None, problem.end, np.linspace(problem.start, problem.end, SERIES_TIMES).tolist()
    distances, floors = list[np.ndarray](), list[np.ndarray]()
    for row, draws in enumerate(candidate.draw(y_obs, t_obs, times, n, rng)):
        y = None if y_obs is None else y_obs[row]
        try:
            exact, twin = (reference.draw(y, t_obs, times, n, int(seed)) for seed in rng.integers(2**62, size=2))
        except OutOfReach:
            if y_obs is None or row - len(distances) >= count // 2:
                raise
            continue
        distances.append(relative_distances(draws, exact))
        floors.append(relative_distances(twin, exact))
    distance, floor = np.mean(distances, axis=0), np.mean(floors, axis=0)
    labels, worst = [time_label(t) for t in times], int(distance.argmax())
    details = {"times": labels, "w1_over_sd": distance.tolist(), "floor": floor.tolist(), "draws": n}
    details |= {"observations": len(distances), "reference": reference.method}
    title = f"{'Sliced ' * (problem.dim > 1)}W1 to the exact posterior, in posterior sds"
    where = f"{labels[worst]}; floor {floor[worst]:.3f}"
    return Check("w1", title, float(distance[worst]), 0.0, float(floor.max()) + tolerance, where, details)


def scale_check(score: Score, windows: Sequence[Window], tolerance: float) -> Check:
    """Stein's identity: a true score has `-E[score(Y) . (Y - E Y)] / dim = 1`. It needs no reference.

    The start is left out, because a prior need not have a score.
    """

    def products(window: Window, k: int) -> np.ndarray:
        y = window.truths[:, k]
        return -(score(y, window.times[k]).numpy() * (y - y.mean(0))).mean(1)

    values = np.array([np.concatenate([products(w, k) for w in windows]) for k in range(1, len(SHARES))])
    scales = values.mean(1)
    bands = norm.isf(FALSE_ALARM / (2 * len(scales))) * values.std(1) / np.sqrt(values.shape[1])
    worst, labels = int((np.abs(scales - 1) - bands).argmax()), window_labels(score.problem)[1:]
    slack = float(bands[worst]) + tolerance
    details = {"times": labels, "scale": scales.tolist(), "band": bands.tolist()}
    title = "Size of the score, which should be 1"
    return Check("score_scale", title, float(scales[worst]), 1 - slack, 1 + slack, labels[worst], details)


def score_check(score: Score, reference: Reference, windows: Sequence[Window], tolerance: float) -> Check:
    """The rms error of the score on simulated states over the rms of the exact one, in units of each sd."""

    def squares(window: Window, k: int) -> tuple[float, float]:
        y, t = window.truths[:SCORE_POINTS, k], window.times[k]
        exact, sd = reference.score(y, t), y.std(0)
        return np.square((score(y, t).numpy() - exact) * sd).mean(), np.square(exact * sd).mean()

    # With data each time costs the reference a pass over the series, so a few windows stand for all.
    some = windows[len(windows) // 6 :: max(len(windows) // 3, 1)]
    wrong, right = np.sum([[squares(window, k) for k in range(1, len(SHARES))] for window in some], axis=0).T
    errors = np.sqrt(wrong / right)
    details = {"times": window_labels(score.problem)[1:], "error": errors.tolist()}
    title, value = "Error of the score, relative to its size", float(np.sqrt(np.square(errors).mean()))
    return Check("score_error", title, value, 0.0, SCORE_SLACK * tolerance, "all times", details)


def score_bound_check(score: Score, windows: Sequence[Window], tolerance: float, rng: np.random.Generator) -> Check:
    """A lower bound on the relative rms error of the score, which needs no reference.

    Ranks average over observations, and so can miss a score that has the right moments and the wrong shape.
    For any field `g`, Stein's identity gives `E|error|^2 >= -E[2 div g + 2 score . g + |g|^2]`. Here `g` is a
    sum of random waves in whitened coordinates, fitted on half of the states and tried on the rest.
    """
    gains, sizes = [], []
    for window in windows:
        dim, each = case_size(score), []
        for k in range(1, len(SHARES)):
            states = window.truths[:, k]
            y, slopes = (torch.from_numpy(patches(x, dim)) for x in (states, score(states, window.times[k]).numpy()))
            half = len(y) // 2
            count = min(half // 60, MAX_WAVES)
            mean, covariance = mean_and_covariance(y)
            whiten = inverse_root(covariance)
            u, slope = ((y - mean) @ whiten.T).numpy(), (slopes @ whiten.inverse()).numpy()
            frequencies = rng.standard_normal((dim, count)) * rng.uniform(0.5, 4, count) / np.sqrt(dim)
            phases = (u @ frequencies + rng.uniform(0, 2 * np.pi, count)).astype(np.float32)
            waves, turns = np.cos(phases).astype(float), -np.sin(phases).astype(float)
            gram = waves[:half].T @ waves[:half] / half + 0.05 * np.eye(count)
            weights = np.linalg.solve(
                gram, -(frequencies * turns[:half].mean(0)).T - waves[:half].T @ slope[:half] / half
            )
            field, divergence = waves[half:] @ weights, turns[half:] @ (frequencies.T * weights).sum(1)
            each.append(-2 * divergence - (field * (2 * slope[half:] + field)).sum(1))
            sizes.append(np.square(slope).sum(1).mean())
        gains.append(np.mean(each, axis=0))
    gain = np.concatenate(gains) / np.mean(sizes)
    band = float(norm.isf(FALSE_ALARM) * gain.std() / np.sqrt(len(gain)))
    value, limit = float(np.sqrt(np.maximum(gain.mean(), 0))), float(np.sqrt((SCORE_SLACK * tolerance) ** 2 + band))
    title = "Error of the score, relative to its size, at least"
    return Check("score_error", title, value, 0.0, limit, "all times", {"lower_bound": True})
