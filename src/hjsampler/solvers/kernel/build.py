"""Compiles the kernels with the system's C compiler, and loads them."""

import ctypes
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

from hjsampler.errors import notify
from hjsampler.solvers.kernel.cache import cache_folder, digest, find, store

# Never -ffast-math: a path that explodes must stay NaN. The standard is named because GCC before 5 assumes C89.
FLAGS = ("-std=gnu11", "-O2", "-ftree-vectorize", "-fno-math-errno", "-fno-trapping-math", "-shared", "-fPIC")
# The instructions that torch has found, and not -march=native, since the nodes of a cluster may share a home folder.
INSTRUCTIONS = {"AVX2": ["-mavx2", "-mfma"], "AVX512": ["-mavx512f", "-mavx512dq", "-mavx512vl", "-mfma"]}
MAX_SECONDS = 120  # a kernel takes a few tenths of a second, so a compiler that needs this long is stuck
MAX_LOADED = 256  # libraries that a process remembers; one problem needs a handful
MAX_CAUSE = 200  # characters of a compiler's complaint, which may quote a whole generated line

_failed_compilers: set[str] = set()


def library_of(macros: Mapping[str, object], *names: str) -> ctypes.CDLL | None:
    """The C files `names` of this folder, compiled as one by `$CC`, or else by `cc`.

    Args:
        macros: Defined before the first file. They hold the sizes and the formulas of a problem.

    Returns:
        None if torch must do the work: on Windows, with `CC` set empty, or if the compiler is missing or fails.
        The last two are said once in a process.
    """
    compiler = os.environ.get("CC", "cc").strip()
    if os.name != "posix" or not compiler:
        return None
    header = "".join(f"#define {name} {value}\n" for name, value in macros.items())
    return _library(header + "".join(map(_text, ("vector_math.h", *names))), compiler)


@cache
def _text(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _options() -> list[list[str]]:
    """The flags to try in turn, from the fastest code to what any compiler and C library can give."""
    instructions = INSTRUCTIONS.get(torch.backends.cpu.get_cpu_capability(), [])
    # On Linux the library shares torch's OpenMP threads. Elsewhere a second copy of OpenMP would abort.
    threaded = [[*instructions, "-fopenmp"]] if sys.platform == "linux" else []
    return [*threaded, instructions, ["-DSCALAR_MATH"]]


@lru_cache(maxsize=MAX_LOADED)
def _library(source: str, compiler: str) -> ctypes.CDLL | None:
    # The key leaves out which options worked, so that a later run does not repeat the attempts that failed.
    system = (platform.machine(), platform.libc_ver())
    key = digest(repr((source, compiler, FLAGS, _options(), system)).encode())
    folder = cache_folder()
    kept = find(folder, key) if folder else None
    if kept:
        with suppress(OSError):  # it may need a library that this node lacks
            return ctypes.CDLL(str(kept))
    for options in _options():
        try:
            return _compiled(source, [*shlex.split(compiler), *FLAGS, *options], folder, key)
        except subprocess.CalledProcessError as error:
            cause = _complaint(error)
        except subprocess.TimeoutExpired:
            cause = f"it did not finish in {MAX_SECONDS} s"
            break
        except (OSError, ValueError) as error:  # no such program, a library that does not load, or an open quote in CC
            cause = str(error)
    if compiler not in _failed_compilers:
        _failed_compilers.add(compiler)
        notify(
            f"The C compiler {compiler!r} could not build a kernel ({cause[:MAX_CAUSE]}). So torch does that "
            "work, as accurately but several times more slowly. Set CC to a compiler that works, or empty to use none."
        )
    return None


def _compiled(source: str, command: list[str], folder: Path | None, key: str) -> ctypes.CDLL:
    """Compile and load `source`. It stays in the cache `folder` only if it loads from there."""
    with tempfile.TemporaryDirectory() as scratch:
        built = Path(scratch, f"{key}.so")
        arguments = [*command, "-x", "c", "-", "-o", str(built), "-lm"]
        subprocess.run(arguments, input=source.encode(), capture_output=True, check=True, timeout=MAX_SECONDS)
        kept = store(folder, key, built.read_bytes()) if folder else None
        # Either folder may be on a disk that is mounted to run no code, so both are tried.
        if kept:
            try:
                return ctypes.CDLL(str(kept))
            except OSError:
                kept.unlink(missing_ok=True)
        return ctypes.CDLL(str(built))


def _complaint(error: subprocess.CalledProcessError) -> str:
    """The line of a compiler's output that best says why it failed."""
    lines = error.stderr.decode(errors="replace").strip().splitlines()
    errors = [line for line in lines if "error" in line.lower()]
    return (errors or lines or [f"it ended with status {error.returncode}"])[0]
