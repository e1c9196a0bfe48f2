"""A run's folder, and how a run reports to the terminal and to its log."""

import json
import signal
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from hjsampler.errors import HJError, HJWarning, InputError
from hjsampler.io.atomic import atomic_path

FORMAT_VERSION = 1
Config = dict[str, Any]
Figures = dict[str, Any]


class Terminated(BaseException):
    """What SIGTERM raises, as Ctrl-C raises KeyboardInterrupt."""


def program(command: str) -> str:
    """How this user starts a command: installed, or from a checkout."""
    return f"hjsampler-{command}" if Path(sys.argv[0]).name.startswith("hjsampler-") else f"python {command}.py"


def new_folder(command: str) -> Path:
    """A folder for one run. Its random ending keeps apart runs that start in the same second."""
    return Path("outputs", command, f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{uuid.uuid4().hex[:6]}")


def write_text(path: Path, text: str) -> None:
    """Write the file whole or not at all."""
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_record(path: Path, **content: Any) -> None:
    """Write `content` as JSON, with its format version."""
    write_text(path, json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2) + "\n")


def as_yaml(config: Config) -> str:
    """The settings as `config.yaml` holds them."""
    return yaml.safe_dump(config, sort_keys=False, allow_unicode=True)


@dataclass
class Run:
    """One job.

    Attributes:
        sweep: The name of its sweep, if it is part of one.
        tag: What to add to the name in `out`, where jobs of a sweep would share it.
        leads: False on the further processes of a distributed run, which write nothing and print only errors.
        label: Its number and swept values, in a sweep.
    """

    folder: Path
    sweep: str | None = None
    tag: str = ""
    leads: bool = True
    label: str = ""

    def output(self, config: Config, default: Path) -> Path:
        """Where the main result goes. Never onto a file that the run reads its problem or data from."""
        if config["out"] is None:
            return default
        path = Path(config["out"]).expanduser()
        inputs = [config.get(key) for key in ("experiment", "ckpt", "y_obs", "forecast")]
        inputs += [section.get("file") for section in config.values() if isinstance(section, dict)]
        if path.resolve() in [Path(name).expanduser().resolve() for name in inputs if isinstance(name, str)]:
            raise InputError(f"out={path} would overwrite a file that this run reads. Choose another path.")
        return path.with_name(path.stem + self.tag + path.suffix) if self.tag else path

    def keep_config(self, config: Config) -> None:
        if self.leads:
            write_text(self.folder / "config.yaml", as_yaml(config))

    def has_config(self, config: Config) -> bool:
        """Whether the folder holds the work of these very settings."""
        kept = self.folder / "config.yaml"
        return kept.is_file() and kept.read_text(encoding="utf-8") == as_yaml(config)

    def keep_status(self, status: str, **details: Any) -> None:
        if self.leads:
            write_record(self.folder / "run.json", status=status, **details)

    def say(self, text: object, *, error: bool = False) -> None:
        if self.leads:
            print(text, file=sys.stderr if error else sys.stdout, flush=True)
            # A full disk must not hide the message that reports it.
            with suppress(OSError), (self.folder / "run.log").open("a", encoding="utf-8", errors="replace") as log:
                print(text, file=log)
        elif str(text).startswith("error:"):  # it may be this process's alone
            print(text, file=sys.stderr, flush=True)

    def perform(self, job: Callable[[Config, "Run"], Figures | None], config: Config) -> int:
        """Run `job` and record how it ended. A job returns None when other processes did the work and the record."""

        def work() -> None:
            try:
                self.keep_status("running")
                figures = job(config, self)
            except BaseException as error:
                with suppress(HJError):
                    failed = isinstance(error, Exception)
                    if not isinstance(error, ChildFailed):
                        self.keep_status("failed" if failed else "stopped", error=str(error))
                raise
            if figures is not None:
                self.keep_status("finished", figures=figures)

        return exit_code(work, lambda text: self.say(text, error=True))


class ChildFailed(BaseException):
    """Other processes failed, and have said why."""

    def __init__(self, code: int) -> None:
        self.code = code


@contextmanager
def _sigterm_raises() -> Iterator[None]:
    """Unless a launcher has its own plan for the signal."""

    def stop(*_: Any) -> None:
        raise Terminated

    ours = threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    if ours:
        signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def exit_code(work: Callable[[], int | None], complain: Callable[[str], None] | None = None) -> int:
    """Do `work`, and show its warnings and the failures that a user can cure with no traceback."""
    tell = complain or (lambda text: print(text, file=sys.stderr))
    with warnings.catch_warnings(), _sigterm_raises():
        warnings.simplefilter("default", HJWarning)
        warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
        try:
            return work() or 0
        except HJError as error:
            tell(f"error: {error}")
        except OSError as error:
            tell(f"error: {error}. Check the path, its permissions and the free space.")
        except ChildFailed as error:
            return error.code
        except (KeyboardInterrupt, Terminated) as stop:
            tell(" ".join(["Stopped.", *getattr(stop, "__notes__", [])]))
            return 128 + (signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT)
    return 1
