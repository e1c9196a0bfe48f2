"""Progress bars."""

import sys
from typing import Any

from tqdm.auto import tqdm


def progress_bar(total: float, shown: bool, delay: float = 2, **options: Any) -> tqdm:
    """A bar that appears after `delay` seconds. In a log file it is redrawn seldom."""
    pause = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10
    return tqdm(total=total, disable=not shown, delay=delay, mininterval=pause, **options)
