"""The published analyses of the README: the whole command with nothing cached, against the published answer.

python -m scripts.accuracy.published   # all parts
python -m scripts.accuracy.published dhaka
"""

import os
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import hjsampler as hj
from scripts.accuracy.stiff import BOEHM_VALUES
from scripts.common.harness import ROOT, Part, Row, Workspace, command_line, report
from scripts.common.timing import python_process

LOG_LIKELIHOOD = "log likelihood"


class Analysis(NamedTuple):
    """A shipped experiment, the arguments of its command, and published figures with the error that each may have."""

    experiment: str
    arguments: tuple[str, ...]
    published: dict[str, tuple[float, float]]


def _fixed(**values: float) -> tuple[str, ...]:
    return tuple(f"parameters.{name}={value}" for name, value in values.items())


_BOEHM = dict(zip(hj.load_problem("boehm").parameters, BOEHM_VALUES, strict=True))
ANALYSES = {
    "consett": Analysis("consett", _fixed(beta=3.62925, rho=0.0556942, eta=0.612564), {LOG_LIKELIHOOD: (-104.27, 0.3)}),
    "dhaka": Analysis("dhaka", ("num_samples=1000",), {LOG_LIKELIHOOD: (-3748.11, 1)}),
    "boehm": Analysis("boehm", _fixed(**_BOEHM), {LOG_LIKELIHOOD: (-138.222, 0.01)}),
    # The posterior means of Carpenter's case study for Stan, which has two digits.
    "lynx_hare": Analysis("lynx_hare", (), {"alpha": (0.55, 0.015), "gamma": (0.80, 0.02)}),
    # nlmixr2's estimates are a maximum and not a mean, so they may differ by a third of a posterior sd.
    "theophylline": Analysis("theophylline", (), {"CL_pop": (2.75, 0.09), "V_pop": (31.6, 0.6)}),
}


def measured(analysis: Analysis, work: Workspace) -> Iterator[Row]:
    out = (work.folder / analysis.experiment).resolve().with_suffix(".npz")
    arguments = f"experiment={analysis.experiment}", *analysis.arguments, f"out={out}", f"seed={work.seed}"
    with tempfile.TemporaryDirectory() as cache, patch.dict(os.environ, XDG_CACHE_HOME=cache):
        seconds, _ = python_process(work.folder, ROOT / "sample.py", *arguments)
    posterior = hj.load_result(out)
    out.unlink()
    yield from (Row("seconds", seconds), Row("warnings", len(posterior.doubts), 0))
    for name, (published, allowed) in analysis.published.items():
        ours = float(posterior.log_evidence[0] if name == LOG_LIKELIHOOD else posterior.parameters[name].mean())
        yield Row(f"{name}: {ours:.6g}, less the published {published:g}", ours - published, allowed, -allowed)


PARTS: dict[str, Part] = {name: partial(measured, analysis) for name, analysis in ANALYSES.items()}

if __name__ == "__main__":
    workspace, chosen = command_line(__doc__, PARTS, "published")
    sys.exit(report(workspace, PARTS, chosen) > 0)
