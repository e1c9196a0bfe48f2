"""Writes that leave either the old file or the whole new one."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hjsampler.errors import InputError

PathLike = str | os.PathLike[str]


def _cannot_write(path: Path, error: OSError) -> InputError:
    cause = error.strerror or error
    return InputError(f"Cannot write {path}: {cause}. Free some space or choose another path.")


def check_writable(path: PathLike) -> None:
    """Create the folder of `path` and prove that a file can be written there, before any long work."""
    path = Path(path).expanduser()
    try:
        if path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder. Give the name of a file.")
        if path.exists() and not path.is_file():
            raise InputError(f"Cannot write {path}: it is not a regular file. Choose another path.")
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=path.parent, buffering=0) as probe:
            probe.write(b"0")
    except OSError as error:
        raise _cannot_write(path, error) from error


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which replaces `path` once the block ends well."""
    path = Path(path).expanduser()
    check_writable(path)
    temporary = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    except OSError as error:
        raise _cannot_write(path, error) from error
    finally:
        temporary.unlink(missing_ok=True)
