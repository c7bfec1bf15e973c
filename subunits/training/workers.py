"""Independent jobs on every core: in this process, and in joblib's once the work proves long.

A worker takes seconds to start. So this process begins at once, and they join if jobs are left.
"""

import os
import signal
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from queue import Empty, SimpleQueue
from typing import Any, Self

import cloudpickle
import torch
from joblib.externals.loky import ProcessPoolExecutor

from subunits import limits
from subunits.kernels import threads
from subunits.kernels.runtime import warm_allocator
from subunits.settings import AUTO, Settings
from subunits.training.cores import taking_cores

PATIENCE = 2.0  # s of work, after which workers are started
_WORKER_BYTES, _COPIES = 1.5e9, 4  # a worker's memory: this, and so many times the data
_ONE_THREAD = dict.fromkeys(["OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_shared: list[Any] = []  # in a worker: the job, and its threads
_busy = threading.local()


def _settle_in(packed: bytes, share: int, parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends it

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.getppid() == parent:  # on Windows, a venv's launcher stands in between
        threading.Thread(target=watch, daemon=True).start()
    job, dtype, own = cloudpickle.loads(packed)
    torch.set_default_dtype(dtype)
    warm_allocator()
    _busy.pooling, _shared[:] = True, (job, own, share)


def _work(item: Any) -> Any:
    job, own, share = _shared
    with taking_cores(Settings(threads=own)), threads.granting(lambda: share):
        return _with_warnings(job, item)


def _with_warnings(job: Callable[[Any], Any], item: Any) -> tuple[Any, list[Warning | str]]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        return job(item), [warning.message for warning in caught]


class Workers:
    """Runs `job(item)` for many items. Results and warnings come as they would in turn.

    `size` counts this process. A job that cannot be sent, or whose worker dies, is run here.
    """

    def __init__(self, job: Callable[[Any], Any], size: int | str, jobs: int) -> None:
        self.job, self.cores, self.packed = job, threads.budget(), b""
        wanted = min(jobs, self.cores // torch.get_num_threads() if size == AUTO else int(size))
        if wanted > 1 and not getattr(_busy, "pooling", False):
            with suppress(Exception):  # such as an open file among the data
                settings = torch.get_default_dtype(), torch.get_num_threads()
                self.packed = cloudpickle.dumps((job, *settings))
        room = limits.memory_size() / 2 // (_WORKER_BYTES + _COPIES * len(self.packed))
        if size == AUTO:
            wanted = int(min(wanted, room))
        self.size = wanted if self.packed else 1
        self.share = max(1, self.cores // max(self.size, 1))
        self.waiting: deque[tuple[int, Any]] = deque()
        self.finished: SimpleQueue[tuple[int, Any]] = SimpleQueue()
        self.executors: list[ProcessPoolExecutor] = []
        self.active: set[int] = set()
        self.ended, self.lock, self.stack = threading.Event(), threading.Lock(), ExitStack()

    def __enter__(self) -> Self:
        if self.size > 1:
            _busy.pooling = True
            self.stack.callback(setattr, _busy, "pooling", False)
            self.stack.enter_context(
                threads.granting(lambda: max(1, self.cores - self.share * len(self.active)))
            )
        for slot in range(self.size - 1):
            threading.Thread(target=self._feed, args=(slot,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.ended.set()
            for executor in self.executors:
                executor.shutdown(kill_workers=True)
        self.stack.close()

    def map(
        self,
        items: Sequence[Any],
        here: Callable[[Any], Any] | None = None,
        received: Callable[[Any, Any], Any] = lambda item, result: result,
    ) -> list[Any]:
        """`here` stands for the job in this process. `received` takes in a worker's result."""
        self.waiting.extend(enumerate(items))
        done: dict[int, tuple[Any, list[Warning | str]]] = {}
        while len(done) < len(items):
            try:
                index, outcome = self.finished.get(not self.waiting, 0.05)
            except Empty:
                if taken := self._take():
                    done[taken[0]] = _with_warnings(here or self.job, taken[1])
                continue
            if isinstance(outcome, BaseException):  # if it is real, it will come again here
                done[index] = _with_warnings(here or self.job, items[index])
            else:
                done[index] = received(items[index], outcome[0]), outcome[1]
        for message in (message for index in sorted(done) for message in done[index][1]):
            warnings.warn(message, stacklevel=2)
        return [done[index][0] for index in sorted(done)]

    def _take(self) -> tuple[int, Any] | None:
        try:
            return self.waiting.popleft()
        except IndexError:
            return None

    def _feed(self, slot: int) -> None:
        if self.ended.wait(PATIENCE):
            return
        taken = None
        try:
            while not self.waiting:
                if self.ended.wait(0.05):
                    return
            with self.lock:
                if self.ended.is_set():
                    return
                self.executors.append(executor := ProcessPoolExecutor(1, env=_ONE_THREAD))
                started = executor.submit(_settle_in, self.packed, self.share, os.getpid())
            self.active.add(slot)
            started.result()
            while not self.ended.is_set():
                if taken := self._take():
                    self.active.add(slot)
                    self.finished.put((taken[0], executor.submit(_work, taken[1]).result()))
                else:
                    self.active.discard(slot)
                    self.ended.wait(0.02)
        except Exception as error:
            if taken:
                self.finished.put((taken[0], error))
        finally:
            self.active.discard(slot)
