"""One network for any series and any parameters, against the grid, direct fits, `particles` and sbi.

python -m scripts.accuracy.amortized   # all parts; the peers need the extras of `make bench`
python -m scripts.accuracy.amortized double_well

Each time is given on the clock and in CPU seconds. Simulated series come from NumPy, and share no code with training.
"""

import contextlib
import io
import json
import math
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch

import hjsampler as hj
from hjsampler.model.spec import build_problem
from scripts.common.harness import Part, Row, Workspace, command_line, relative_errors, report, write_text

T = TypeVar("T")
QUIET = {"seed": 0, "progress": False}


class Cost(NamedTuple):
    clock: float
    cpu: float

    def rows(self, case: str, at_most: float | None = None, per: int = 1) -> list[Row]:
        return [Row(f"{case}: seconds", self.clock / per, at_most), Row(f"{case}: CPU seconds", self.cpu / per)]


def timed(work: Callable[[], T]) -> tuple[T, Cost]:
    clock, cpu = time.perf_counter(), time.process_time()
    return work(), Cost(time.perf_counter() - clock, time.process_time() - cpu)


def trained(work: Workspace, name: str, problem: hj.Problem) -> tuple[Any, Cost]:
    path, record = work.folder / f"{name}.ckpt", work.folder / f"{name}.cost"
    if not record.exists():
        cost = timed(lambda: hj.train(problem, work.seed, amortize=True, out=path, progress=False))[1]
        write_text(record, json.dumps(cost))
    return hj.load(path), Cost(*json.loads(record.read_text()))


END, NOISE, FINE = 6.0, 0.3, 300
WELL = {"process": {"drift": ["y - y^3"], "eps": 0.5}, "prior": {"mean": [0], "std": 1}, "t_span": [0, END]}
TIMES = np.linspace(0, END, 13)


def well_series(count: int, length: float = 1) -> list[hj.Observations]:
    """Series of 8 to 20 measurements at irregular times; or `length` times as long, with as many times more."""
    rng, h, fine = np.random.default_rng(0), END / FINE / 10, int(length * FINE)
    y, paths = rng.standard_normal(count), []
    for _ in range(10 * fine):
        paths.append(y := y + h * (y - y**3) + math.sqrt(0.5 * h) * rng.standard_normal(count))
    picks = [np.sort(rng.choice(fine, int(length * rng.integers(8, 21)), replace=False)) for _ in range(count)]
    return [
        hj.Observations((k + 1) * END / FINE, rng.normal(path[k], NOISE), NOISE)
        for path, k in zip(np.transpose(paths[9::10]), picks, strict=True)
    ]


def well_network(work: Workspace) -> tuple[Any, Cost, list[hj.Observations]]:
    example, *series = well_series(1001)
    return *trained(work, "double_well", build_problem(WELL).with_data(example)), series


def on_grid(data: hj.Observations, n: int, seed: int = 0, times: np.ndarray = TIMES) -> np.ndarray:
    score = hj.solve(build_problem(WELL).until(times[-1]).with_data(data), "grid")
    return hj.sample(score, times=times, num_samples=n, seed=seed, progress=False).samples[0].numpy()


def grid_draws(work: Workspace, series: list[hj.Observations]) -> np.ndarray:
    if not (path := work.folder / "grid.npy").exists():
        np.save(path, [on_grid(one, 50_000) for one in series[:20]])
    return np.load(path)


def errors(draws: Any, exact: np.ndarray) -> np.ndarray:
    """For each series, W1 over the sd, averaged over the times."""
    return np.array([relative_errors(np.asarray(x), y).mean() for x, y in zip(draws, exact, strict=True)])


def double_well(work: Workspace) -> Iterator[Row]:
    score, cost, series = well_network(work)
    yield from cost.rows("training", 300)
    exact, options = grid_draws(work, series), {"data": series[:20], "times": TIMES, **QUIET}
    found = errors(hj.sample(score, **options).samples, exact)
    floor = errors(exact[:, :10_000], exact[:, 10_000:])
    yield Row("W1 in sds, mean of 20 series", found.mean(), 0.04, floor=floor.mean())
    yield Row("the worst", found.max(), floor=floor.max())
    posterior, cost = timed(lambda: hj.sample(score, reweight=True, **options))
    yield Row("reweighted, the worst", errors(posterior.samples, exact).max(), 0.03, floor=floor.max())
    yield from cost.rows("reweighting one series of 10,000 paths", per=20)
    evidence = [hj.solve(build_problem(WELL).with_data(one), "grid").log_evidence(END) for one in series[:20]]
    yield Row("largest error of the log evidence", float(np.abs(posterior.log_evidence.numpy() - evidence).max()))
    yield Row("lowest effective share", float(posterior.ess.min()))
    others = {"half as long": well_series(5, 0.5), "twice as long": well_series(5, 2)}
    for case, some in others.items():  # over the longer span, so the short ones end in a long forecast
        draws = hj.sample(score, data=some, times=2 * TIMES, **QUIET).samples
        found = errors(draws, np.array([on_grid(one, 10_000, times=2 * TIMES) for one in some]))
        yield Row(f"W1 in sds, mean of 5 series {case}", found.mean())


def thousand_series(work: Workspace) -> Iterator[Row]:
    score, _, series = well_network(work)
    cases = {
        "13 times": {"times": TIMES},
        "default times": {},
        "13 times, reweighted": {"times": TIMES, "reweight": True},
    }
    for case, options in cases.items():
        cost = timed(lambda options=options: hj.sample(score, data=series, num_samples=100, **options, **QUIET))[1]
        yield from cost.rows(f"1,000 series of 100 paths, {case}", None if "reweight" in options else 30)
    tracker, rng, costs = hj.Tracker(score), np.random.default_rng(0), []
    with warnings.catch_warnings(action="ignore"):
        for k in range(1, 2001):
            row = hj.Observations([0.4 * k], [rng.normal(1, 0.4)], NOISE)
            costs.append(timed(lambda row=row: (tracker.add(row), tracker.sample(num_samples=1000)))[1].cpu)
    yield Row("adding a measurement and 1,000 draws: CPU ms, the first 100", 1e3 * float(np.mean(costs[:100])))
    yield Row("the last 100 of 2,000", 1e3 * float(np.mean(costs[-100:])))


def by_particles(data: hj.Observations, size: int, n: int) -> np.ndarray:
    """A bootstrap filter of `size` particles on Euler steps of 0.02, and its O(n) backward sampler."""
    import particles
    from particles import distributions, state_space_models

    h, readings = END / FINE, [None] * (FINE + 1)
    for t, value in zip(data.times.tolist(), data.values[:, 0].tolist(), strict=True):
        readings[round(t / h)] = value

    class Well(state_space_models.StateSpaceModel):
        def PX0(self) -> Any:
            return distributions.Normal()

        def PX(self, t: int, y: np.ndarray) -> Any:
            return distributions.Normal(y + h * y * (1 - y * y), math.sqrt(0.5 * h))

    class Filter(state_space_models.Bootstrap):
        def logG(self, t: int, before: np.ndarray, y: np.ndarray) -> np.ndarray:
            return np.zeros_like(y) if self.data[t] is None else -(((y - self.data[t]) / NOISE) ** 2) / 2

    run = particles.SMC(fk=Filter(ssm=Well(), data=readings), N=size, store_history=True)
    run.run()
    return np.stack(run.hist.backward_sampling_mcmc(n)[:: FINE // 12], 1)[:, :, None]


def break_even(work: Workspace) -> Iterator[Row]:
    """`particles` gets the fewest particles that come within a tenth of the network's error."""
    score, training, series = well_network(work)
    exact, model = grid_draws(work, series)[:10], build_problem(WELL)
    np.random.seed(0)
    by_particles(series[0], 100, 10)  # which compiles its resampling
    for n, count in ((100, 1000), (10_000, 10)):
        options = {"times": TIMES, "num_samples": n, **QUIET}
        posterior, cost = timed(lambda c=count, o=options: hj.sample(score, data=series[:c], **o))
        error, each = errors(posterior.samples[:10], exact).mean(), cost.cpu / count
        yield Row(f"{n:,} paths, the network: W1 in sds", error)
        yield Row(f"{n:,} paths, the network: CPU seconds a series", each)
        others = {"the grid": timed(lambda n=n: [on_grid(one, n, 1) for one in series[:10]])}
        table = score.given(series[:10]).problem.data
        others["score=particles"] = timed(
            lambda t=table, o=options: hj.sample(hj.solve(model.with_data(t), "particles"), **o).samples
        )
        for size in 250 * 2 ** np.arange(8):
            found = timed(lambda size=size, n=n: [by_particles(one, int(size), n) for one in series[:10]])
            if errors(found[0], exact).mean() < 1.1 * error:
                break
        others[f"`particles` with {size:,}"] = found
        for name, (draws, cost) in others.items():
            yield Row(f"{n:,} paths, {name}: W1 in sds", errors(draws, exact).mean())
            yield Row(f"{n:,} paths, {name}: CPU seconds a series", cost.cpu / 10)
            gain = cost.cpu / 10 - each
            yield Row(f"{n:,} paths, {name}: series to break even", training.cpu / gain if gain > 0 else math.inf)


LOW, HIGH = np.array([1.0, 0.3]), np.array([2.0, 1.2])
NEURON = {
    "names": ["x", "y"],
    "parameters": {name: f"uniform({a}, {b})" for name, a, b in zip(("gamma", "beta"), LOW, HIGH, strict=True)},
    "process": {"drift": ["(x - y - x^3) / 0.1", "gamma * x - y + beta"], "sigma": [[0], [0.3]], "eps": 1},
    "prior": {"mean": [-0.5, -0.6], "std": 0.3},
    "t_span": [0, 6],
}


def neurons(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Parameters `(count, 2)`, and `x` with its noise at 30 even times, by Heun's scheme."""
    rng, h, readings = np.random.default_rng(seed), 0.01, []
    (gamma, beta), state = rng.uniform(LOW, HIGH, (count, 2)).T, rng.normal([-0.5, -0.6], 0.3, (count, 2)).T

    def drift(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.stack([(x - y - x * x * x) / 0.1, gamma * x - y + beta])

    for step in range(1, 601):
        slope = drift(*state)
        state[1] += 0.3 * math.sqrt(h) * rng.standard_normal(count)
        state = state + h / 2 * (slope + drift(*(state + h * slope)))
        readings += [rng.normal(state[0], 0.2)] * (step % 20 == 0)
    return np.stack([gamma, beta], 1), np.transpose(readings)


def measured(values: np.ndarray) -> hj.Observations:
    return hj.Observations(np.linspace(0.2, 6, 30), values, 0.2, [[1, 0]])


def neuron_network(work: Workspace) -> tuple[Any, Cost]:
    return trained(work, "neuron", build_problem(NEURON).with_data(measured(neurons(1, 0)[1][0])))


def parameter_draws(score: Any, readings: np.ndarray | None, n: int, **options: Any) -> np.ndarray:
    """Shape `(series, n, 2)`."""
    data = None if readings is None else list(map(measured, readings))
    posterior = hj.sample(score, data=data, times=[6], num_samples=n, **options, **QUIET)
    return np.stack(list(posterior.parameters.values()), -1)


def direct_fits(work: Workspace) -> tuple[np.ndarray, np.ndarray]:
    """Five series, and draws of their parameters by score=particles."""
    readings = neurons(5, 1)[1]
    if not (path := work.folder / "direct.npy").exists():
        fits = [hj.solve(build_problem(NEURON).with_data(measured(one)), effort=2) for one in readings]
        np.save(path, np.concatenate([parameter_draws(fit, None, 2000) for fit in fits]))
    return readings, np.load(path)


def against_direct(name: str, draws: np.ndarray, direct: np.ndarray, at_most: float | None = None) -> Iterator[Row]:
    misses = np.abs(draws.mean(1) - direct.mean(1)) / direct.std(1)
    yield Row(f"{name}: worst error of a mean, in sds", misses.max(), at_most)
    yield Row(f"{name}: mean error of a mean, in sds", misses.mean())
    yield Row(f"{name}: worst relative error of an sd", np.abs(draws.std(1) / direct.std(1) - 1).max())


def neuron(work: Workspace) -> Iterator[Row]:
    score, cost = neuron_network(work)
    yield from cost.rows("training", 900)
    print(verdict := hj.evaluate(score))
    yield Row("evaluate passes", float(verdict.passed), at_least=1)
    readings, direct = direct_fits(work)
    yield from against_direct("network", parameter_draws(score, readings, 10_000), direct, 0.2)
    draws, cost = timed(lambda: parameter_draws(score, readings, 2000, reweight=True))
    yield from against_direct("reweighted", draws, direct)
    yield from cost.rows("reweighting one series of 2,000 paths", per=5)


class Reader(torch.nn.Module):
    """The embedding for sbi: a gated recurrent unit as large as ours."""

    def __init__(self) -> None:
        super().__init__()
        self.recur = torch.nn.GRU(1, 64, batch_first=True)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.recur(x[..., None])[1][0]


def npe(seconds: float, folder: str) -> Any:
    """sbi's spline flow after that many CPU seconds, simulation included. It learns the example's times alone."""
    from sbi.inference import NPE
    from sbi.neural_nets import posterior_nn
    from sbi.utils import BoxUniform
    from sbi.utils.tracking import TensorBoardTracker
    from torch.utils.tensorboard import SummaryWriter

    torch.manual_seed(0)
    began, prior = time.process_time(), BoxUniform(torch.tensor(LOW), torch.tensor(HIGH))
    network = posterior_nn("nsf", embedding_net=Reader(), z_score_x="structured")
    trainer = NPE(prior, network, tracker=TensorBoardTracker(SummaryWriter(folder)), show_progress_bars=False)
    trainer.append_simulations(*(torch.from_numpy(part).float() for part in neurons(200_000, 2)))
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        epoch = timed(lambda: trainer.train(max_num_epochs=1))[1].cpu / 2  # it counts from 0
        further = round((seconds - time.process_time() + began) / epoch)
        trainer.train(max_num_epochs=1 + max(further, 1), resume_training=True)
    return trainer.build_posterior()


def against_sbi(work: Workspace) -> Iterator[Row]:
    (score, cost), (readings, direct), (truths, more) = neuron_network(work), direct_fits(work), neurons(1000, 3)
    with tempfile.TemporaryDirectory() as folder:
        flow, its_cost = timed(lambda: npe(cost.cpu, folder))
    yield from [*cost.rows("our training"), *its_cost.rows("sbi's training")]

    def theirs(values: np.ndarray, n: int) -> np.ndarray:
        return np.stack([flow.sample((n,), torch.tensor(x).float(), show_progress_bars=False) for x in values])

    scores = []
    for name, sampler in (("ours", lambda values, n: parameter_draws(score, values, n)), ("sbi", theirs)):
        yield from against_direct(name, sampler(readings, 10_000), direct)
        draws, truth = sampler(more, 1000) / (HIGH - LOW), truths[:, None] / (HIGH - LOW)
        # The continuous ranked probability score is lowest for the true posterior.
        scores.append((np.abs(draws - truth) - np.abs(draws - np.roll(draws, 1, 1)) / 2).mean((1, 2)))
        yield Row(f"{name}: CRPS on 1,000 series, in % of the prior's width", 100 * scores[-1].mean())
        yield Row(f"{name}: coverage of 90% intervals", (np.abs((draws < truth).mean(1) - 0.5) < 0.45).mean())
    yield Row("our CRPS over sbi's", scores[0].mean() / scores[1].mean(), 1)
    yield Row("its standard error", (scores[0] - scores[1]).std() / math.sqrt(len(more)) / scores[1].mean())


PARTS: dict[str, Part] = {p.__name__: p for p in (double_well, thousand_series, break_even, neuron, against_sbi)}

if __name__ == "__main__":
    workspace, chosen = command_line(__doc__, PARTS, "amortized")
    sys.exit(bool(report(workspace, PARTS, chosen)))
