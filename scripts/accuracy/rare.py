"""The learned score, trained with its defaults, at observations that paths seldom reach.

    python -m scripts.accuracy.rare --draws 400000 --seed 3 --out outputs/rare3 wells

Each figure is W1 at the start, in posterior sds, from the exact posterior on a grid.
"""

import sys
import time
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import hjsampler as hj
from hjsampler.diagnostics.distances import wasserstein
from scripts.common.harness import Part, Row, Workspace, command_line, draws_at, exact, report


class Case(NamedTuple):
    """A problem in `y`, its observations, and whether an unrelated coordinate stands beside `y`."""

    drift: str
    sigma: str
    prior: dict[str, Any]
    end: float
    observations: tuple[float, ...]
    has_bystander: bool = False

    def problem(self, has_bystander: bool) -> hj.Problem:
        names = ["y", "v"][: 1 + has_bystander]
        drift, sigma = (dict(zip(names, pair, strict=False)) for pair in ((self.drift, "-v"), (self.sigma, 1)))
        process = {"drift": drift, "sigma": sigma}
        return hj.load_problem({"names": names, "process": process, "prior": self.prior, "t_span": [0, self.end]})


WELLS = Case("2*sin(2*y) - 0.4*y + 0.3", "sqrt(0.7)", {"mean": 0.4, "std": 1.5}, 2, (0, 0.3, -1.4, 1.5, 3.2))
CASES = {
    "wells": WELLS,
    "wells_in_a_plane": WELLS._replace(has_bystander=True),
    "growing_noise": Case("1.5*(y - y^3)", "0.45*sqrt(1 + y^2)", {"mean": 0.3, "std": 1}, 2, (0, -1, 1, 1.8)),
    "little_noise": Case("sin(4*pi*t) + y^2", "sqrt(1e-3)", {"mean": 0, "std": 0.1}, 1, (-0.25, 0, 0.3)),
}


def errors(name: str, work: Workspace) -> Iterator[Row]:
    case, clock = CASES[name], time.process_time()
    score, _ = work.model(name, case.problem(case.has_bystander), progress=False)
    yield Row("CPU seconds of training", time.process_time() - clock)
    reference = exact(case.problem(False))
    for y in case.observations:
        truth, other = (reference.draw(y, case.end, [0], work.draws, seed)[:, 0] for seed in (0, 1))
        draws = draws_at(score, 0, None, [y, 0][: score.problem.dim], work.draws)[:, :1]
        sd = float(np.std(truth))
        yield Row(f"y = {y:g}", wasserstein(draws, truth) / sd, 0.02, floor=wasserstein(other, truth) / sd)


PARTS: dict[str, Part] = {name: partial(errors, name) for name in CASES}

if __name__ == "__main__":
    workspace, chosen = command_line(__doc__, PARTS, "rare")
    sys.exit(bool(report(workspace, PARTS, chosen)))
