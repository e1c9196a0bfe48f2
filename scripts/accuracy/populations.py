"""Populations: the whole command against independent answers, and ranks on simulated studies of known truths.

python -m scripts.accuracy.populations   # all parts; the references of the dosed studies need the bench extra
python -m scripts.accuracy.populations ranks
"""

import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

import hjsampler as hj
from scripts.accuracy import studies
from scripts.common.harness import ROOT, Part, Row, Workspace, command_line, report
from scripts.common.timing import python_process

STUDIES, SUBJECTS = 100, 8
# The median and the sd of the logarithm of each prior. That of `w_V` reaches to a spread of next to nothing.
PRIORS = {"CL_pop": (3, 0.5), "V_pop": (30, 0.5), "w_CL": (0.3, 0.5), "w_V": (0.1, 1.0), "s": (0.15, 0.5)}


def study(random: np.random.Generator) -> tuple[dict[str, Any], dict[str, float]]:
    """An injection, then one to three samples of each subject but the last. The true effects are the first's."""
    truth = {name: median * np.exp(sd * random.normal()) for name, (median, sd) in PRIORS.items()}
    clearances, volumes = (
        truth[f"{x}_pop"] * np.exp(truth[f"w_{x}"] * random.normal(size=SUBJECTS)) for x in ("CL", "V")
    )
    times = np.column_stack([np.zeros(SUBJECTS), np.sort(random.uniform(0.5, 24, (SUBJECTS, 3)))])
    values = (
        100
        / volumes[:, None]
        * np.exp(truth["s"] * random.normal(size=times.shape) - (clearances / volumes)[:, None] * times)
    )
    is_measured = (times > 0) & (np.arange(4) <= np.append(random.integers(1, 4, SUBJECTS - 1), 0)[:, None])
    data = {
        "times": times.ravel(),
        "values": np.where(is_measured, values, np.nan).ravel(),
        "series": np.repeat(np.arange(SUBJECTS), 4),
        "doses": {"amounts": 100.0 * (times == 0).ravel()},
        "likelihood": "lognormal(log(x / V), s)",
    }
    sections = {
        "names": ["x"],
        "parameters": {name: f"lognormal(log({median}), {sd})" for name, (median, sd) in PRIORS.items()},
        "per_subject": {"CL": "lognormal(log(CL_pop), w_CL)", "V": "lognormal(log(V_pop), w_V)"},
        "process": {"drift": {"x": "-CL / V * x"}},
        "start": {},
        "data": data,
    }
    return sections, truth | {"CL": clearances[0], "V": volumes[0]}


def ranks(work: Workspace) -> Iterator[Row]:
    """The rank of each truth among its draws is uniform. Fits that warn count too."""
    found, doubted, began = [], 0, time.process_time()
    for number in range(STUDIES):
        sections, truth = study(np.random.default_rng(number))
        with warnings.catch_warnings(action="ignore", category=hj.HJWarning):
            score = hj.solve(hj.load_problem(sections), seed=number, device=work.device)
            posterior = hj.sample(score, times=[1], num_samples=1000, seed=number, progress=False)
        found.append([float((posterior.parameters[name][0] < value).double().mean()) for name, value in truth.items()])
        doubted += bool(posterior.doubts)
    for name, column in zip(truth, np.transpose(found), strict=True):
        yield Row(f"{name}: the p-value of uniform ranks", stats.kstest(column, "uniform").pvalue, at_least=0.002)
    yield Row("share of the truths inside their 90% intervals", float((abs(np.array(found) - 0.5) < 0.45).mean()))
    yield Row("fits with a warning", doubted)
    yield Row("CPU seconds for a study", (time.process_time() - began) / STUDIES)


def whole_command(work: Workspace, name: str, experiment: object) -> tuple[float, float, hj.Posterior]:
    """Its seconds, its peak memory in MB and its result."""
    out = (work.folder / name).resolve().with_suffix(".npz")
    arguments = ROOT / "sample.py", f"experiment={experiment}", f"out={out}", f"seed={work.seed}"
    seconds, memory = python_process(work.folder, *arguments)
    posterior = hj.load_result(out)
    out.unlink()
    return seconds, memory, posterior


def accuracy(posterior: hj.Posterior, mean: np.ndarray, sd: np.ndarray) -> Iterator[Row]:
    draws = np.column_stack([each[0] for each in posterior.parameters.values()][: len(mean)])
    yield Row("warnings", len(posterior.doubts), 0)
    yield Row("the worst error of a mean, in sds", float(np.abs((draws.mean(0) - mean) / sd).max()), 0.15)
    yield Row("the worst relative error of an sd", float(np.abs(draws.std(0) / sd - 1).max()), 0.1)


def against_reference(work: Workspace, name: str, stated: studies.Study, limit: float) -> Iterator[Row]:
    seconds, _, posterior = whole_command(work, name, stated.write((work.folder / f"{name}.yaml").resolve()))
    yield Row("seconds", seconds, limit)
    draws, weights = stated.reference()
    yield from accuracy(posterior, weights @ draws, np.sqrt(weights @ np.square(draws - weights @ draws)))


def theophylline(work: Workspace) -> Iterator[Row]:
    """The means and sds are those of long chains on the closed form of the concentration."""
    seconds, _, posterior = whole_command(work, "theophylline", "theophylline")
    yield Row("seconds", seconds, 15)
    exact = [(1.61, 0.32), (2.76, 0.26), (31.7, 1.8), (0.651, 0.155), (0.291, 0.075), (0.167, 0.049), (0.705, 0.051)]
    yield from accuracy(posterior, *np.transpose(exact))


def repeated_doses(work: Workspace) -> Iterator[Row]:
    return against_reference(work, "repeated_doses", studies.repeated_doses(0), 60)


def saturating(work: Workspace) -> Iterator[Row]:
    return against_reference(work, "saturating", studies.saturating(0), 60)


def crowd(work: Workspace) -> Iterator[Row]:
    """The saturating study with 50 subjects, and with 500."""
    paths = [studies.saturating(0, count).write((work.folder / f"of_{count}.yaml").resolve()) for count in (50, 500)]
    (few, _, _), (seconds, memory, posterior) = (whole_command(work, path.stem, path) for path in paths)
    yield from (Row("seconds", seconds), Row("times those of 50 subjects", seconds / few, 11))
    yield from (Row("peak memory in MB", memory, 4000), Row("warnings", len(posterior.doubts), 0))


def sde(work: Workspace) -> Iterator[Row]:
    return against_reference(work, "sde", studies.logistic(0), 90)


PARTS: dict[str, Part] = {part.__name__: part for part in (theophylline, repeated_doses, saturating, crowd, sde, ranks)}

if __name__ == "__main__":
    workspace, chosen = command_line(__doc__, PARTS, "populations")
    sys.exit(bool(report(workspace, PARTS, chosen)))
