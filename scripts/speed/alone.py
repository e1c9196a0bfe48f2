"""The parts of the benchmark that need no peer: how near the machine's limit we run, and how cost grows."""

import copy
import os
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from statistics import median
from unittest.mock import patch

import numpy as np
import torch

import hjsampler as hj
from hjsampler.methods.learned.reduction import Reduction, reduction_of
from hjsampler.nn.perceptron import ACTIVATIONS
from hjsampler.sampling.multistep import Multistep
from hjsampler.sampling.query import Query
from hjsampler.sampling.reverse import intervals_along
from hjsampler.sampling.rollout import chunk_size, roll_out
from hjsampler.solvers.backward import Paths
from hjsampler.solvers.simulate import Simulator
from scripts.common.harness import PRETRAINED, ROOT, Row, Workspace
from scripts.common.timing import TURNS, python_process, timed
from scripts.paper.cells import model_draws

STEPS = 30
MEMORY_RUNS = 9  # the allocator moves a run's peak by about 10 MB either way


def mixture(dim: int) -> hj.Problem:
    """Brownian motion from three Gaussian modes, whose means are about 2 apart in any dimension."""
    means = torch.randn(3, dim, generator=torch.Generator().manual_seed(0)) * 1.5 / dim**0.5
    covariances = torch.tensor([0.25, 0.16, 0.36])[:, None, None] * torch.eye(dim)
    return hj.Problem(hj.Brownian(dim, 1.0), hj.GaussianMixture([1, 1, 1], means, covariances), (0, 1))


@cache
def untrained(dim: int) -> hj.Score:
    return hj.train(mixture(dim), max_steps=1, trainer={"validations": 0}, progress=False)


def rollout(score: hj.Score, n: int, device: torch.device, reduction: Reduction | None = None) -> Callable[[], object]:
    """`STEPS` default steps of `n` paths, with no table and after all that depends on time alone is worked out."""
    times, like = torch.linspace(1, 0.5, STEPS + 1).tolist(), torch.empty(0, device=device)
    stepped = reduction.score if reduction else score
    method = Multistep(stepped, times, intervals_along(stepped, times, like), like)
    y = torch.from_numpy(model_draws(score.problem, 1))
    starts, query = (
        y.expand(1, n, -1),
        Query(y, 0 * y[0], 1.0, times[-1:], n, "heun", None, None, False, 0, device, False),
    )
    if reduction is None:
        return partial(roll_out, method, Paths(starts), query, like)
    firsts = Paths(reduction.project(starts, 1.0))
    return lambda: reduction.lift(roll_out(method, firsts, query, like).y, starts, query, like)


def simulation(work: Workspace) -> Iterator[Row]:
    """All of `simulate`, with its pilot run, against torch drawing as many float32 normals."""
    problem, n = hj.load_problem("lorenz63"), 100_000
    steps = len(Simulator(problem).grid(problem.prior.sample(n), [0, 5])) - 1
    ours, noise = partial(hj.simulate, problem, n, [5], device=work.device), torch.empty(3, n, device=work.device)
    turns = np.array(
        [(timed(ours)[0], timed(lambda: [noise.normal_() for _ in range(steps)])[0]) for _ in range(TURNS)]
    )
    yield Row(f"Lorenz 63, {n:,} paths of about {steps} steps: seconds", float(np.median(turns[:, 0])))
    yield Row("over the time to draw their noise", float(np.median(turns[:, 0] / turns[:, 1])), 3)
    with patch.dict(os.environ, CC=""):
        yield Row("the same with no C compiler", timed(ours)[0] / float(np.median(turns[:, 1])))


def matrix_rate(work: Workspace) -> Iterator[Row]:
    """A shared machine's speed drifts, so products and rollouts take turns of about the same length."""
    square = torch.randn(2048, 2048, device=work.device)
    product = torch.empty_like(square)

    def peak() -> float:
        return 2 * 2048**3 / timed(partial(torch.mm, square, square, out=product), 9)[0]

    yield Row("float32 product of two 2048 x 2048 matrices, GFLOP/s", peak() / 1e9)
    field = hj.load(PRETRAINED / "field100d.ckpt")
    for name, score, reduction, target in (
        ("5-D mixture", untrained(5), None, 0.6),
        ("field100d", field, reduction_of(field), 0.6),
        ("field100d, stepping all 100 coordinates", field, None, None),
    ):
        dim = (reduction.score if reduction else score).problem.dim
        n = 4 * chunk_size(10**7, dim, work.device)
        # An evaluation has the network's layers and the whitening's three products.
        weights = sum(layer.weight.numel() for layer in score.network.linears) + dim * (dim + 2 * score.whitening.size)
        run = rollout(score, n, work.device, reduction)
        shares = [2 * (STEPS + 1) * n * weights / timed(run)[0] / peak() for _ in range(9)]
        yield Row(f"{name}: share of that rate, median of 9 turns", median(shares), at_least=target)
        yield Row("its lowest", min(shares))
        yield Row("its highest", max(shares))


def many_observations(work: Workspace) -> Iterator[Row]:
    score = hj.load(PRETRAINED / "ou2d.ckpt")
    draw = partial(hj.sample, score, times=[0], seed=0, device=work.device, progress=False)
    one = timed(partial(draw, [0.5, -0.5], num_samples=1_000_000), 5)[0]
    with warnings.catch_warnings(action="ignore"):  # one observation in a thousand is unusual
        many = timed(partial(draw, model_draws(score.problem, 1000), num_samples=1000), 5)[0]
    yield Row("ou2d, 1 x 1e6 draws: seconds", one)
    yield Row("ou2d, 1000 x 1000 draws: seconds", many)
    yield Row("their ratio", many / one, 1.3)


def whole_command(work: Workspace) -> Iterator[Row]:
    command = [ROOT / "sample.py", f"ckpt={PRETRAINED / 'ou2d.ckpt'}", "y_obs=[0.5,-0.5]", "plot=false"]
    run = partial(python_process, work.folder, *command, f"device={work.device}")
    pairs = [(python_process(work.folder, "-c", "import torch")[0], run("num_samples=1000")[0]) for _ in range(5)]
    bare, small = (median(column) for column in zip(*pairs, strict=True))
    yield Row("`import torch`: seconds", bare)
    yield Row("`sample.py`, 1000 draws: seconds", small)
    yield Row("their ratio", small / bare, 2)
    runs = [[run("times=[0]", f"num_samples={10**k}") for _ in range(MEMORY_RUNS)] for k in (6, 7)]
    (seconds, memory), (more_seconds, more_memory) = np.median(runs, axis=1).tolist()
    yield Row("`sample.py`, 1e6 draws at one time: seconds", seconds, 60)
    yield Row("its peak memory, MB", memory, 1500)
    yield Row("`sample.py`, 1e7 draws: seconds", more_seconds)
    yield Row("growth of peak memory, MB; the result grows by 72", more_memory - memory, 72)


def self_timed(work: Workspace, program: str, *arguments: object) -> tuple[float, float]:
    """The seconds that `program` writes to `seconds.txt`, and its peak memory in MB."""
    memory = python_process(work.folder, "-c", program, *arguments)[1]
    return float((work.folder / "seconds.txt").read_text()), memory


def more_draws(work: Workspace) -> Iterator[Row]:
    program = (
        "import sys, time, hjsampler as hj\n"
        "score, clock = hj.load(sys.argv[1]), time.perf_counter()\n"
        "hj.sample(score, [0.5, -0.5], times=[0], num_samples=int(sys.argv[2]), device=sys.argv[3], progress=False)\n"
        "open('seconds.txt', 'w').write(str(time.perf_counter() - clock))"
    )
    run = partial(self_timed, work, program, PRETRAINED / "ou2d.ckpt")
    runs = [[run(10**k, work.device) for _ in range(MEMORY_RUNS)] for k in (6, 7)]
    (seconds, memory), (more_seconds, more_memory) = np.median(runs, axis=1).tolist()
    yield Row("ou2d, time for 1e7 draws over time for 1e6", more_seconds / seconds, 11)
    yield Row("growth of peak memory, MB; the result grows by 72", more_memory - memory, 72)


def dimensions(work: Workspace) -> Iterator[Row]:
    for dim in (2, 10, 100, 1000):
        score, n = untrained(dim), max(4096, 500_000 // max(dim, 5))
        seconds = timed(rollout(score, n, work.device), 3)[0]
        yield Row(f"{dim}-D: microseconds for one step of one path", 1e6 * seconds / n / STEPS)
        y = model_draws(score.problem, 1)
        seconds = timed(partial(hj.sample, score, y, times=[0], seed=0, device=work.device, progress=False))[0]
        yield Row(f"{dim}-D: seconds for 10,000 draws with default steps", seconds)


def long_series(work: Workspace) -> Iterator[Row]:
    program = (
        "import sys, time, torch, hjsampler as hj\n"
        "torch.set_num_threads(1)\n"
        "count, clock = int(sys.argv[1]), time.process_time()\n"
        "values = torch.randn(count, generator=torch.Generator().manual_seed(0)).cumsum(0)\n"
        "data = hj.Observations(torch.arange(count) + 1, values, 3.0)\n"
        "problem = hj.Problem(hj.Brownian(1, 1.0), hj.Gaussian([0.0], 3), (0, count), data)\n"
        "hj.sample(hj.solve(problem, 'riccati'), num_samples=1000, seed=0, progress=False)\n"
        "open('seconds.txt', 'w').write(str(time.process_time() - clock))"
    )
    (_, base), (seconds, memory), (more_seconds, more_memory) = (self_timed(work, program, 10**k) for k in (1, 5, 6))
    yield Row("riccati and 1000 paths at 401 times, 1e5 measurements: CPU seconds", seconds)
    yield Row("1e6 measurements: CPU seconds", more_seconds, 12 * seconds)
    yield Row("1e5 measurements: MB more than for 10", memory - base)
    yield Row("1e6 measurements: MB more than for 10", more_memory - base, 12 * (memory - base))


@torch.no_grad()
def shortcuts(work: Workspace) -> Iterator[Row]:
    """What `torch.compile` and bfloat16 would gain on the network alone."""
    network, inputs = untrained(5).network, torch.randn(2048, 5, device=work.device)
    ours = network.frozen(torch.zeros(4), work.device)

    def plain(dtype: torch.dtype) -> Callable[[torch.Tensor], torch.Tensor]:
        *hidden, last = [copy.deepcopy(layer).to(work.device, dtype) for layer in network.linears]

        def forward(v: torch.Tensor) -> torch.Tensor:
            v = v.to(dtype)
            for layer in hidden:
                v = ACTIVATIONS[network.activation](layer(v))
            return last(v).float()

        return forward

    seconds, halved = timed(lambda: ours(inputs), 100)[0], plain(torch.bfloat16)
    yield Row("bfloat16: speed over ours", seconds / timed(lambda: halved(inputs), 20)[0])
    compiled = torch.compile(plain(torch.float32))
    try:
        yield Row("torch.compile: seconds for the first call", timed(lambda: compiled(inputs))[0])
    except RuntimeError as error:
        print(f"torch.compile does not work here: {str(error)[:200]}")
    else:
        yield Row("torch.compile: speed over ours", seconds / timed(lambda: compiled(inputs), 100)[0])
