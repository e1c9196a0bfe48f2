"""Checkpoints: one file of tensors and plain containers, which can be read without running any code."""

import io
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.io.atomic import PathLike, atomic_path
from hjsampler.methods.solve import method_named
from hjsampler.model.fingerprint import check_same, fingerprint
from hjsampler.model.learnable import trained_state, with_trained
from hjsampler.model.problem import Problem
from hjsampler.model.spec import build_problem, describe, python_parts
from hjsampler.numerics import torch_defaults
from hjsampler.solution import Solution

FORMAT = "hjsampler checkpoint"
# Version 3 added the doubts, and the keys of a problem for definitions, reactions, events, doses and censored cells.
FORMAT_VERSION = 3


def write_checkpoint(score: Solution, path: PathLike, training: dict[str, Any] | None = None) -> None:
    """`save`, with what `resume` needs under `training`."""
    if not isinstance(score, Solution):
        raise InputError(f"save needs a score from train, solve or load, but was given a {type(score).__name__}.")
    problem = score.stated_problem
    content: dict[str, Any] = {
        **score.state(),
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "method": score.method,
        "problem": describe(problem),
        "python_parts": python_parts(problem),
        "fingerprint": fingerprint(problem),
        "training": training,
        "trained_parts": trained_state(problem),
        "doubts": list(score.doubts),
    }
    # Through memory, because torch's own writer hides a full disk behind an unreadable error.
    buffer = io.BytesIO()
    torch.save(content, buffer)
    with atomic_path(path) as temporary:
        temporary.write_bytes(buffer.getbuffer())


@torch_defaults()
def save(score: Solution, path: PathLike) -> None:
    """Write `score` and its problem. Functions written in Python are recognised later, but not stored.

    The file appears only once it is whole. It holds tensors and plain containers, so `load` runs no code from it.
    """
    write_checkpoint(score, path)


def _read(path: Path) -> dict[str, Any]:
    if not path.is_file():
        cause = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"The checkpoint {path} {cause}. Give the path of a file that training wrote.")
    try:
        if path.stat().st_size == 0:
            raise InputError(f"The checkpoint {path} is empty. Copy it again, or train again.")
        with path.open("rb") as file:
            with zipfile.ZipFile(file) as archive:
                size = sum(entry.file_size for entry in archive.infolist())
                checks.fits_in_memory(2 * size, f"The checkpoint {path}", "Use a machine with more.")
                # torch does not verify checksums, and one flipped bit in a weight would go unseen.
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile
                if any(name.endswith("/constants.pkl") for name in archive.namelist()):
                    raise InputError(f"{path} is not an hjsampler checkpoint: it is a TorchScript program.")
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read the checkpoint {path}: {error.strerror or error}.") from error
    except pickle.UnpicklingError as error:
        raise InputError(
            f"{path} is not an hjsampler checkpoint: it holds pickled Python objects, which were not loaded."
        ) from error
    except Exception as error:  # torch and zipfile raise many kinds on damaged input
        raise InputError(f"{path} is truncated, damaged or not a checkpoint. Copy it again, or train again.") from error
    if not isinstance(content, dict) or not isinstance(content.get("format"), str) or content["format"] != FORMAT:
        raise InputError(f"{path} is not an hjsampler checkpoint: another program wrote it.")
    version = content.get("format_version")
    if not isinstance(version, int) or not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"The checkpoint {path} has format version {version!r}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade hjsampler to open a newer one."
        )
    return content


def _problem(content: dict[str, Any], given: Problem | None) -> Problem:
    if given is not None:
        if not isinstance(given, Problem):
            raise InputError(f"problem must be a Problem, but is a {type(given).__name__}.")
        given = with_trained(given, content.get("trained_parts"))
        check_same(given, content["fingerprint"])
        return given
    in_python = content.get("python_parts")
    if in_python is None:  # the first format has no such list
        in_python = [part for part in ("process", "prior") if content["problem"][part] is None]
    if in_python:
        raise InputError(
            f"Its {' and '.join(in_python)} came from Python code, which a checkpoint never holds or runs. Pass the "
            "problem again: hj.load(path, problem=problem), or problem=model.py:problem on the command line."
        )
    return with_trained(build_problem(content["problem"]), content.get("trained_parts"))


def read_checkpoint(path: PathLike, problem: Problem | None = None) -> tuple[Solution, dict[str, Any] | None]:
    """The score, and what `write_checkpoint` was given as `training`."""
    path = Path(path).expanduser()
    content = _read(path)
    try:
        score = method_named(content["method"]).restore(_problem(content, problem), content)
        score.doubts, score.is_from_file = tuple(map(str, content.get("doubts", ()))), True
        return score, content["training"]
    except InputError as error:
        raise InputError(f"Cannot use the checkpoint {path}. {error}") from error
    except (KeyError, TypeError, AttributeError, IndexError, ValueError, RuntimeError) as error:
        detail = f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"
        raise InputError(f"The checkpoint {path} is incomplete or was edited ({detail}).") from error


@torch_defaults()
def load(path: PathLike, problem: Problem | None = None) -> Solution:
    """Read a score onto the CPU.

    Args:
        problem: Needed when the process or the prior was written in Python. It must be the trained one.
    """
    return read_checkpoint(path, problem)[0]
