"""Keeps compiled kernels between runs, in `hjsampler/kernels` under the user's cache folder.

Loading a library runs its code, and loading a truncated one kills the process with SIGBUS. So a folder is used only if
nobody else could have put a file there, and each file carries the digest of its content in its name.
"""

import hashlib
import os
import stat
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from hjsampler.errors import notify

PRIVATE = 0o700  # only its owner may put code there
DIGEST_LENGTH = 32  # hexadecimal digits: ample against accidents, and two of them still make a short file name


def digest(content: bytes) -> str:
    """A name for `content`, which changes with any of its bytes."""
    return hashlib.sha256(content).hexdigest()[:DIGEST_LENGTH]


def cache_folder() -> Path | None:
    """The folder of the kernels, made if need be. None if it cannot be made, or if others could write to it."""
    try:
        root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        (root / "hjsampler").mkdir(PRIVATE, parents=True, exist_ok=True)
        (root / "hjsampler" / "kernels").mkdir(PRIVATE, exist_ok=True)
        folder = (root / "hjsampler" / "kernels").resolve()
        exposed = _exposed_part(folder)
    except (OSError, RuntimeError):  # the second means that there is no home folder
        return None
    if exposed:
        _say_exposed(exposed)
        return None
    return folder


def find(folder: Path, key: str) -> Path | None:
    """The library that was stored under `key`, if it is whole. A damaged or exposed one is removed."""
    for path in folder.glob(f"{key}-*.so"):
        with suppress(OSError):
            if not _open_to_others(path) and path.stem == f"{key}-{digest(path.read_bytes())}":
                return path
            path.unlink()
    return None


def store(folder: Path, key: str, library: bytes) -> Path | None:
    """Keep `library` under `key`, and return its path. None if it cannot be written, as on a full disk."""
    path = folder / f"{key}-{digest(library)}.so"
    try:
        # The file appears whole or not at all, and one that another process has loaded is never written into.
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            written = Path(scratch, path.name)
            written.write_bytes(library)
            written.chmod(PRIVATE)
            written.replace(path)
    except OSError:
        return None
    return path


def _exposed_part(folder: Path) -> Path | None:
    """`folder` or the nearest folder above it through which another user could replace a kernel; None if none is."""
    if _open_to_others(folder):
        return folder
    for parent in folder.parents:
        status = parent.stat()
        # In a sticky folder such as /tmp, everybody may add entries, but not rename or remove those of others.
        sticky = status.st_mode & stat.S_ISVTX and status.st_uid in (0, os.getuid())
        if _open_to_others(parent) and not sticky:
            return parent
    return None


def _open_to_others(path: Path) -> bool:
    """Whether anybody but this user and root can change `path`."""
    status = path.stat()
    if status.st_uid not in (0, os.getuid()) or status.st_mode & stat.S_IWOTH:
        return True
    return bool(status.st_mode & stat.S_IWGRP) and not _is_own_group(status.st_gid)


def _is_own_group(gid: int) -> bool:
    """Many systems give each user a group of the same name, and let that group write to every new folder."""
    import grp  # Windows has neither module
    import pwd

    try:
        group, user = grp.getgrgid(gid), pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        return False
    return group.gr_name == user and set(group.gr_mem) <= {user}


@cache
def _say_exposed(path: Path) -> None:
    notify(
        f"Other users can write to {path}, so no compiled kernel is kept there, and each run spends a few tenths of a "
        "second on each. Make that folder yours alone (chmod go-w), or set XDG_CACHE_HOME to one that is."
    )
