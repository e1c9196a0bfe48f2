"""The batches that train the network of a field: paths that are simulated together with their measurements."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hjsampler.methods.amortized.fields.design import MIN_SD
from hjsampler.methods.amortized.fields.filtering import FieldFilter, Filtered
from hjsampler.methods.amortized.fields.layouts import Layouts
from hjsampler.methods.amortized.fields.losses import series_loss
from hjsampler.methods.amortized.fields.model import FieldModel, Series
from hjsampler.methods.amortized.fields.score import FieldScore
from hjsampler.methods.amortized.fields.scouts import TRAINING_SCOUTS
from hjsampler.methods.amortized.fields.sizes import resized
from hjsampler.methods.learned.batches import Batches
from hjsampler.methods.learned.settings import TrainerSettings
from hjsampler.model.observations import Observations
from hjsampler.model.priors import Prior
from hjsampler.model.problem import Problem
from hjsampler.nn.field import FieldNetwork
from hjsampler.numerics import seeded

# By the number of axes: the longest side of the field that training uses, if all sites are alike. It is well above
# what a site sees, and a batch of several small fields holds more layouts of sensors than one large field would.
SIDE = {1: 64, 2: 20}
# The loss covers a window of knots, through which gradients flow. It should hold one and a half of the example's gaps.
WINDOW_GAPS, MIN_WINDOW, MAX_WINDOW = 1.5, 18, 40
FROM_START = 0.3  # the share of batches whose window opens at the start; in the others the filter first runs ahead
LEAD, LEAD_GAPS = 14, 2.0  # It then does so by this many knots on average, or by this many gaps if that is more.
ANYWHERE = 0.03  # the share of batches in which it runs to any knot up to the horizon, which may be slow


class FieldBatch(NamedTuple):
    """Series that share their knots.

    Attributes:
        first: The knot at which the window opens. It closes with the series.
        paths: Shape `(knot in the window, series, site)`: the truth.
        seed: Of the random numbers that the loss takes, so that a batch always has the same loss.
    """

    series: Series
    first: int
    paths: Tensor
    seed: int


def training_problem(score: FieldScore) -> Problem:
    """The field on which to train, up to the horizon. Only formulas are sure to hold at another size."""
    example, design = score.example, score.design
    shape = tuple(min(side, SIDE[len(score.shape)]) for side in score.shape)
    assert example.data and example.sensors
    if shape == score.shape or not (design.homogeneous and example.is_in_formulas and example.stated_process.spec()):
        return example.subject(0).until(max(design.horizon, example.end))
    row = example.sensors.values.nanmedian().expand(1, int(np.prod(shape)))
    law = {"noise_std": 1.0} if design.noise else {"likelihood": example.data.spec()["likelihood"]}
    return resized(example, shape, Observations([example.start], row, **law), design.horizon)


def _quick_layers(device: torch.device) -> AbstractContextManager[Any]:
    """Layers in bfloat16 on a CPU that has instructions for it, which saves a quarter of a step. States keep theirs."""
    abilities = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
    is_quick = device.type == "cpu" and abilities.get("avx512_bf16") and not torch.is_autocast_enabled("cpu")
    return torch.autocast("cpu", torch.bfloat16) if is_quick else nullcontext()


class FieldSeriesBatches(Batches[FieldBatch]):
    """Simulates fresh series for every batch. `trainer.batch_size` counts their sites."""

    kind = "backward"

    def __init__(self, score: FieldScore, settings: TrainerSettings, seed: int, like: Tensor) -> None:
        self.model = FieldModel(training_problem(score), score.design)
        super().__init__(self.model.problem, seed, score.design.like(like.device))
        self.layouts = Layouts(score.example, score.design, self.model.lattice.shape)
        self.count = max(round(settings.batch / self.model.problem.dim), 1)
        self.knots_per_gap = score.design.gap / score.design.longest
        self.window = int(np.clip(WINDOW_GAPS * self.knots_per_gap, MIN_WINDOW, MAX_WINDOW))

    def _lead(self) -> int:
        """The knots before the window."""
        chance, design = np.random.rand(), self.model.design
        if chance < ANYWHERE:
            return int(np.random.rand() * (design.horizon - self.model.problem.start) / design.longest)
        return 0 if chance > 1 - FROM_START else int(np.random.exponential(max(LEAD, LEAD_GAPS * self.knots_per_gap)))

    def refresh(self, prior: Prior) -> None:
        """There is no pool."""

    def draw(self, prior: Prior) -> FieldBatch:
        model, device = self.model, self.device
        lead = self._lead()
        times = self.layouts.times(lead + self.window)
        first = min(lead, max(len(times) - self.window, 0))
        paths = model.simulated(prior.sample_on(self.count, self.like), times)
        seen, noise = self.layouts.seen(times, self.count).to(device), self.layouts.noise(paths.shape)
        series = model.measured(paths, times, seen, None if noise is None else noise.to(paths))
        # A site that is known exactly, as at a fixed start, would have no density.
        paths = paths[first:] + MIN_SD * model.design.unit * torch.randn_like(paths[first:])
        return FieldBatch(series, first, paths, int(np.random.randint(2**31)))

    def loss(self, network: FieldNetwork, batch: FieldBatch) -> Tensor:
        with seeded(batch.seed), _quick_layers(self.device):
            states, times = self._filter(network, batch), batch.series.times[batch.first :]
            return series_loss(network, self.model, states, times, batch.paths)

    def _filter(self, network: FieldNetwork, batch: FieldBatch) -> list[Filtered]:
        """The filter at each knot of the window."""
        running = FieldFilter(network, self.model, batch.series, TRAINING_SCOUTS[len(self.model.lattice.shape)])
        with torch.no_grad():
            for _ in range(batch.first):
                running.advance(is_linked=False)
        torch.clear_autocast_cache()  # It holds copies of the weights that carry no gradient.
        return [running.advance() for _ in batch.paths]
