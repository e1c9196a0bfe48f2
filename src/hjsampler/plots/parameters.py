"""The picture of the unknown parameters."""

import math

import numpy as np
from matplotlib.figure import Figure

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.io.atomic import PathLike
from hjsampler.model.parameters import MAX_UNKNOWN, draw_parameters
from hjsampler.numerics import seeded
from hjsampler.plots import panels
from hjsampler.plots.style import DARK, plain, save_figure, styled_figure
from hjsampler.result import Result

MAX_SHOWN = 10  # parameters, which already have 45 pairs
ACROSS = 4  # panels in a row, with no pairs
PRIOR_DRAWS = 400_000  # a narrow posterior shows a thin slice of its prior
# A positive parameter is drawn by its logarithm if the middle 98% of its posterior or its prior spans so many.
POSTERIOR_DECADES, PRIOR_DECADES = 2.5, 5


def _spans_decades(posterior: np.ndarray, prior: np.ndarray | None) -> bool:
    def spans(draws: np.ndarray, decades: float) -> bool:
        low, high = np.quantile(draws, [0.01, 0.99])
        return bool(high > low * 10**decades)

    is_positive = posterior.min() > 0 and (prior is None or prior.min() >= 0)
    return is_positive and (spans(posterior, POSTERIOR_DECADES) or (prior is not None and spans(prior, PRIOR_DECADES)))


def plot_parameters(
    posterior: Result, path: PathLike | None = None, observation: int = 0, pairs: bool | None = None
) -> Figure:
    """Each parameter against its prior on the diagonal, and each pair below it.

    A population has many parameters, so by default it gets no `pairs`, and its effects are left to their own picture.
    """
    if not posterior.parameters:
        raise InputError("This posterior has no unknown parameters. Give one a distribution in place of its number.")
    row = checks.integer(observation, "observation", 0, len(posterior.samples) - 1)
    effects = posterior.problem.per_subject if posterior.problem else ()
    shared = [name for name in posterior.parameters if name not in effects] or list(effects)
    pairs = not effects if pairs is None else checks.flag(pairs, "pairs")
    names = shared[: MAX_SHOWN if pairs else MAX_UNKNOWN]
    draws = [posterior.parameters[name][row].numpy() for name in names]
    with seeded(0):
        priors = draw_parameters(posterior.problem.parameters, PRIOR_DRAWS) if posterior.problem else {}
    before = [priors[name].numpy() if name in priors else None for name in names]
    labels = [plain(name, 24) for name in names]
    for i, prior in enumerate(before):
        if _spans_decades(draws[i], prior):
            draws[i], labels[i] = np.log10(draws[i]), f"log10 {labels[i]}"
            before[i] = None if prior is None else np.log10(prior.clip(min=np.finfo(float).tiny))
    side, down = max(5.0, 1 + 2.0 * len(names)), math.ceil(len(names) / ACROSS)
    width, height = (side, side) if pairs else (11, 1 + 2.1 * down)
    with styled_figure(width, height, posterior.doubts) as figure:
        grid = figure.add_gridspec(*((len(names), len(names)) if pairs else (down, min(len(names), ACROSS))))
        for i, label in enumerate(labels):
            diagonal = figure.add_subplot(grid[(i, i) if pairs else divmod(i, ACROSS)], xlabel=label)
            panels.marginal(diagonal, draws[i], before[i], False)
            diagonal.set(yticks=[], ylabel="")
            for j in range(i if pairs else 0):
                ax = figure.add_subplot(grid[i, j], xlabel=labels[j] * (i == len(names) - 1), ylabel=label * (j == 0))
                if panels.has_spread(draws[i]) and panels.has_spread(draws[j]):
                    panels.joint(ax, np.stack([draws[j], draws[i]], 1), None)
        for ax in figure.axes:
            ax.locator_params(nbins=3, axis="x")
        shown = f" (the first {len(names)} of {len(shared)})" * (len(shared) > len(names))
        figure.suptitle(f"Unknown parameters{shown}", color=DARK)
        panels.add_legend(figure)
    if path is not None:
        save_figure(figure, path)
    return figure
