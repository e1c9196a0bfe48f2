"""Recover an oscillator's velocity from 25 noisy readings of its position, and forecast both.

Usage: python examples/time_series.py [draws]
"""

import sys

import torch
from torch import Tensor

import hjsampler as hj

PROCESS = hj.LinearSDE(A=[[0, 1], [-1, -0.2]], sigma=[[0], [1]], eps=0.05)
PRIOR = hj.Gaussian(mean=[0, 0], std=1)
NOISE = 0.1


def simulated_readings() -> tuple[hj.Observations, Tensor]:
    """Positions at irregular times up to 12, and the true states behind them."""
    torch.manual_seed(0)
    times = (12 * torch.rand(25)).sort().values.tolist()
    truth = hj.simulate(hj.Problem(PROCESS, PRIOR, (0, 12)), 1, times)[0]
    return hj.Observations(times, truth[:, 0] + NOISE * torch.randn(25), NOISE, matrix=[[1, 0]]), truth


def main(draws: int = 10_000) -> hj.Posterior:
    data, truth = simulated_readings()
    problem = hj.Problem(PROCESS, PRIOR, t_span=(0, 16), data=data, names=["position", "velocity"])
    score = hj.solve(problem, "riccati")  # "grid" or hj.train(problem) for a nonlinear drift
    posterior = hj.sample(score, num_samples=draws, seed=0)

    at_readings = posterior.summary(times=data.times)
    error = (at_readings.mean[0, :, 1] - truth[:, 1]).square().mean().sqrt()
    print(f"Velocity: rms error {error:.3f}, mean posterior sd {at_readings.sd[0, :, 1].mean():.3f}")
    print(f"Log evidence: {score.log_evidence(problem.end):.3f}")
    posterior.plot("outputs/time_series.png")
    print("Picture: outputs/time_series.png")
    return posterior


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
