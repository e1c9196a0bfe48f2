"""Populations, on simulated studies of known truths.

python -m scripts.accuracy.populations
"""

import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

import hjsampler as hj
from scripts.common.harness import Part, Row, Workspace, command_line, report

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


PARTS: dict[str, Part] = {"ranks": ranks}

if __name__ == "__main__":
    workspace, chosen = command_line(__doc__, PARTS, "populations")
    sys.exit(bool(report(workspace, PARTS, chosen)))
