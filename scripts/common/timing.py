"""Timers for the benchmark."""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import torch

from scripts.common.harness import Workspace, write_text

Result = TypeVar("Result")
Curve = list[tuple[float, float]]  # seconds and error
TURNS = 5

# A child's peak memory starts from its parent's, so the parent must be a small process.
LAUNCHER = """
import resource, subprocess, sys, time
clock = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - clock, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def timed(work: Callable[[], Result], repeats: int = 1) -> tuple[float, Result]:
    """The median of `repeats` wall times, and the result."""
    seconds = []
    for _ in range(repeats):
        clock, result = time.perf_counter(), work()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        seconds.append(time.perf_counter() - clock)
    return statistics.median(seconds), result


def python_process(folder: Path, *arguments: object) -> tuple[float, float]:
    """The wall time of a fresh interpreter, and its peak memory in MB."""
    command = [sys.executable, "-c", LAUNCHER, sys.executable, *map(str, arguments)]
    seconds, peak = map(float, subprocess.check_output(command, cwd=folder).split())
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def keep_curves(work: Workspace, name: str, title: str, error: str, curves: dict[str, Curve]) -> None:
    write_text(work.folder / f"{name}.curves", json.dumps([title, error, curves]))
