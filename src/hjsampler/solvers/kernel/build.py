"""Compiles C with the system's compiler, and keeps the libraries in the user's cache folder."""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from functools import cache, lru_cache
from importlib.resources import files
from pathlib import Path

import torch

# Never -ffast-math: a path that explodes must stay NaN.
FLAGS = ("-O2", "-ftree-vectorize", "-fno-math-errno", "-fno-trapping-math", "-shared", "-fPIC")
# The instructions that torch has found, and not -march=native, since the nodes of a cluster may share a home folder.
INSTRUCTIONS = {"AVX2": ["-mavx2", "-mfma"], "AVX512": ["-mavx512f", "-mavx512dq", "-mavx512vl", "-mfma"]}
MAX_SECONDS = 120


def library_of(macros: Mapping[str, object], *names: str) -> ctypes.CDLL | None:
    """The C files `names` of this folder, compiled as one. None if `$CC`, by default `cc`, is missing or fails."""
    header = "".join(f"#define {name} {value}\n" for name, value in macros.items())
    source = header + "".join(map(_text, ("vector_math.h", *names)))
    return _library(source, os.environ.get("CC", "cc")) if os.name == "posix" else None


@cache
def _text(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


@lru_cache(maxsize=256)
def _library(source: str, compiler: str) -> ctypes.CDLL | None:
    # On Linux the library shares torch's OpenMP threads. Elsewhere a second copy of OpenMP would abort.
    for threads in [["-fopenmp"]] * (sys.platform == "linux") + [[]] if compiler.strip() else ():
        with suppress(OSError, ValueError, subprocess.SubprocessError):
            instructions = INSTRUCTIONS.get(torch.backends.cpu.get_cpu_capability(), [])
            return _loaded(source, [*shlex.split(compiler), *FLAGS, *instructions, *threads])
    return None


def _loaded(source: str, command: list[str]) -> ctypes.CDLL:
    name = hashlib.sha256(repr((source, command, platform.machine(), platform.libc_ver())).encode()).hexdigest()
    folder = _cache_folder()
    if folder is not None:
        with suppress(OSError):
            return ctypes.CDLL(str(folder / f"{name}.so"))
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        built = Path(scratch, f"{name}.so")
        arguments = [*command, "-x", "c", "-", "-o", str(built), "-lm"]
        subprocess.run(arguments, input=source.encode(), capture_output=True, check=True, timeout=MAX_SECONDS)
        with built.open("rb+") as file:
            os.fsync(file.fileno())
        return ctypes.CDLL(str(built.replace(folder / built.name) if folder else built))


def _cache_folder() -> Path | None:
    """None if it cannot be written, or belongs to someone else, who could then choose the code that is loaded."""
    with suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "hjsampler", "kernels").absolute()
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK) and folder.stat().st_uid == os.getuid():
            return folder
    return None
