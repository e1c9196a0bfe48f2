"""What `evaluate` returns."""

import json
import math
import textwrap
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hjsampler.io.atomic import PathLike, atomic_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
# The chance that an exact sampler leaves one check's Monte Carlo band, at any time or coordinate.
FALSE_ALARM = 0.002
# What to try, by the cause of a failure.
ADVICE = {
    "sampler": "The built-in sampler passes with this score, so the fault lies in the given sampler.",
    "steps": "The default steps pass with this score. Take more steps: leave out steps, dt and solver.",
    "score": "The method misses the truths of data that the model itself gave. Raise effort, or try another score.",
    "unfitted": (
        "Most data sets that the priors give could not be fitted without an error or a warning, so the method was not "
        "tested. Narrow the priors to values that could occur, or raise effort."
    ),
    "model": (
        "The fit is right for this model, but the model does not give data like the real ones. Look at the data on "
        "their predictive bands and at the residuals, and then change the likelihood, the noise or the dynamics."
    ),
}


class Labels(NamedTuple):
    """What a report calls each time and each coordinate."""

    times: Sequence[str]
    names: Sequence[str]


def worst_place(values: np.ndarray, labels: Labels) -> tuple[tuple[int, int], str]:
    """The index of the largest of `values` `(time, dim)`, and its description."""
    time, coordinate = divmod(int(values.argmax()), values.shape[1])
    return (time, coordinate), f"{labels.names[coordinate]}, {labels.times[time]}"


@dataclass(frozen=True)
class Check:
    """One figure, at the place `where` it is worst, and the limits that it must keep.

    Attributes:
        details: The figures at all times and coordinates, as plain lists.
        eps: The noise level, for a network that covers a range.
    """

    name: str
    title: str
    value: float
    low: float
    high: float
    where: str
    details: dict[str, Any]
    eps: float | None = None

    @property
    def passed(self) -> bool:
        return math.isfinite(self.value) and self.low <= self.value <= self.high

    def __str__(self) -> str:
        limits = f"{self.low:.3f} to {self.high:.3f}" if self.low else f"up to {self.high:.3f}"
        level = "" if self.eps is None else f"eps = {self.eps:.3g}: "
        mark = "ok  " if self.passed else "FAIL"
        return f"{mark} {level}{self.title}: {self.value:.3f} (allowed {limits}; {self.where})"


@dataclass(frozen=True, repr=False)
class Report:
    """The verdict on a score and its sampler.

    Attributes:
        cause: None on a pass; else "score", "steps", "sampler", "divergence", "unfitted" or "model".
        advice: On failure, what to try.
        notes: What could not be checked, or is in doubt.
        settings: The seed, the tolerance, the kind of score and the sampling options. After fits of simulated data
            sets, `visible_shift` is the shift of all their posteriors, in sds, that would have failed.
            A field is judged by its spread and its error, and `of_field` says so.
    """

    checks: list[Check]
    cause: str | None
    advice: str | None
    notes: list[str]
    settings: dict[str, Any]

    @property
    def passed(self) -> bool:
        return self.cause is None

    @property
    def verdict(self) -> str:
        if self.passed and self.settings.get("of_field"):
            visible = max(check.details["limits"][0] for check in self.checks if "limits" in check.details) - 1
            return f"PASSED: no check finds the spread more than about {visible:.0%} from the error."
        if self.passed:
            visible = max(self.settings["tolerance"], self.settings.get("visible_shift", 0.0))
            return f"PASSED: no check finds an error above about {visible:.0%} of the posterior sd."
        if self.cause == "model":
            return "FAILED: the model does not describe the data."
        if self.cause == "unfitted":
            return "FAILED: too few simulated data sets could be fitted to test the method."
        return "FAILED: these posteriors should not be trusted."

    def __str__(self) -> str:
        remarks = [textwrap.fill(text, 110) for text in (self.advice, *self.notes) if text]
        return "\n".join([self.verdict, *(f"  {check}" for check in self.checks), *remarks])

    __repr__ = __str__

    def to_dict(self) -> dict[str, Any]:
        """Plain containers, with None for any number that is not finite."""
        head = {"format_version": FORMAT_VERSION, "passed": self.passed, "verdict": self.verdict}
        checks = [{"passed": check.passed, **asdict(check)} for check in self.checks]
        return json.loads(json.dumps({**head, **asdict(self), "checks": checks}), parse_constant=lambda _: None)

    def save(self, path: PathLike) -> None:
        """Write `to_dict` as JSON."""
        with atomic_path(Path(path).expanduser()) as temporary:
            temporary.write_text(json.dumps(self.to_dict(), indent=1) + "\n", encoding="utf-8")

    def plot(self, path: PathLike | None = None) -> "Figure":
        """One picture of all the checks, also written to `path` if given."""
        from hjsampler.diagnostics.picture import plot_report

        return plot_report(self, path)
