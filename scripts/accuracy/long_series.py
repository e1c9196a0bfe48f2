"""Parameters from long and precise series: the whole command, with nothing cached, against independent answers.

python -m scripts.accuracy.long_series   # all parts
python -m scripts.accuracy.long_series volatility dhaka
"""

import json
import math
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import torch
import yaml
from scipy import special, stats

import hjsampler as hj
from hjsampler.fitting.evidence import Evidence
from hjsampler.fitting.tilt import log_tilts
from hjsampler.io.problems import problem_from_sections
from scripts.accuracy import long_cases as cases
from scripts.accuracy.inference import Truth
from scripts.common.harness import ROOT, Part, Row, Workspace, command_line, report, write_text
from scripts.common.timing import python_process

# By importance sampling on a plain particle filter of 6,000 particles.
DHAKA: Truth = (
    {
        "gamma": (20.88, 0.57),
        "death": (0.0606, 0.005),
        "wane": (20.7, 5.1),
        "spread": (3.16, 0.13),
        "tau": (0.224, 0.021),
    },
    -3758.5,
)
NODES, DRAWS, AT_ONCE = 5, 2000, 50  # of a reference: along each axis, or else at random; evaluated together
FORCING_STEPS, FORCING_POINTS = 80, 60  # for each of 100 series; the command itself takes more of both
# Of the reference's nodes against the posterior, so that they would see one that is too narrow. Random ones seldom
# reach as far as Gauss's do, and with the first number they miss a skewed tail.
WIDENING, RANDOM_WIDENING = 1.15, 1.5


class Outcome(NamedTuple):
    seconds: float
    megabytes: float
    posterior: hj.Posterior
    folder: Path


def experiment_file(case: cases.Case, folder: Path) -> Path:
    sections = case.sections
    if case.columns:
        rows = (
            ",".join("" if x != x else f"{x:.12g}" for x in row) for row in zip(*case.columns.values(), strict=True)
        )
        write_text(folder / "data.csv", "\n".join([",".join(case.columns), *rows, ""]))
        sections = sections | {"data": sections["data"] | {"file": "data.csv"}}
    write_text(
        path := folder / "experiment.yaml",
        yaml.safe_dump(json.loads(json.dumps(sections, default=str)), sort_keys=False),
    )
    return path


def commanded(work: Workspace, name: str, case: cases.Case) -> Outcome:
    folder = (work.folder / name).absolute()
    arguments = [f"experiment={experiment_file(case, folder)}", f"seed={work.seed}", f"hydra.run.dir={folder}"]
    (folder / "fit.ckpt").unlink(missing_ok=True)
    with tempfile.TemporaryDirectory() as cache, patch.dict(os.environ, XDG_CACHE_HOME=cache):
        seconds, megabytes = python_process(folder, ROOT / "sample.py", *arguments)
    posterior = hj.load_result(folder / "posterior.npz")
    (folder / "posterior.npz").unlink()  # It may take gigabytes.
    return Outcome(seconds, megabytes, posterior, folder)


def reference(case: cases.Case, posterior: hj.Posterior) -> Truth:
    """By Gauss-Hermite nodes, or for a noisy likelihood by importance sampling, in the priors' normal scores.

    The posterior under test says only where the nodes lie.
    """
    assert case.priors and case.log_likelihood
    priors, rng = case.priors, np.random.default_rng(0)
    scores = np.column_stack([special.ndtri(priors[name].cdf(posterior.parameters[name][0])) for name in priors])
    factor = (RANDOM_WIDENING if case.is_noisy else WIDENING) * np.linalg.cholesky(np.cov(scores.T))
    if case.is_noisy:
        nodes, log_rule = rng.normal(size=(DRAWS, len(priors))), np.full(DRAWS, -math.log(DRAWS))
    else:
        axis, weights = np.polynomial.hermite_e.hermegauss(NODES + 2 * (len(priors) < 4))
        nodes, log_rule = (
            np.array(list(product(each, repeat=len(priors)))) for each in (axis, weights / weights.sum())
        )
        log_rule = np.log(log_rule).sum(1)
    z = scores.mean(0) + nodes @ factor.T
    values = np.stack([prior.ppf(special.ndtr(column)) for prior, column in zip(priors.values(), z.T, strict=True)])
    with np.errstate(all="ignore"):
        logs = np.concatenate([case.log_likelihood(*part) for part in np.array_split(values, len(z) // AT_ONCE, 1)])
    logs = np.nan_to_num(logs, nan=-np.inf) + log_rule + ((nodes**2 - z**2) / 2 + np.log(np.diag(factor))).sum(1)
    means = values @ special.softmax(logs)
    sds = np.sqrt((values - means[:, None]) ** 2 @ special.softmax(logs))
    return dict(zip(priors, zip(means, sds, strict=True), strict=True)), float(special.logsumexp(logs))


def errors(posterior: hj.Posterior, truth: Truth) -> Iterator[Row]:
    draws, (moments, evidence) = posterior.parameters, truth
    shifts = [abs(float(draws[name][0].mean()) - mean) / sd for name, (mean, sd) in moments.items()]
    widths = [abs(float(draws[name][0].std()) / sd - 1) for name, (_, sd) in moments.items()]
    yield Row("worst error of a mean, in sds", max(shifts), 0.15)
    yield Row("worst relative error of an sd", max(widths), 0.1)
    yield Row("error of the log evidence", abs(float(posterior.log_evidence[0]) - evidence), 0.5)
    yield Row("warnings", len(posterior.doubts), 0)


def measured(name: str, build: Callable[[], cases.Case], limit: float | None, work: Workspace) -> Iterator[Row]:
    case, record = build(), work.folder / f"{name}.reference"
    outcome = commanded(work, name, case)
    yield Row("seconds", outcome.seconds, limit)
    yield Row("megabytes", outcome.megabytes)
    if not record.exists():
        write_text(record, json.dumps(DHAKA if name == "dhaka" else reference(case, outcome.posterior)))
    yield from errors(outcome.posterior, json.loads(record.read_text()))


def tenfold(name: str, build: Callable[[], cases.Case], work: Workspace) -> Iterator[Row]:
    seconds, megabytes, *rest = measured(f"{name}_tenfold", build, None, work)
    yield from (seconds, Row("megabytes", megabytes.measured, 2000 if name == "volatility" else None), *rest)
    yield Row("times as long as a tenth of it", seconds.measured / work.rows(name, PARTS[name])[0].measured, 11)


def forcing(work: Workspace) -> Iterator[Row]:
    """The command once. Then the tilted posterior of the Gaussian filter on a grid, for series from the prior."""
    outcome = commanded(work, "forcing", cases.lorenz96())
    draws = outcome.posterior.parameters["F"][0]
    yield Row("seconds", outcome.seconds, 60)
    yield Row("distance of the mean from the true 8, in sds", abs(float((draws.mean() - 8) / draws.std())), 3)
    problem = problem_from_sections(cases.lorenz96().sections)
    rng, data, ranks = np.random.default_rng(work.seed), problem.data, []
    torch.manual_seed(work.seed)
    for true in rng.normal(6, 3, 100):
        path = hj.simulate(problem.with_parameters({"F": true}), 1, data.times)[0].double()
        values = (path @ data.matrix.T + torch.from_numpy(rng.normal(size=data.values.shape))).where(
            ~data.values.isnan(), math.nan
        )
        evidence = Evidence(
            problem.with_data(hj.Observations(data.times, values, 1.0, data.matrix)),
            problem.end,
            None,
            torch.device("cpu"),
        )
        evidence.steps, nodes = FORCING_STEPS, true + np.linspace(-1, 1, 9)
        logs = evidence.totals(torch.from_numpy(nodes)[:, None])[0].numpy() + stats.norm.logpdf(nodes, 6, 3)
        fine = torch.linspace(-1, 1, 400, dtype=torch.float64)
        log_weights = torch.from_numpy(np.polyval(np.polyfit(nodes - true, logs, 4), fine.numpy()))
        log_weights += log_tilts(evidence, true + fine[:, None], log_weights, FORCING_POINTS)
        ranks.append(float(log_weights.softmax(0)[fine < 0].sum()))
    yield Row(
        "share of 100 series whose 90% interval holds the truth",
        np.mean(np.abs(np.subtract(ranks, 0.5)) < 0.45),
        0.97,
        0.82,
    )
    yield Row("p-value of uniform ranks", stats.kstest(ranks, "uniform").pvalue, at_least=0.01)


def dhaka_in_full(work: Workspace) -> Iterator[Row]:
    """18 unknowns. The likeliest draws are filtered again, since their first estimates were picked for being high."""
    outcome = commanded(work, "dhaka_in_full", cases.dhaka_in_full())
    solution = hj.load(outcome.folder / "fit.ckpt")
    evidence, fit = solution.fitted(solution.problem.end, None, torch.device("cpu"))
    u = fit.u.flatten(0, 1)[fit.log_weights.flatten().topk(200).indices]
    u = u[evidence.totals(u)[0].topk(10).indices]
    best = u[evidence.totals(u.repeat_interleave(10, 0)).view(10, 10).logsumexp(1).argmax()]
    yield Row("seconds", outcome.seconds)
    yield Row("effective draws", fit.effective_size)
    yield Row(
        "log likelihood of the best draw, less pypomp's best of -3744.17",
        float(evidence.totals(best.expand(50, -1))[0].logsumexp(0)) - math.log(50) + 3744.17,
    )


def rare_paths(work: Workspace) -> Iterator[Row]:
    """A change of wells and a far measurement, by `auto`. The answers are those of the master equation."""
    for name, eps, start, times, values, noise, (t, mean, sd, evidence) in [
        ("wells", 0.04, (-1, 0.1), [2, 4, 6, 8], [-1, -1, 1, 1], 0.4, (8, 0.90, 0.19, -16.2)),
        ("far", 0.3, (0.2, 0.5), [1, 2, 3], [1, 2.6, 1.1], 0.1, (2, 2.11, 0.073, -31.8)),
    ]:
        sections = {
            "names": ["x", "v"],
            "process": {"drift": ["x - x^3", "-v"], "eps": eps},
            "prior": {"mean": [start[0], 0], "std": start[1]},
            "t_span": [0, times[-1]],
            "data": {"noise_std": noise},
        }
        outcome = commanded(work, name, cases.Case(sections, {"t": np.array(times), "x": np.array(values)}))
        x = outcome.posterior.samples[0, :, (outcome.posterior.times - t).abs().argmin(), 0]
        yield Row(f"{name}: seconds", outcome.seconds, 10)
        yield Row("error of the mean, in sds", abs(float(x.mean()) - mean) / sd, 0.15)
        yield Row("relative error of the sd", abs(float(x.std()) / sd - 1), 0.1)
        yield Row("error of the log evidence", abs(float(outcome.posterior.log_evidence[0]) - evidence), 0.5)


_TIMED = {
    "volatility": (cases.volatility, 30),
    "precise": (cases.precise, 20),
    "theophylline": (cases.theophylline, 15),
    "subjects": (cases.counted_subjects, 20),
    "consett": (cases.consett, 30),
    "seir": (cases.seir, 60),
    "dhaka": (cases.dhaka, 180),
}
PARTS: dict[str, Part] = {name: partial(measured, name, *each) for name, each in _TIMED.items()} | {
    "more_returns": partial(tenfold, "volatility", partial(cases.volatility, 25_000)),
    "more_subjects": partial(tenfold, "subjects", partial(cases.counted_subjects, 400)),
    **{part.__name__: part for part in (forcing, rare_paths, dhaka_in_full)},
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", hj.HJWarning)  # The commands print their own.
    workspace, chosen = command_line(__doc__, PARTS, "long_series")
    sys.exit(report(workspace, PARTS, chosen) > 0)
