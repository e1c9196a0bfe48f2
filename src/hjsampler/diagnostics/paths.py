"""Checks that ranks are blind to: rare wild draws, and how the times of one path hang together.

Each rests on one fact. With a right sampler, the truth of a case and its draws are exchangeable.
"""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.stats import binom, gamma, norm

from hjsampler.diagnostics.report import FALSE_ALARM, Check, worst_place
from hjsampler.diagnostics.trials import Cases

# A draw is far if it lies this many times as far out as the `EDGE_RANK`-th most extreme of the simulated states.
# For a Gaussian that is about 5 sds. The very last state would be a noisy yardstick.
FAR, EDGE_RANK = 1.5, 10
# Paths are blurred by this share of the posterior sd, so that a thin direction cannot magnify a tolerable error.
PATH_BLUR = 0.3
PATH_DRAWS, WAVES = 4, 64  # the draws beside each truth, and the random features that tell them apart


def tail_check(groups: Sequence[Cases]) -> Check:
    """The share of cases with a draw far beyond the simulated states.

    Averaged over observations, a draw has the law of a simulated path. So the number of simulated paths that are
    far bounds the chance for one draw, and the union bound gives that for a case.
    """
    distances, simulated = [], []
    for cases in groups:
        states = np.sort(cases.simulated, axis=0)
        low, high = states[EDGE_RANK], states[-1 - EDGE_RANK]
        # A coordinate that is known at one time is measured against its range at the others.
        radius = np.maximum(high - low, 0.05 * (high - low).max(0)) / 2 + 6 * cases.blur + 1e-300
        distances.append((np.abs(cases.draws - (low + high) / 2) / radius).max(1))
        simulated.append((np.abs(cases.simulated - (low + high) / 2) / radius).max((1, 2)) > FAR)
    distance, far = np.concatenate(distances), np.concatenate(simulated)
    chance = groups[0].draws.shape[1] * gamma.isf(FALSE_ALARM / 2, far.sum() + 1) / len(far)
    limit = float(binom.isf(FALSE_ALARM / 2, len(distance), min(chance, 1.0))) / len(distance)
    where = f"{worst_place(distance.max(0), groups[0].labels)[1]}; farthest {distance.max():.3g} times the range"
    title, share = "Share of cases with a draw far beyond all simulated paths", (distance.max((1, 2)) > FAR).mean()
    return Check("tails", title, float(share), 0.0, limit, where, {"farthest": distance.max(0).tolist()})


def _deviations(cases: Cases) -> np.ndarray:
    """The truth and then the draws of each case, less their common mean: `(case, 1 + draw, time, dim)`."""
    members = np.concatenate([cases.truths[:, None], cases.draws], 1)
    members -= members.mean(1, keepdims=True)
    return members / np.sqrt(np.square(members).mean((0, 1))).clip(min=1e-300)


def spread_check(groups: Sequence[Cases], tolerance: float) -> Check:
    """The sd of the draws over the rms error of their mean, which should be 1.

    Any member of a case is as likely to be its truth. The sum `S` of the truths' squared deviations `s` thus obeys
    Chernoff's bound `P(S > x) <= exp(-a x) prod mean(exp(a s))` for any `a > 0`, however heavy the tails are.
    """
    squares = torch.from_numpy(np.concatenate([_deviations(cases) for cases in groups])).float().square()
    count, members = squares.shape[:2]
    surprise = np.log(2 * squares[0, 0].numel() / FALSE_ALARM)

    def bound(a: float) -> torch.Tensor:
        return (((a * squares).logsumexp(1).double() - np.log(members)).sum(0) + surprise) / a / count

    def ratio(error: torch.Tensor) -> np.ndarray:
        error = error.clamp(1e-12, members - 1e-6)
        return ((members - error) / (members - 1) / error).sqrt().numpy()

    # The middle slope is the best for a Gaussian. Heavy tails need gentler ones above and steeper ones below.
    slope = float(np.sqrt(surprise / count))
    low = ratio(torch.stack([bound(slope * x) for x in (1, 1 / 4, 1 / 16)]).amin(0)) * (1 - tolerance)
    high = ratio(torch.stack([bound(-slope * x) for x in (1, 4)]).amax(0)) * (1 + tolerance)
    ratios = np.where(squares.amax((0, 1)) > 0, ratio(squares[:, 0].double().mean(0)), 1.0)
    worst, where = worst_place(
        np.maximum(np.log(ratios) / np.log(low), np.log(ratios) / np.log(high)), groups[0].labels
    )
    details = {"times": groups[0].labels.times, "ratio": ratios.tolist()}
    title = "Spread of the draws over the error of their mean"
    return Check("spread", title, float(ratios[worst]), float(low[worst]), float(high[worst]), where, details)


def _witness(cases: Cases, first_time: int, rng: np.random.Generator) -> np.ndarray:
    """Train a classifier of truths against draws on half of the cases, and give its gap on each of the others.

    It is Fisher's discriminant on the principal components of the whole path, their sizes, and random waves in
    them and the observation. Its values have unit variance.
    """
    paths = _deviations(cases)[:, : 1 + PATH_DRAWS, first_time:]
    paths = (paths + PATH_BLUR * rng.standard_normal(paths.shape)).reshape(*paths.shape[:2], -1)
    half, size = len(paths) // 2, paths.shape[2]
    pairs = paths[:half, :2].reshape(-1, size)
    values, vectors = np.linalg.eigh(pairs.T @ pairs / len(pairs))
    components = paths @ (vectors / np.sqrt(values.clip(min=PATH_BLUR**2))).astype(np.float32)
    observed = (cases.observed - cases.observed.mean(0)) / cases.observed.std(0).clip(min=1e-300)
    phases = components @ rng.standard_normal((size, WAVES)) / np.sqrt(size) + rng.uniform(0, 2 * np.pi, WAVES)
    phases += (observed @ rng.standard_normal((observed.shape[1], WAVES)) / np.sqrt(observed.shape[1]))[:, None]
    components = components.clip(-3, 3)
    features = np.concatenate([components, np.abs(components), np.cos(phases)], 2)
    gaps = features[:half, 0] - features[:half, 1:].mean(1)
    weights = np.linalg.solve(gaps.T @ gaps / half + 0.3 * np.eye(gaps.shape[1]), gaps.mean(0))
    witness = features[half:] @ weights
    return (witness[:, 0] - witness[:, 1:].mean(1)) / max(witness.std(), 1e-300)


def path_check(groups: Sequence[Cases], first_time: int, tolerance: float, rng: np.random.Generator) -> Check:
    """A classifier two-sample test (Lopez-Paz and Oquab, 2017) of drawn paths against true ones, from `first_time`."""
    gaps = np.concatenate([_witness(cases, first_time, rng) for cases in groups])
    band = float(norm.isf(FALSE_ALARM) * gaps.std() / np.sqrt(len(gaps)))
    # Tolerable errors of the mean and of the sd in each coordinate add up in squares.
    allowance = tolerance * float(np.sqrt(2 * groups[0].truths.shape[2]))
    title = "How far a classifier tells drawn paths from true ones, in sds"
    return Check("paths", title, max(float(gaps.mean()), 0.0), 0.0, band + allowance, "all times", {"band": band})
