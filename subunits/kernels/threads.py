"""How many threads a compiled loop gets. Its result never depends on that.

Threads wait for one another by spinning, so on a busy machine two can be far slower than one.
Each loop is therefore timed on one thread first, and keeps more only while they pay.
"""

import math
import os
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import torch

_LEAST_SHARE = 1e-4  # s of work for a thread
_TOLERATED = 0.02  # s lost against one thread, before threads are halved
_PAUSES = (0.25, 8.0)  # s until more are tried again: the first, and the longest
_TRIALS = 2  # on one thread; the first may compile
_REMEMBERED = 4096  # loops and sizes


def usable_cores() -> int:
    """By the process's affinity, its control group's quota, and SLURM's grant."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_CPUS_PER_TASK"]))
    return max(1, min(limits + _quotas(Path("/sys/fs/cgroup"), Path("/proc/self/cgroup"))))


def _quotas(root: Path, membership: Path) -> list[int]:
    """Of its own group and each above it, in either version of the interface."""
    groups, found = {Path(), Path("cpu")}, []
    with suppress(OSError):
        for line in membership.read_text("utf-8").splitlines():
            own = Path(line.split(":", 2)[-1].lstrip("/"))
            groups |= {
                base / part for base in (Path(), Path("cpu")) for part in (own, *own.parents)
            }
    for group in groups:
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                text = " ".join((root / group / name).read_text("utf-8") for name in names)
                quota, period = map(int, text.split())
                found += [math.ceil(quota / period)] if quota > 0 else []
    return found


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
_own = threading.local()


def budget() -> int:
    """The threads that the calling one may use for loops."""
    granted = getattr(_own, "granted", None)
    return granted() if granted else torch.get_num_threads()


def is_granted() -> bool:
    return getattr(_own, "granted", None) is not None


@contextmanager
def granting(threads: Callable[[], int]) -> Iterator[None]:
    """Let the calling thread's loops have so many, whatever torch has."""
    before, _own.granted = getattr(_own, "granted", None), threads
    try:
        yield
    finally:
        _own.granted = before
