"""Progress bars."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm.auto import tqdm

LEAST_SHARE = 0.02  # that the preparations count for, so that there is a time left from the start
FIRST_TICK = 1.0  # seconds, which with the imports keep a silent start under five


def _pause() -> float:
    """Seconds between two drawings of a bar. In a log file it is redrawn seldom."""
    return 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10


def progress_bar(total: float, shown: bool, delay: float = 2, **options: Any) -> tqdm:
    """A bar that appears after `delay` seconds."""
    return tqdm(total=total, disable=not shown, delay=delay, mininterval=_pause(), **options)


@contextmanager
def ticking_bar(shown: bool, label: str) -> Iterator[Callable[[float], None]]:
    """A bar with the time left, for work that reports seldom. It yields a function that takes the share done.

    A thread draws it, so it appears on time and its clock runs on during a long step.
    """
    done, is_over = [0.0], threading.Event()

    def tick() -> None:
        if is_over.wait(FIRST_TICK):
            return
        layout = "{l_bar}{bar}| {elapsed} so far, about {remaining} left"
        with tqdm(total=1.0, desc=label, bar_format=layout, smoothing=0, leave=False, delay=FIRST_TICK / 2) as bar:
            bar.start_t -= FIRST_TICK
            while True:
                bar.n = max(done[0], LEAST_SHARE)
                bar.refresh()
                if is_over.wait(_pause()):
                    return

    def show(share: float) -> None:
        done[0] = share

    thread = threading.Thread(target=tick, daemon=True)
    if shown:
        thread.start()
    try:
        yield show
    finally:
        is_over.set()
        if shown:
            thread.join()
