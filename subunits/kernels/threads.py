"""How many threads a compiled loop gets. Its result never depends on that.

Threads wait for one another by spinning, so on a busy machine two can be far slower than one.
Each loop is therefore timed on one thread first, and keeps more only while they pay.
"""

import math
import time
from collections.abc import Callable, Hashable
from contextvars import ContextVar

import torch

_LEAST_SHARE = 1e-4  # s of work for a thread
_TOLERATED = 0.02  # s lost against one thread, before threads are halved
_PAUSES = (0.25, 8.0)  # s until more are tried again: the first, and the longest
_TRIALS = 2  # on one thread; the first may compile
_REMEMBERED = 4096  # loops and sizes


class Governor:
    """Gives each call as many threads as pay, up to a limit."""

    def __init__(self, clock: Callable[[], float] = time.perf_counter) -> None:
        self.clock, self.alone = clock, dict[Hashable, tuple[int, float]]()
        self.ceiling, self.until, self.pause, self.credit = 1, 0.0, _PAUSES[0], 0.0

    def run(self, key: Hashable, limit: int, call: Callable[[int], None]) -> None:
        trials, alone = self.alone.get(key, (0, math.inf))
        began = self.clock()
        limit = min(limit, self.ceiling) if began < self.until else limit
        threads = max(1, min(limit, int(alone / _LEAST_SHARE))) if trials >= _TRIALS else 1
        call(threads)
        now = self.clock()
        if threads == 1:
            if len(self.alone) > _REMEMBERED:
                self.alone.clear()
            self.alone[key] = trials + 1, min(alone, now - began)
            return
        self.credit = min(self.credit + alone - (now - began), _TOLERATED)
        if self.credit < -_TOLERATED:
            again = now < self.until + max(self.pause, 1)
            self.pause = min(2 * self.pause, _PAUSES[1]) if again else _PAUSES[0]
            self.ceiling, self.until, self.credit = threads // 2, now + self.pause, 0.0


governor = Governor()
granted: ContextVar[int] = ContextVar("granted", default=0)  # by a fit, whatever torch has


def budget() -> int:
    """Return the number of threads that the calling thread's loops may use."""
    return granted.get() or torch.get_num_threads()
