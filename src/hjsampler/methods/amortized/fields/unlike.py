"""Notices series of a field that the network's training did not cover.

Each series is filtered beside *twins*: simulations of the model that are measured by the same sensors at the same
times. Values that surprise the filter more than those of the twins do are not the model's. And since the truth of a
twin is known, it tests the network on this very layout, size and length.
"""

import math

import numpy as np
import torch
from torch import Tensor

from hjsampler.methods.amortized.fields.design import NOISE_FACTOR
from hjsampler.methods.amortized.fields.model import FieldModel, Series
from hjsampler.methods.amortized.fields.paths import Pass
from hjsampler.methods.amortized.fields.score import FieldScore
from hjsampler.methods.amortized.unlike import SURPRISING, warn_of

TWIN_SITES = 512  # of all twins together, which gives the ratio of spread to error to about 4%
MAX_RATIO = 1.3  # between the spread and the error of the twins' smoother, either way
# The mean surprise may exceed the twins' by this share, and by this many standard errors of independent cells.
MAX_EXCESS, STANDARD_ERRORS = 0.15, 6.0
# The surprise of one cell may be this many times the twins' largest, plus this much: that of a miss of six sds.
WILD, WILD_SURPRISE = 2.0, 18.0
GAP_SLACK = 1.5  # on the range of the training's gaps, since those were uneven too

UNTRUE = (
    "sensors or times at which the network is not calibrated: on simulations that are measured alike, the spread of "
    "its paths is {:.2f} times their error. Train longer, or on an example like this series, or use score=ensemble"
)


def with_twins(model: FieldModel, series: Series) -> tuple[Series, Tensor]:
    """The one `series` followed by its twins, and their true paths `(knot, twin, site)`."""
    count, values = math.ceil(TWIN_SITES / model.problem.dim), series.values
    truths = model.simulated(model.problem.prior.sample_on(count, values), series.times)
    noise = None if series.noise is None else series.noise.expand(-1, 1 + count, -1)
    twins = model.measured(truths, series.times, ~values.isnan(), None if noise is None else noise[:, 1:])
    return Series(series.times, torch.cat([values, twins.values], 1), noise), truths


def _is_surprising(series: Series, run: Pass) -> bool:
    seen = ~series.values.isnan()
    own, twins = run.surprise[:, :1][seen[:, :1]], run.surprise[:, 1:][seen[:, 1:]]
    if not len(own) or len(twins) < 2:
        return False
    usual = (1 + MAX_EXCESS) * twins.mean() + STANDARD_ERRORS * twins.std() * math.sqrt(1 / len(own) + 1 / len(twins))
    return not (own.mean() <= usual and own.max() <= WILD * twins.max() + WILD_SURPRISE)


class Doubts:
    """Gathers the reasons to distrust each series, so that each reason makes one warning."""

    def __init__(self, score: FieldScore) -> None:
        self.score, self.design = score, score.design
        self.flagged: dict[str, list[int]] = {}
        self.ratios: dict[int, float] = {}

    def _beyond_ranges(self, series: Series) -> dict[str, bool]:
        design, seen = self.design, ~series.values[:, 0].isnan()
        gaps = np.diff(np.unique(np.array(series.times)[seen.any(1).cpu().numpy()]))
        gap, (shortest, longest) = np.median(gaps) if len(gaps) > 1 else design.gap, design.gaps
        found = {
            "measurements closer together than in training. Train with a lower amortize.gaps": gap
            < shortest / GAP_SLACK,
            "measurements further apart than in training. Train with a higher amortize.gaps": gap > longest * GAP_SLACK,
        }
        if series.noise is not None:
            low, high, noise = design.noise[0] / NOISE_FACTOR, design.noise[1] * NOISE_FACTOR, series.noise[:, 0][seen]
            reason = f"a noise_std outside the training's {low:g} to {high:g}. Train on an example with that noise"
            found[reason] = bool(((noise < 0.999 * low) | (noise > 1.001 * high)).any())
        return found

    def judge(self, subject: int, series: Series, run: Pass, truths: Tensor) -> None:
        """Take note of one subject, given what `with_twins` made of it and the filter's `run` over that."""
        design, (means, sds) = self.design, run.moments()
        is_held = bool(((means[:, 0] <= design.low) | (means[:, 0] >= design.high)).any())
        found = self._beyond_ranges(series) | {
            SURPRISING: _is_surprising(series, run),
            f"states outside {design.low:.3g} to {design.high:.3g}, where the network holds its paths": is_held,
        }
        for reason in filter(found.get, found):
            self.flagged.setdefault(reason, []).append(subject)
        ratio = float(sds[:, 1:].norm() / (means[:, 1:] - truths).norm())
        if not 1 / MAX_RATIO <= ratio <= MAX_RATIO:
            self.ratios[subject] = ratio

    def warn(self) -> None:
        flagged, labels = dict(self.flagged), self.score.problem.subjects
        if self.ratios:
            flagged[UNTRUE.format(max(self.ratios.values(), key=lambda ratio: abs(math.log(ratio))))] = list(
                self.ratios
            )
        for reason, subjects in flagged.items():
            warn_of(reason, torch.isin(torch.arange(len(labels or "1")), torch.tensor(subjects)), labels)
