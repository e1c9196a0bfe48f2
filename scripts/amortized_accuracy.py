"""Train one network for any series of a double well, and compare it with the grid on new series.

    python scripts/amortized_accuracy.py [--steps N] [--checkpoint PATH]

A checkpoint that exists is used as it is.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch

import hjsampler as hj
from hjsampler.diagnostics.comparison import relative_distances

END, NOISE, DRAWS = 6.0, 0.3, 20_000
MODEL = hj.Problem(hj.SDE(lambda y, t: y - y**3, 1, 0.5), hj.Gaussian([0.0], 1.0), (0, END))
TIMES = np.linspace(0, END, 13)


def simulated(count: int, rng: np.random.Generator) -> list[hj.Observations]:
    """Series of 8 to 20 measurements at irregular times."""
    grid = np.linspace(0, END, 601)
    paths = hj.simulate(MODEL, count, grid)[:, :, 0].numpy()
    picks = [rng.choice(len(grid), rng.integers(8, 21), replace=False) for _ in paths]
    return [hj.Observations(grid[k], rng.normal(y[k], NOISE), NOISE) for y, k in zip(paths, picks, strict=True)]


def main(steps: int | None, checkpoint: Path | None) -> None:
    torch.manual_seed(0)
    example, *series = simulated(1001, np.random.default_rng(0))
    problem, began = MODEL.with_data(example), time.process_time()
    if checkpoint and checkpoint.exists():
        score = hj.load(checkpoint, problem)
    else:
        score = hj.train(problem, max_steps=steps, amortize=True, out=checkpoint, progress=False)
        print(f"Trained in {time.process_time() - began:.0f} CPU seconds")

    began, options = time.process_time(), {"times": TIMES, "num_samples": DRAWS, "progress": False}
    exact = [hj.sample(hj.solve(MODEL.with_data(one), "grid"), **options).samples[0].numpy() for one in series[:20]]
    print(f"The grid takes {(time.process_time() - began) / 20:.1f} CPU seconds for a series of {DRAWS:,} paths")
    for weights in ({}, {"reweight": True, "steps": 300}):
        began = time.process_time()
        drawn = hj.sample(score.given(series[:20]), **weights, **options).samples.numpy()
        errors = np.array(list(map(relative_distances, drawn, exact))).mean(1)
        print(f"{weights or 'Plain draws'}, {(time.process_time() - began) / 20:.1f} CPU seconds a series:", end=" ")
        print(f"W1 is {errors.mean():.1%} of the sd on average, and {errors.max():.1%} at worst")

    began = time.process_time()
    shape = tuple(hj.sample(score.given(series), num_samples=100, progress=False).samples.shape)
    print(f"Samples of shape {shape} take {time.process_time() - began:.1f} CPU seconds")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int)
    parser.add_argument("--checkpoint", type=Path)
    main(**vars(parser.parse_args()))
