"""Generated fields with sensors: a ring that diffuses, drifts and decays, with its exact Gaussian posterior."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

ROWS, GAP = 5, 0.2


class Ring(NamedTuple):
    """A problem file in units of its own, and the exact means and sds, in units of 1, at `judged_time`.

    Attributes:
        readings: Shape `(2, site)`: what is judged. The first is one site, and the second its step to the next.
    """

    label: str
    sections: dict[str, Any]
    unit: float
    judged_time: float
    readings: np.ndarray
    means: np.ndarray
    sds: np.ndarray


def draw_ring(random: np.random.Generator) -> Ring:
    sites, unit, share = int(random.integers(17, 60)), 10.0 ** random.integers(-6, 7), random.choice([0.2, 0.5, 1])
    diffusion, speed, decay, noise, sd = random.uniform([0, -1, 0.1, 0.3, 0.2], [2, 1, 1, 1, 1]).round(2)
    eye = np.eye(sites)
    ahead, behind = np.roll(eye, 1, 1), np.roll(eye, -1, 1)
    drift = diffusion * (ahead - 2 * eye + behind) + speed * (ahead - behind) - decay * eye
    move, steady = linalg.expm(GAP * drift), linalg.solve_continuous_lyapunov(drift, -(noise**2) * eye)

    # The states at the start and at all rows are one Gaussian vector.
    marginals = [eye]
    for _ in range(ROWS):
        marginals.append(move @ (marginals[-1] - steady) @ move.T + steady)

    def between(later: int, earlier: int) -> np.ndarray:
        if later < earlier:
            return between(earlier, later).T
        return np.linalg.matrix_power(move, later - earlier) @ marginals[earlier]

    joint = np.block([[between(a, b) for b in range(ROWS + 1)] for a in range(ROWS + 1)])
    is_seen = np.concatenate([np.zeros(sites, bool), random.random(ROWS * sites) < share])
    measured = joint[np.ix_(is_seen, is_seen)] + sd**2 * np.eye(is_seen.sum())
    values = np.full(len(joint), math.nan)
    values[is_seen] = np.linalg.cholesky(measured) @ random.normal(size=is_seen.sum())

    row, site = int(random.integers(ROWS + 1)), int(random.integers(sites))
    readings, wanted = np.stack([eye[site], ahead[site] - eye[site]]), slice(row * sites, (row + 1) * sites)
    shared = readings @ joint[wanted, is_seen]
    gain = np.linalg.solve(measured, shared.T).T
    variances = np.diag(readings @ joint[wanted, wanted] @ readings.T - gain @ shared.T)
    formula = f"{diffusion} * (y[i+1] - 2 * y[i] + y[i-1]) + {speed} * (y[i+1] - y[i-1]) - {decay} * y[i]"
    sections = {
        "process": {"dim": sites, "drift": formula, "eps": float(noise * unit) ** 2},
        "prior": {"mean": 0, "std": unit},
        "t_span": [0, ROWS * GAP],
        "data": {
            "times": GAP * np.arange(1, ROWS + 1),
            "values": unit * values.reshape(-1, sites)[1:],
            "noise_std": float(sd * unit),
        },
    }
    label = f"a ring of {sites} sites in units of {unit:g}, {share:.0%} measured +- {sd}"
    return Ring(label, sections, unit, row * GAP, readings, gain @ values[is_seen], np.sqrt(variances))
