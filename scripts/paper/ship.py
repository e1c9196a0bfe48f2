"""Copies what `make reproduce` made into the repository: the nine models, without their optimizers, and the figures.

python -m scripts.paper.ship [outputs/reproduce]
"""

import shutil
import sys
from pathlib import Path

import hjsampler as hj
from scripts.common.harness import PRETRAINED, ROOT
from scripts.paper.figures import FIGURES


def main() -> None:
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "outputs/reproduce")
    scores = {name: hj.load(folder / f"{name}.ckpt") for name in FIGURES}
    for name, score in scores.items():
        hj.save(score, PRETRAINED / f"{name}.ckpt")
        shutil.copy(folder / f"{name}.png", ROOT / "docs" / "figures" / f"paper_{name}.png")
    print(f"{sum(path.stat().st_size for path in PRETRAINED.iterdir()) / 1e6:.1f} MB in {PRETRAINED}")


if __name__ == "__main__":
    main()
