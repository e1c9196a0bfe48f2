"""The progress bar, and saving: at intervals, and before a signal takes effect."""

import math
import shlex
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from hjsampler.progress import progress_bar

AGREE_EVERY = 10  # steps between the times that ranks ask each other about signals


class Bar(Callback):
    """Counts the steps of the whole run, those before a resume included."""

    def __init__(self) -> None:
        self.bar: Any = None

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.bar = progress_bar(module.max_steps, trainer.is_global_zero, 1, initial=module.first_step, unit="step")

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.bar.set_postfix(trainer.progress_bar_metrics, refresh=False)
        self.bar.total = module.max_steps
        self.bar.update()

    def on_train_end(self, *_: Any, **__: Any) -> None:
        if self.bar is not None:
            self.bar.close()

    on_exception = on_train_end

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        self.bar.set_postfix(trainer.progress_bar_metrics, refresh=False)


class _Carrier(Exception):
    """Takes a handler's exception past Lightning, which would answer Ctrl-C by ending the interpreter."""


class Saver(Callback):
    """Saves between steps, where the weights and the optimizer agree.

    A signal waits for the next such moment, and then goes to the handler that was there before. So Ctrl-C still
    raises KeyboardInterrupt, and submitit alone requeues a job, each time with nothing lost.

    Args:
        save: Writes the checkpoint to a path.
        path: None to save nothing.
        every: Seconds between saves.
    """

    def __init__(self, save: Callable[[Path], None], path: Path | None, every: float) -> None:
        self.save, self.path, self.every = save, path, every
        self.saved_at = -math.inf
        self.handlers: dict[int, Any] = {}
        self.pending: list[int] = []

    @contextmanager
    def holding_signals(self) -> Iterator[None]:
        if threading.current_thread() is threading.main_thread():
            numbers = [signal.SIGINT, signal.SIGTERM]
            if hasattr(signal, "SIGUSR2") and callable(signal.getsignal(signal.SIGUSR2)):
                numbers.append(signal.SIGUSR2)  # submitit's notice of a time limit or a pre-emption
            found = {int(number): signal.getsignal(number) for number in numbers}
            self.handlers = {key: value for key, value in found.items() if value not in (None, signal.SIG_IGN)}
        self._listen()
        try:
            yield
        except _Carrier as carrier:
            raise carrier.args[0] from None
        finally:
            for number, handler in self.handlers.items():
                signal.signal(number, handler)
        for number in self.pending:
            signal.raise_signal(number)

    def _listen(self) -> None:
        for number in self.handlers:
            signal.signal(number, self._hold)

    def _hold(self, number: int, _: Any) -> None:
        if number not in self.pending:
            self.pending.append(number)
        elif number == signal.SIGINT:  # a second Ctrl-C does not wait
            self._deliver(number, "")

    def _deliver(self, number: int, note: str) -> None:
        handler = self.handlers.get(number)
        if handler == signal.SIG_DFL:
            signal.signal(number, handler)
            signal.raise_signal(number)
        elif handler is not None:
            try:
                handler(number, None)
            except BaseException as error:
                if note:
                    error.add_note(note)
                raise _Carrier(error) from None

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._listen()  # again, since Lightning has put in a handler of its own for SIGTERM

    def _agreed_signal(self, trainer: Trainer, module: Any) -> int:
        """0 for none. All ranks must stop at one step, or some would wait for ever for the others' gradients."""
        number = max(self.pending, default=0)
        if trainer.world_size == 1:
            return number
        if module.steps_done % AGREE_EVERY:
            return 0
        return int(trainer.strategy.reduce(torch.tensor(number, device=module.device), reduce_op="max"))

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        number, note = self._agreed_signal(trainer, module), ""
        if self.path and trainer.is_global_zero and (number or time.monotonic() - self.saved_at >= self.every):
            self.save(self.path)
            self.saved_at = time.monotonic()
            note = f"Step {module.steps_done} is saved. Continue with resume={shlex.quote(str(self.path))}"
        if number:
            trainer.strategy.barrier()  # no rank may end the job while rank 0 still writes
            self.pending = [other for other in self.pending if other != number]
            self._deliver(number, note)
