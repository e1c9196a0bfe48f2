"""Trains and samples the paper's nine experiments, and writes one table and the figures.

python -m scripts.paper.reproduce        # all of it; run it again to go on after a stop
python -m scripts.paper.reproduce ou2d   # one part
"""

import sys
from functools import partial

from hjsampler.plots.style import save_figure
from scripts.common.harness import Part, command_line, report
from scripts.paper import cells
from scripts.paper.figures import FIGURES

PARTS: dict[str, Part] = {
    "bm1d_gaussian": cells.bm1d_gaussian,
    "bm1d_mixture": partial(cells.mixture, name="bm1d_mixture"),
    "bm1d_mixture_as_scripted": cells.bm1d_mixture_as_scripted,
    "bm1d_uniform": cells.bm1d_uniform,
    "bm2d_mixture": partial(cells.mixture, name="bm2d_mixture"),
    "ou1d": cells.ou1d,
    "ou2d": cells.ou2d,
    "oscillator": partial(cells.at_each_level, name="oscillator"),
    "nonlinear_ode": partial(cells.at_each_level, name="nonlinear_ode"),
    "field100d": cells.field100d,
}


def main() -> None:
    work, chosen = command_line(__doc__, PARTS, "reproduce")
    missed = report(work, PARTS, chosen)
    for name in chosen:
        if name in FIGURES:
            save_figure(FIGURES[name](work, name), work.folder / f"{name}.png")
    print(f"The figures are in {work.folder}")
    sys.exit(missed > 0)


if __name__ == "__main__":
    main()
