"""The picture of the fitted functions."""

import math
from collections.abc import Mapping, Sequence

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hjsampler.formulas.networks import Network
from hjsampler.io.atomic import PathLike
from hjsampler.plots.style import DARK, OBSERVED, POSTERIOR, plain, save_figure, styled_figure

REACH = 1.645  # sds on each side, which hold 90%
MARGIN = 0.1  # of the visited range, on each side, where the band widens
POINTS, SIDE = 200, 60  # along a curve, and along each side of a map
MAX_COLUMNS = 4


def plot_functions(functions: Mapping[str, Network], doubts: Sequence[str], path: PathLike | None) -> Figure:
    """A curve with its band for one argument, maps of the mean and the band for two, and slices for more."""
    count = sum(len(network.arguments) for network in functions.values())
    widths = {len(network.arguments) for network in functions.values()}
    columns = min(count if widths == {1} else max(widths), MAX_COLUMNS)
    rows = math.ceil(count / columns)
    with styled_figure(max(4.4 * columns, 6.5), 0.9 + 3.3 * rows, doubts) as figure:
        axes = (figure.add_subplot(rows, columns, number + 1) for number in range(count))
        for name, network in functions.items():
            if len(network.arguments) == 2:
                _maps(figure, next(axes), next(axes), name, network)
            else:
                for argument in range(len(network.arguments)):
                    _curve(next(axes), name, network, argument)
        figure.suptitle(f"The fitted function{'s' * (len(functions) > 1)}", color=DARK)
        entries = {label: x for ax in figure.axes for x, label in zip(*ax.get_legend_handles_labels(), strict=True)}
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=len(entries))
    if path is not None:
        save_figure(figure, path)
    return figure


def _axis(network: Network, argument: int, count: int) -> torch.Tensor:
    low, high = map(float, network.visited[:, argument].aminmax())
    margin = MARGIN * (high - low or 1.0)
    return torch.linspace(low - margin, high + margin, count, dtype=torch.float64)


def _curve(ax: Axes, name: str, network: Network, argument: int) -> None:
    """Along one argument. The others stay at the visited state that is nearest to the centre of all."""
    visited, x = network.visited, _axis(network, argument, POINTS)
    central = visited[((visited - network.centre) / network.scale).norm(dim=1).argmin()]
    points = central.repeat(POINTS, 1)
    points[:, argument] = x
    mean, sd = network.mean_and_sd(points)
    ax.fill_between(x, mean - REACH * sd, mean + REACH * sd, color=POSTERIOR, alpha=0.25, lw=0, label="90% band")
    ax.plot(x, mean, color=DARK, label="mean")
    rug = visited[:, argument], torch.full((len(visited),), 0.02)
    ax.plot(*rug, "|", color=OBSERVED, alpha=0.3, transform=ax.get_xaxis_transform(), label="visited states")
    others = [f"{plain(text, 12)} = {central[k]:.3g}" for k, text in enumerate(network.arguments) if k != argument]
    ax.set(xlabel=plain(network.arguments[argument]), ylabel=plain(name))
    ax.set_title(f"at {', '.join(others)}" if others else "", fontsize=9)


def _maps(figure: Figure, left: Axes, right: Axes, name: str, network: Network) -> None:
    x, y = (_axis(network, argument, SIDE) for argument in (0, 1))
    mean, sd = (part.view(SIDE, SIDE).T for part in network.mean_and_sd(torch.cartesian_prod(x, y)))
    for ax, values, title, colours in (
        (left, mean, "mean", "PuOr_r"),
        (right, REACH * sd, "90% band, \u00b1", "Blues"),
    ):
        peak = float(values.abs().max())
        figure.colorbar(ax.contourf(x, y, values, 14, cmap=colours, vmin=-peak * (ax is left), vmax=peak), ax=ax)
        ax.plot(*network.visited.T, ".", color=OBSERVED, markersize=2, alpha=0.6, label="visited states")
        ax.set(
            xlabel=plain(network.arguments[0]), ylabel=plain(network.arguments[1]), title=f"{plain(name, 24)}: {title}"
        )
