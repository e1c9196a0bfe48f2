"""The paper's kinds of figure, from the learned scores."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from scipy.ndimage import gaussian_filter

import hjsampler as hj
from hjsampler.plots.style import DARK, INK, OBSERVED, POSTERIOR, PRIOR, styled_figure
from scripts.common.harness import Workspace, draws_at, exact
from scripts.paper import cells

Slope = Callable[[float, np.ndarray], Any]

QUERIES = {name: [query for query, _, _ in rows][:5] for name, rows in cells.PUBLISHED.items()}
QUERIES |= {"bm1d_uniform": cells.UNIFORM, "ou1d": [(0, 1, y) for y in (-1, -0.5, 0, 0.5, 1)], "ou2d": cells.OU2D}


def _legend(figure: Figure) -> None:
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)


def _density(ax: Axes, draws: np.ndarray, truth: np.ndarray) -> None:
    edges = [np.linspace(*ends, 70) for ends in np.quantile(truth, [0.0005, 0.9995], axis=0).T]
    edges = [1.08 * (x - x.mean()) + x.mean() for x in edges]
    ours, theirs = (np.histogramdd(x, edges, density=True)[0] for x in (draws, truth))
    if len(edges) == 1:
        ax.stairs(ours, edges[0], fill=True, color=POSTERIOR, alpha=0.45, label="learned score")
        ax.stairs(theirs, edges[0], color=INK, label="exact")
        return
    ax.pcolormesh(*edges, ours.T, cmap="Blues")
    centres, smooth = [(x[1:] + x[:-1]) / 2 for x in edges], gaussian_filter(theirs.T, 0.7)
    ax.contour(*centres, smooth, np.linspace(0.1, 0.9, 5) * smooth.max(), colors=INK, linewidths=0.7)
    ax.fill([], [], color=POSTERIOR, label="learned score")
    ax.plot([], [], color=INK, linewidth=0.7, label="exact")


def densities(work: Workspace, name: str) -> Figure:
    score, queries, n = cells.trained(work, name)[0], QUERIES[name], min(work.draws, 400_000)
    with styled_figure(12, 2.8 if score.problem.dim == 1 else 3.4) as figure:
        for ax, (t, s, y) in zip(figure.subplots(1, len(queries)), queries, strict=True):
            _density(ax, draws_at(score, t, s, y, n), exact(score.problem).draw(y, s, [t], n)[:, 0])
            ax.set_title(f"Y({t:g}) given Y({s:g}) = {y}", fontsize=10)
        _legend(figure)
    return figure


def _band(ax: Axes, x: np.ndarray, draws: np.ndarray) -> None:
    mean, sd = draws.mean(0), draws.std(0)
    ax.fill_between(x, mean - 2 * sd, mean + 2 * sd, color=POSTERIOR, alpha=0.25, linewidth=0, label="mean ± 2 sd")
    ax.plot(x, mean, color=DARK, label="posterior mean")


def _backward(slope: Slope, times: np.ndarray, end: Any) -> np.ndarray:
    """The solution `(dim, time)` that passes through `end` at the last of `times`."""
    return solve_ivp(slope, times[[-1, 0]], np.atleast_1d(end), t_eval=times[::-1], rtol=1e-10, atol=1e-12).y[:, ::-1]


def _forced(term: Callable[[np.ndarray], np.ndarray]) -> Slope:
    return lambda t, y: np.sin(4 * np.pi * t) + term(y)


# The assumed equation, then each observation with the true equation that it came from.
EQUATIONS: dict[str, tuple[Slope, list[tuple[Any, Slope, list[str]]]]] = {
    "oscillator": (
        lambda t, y: [y[1], -y[0] - y[1]],
        [(cells.OSCILLATOR_END, lambda t, y: [y[1], -y[0] + y[0] ** 2 - y[1]], ["position", "velocity"])],
    ),
    "nonlinear_ode": (
        _forced(np.square),
        [
            (cells.NONLINEAR_ENDS[0], _forced(lambda y: 3 * y**2), ["y, true term 3 y²"]),
            (cells.NONLINEAR_ENDS[1], _forced(lambda y: 1.5 * y * (1 - y)), ["y, true term 1.5 y (1 - y)"]),
        ],
    ),
}


def bands(work: Workspace, name: str) -> Figure:
    assumed, cases = EQUATIONS[name]
    levels = sorted(cells.LEVELS[name])
    with styled_figure(12, 5.6) as figure:
        axes = figure.subplots(2, len(levels), sharex=True, sharey="row")
        for column, eps in zip(axes.T, levels, strict=True):
            score, rows = cells.trained(work, name, eps)[0], iter(column)
            times = np.linspace(*score.problem.t_span, 101)
            for end, true, labels in cases:
                paths = hj.sample(score, [end], times=times, seed=0).samples[0].numpy()
                for k, label in enumerate(labels):
                    _band(ax := next(rows), times, paths[:, :, k])
                    ax.plot(times, _backward(true, times, end)[k], color=OBSERVED, label="true ODE")
                    ax.plot(times, _backward(assumed, times, end)[k], "--", color=INK, label="assumed ODE, backward")
                    ax.set_ylabel(label if eps == levels[0] else "")
            column[0].set_title(f"eps = {eps:g}")
            column[-1].set_xlabel("t")
        _legend(figure)
    return figure


def field(work: Workspace, name: str, times: tuple[float, ...]) -> Figure:
    score = cells.trained(work, name)[0]
    y, x = cells.model_draws(score.problem, 1)[0], np.linspace(0, 1, score.problem.dim)
    paths = hj.sample(score, y, times=times, num_samples=5000, seed=0).samples[0].numpy()
    truth = exact(score.problem).draw(y, 1, times, 20_000)
    with styled_figure(12, 3.6) as figure:
        for k, ax in enumerate(figure.subplots(1, len(times), sharey=True)):
            ax.plot(x, y, ".", color=PRIOR, markersize=4, label="observed at t = 1")
            _band(ax, x, paths[:, k])
            edges = truth[:, k].mean(0)[:, None] + np.outer(truth[:, k].std(0), [-2, 2])
            ax.plot(x, edges, ":", color=OBSERVED, label=["exact mean ± 2 sd", "_"])
            ax.set(title=f"t = {times[k]:g}", xlabel="x")
        _legend(figure)
    return figure


FIGURES: dict[str, Callable[[Workspace, str], Figure]] = {
    **dict.fromkeys(QUERIES, densities),
    **dict.fromkeys(EQUATIONS, bands),
    "field100d": partial(field, times=(0, 0.1, 0.5)),
}
