"""A model written for torchsde, used as it is: logistic growth with Stratonovich noise.

Usage: python examples/torchsde_model.py [draws]
"""

import sys

import torch
from torch import Tensor, nn

import hjsampler as hj


class Logistic(nn.Module):
    noise_type = "diagonal"
    sde_type = "stratonovich"

    def __init__(self) -> None:
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(1.5))
        self.volatility = nn.Parameter(torch.tensor(0.3))

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return self.rate * y * (1 - y)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return self.volatility * y


problem = hj.Problem(
    hj.SDE.from_torchsde(Logistic(), dim=1),
    prior=torch.distributions.LogNormal(-1.5, 0.3),
    t_span=(0, 1.5),
    names=["biomass"],
)


def main(draws: int = 10_000) -> hj.Posterior:
    score = hj.solve(problem, "grid")
    posterior = hj.sample(score, y_obs=0.9, obs_noise=0.05, num_samples=draws, seed=0)
    print(posterior.summary(times=[0, 0.75, 1.5]))
    posterior.plot("outputs/torchsde_model.png")
    print("Picture: outputs/torchsde_model.png")
    return posterior


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
