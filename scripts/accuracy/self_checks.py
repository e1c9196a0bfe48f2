"""Measures whether evaluation, path weights and the warning tell right posteriors from wrong ones."""

import time
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

import hjsampler as hj
from hjsampler.model.coefficients import Field
from hjsampler.numerics import seeded
from hjsampler.sampling.outliers import REFERENCE_DRAWS, unusual
from scripts.common.harness import PRETRAINED, Row, Workspace, error_and_floor, exact
from scripts.paper.cells import OU2D


class Scaled(hj.Score):
    method = "scaled"

    def __init__(self, score: hj.Score, factor: float) -> None:
        self.score, self.problem, self.factor = score, score.problem, factor

    def at(self, t: float, like: Tensor) -> Field:
        field = self.score.at(t, like)
        return lambda y: self.factor * field(y)


def prior_sampler(score: hj.Score, y_obs: Any, *, times: list[float], num_samples: int, seed: int, **_: Any) -> Tensor:
    with seeded(seed):
        return hj.simulate(score.problem, len(y_obs) * num_samples, times).unflatten(0, (len(y_obs), num_samples))


def shipped() -> dict[str, hj.Score]:
    return {path.stem: hj.load(path) for path in sorted(PRETRAINED.glob("*.ckpt"))}


def evaluation(work: Workspace) -> Iterator[Row]:
    passed = 0
    for name, score in shipped().items():
        clock, report = time.perf_counter(), hj.evaluate(score)
        print(f"{name}: {report}", flush=True)
        passed += report.passed
        if name == "ou2d":
            yield Row("seconds to evaluate ou2d", time.perf_counter() - clock, 60)
    yield Row("shipped models that pass", passed, at_least=9)
    riccati = hj.solve(hj.load_problem("ou2d"), "riccati")
    seeds = sum(hj.evaluate(riccati, seed=seed).passed for seed in range(20))
    yield Row("seeds of 20 with which the exact score of ou2d passes", seeds, at_least=19)
    wrong = {
        "bm1d_mixture after 5 steps": hj.evaluate(hj.train(hj.load_problem("bm1d_mixture"), max_steps=5)),
        "the score of ou2d times 0.8": hj.evaluate(Scaled(riccati, 0.8)),
        "a sampler of ou2d that returns the prior": hj.evaluate(riccati, sampler=prior_sampler),
    }
    for case, report in wrong.items():
        yield Row(f"checks failed by {case}", sum(not check.passed for check in report.checks), at_least=1)


def path_weights(work: Workspace) -> Iterator[Row]:
    score, ends, n = hj.load(PRETRAINED / "ou2d.ckpt"), [y for _, _, y in OU2D], work.draws // 10
    posterior = hj.sample(score, ends, times=[0], num_samples=n, seed=0, reweight=True)
    evidence = torch.tensor([exact(score.problem).log_evidence(y) for y in ends])
    yield Row("ou2d, worst of four y: effective share", float(posterior.ess.min()), at_least=0.8)
    yield Row(
        "ou2d, worst of four y: error of the log evidence", float((posterior.log_evidence - evidence).abs().max()), 0.01
    )
    plain, weighted = (error_and_floor(Scaled(score, 0.8), *OU2D[0], 4 * n, reweight=flag)[0] for flag in (False, True))
    yield Row("its score times 0.8: sliced W1", plain, at_least=0.05)
    yield Row("the same, reweighted", weighted, plain / 5)


def false_alarms(work: Workspace) -> Iterator[Row]:
    for name, score in shipped().items():
        with seeded(0):
            pairs = [[score.draw_marginal(n, score.problem.end) for n in (REFERENCE_DRAWS, 2000)] for _ in range(5)]
        yield Row(
            f"{name}: share of 10,000 model draws", float(torch.cat([unusual(*x) for x in pairs]).double().mean()), 0.01
        )
