"""Watches whether the filter still predicts its sensors, widens it where it does not, and says so.

The innovations of a filter that is right are as large as it expects. Made independent and standard, the sum of their
squares has the mean `p` and the variance `2 p`, for `p` sensors. Each tile keeps a fading sum of that in its window.
"""

import torch
from torch import Tensor

from hjsampler.methods.ensemble.local.localisation import Taper
from hjsampler.methods.ensemble.local.readings import Readings
from hjsampler.methods.ensemble.local.tiles import gathered

MEMORY = 0.8  # what is left of a row's misfit at the next
ALARM = 3.5  # sds of the fading sum, from which a region is widened
MAX_SQUARE = 12.0  # that one sensor adds to that sum, so that a lone outlier is no divergence
MAX_WIDENING = 1.5  # of the sds, at one row
LOST_RATIO, LOST_SDS = 2.0, 6.5  # a region whose chi-square is both this many times and sds too high is lost
MAX_RATIO = 1.2  # of the chi-square of all rows to its mean, unless chance explains it
MAX_FOLDED, FEWEST_FOLDED = 0.05, 3  # the share of a row's cells that may have two modes, and a number that always may
MAX_CUT = 0.15  # an rms correlation that the taper may cut off

CURES = "Check the model, the prior and the noise of the sensors, raise effort, or train with amortize=true."


class Health:
    """The record of one run of the filter."""

    def __init__(self, like: Tensor) -> None:
        self._fading = like.new_zeros(like.shape[1], 3)  # at each site: the chi-square, its mean and its variance
        self._decay = like.new_tensor([MEMORY, MEMORY, MEMORY**2])
        self._misfit = self._cells = self.cut = 0.0
        self.lost: tuple[float, int, float] | None = None
        self.folded: tuple[float, float] | None = None

    def widening(self, t: float, readings: Readings, scores: Tensor, taper: Taper) -> Tensor | None:
        """Take in a row and its `Analysis.scores`. Gives any factor `(sites,)` on the forecast's anomalies."""
        tiles = taper.regions(scores.device)
        cells, squares = len(readings.sites), scores.square()
        is_sensor = torch.zeros_like(scores).index_fill_(0, readings.sites, 1.0)
        self._fading.mul_(self._decay).add_(torch.stack([squares.clamp(max=MAX_SQUARE), is_sensor, 2 * is_sensor], 1))
        misfit, mean, variance = gathered(self._fading, tiles.windows).sum(1).unbind(1)
        # The cube root of a chi-square over its mean is nearly normal, even of few terms (Wilson and Hilferty, 1931).
        ratios, spread = misfit / mean.clamp(min=1), variance.clamp(min=2) / (3 * mean.clamp(min=1)).square()
        sds = (ratios.pow(1 / 3) - 1 + spread) / spread.sqrt()
        of_row, worst = torch.stack([squares.sum(), sds.max()]).tolist()
        self._misfit, self._cells = self._misfit + of_row, self._cells + cells
        if not self.folded and readings.folded > max(MAX_FOLDED * cells, FEWEST_FOLDED):
            self.folded = (t, readings.folded / cells)
        if worst < ALARM:
            return None
        if not self.lost and (lost := ratios * (sds > LOST_SDS)).max() > LOST_RATIO:
            window = tiles.windows[lost.argmax()]
            self.lost = (t, int(window[self._fading[window, 0].argmax()]), float(lost.max()))
        factors = ratios.sqrt().clamp(1, MAX_WIDENING).where(sds > ALARM, 1.0)
        return tiles.joined(factors[:, None].expand(tiles.cores.shape))

    def doubts(self) -> list[str]:
        found = []
        ratio = self._misfit / max(self._cells, 1)
        if self.folded:
            found.append(
                f"The sensors fold the state: at t = {self.folded[0]:g}, {self.folded[1]:.0%} of them leave their site "
                "with two separate modes. An ensemble follows one Gaussian, so its mean may be wrong and its spread "
                "too small. Train with amortize=true."
            )
        if self.lost:
            t, site, worst = self.lost
            found.append(
                f"The ensemble's filter diverged near site {site} at t = {t:g}: it missed the sensors there by "
                f"{worst**0.5:.1f} times what it expected. The paths may be wrong around that place and time. {CURES}"
            )
        elif ratio > max(MAX_RATIO, 1 + ALARM * (2 / max(self._cells, 1)) ** 0.5):
            found.append(
                f"The ensemble's filter missed the sensors by {ratio**0.5:.2f} times what it expected, so it may have "
                f"diverged, and its spread may be too small. {CURES}"
            )
        if self.cut > MAX_CUT:
            found.append(
                f"The field is correlated by {self.cut:.2f} over a longer distance than the ensemble's update reaches. "
                "So far sensors were not used in full, and the spread of sums over large regions may be wrong."
            )
        return found
