"""How the axes of a panel over time are scaled and labelled."""

from dataclasses import dataclass
from datetime import tzinfo
from typing import Any, Self

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from hjsampler.model.clock import SECONDS
from hjsampler.plots.style import plain
from hjsampler.result import Result

# A quantity gets a log scale if its median changes by this factor, leaving out the lowest and the highest share
# `EXTREMES` of the times. On a linear scale, much of such a curve could not be told from 0.
WIDE_RANGE, EXTREMES = 100.0, 0.05
MAX_DECADES = 6  # that a log scale shows below the median's highest value, unless measurements lie further down
MARGIN = 1.6  # the factor by which a log scale reaches beyond what it shows


@dataclass(frozen=True)
class TimeAxis:
    """Places the model's time `t` at `origin + scale * t`: itself, or Matplotlib's number for its date."""

    label: str
    origin: float = 0.0
    scale: float = 1.0
    is_dated: bool = False
    zone: tzinfo | None = None

    @classmethod
    def of(cls, result: Result) -> Self:
        clock, ends = result.clock, result.times[[0, -1]].tolist()
        label = result.problem.time_label if result.problem else clock.label if clock else "t"
        if clock is None or clock.origin is None or not all(map(clock.date, ends)):
            return cls(label)
        origin, scale = float(dates.date2num(clock.origin)), SECONDS[clock.unit] / SECONDS["days"]
        return cls("date" if label == clock.label else label, origin, scale, True, clock.origin.tzinfo)

    def place(self, t: Any) -> Any:
        return self.origin + self.scale * t

    def tick(self, axis: Axis) -> None:
        """Mark dates along `axis`, if the times are dates."""
        if self.is_dated:
            locator = dates.AutoDateLocator(self.zone, minticks=3, maxticks=7)
            axis.set_major_locator(locator)
            axis.set_major_formatter(dates.ConciseDateFormatter(locator, self.zone))

    def dress(self, ax: Axes, labelled: bool = True) -> None:
        """Give `ax` its ticks and, if it is the lowest of its column, their labels."""
        self.tick(ax.xaxis)
        ax.tick_params(labelbottom=labelled)
        ax.xaxis.offsetText.set_visible(labelled)
        ax.set_xlabel(plain(self.label, 60) if labelled else "")


def spans_decades(median: np.ndarray, measured: np.ndarray) -> bool:
    """Whether a curve and its measured values are never negative, and the curve changes by `WIDE_RANGE`."""
    positive = median[(median > 0) & np.isfinite(median)]
    if len(positive) < len(median) / 2 or (median < 0).any() or (measured < 0).any():
        return False
    low, high = np.quantile(positive, [EXTREMES, 1 - EXTREMES], method="nearest")
    return bool(high > WIDE_RANGE * low)


def scale_values(ax: Axes, bands: np.ndarray, measured: np.ndarray) -> None:
    """Use a log scale if it suits the `bands` `(3, time)`: the lower edge, the median and the upper edge."""
    if not spans_decades(bands[1], measured):
        return
    shown = np.append(bands[np.isfinite(bands)], measured)
    if (shown == 0).any() and (shown % 1 == 0).all():  # counts, whose zeros must stay in sight
        ax.set_yscale("symlog", linthresh=1, linscale=0.4)
        ax.set_ylim(-0.3, MARGIN * shown.max())
        return
    median = bands[1][(bands[1] > 0) & np.isfinite(bands[1])]
    low = max(shown[shown > 0].min(), median.min() / 10, median.max() / 10**MAX_DECADES)
    low = min([low, *measured[measured > 0]])
    if (measured == 0).any():
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(low)), linscale=0.4)
        ax.set_ylim(-low / 10, MARGIN * shown.max())
    else:
        ax.set_yscale("log")
        ax.set_ylim(low / MARGIN, MARGIN * shown.max())
