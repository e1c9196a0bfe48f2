"""The look that all pictures share. Nothing here touches pyplot or changes Matplotlib's settings for good."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from hjsampler.errors import InputError
from hjsampler.io.atomic import PathLike, atomic_path

# Blue against orange stays distinct under the common kinds of colour blindness.
POSTERIOR = "#1f6fb2"
DARK = "#123a5e"
OBSERVED = "#e4572e"
PRIOR = "#8a9099"
INK = "#2b2f36"
FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")

_SETTINGS: Any = {
    "text.usetex": False,
    "text.parse_math": True,  # `plain` relies on it to take its backslashes out again
    "font.size": 10,
    "figure.titlesize": 13,
    "axes.titlesize": 11,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": PRIOR,
    "axes.axisbelow": True,
    "axes.formatter.limits": (-4, 6),
    "figure.constrained_layout.w_pad": 0.1,
    "legend.frameon": False,
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), INK),
    **dict.fromkeys(("xtick.color", "ytick.color"), PRIOR),
}


@contextmanager
def styled_figure(width: float, height: float) -> Iterator[Figure]:
    """A figure of this size in inches. What is drawn inside the block gets the shared look."""
    with matplotlib.rc_context(_SETTINGS):
        yield Figure(figsize=(width, height), layout="constrained", facecolor="white")


def plain(text: str, longest: int = 40) -> str:
    """A user's text as a label: shortened, and never read as mathtext."""
    return (text if len(text) <= longest else text[: longest - 1] + "\u2026").replace("$", r"\$")


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write `figure` in the format that the suffix of `path` names."""
    path = Path(path).expanduser()
    kind = path.suffix[1:].lower()
    if kind not in FORMATS:
        raise InputError(f"Cannot write the picture {path}: its name must end in .{', .'.join(FORMATS)}.")
    with atomic_path(path) as temporary, matplotlib.rc_context(_SETTINGS):
        figure.savefig(temporary, format=kind, dpi=140)
