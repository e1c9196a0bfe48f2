"""Compares a device with the CPU, and prints the speed of both.

python -m scripts.checks.gpu device=cuda
python -m scripts.checks.gpu device=fake --draws 20000   # the tests' fake accelerator, whose times mean nothing
"""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch

import hjsampler as hj
from hjsampler.devices import pick_device
from scripts.common.harness import PRETRAINED, Row, table
from scripts.common.timing import timed

STANDARD_ERRORS = 4.5  # which the largest of a dozen gaps exceeds once in ten thousand times
SAME_SIZE = {"network": {"width": 64}, "trainer": {"batch_size": 1024, "validations": 0}}
PENDULUM = hj.SDE(lambda y, t: torch.stack([y[:, 1], -y[:, 0].sin() - 0.3 * y[:, 1]], 1), 2, 0.1)
ONCE = hj.Problem(PENDULUM, hj.Gaussian([1.0, 0.0], 0.5), (0, 2))
PROBLEMS = {
    "ou2d": hj.load_problem("ou2d"),
    "pendulum_once": ONCE,
    "pendulum_series": ONCE.with_data(hj.Observations([0.5, 1, 1.5, 2], [0.9, 0.6, 0.2, -0.2], 0.2, [[1, 0]])),
}


def disagreement(here: torch.Tensor, there: torch.Tensor) -> float:
    """The largest gap between the means or the sds of independent draws, in standard errors."""
    a, b, gaps = here.double(), there.double(), []
    for x, y in ((a, b), ((a - a.mean(1, keepdim=True)) ** 2, (b - b.mean(1, keepdim=True)) ** 2)):
        gaps.append((x.mean(1) - y.mean(1)).abs() / (x.var(1) / x.shape[1] + y.var(1) / y.shape[1]).sqrt())
    return float(torch.stack(gaps).max())


def samplers(draws: int) -> Iterator[tuple[str, Callable[..., torch.Tensor]]]:
    """Each takes a device and a seed, and gives `(observation, draw, time, dim)`."""

    def sample(score: hj.Score, *y_obs: Any, **options: Any) -> torch.Tensor:
        return hj.sample(score, *y_obs, times=[0, 0.5], num_samples=draws, progress=False, **options).samples

    def simulate(device: torch.device, seed: int, **options: Any) -> torch.Tensor:
        torch.manual_seed(seed)
        return hj.simulate(ONCE, draws, [1, 2], device=device, **options).cpu()[None]

    network = partial(sample, hj.load(PRETRAINED / "ou2d.ckpt"), [0.5, -0.5])
    yield "simulate a pendulum", simulate
    yield "sample ou2d", network
    yield "sample ou2d, seen with noise", partial(network, obs_noise=0.3)
    yield "sample a series from the ensemble", partial(sample, hj.solve(PROBLEMS["pendulum_series"], "ensemble"))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--draws", type=int, default=200_000)
    parser.add_argument("--steps", type=int, default=300, help="of each training")
    given = parser.parse_args([f"--{word}" if word.startswith("device=") else word for word in sys.argv[1:]])
    fake, cpu = given.device == "fake", torch.device("cpu")
    if fake:  # only then, since it makes itself the accelerator that torch and autograd look for
        from tests.strict_device import DEVICE, strict
    try:
        device = DEVICE if fake else pick_device(given.device)
    except hj.InputError as error:
        parser.error(str(error))
    # The fake device works by intercepting operations, which a compiled graph does not allow.
    columns = [("CPU", cpu, False), (given.device, device, False), *[("compiled", device, True)] * (not fake)]
    seconds, rows = dict[str, list[str]](), []

    def run(case: str, work: Callable[..., Any], compiles: bool = True) -> list[Any]:
        """The result for each column. A first call on an accelerator, which loads its kernels, is not timed."""
        results = []
        print(f"Running: {case}", file=sys.stderr)
        for seed, (_, place, compiled) in enumerate(columns[: 2 + compiles]):
            call = partial(work, device=place, seed=seed, **{"compile": True} if compiled else {})
            with strict() if fake and place != cpu else nullcontext():
                if compiled or not (fake or place == cpu):
                    call()
                elapsed, result = timed(call)
            seconds.setdefault(case, []).append(f"{elapsed:.2f}")
            results.append(result)
        return results

    warnings.filterwarnings("error", "torch cannot compile")
    for case, work in samplers(given.draws):
        here, *others = run(f"{case}, {given.draws:,} paths", work, "ensemble" not in case)
        for (name, *_), there in zip(columns[1:], others, strict=False):
            rows.append(Row(f"{case}, {name}: gap in standard errors", disagreement(here, there), STANDARD_ERRORS))
    train = partial(hj.train, max_steps=given.steps, progress=False, **SAME_SIZE)
    for case, problem in PROBLEMS.items():
        scores = run(f"train {case}, {given.steps} steps", partial(train, problem))
        y = scores[0].draw_marginal(10_000, t := 0.9 * problem.end)
        # Trainings differ by their random numbers, so the floor is the gap to one more seed on the CPU.
        first, *values = (score(y, t) for score in (*scores, train(problem, seed=len(scores), device=cpu)))
        *gaps, floor = (float((value - first).norm() / first.norm()) for value in values)
        for (name, *_), gap in zip(columns[1:], gaps, strict=True):
            rows.append(Row(f"train {case}, {name}: relative gap of the scores", gap, 2 * floor + 0.02, floor=floor))

    print(table(rows), end="\n\n")
    print(f"| seconds | {' | '.join(name for name, *_ in columns)} |\n|{' --- |' * (1 + len(columns))}")
    print(*(f"| {case} | {' | '.join(cells)} |" for case, cells in seconds.items()), sep="\n")
    return not all(row.met for row in rows)


if __name__ == "__main__":
    sys.exit(main())
