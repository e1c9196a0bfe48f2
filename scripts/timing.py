"""Timers for the benchmark."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import torch

Result = TypeVar("Result")


def timed(work: Callable[[], Result], repeats: int = 1) -> tuple[float, Result]:
    """The shortest of `repeats` wall times, and the result."""
    seconds = []
    for _ in range(repeats):
        clock, result = time.perf_counter(), work()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        seconds.append(time.perf_counter() - clock)
    return min(seconds), result


def python_process(folder: Path, *arguments: object) -> tuple[float, float]:
    """The wall time of a fresh interpreter, and its peak memory in MB."""
    clock = time.perf_counter()
    with subprocess.Popen([sys.executable, *map(str, arguments)], cwd=folder, stdout=subprocess.DEVNULL) as child:
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"python {arguments} failed.")
    return time.perf_counter() - clock, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
