"""The posterior of a field on a 2-D grid, as images."""

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import SubFigure

from hjsampler.plots.tracks import draws_at
from hjsampler.result import Result

PANELS = 2, 4  # rows and columns, which leave room for at least four draws


def grid_shape(posterior: Result) -> tuple[int, ...] | None:
    """The rows and columns of a field on a 2-D grid; None for any other process."""
    shape = posterior.problem.process.shape if posterior.problem else None
    return shape if shape and len(shape) == 2 else None


def images(block: SubFigure, posterior: Result, row: int, slot: int, truth: np.ndarray | None) -> None:
    """The observation, and at the kept time number `slot` the truth, the mean, the sd and a few draws."""
    draws, observed = draws_at(posterior, row, slot), posterior.y_obs[row].numpy()
    when = f"t = {float(posterior.times[slot]):.6g}"
    fields = {} if np.isnan(observed).all() else {f"Observed at t = {posterior.t_obs:g}": observed}
    fields |= {} if truth is None else {f"Truth at {when}": truth}
    fields |= {f"Mean at {when}": draws.mean(0), "Standard deviation": (sd := draws.std(0))}
    axes = block.subplots(*PANELS).flatten()
    fields |= {f"Draw {k}": draw for k, draw in enumerate(draws[: len(axes) - len(fields)])}
    scale = Normalize(*np.nanquantile([x for x in fields.values() if x is not sd], [0.002, 0.998]))
    for ax in axes:
        ax.set_axis_off()
    for ax, (title, values) in zip(axes, fields.items(), strict=False):
        colours, norm = ("Greys", Normalize(0)) if values is sd else ("RdBu_r", scale)
        block.colorbar(ax.imshow(values.reshape(grid_shape(posterior) or ()), colours, norm), ax=ax, shrink=0.75)
        ax.set_title(title)
