"""Predators and prey under noise that grows with their numbers. One late census tells how both began.

Usage: python examples/lotka_volterra.py [draws]
To train a network instead: python train.py problem=examples/lotka_volterra.py
"""

import math
import sys

import torch
from torch import Tensor

import hjsampler as hj


def drift(y: Tensor, t: Tensor) -> Tensor:
    prey, predators = y.unbind(1)
    return torch.stack([prey * (1.0 - 0.02 * predators), predators * (0.01 * prey - 1.0)], dim=1)


def sigma(y: Tensor, t: Tensor) -> Tensor:
    """Good and bad seasons change each population by a share of its size. Shape `(batch, 2, 2)`."""
    return torch.diag_embed(y)


problem = hj.Problem(
    hj.SDE(drift, dim=2, eps=0.01, sigma=sigma),
    prior=hj.LogNormal(mean=[math.log(100), math.log(30)], std=0.25),
    t_span=(0, 3),
    names=["prey", "predators"],
)


def main(draws: int = 10_000) -> hj.Posterior:
    score = hj.solve(problem, "grid")  # hj.train(problem) works in any dimension
    posterior = hj.sample(score, y_obs=[70, 85], obs_noise=5, num_samples=draws, seed=0)
    print(posterior.summary(times=[0, 1.5, 3]))
    posterior.plot("outputs/lotka_volterra.png")
    print("Picture: outputs/lotka_volterra.png")
    return posterior


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
