"""The look that all pictures share. Nothing here touches pyplot or changes Matplotlib's settings for good."""

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from hjsampler.errors import InputError
from hjsampler.io.atomic import PathLike, atomic_path

# Blue against orange stays distinct under the common kinds of colour blindness.
POSTERIOR = "#1f6fb2"
DARK = "#123a5e"
OBSERVED = "#e4572e"
DOSE = "#2a9d6f"
PRIOR = "#8a9099"
INK = "#2b2f36"
DOUBT_FILL = "#fdeee9"
FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")
DOUBT_LETTERS, DOUBT_LINE, TITLE_ROOM = 14, 0.155, 0.35  # letters in an inch; the inches of a line, and of a title
MAX_DOUBTS, MAX_DOUBT_LINES = 4, 6  # more text would crowd out the picture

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
def styled_figure(width: float, height: float, doubts: Sequence[str] = ()) -> Iterator[Figure]:
    """A figure of this size in inches. What is drawn inside the block gets the shared look.

    Any `doubts` about what it shows stand in a box of their own above it, for which the figure grows.
    """
    lines = _doubt_lines(doubts, int(width * DOUBT_LETTERS))
    room = (len(lines) + 2) * DOUBT_LINE if lines else 0.0
    with matplotlib.rc_context(_SETTINGS):
        layout = ConstrainedLayoutEngine(rect=(0, 0, 1, height / (height + room)))
        figure = Figure(figsize=(width, height + room), layout=layout, facecolor="white")
        if lines:
            box = {"facecolor": DOUBT_FILL, "edgecolor": OBSERVED, "boxstyle": "round,pad=0.4"}
            corner = DOUBT_LINE / width, 1 - DOUBT_LINE / (height + room)
            figure.text(*corner, "\n".join(lines), va="top", fontsize=9, bbox=box)
        yield figure
        for title in figure.texts[bool(lines) :]:  # the layout would put a title at the very top
            if lines and title.get_text() == figure.get_suptitle():
                figure.suptitle(title.get_text(), y=1 - room / (height + room), color=title.get_color())
                layout.set(rect=(0, 0, 1, (height - TITLE_ROOM) / (height + room)))


def _doubt_lines(doubts: Sequence[str], letters: int) -> list[str]:
    texts = [f"In doubt: {doubt}" for doubt in doubts[:MAX_DOUBTS]]
    if len(doubts) > MAX_DOUBTS:
        texts.append(f"The result holds {len(doubts) - MAX_DOUBTS} more.")
    wrapped = (textwrap.wrap(text, letters, max_lines=MAX_DOUBT_LINES) for text in texts)
    return [plain(line, letters) for lines in wrapped for line in lines]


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
