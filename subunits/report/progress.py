"""The progress bar, and the time that a fit has left."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from datetime import timedelta

from numba.core import event
from rich import progress
from rich.console import Console

from subunits.models import Model
from subunits.training.monitor import Monitor, ProgressShares

_COMPILING = "Compiling some inner loops. Later fits will find them in the cache."
_TICK, _WORTH_SAYING = 0.2, 10  # seconds
_WORTH_CORRECTING = 1.5  # a factor in the whole time
_GUESSING, _KNOWING = 0.05, 0.2  # of the work: from which the bar, and a plain line, give a time


class Progress(Monitor, event.Listener):
    """Takes the time left from the pace so far. Without a terminal, it prints that.

    It prints it again only if the end has moved far from what it last said.
    """

    clock = staticmethod(time.monotonic)

    def __init__(self, shares: ProgressShares, cells: int) -> None:
        self.shares, self.cells, self.words = shares, cells, "preparing"
        self.began = self.ticked = self.clock()
        self.worked, self.compiled = 0.0, False
        console = Console(stderr=True)
        self.validates, self.announced = console.is_terminal, 0.0
        bar = progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn()
        self.bar = progress.Progress(*bar, "{task.description}", console=console, transient=True)
        self.task = self.bar.add_task(self.words, total=1)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Tick on a thread, since workers and long stretches of the fit report no rounds here."""

        def ticking() -> None:
            while not ended.wait(_TICK):
                self.tick()

        ended, thread = threading.Event(), threading.Thread(target=ticking, daemon=True)
        shown = self.bar if self.validates else nullcontext()
        with shown, event.install_listener("numba:compile", self):
            thread.start()
            try:
                yield
            finally:
                ended.set()
                thread.join()

    def on_start(self, _: event.Event) -> None:
        """Numba begins to compile a loop."""
        self.shares.pauses += 1
        if not self.compiled:
            self.compiled = True
            print(_COMPILING, file=sys.stderr)

    def on_end(self, _: event.Event) -> None:
        self.shares.pauses -= 1

    @property
    def seconds_left(self) -> float | None:
        done = self.shares.done
        return self.worked * (1 - done) / done if done >= _GUESSING else None

    def tick(self) -> None:
        now, done = self.clock(), self.shares.done
        self.worked += 0 if self.shares.pauses else now - self.ticked
        self.ticked, words = now, self.words
        if (left := self.seconds_left) is not None:
            gone, to_go = (timedelta(seconds=round(each)) for each in (now - self.began, left))
            words = f"about {to_go} left, {words}"
            whole, said = now - self.began + left, self.announced
            moved = max(whole, said) > _WORTH_CORRECTING * min(whole, said)
            if moved and not self.validates and done >= _KNOWING and left >= _WORTH_SAYING:
                self.announced = whole
                print(f"After {gone}, about {to_go} is left.", file=sys.stderr)
        self.bar.update(self.task, completed=done, description=words)

    def round(self, values: dict[str, float], model: Model) -> None:
        words = "" if self.session is None else f"session {self.session + 1}, "
        words += f"cell {self.cell + 1} of {self.cells}, " if self.cells > model.cells else ""
        words += f"{self.family}: {self.stage}"
        key = model.likelihood.gain_key
        if (score := values.get(f"val/{key}")) is not None:
            words += f", val {score:.3f} {key.replace('_per_', '/')}"
        self.words = words
