"""Count where the numbers of a run are made, and its peak bytes, on the tests' fake accelerator.

    python -m scripts.checks.training_counts   # all parts
    python -m scripts.checks.training_counts memory

The counts say nothing of speed.
"""

import sys
from collections import Counter
from collections.abc import Iterator
from functools import partial

import hjsampler as hj
from hjsampler.model.spec import build_problem
from scripts.checks.gpu import PROBLEMS, disagreement
from scripts.common.harness import ROOT, Part, Row, Workspace, command_line, report

STEPS, DRAWS, BUDGET = 300, 100_000, 2**28
OPTIONS = {"seed": 0, "progress": False}


def rows(case: str, counts: Counter[str]) -> Iterator[Row]:
    share = counts["values"] / (counts["values"] + counts["cpu_values"])
    yield Row(f"{case}: per cent of the numbers on the device", 100 * share, at_least=97)
    yield Row(f"{case}: waits and copies", counts["syncs"] + counts["h2d"])
    yield Row(f"{case}: peak MB", counts["peak"] / 1e6)


def counted(name: str, method: str, work: Workspace) -> Iterator[Row]:
    from tests.strict_device import DEVICE, strict  # which registers the device, once in a process

    problem = PROBLEMS[name]
    with strict() as counts:
        if method == "learned":
            score = hj.train(problem, max_steps=STEPS, device=DEVICE, trainer={"validations": 0}, **OPTIONS)
        else:
            score = hj.solve(problem, method, device=DEVICE)
    yield from rows("stage 1", counts)
    draw = partial(hj.sample, score, [0.1, -0.4], obs_noise=0.2, times=[0, problem.end / 2], **OPTIONS)
    with strict() as counts:
        there = draw(num_samples=DRAWS, device=DEVICE)
        yield from rows("draws for a noisy observation", counts)
        here = draw(num_samples=DRAWS // 10, device="cpu", seed=1)
    yield Row("gap to the CPU's draws, in standard errors", disagreement(here.samples, there.samples), 4)


def memory(work: Workspace) -> Iterator[Row]:
    """Draws that would not fit at once, on a device of `BUDGET` bytes that raises an error beyond them."""
    from tests.strict_device import DEVICE, strict  # which registers the device, once in a process

    process = {"dim": 100, "drift": "-y[i]", "sigma": "sqrt(1 + y[i]^2)", "eps": 0.1}
    noisy = build_problem({"process": process, "prior": {"mean": 0, "std": 1}, "t_span": [0, 0.2]})
    scores = {
        "field100d": hj.load(ROOT / "checkpoints" / "pretrained" / "field100d.ckpt"),
        "state-dependent noise in 100 dimensions": hj.train(noisy, max_steps=1, trainer={"validations": 0}, **OPTIONS),
    }
    for name, score in scores.items():
        y_obs = hj.simulate(score.problem, 1, [score.problem.end])[0]
        with strict(BUDGET) as counts:
            hj.sample(score, y_obs, times=[0], num_samples=DRAWS // 2, steps=2, device=DEVICE, **OPTIONS)
        yield Row(f"{name}: peak MB", counts["peak"] / 1e6, BUDGET / 1e6)


PARTS: dict[str, Part] = {
    **{f"{name}_{method}": partial(counted, name, method) for method in ("learned", "ensemble") for name in PROBLEMS},
    "memory": memory,
}

if __name__ == "__main__":
    workspace, chosen = command_line(__doc__, PARTS, "counts")
    sys.exit(bool(report(workspace, PARTS, chosen)))
