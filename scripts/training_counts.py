"""Count where the numbers of a training run are made, on the fake accelerator of the tests. It says nothing of speed.

PYTHONPATH=tests python scripts/training_counts.py [steps]
"""

import sys

import torch
from strict_device import DEVICE, strict

import hjsampler as hj

PENDULUM = hj.SDE(lambda y, t: torch.stack([y[:, 1], -y[:, 0].sin() - 0.3 * y[:, 1]], 1), 2, 0.1)
ONCE = hj.Problem(PENDULUM, hj.Gaussian([1.0, 0.0], 0.5), (0, 2))
PROBLEMS = {
    "ou2d": hj.load_problem("ou2d"),
    "pendulum, seen once": ONCE,
    "pendulum, as a series": ONCE.with_data(hj.Observations([0.5, 1, 1.5, 2], [0.9, 0.6, 0.2, -0.2], 0.2, [[1, 0]])),
}

if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    for name, problem in PROBLEMS.items():
        with strict() as counts:
            hj.train(problem, max_steps=steps, device=DEVICE, trainer={"validations": 0}, progress=False)
        share = counts["values"] / (counts["values"] + counts["cpu_values"])
        print(f"{name}: {share:.1%} of the numbers on the device, {counts['syncs']} waits, {counts['h2d']} copies")
