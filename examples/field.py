"""What did a 32 x 32 field look like before its two phases had separated?

A convolutional network learns the score of the Allen-Cahn equation. One simulated field is then observed at the
end, and the picture sets the posterior halfway beside the truth.

Usage: python examples/field.py [training steps] [draws]
"""

import sys

import torch

import hjsampler as hj


def main(steps: int | None = None, draws: int = 100) -> hj.Posterior:
    problem = hj.load_problem("allen_cahn")
    score = hj.train(problem, max_steps=steps, out="checkpoints/allen_cahn.ckpt")
    torch.manual_seed(0)
    truth = hj.simulate(problem, 1, [1, 2])
    posterior = hj.sample(score, truth[:, 1], times=[1], num_samples=draws, seed=0)
    posterior.plot("outputs/field.png", truth=truth[:, :1])
    sd, mean = torch.std_mean(posterior.samples[0, :, 0], 0)
    print(f"rms error {(mean - truth[0, 0]).square().mean().sqrt():.3f}, rms sd {sd.square().mean().sqrt():.3f}")
    print("Picture: outputs/field.png")
    return posterior


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
