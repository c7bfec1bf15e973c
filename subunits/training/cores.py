"""Sharing a fit's cores out among threads, and among joblib's worker processes."""

import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, chdir, contextmanager, suppress
from operator import call
from pathlib import Path
from typing import Any, TypeVar

import joblib
import psutil
import torch
from threadpoolctl import threadpool_limits

from subunits import limits
from subunits.errors import InputError
from subunits.kernels import threads
from subunits.kernels.runtime import warm_allocator
from subunits.settings import AUTO, Settings


@contextmanager
def taking_cores(trainer: Settings) -> Iterator[None]:
    """Give the compiled loops all the usable cores, and torch and BLAS one thread.

    More threads for torch gain a fit little, spin beside other work, and change its rounding. It
    gets them only if `trainer.threads` is named. Inside another such context, this does nothing.
    """
    with ExitStack() as stack:
        if not threads.granted.get():
            slurm = os.environ.get("SLURM_CPUS_PER_TASK", "")
            limits = [torch.get_num_threads(), joblib.cpu_count()]
            cores = max(1, min(*limits, int(slurm)) if slurm.isdigit() else min(limits))
            token = threads.granted.set(trainer.named("threads", cores))
            stack.callback(threads.granted.reset, token)
            stack.enter_context(threadpool_limits(1, "blas"))
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(trainer.named("threads", 1))
        yield


@contextmanager
def side_by_side(most: int) -> Iterator[Callable[[Sequence[Callable[[], Any]]], list[Any]]]:
    """Yield a function that makes calls on up to `most` threads, and lists their results."""
    count = min(most, threads.budget() // torch.get_num_threads())
    if count <= 1:
        yield lambda calls: list(map(call, calls))
        return
    # joblib's threads are polled every 10 ms, which is longer than a network's step.
    share = (threads.budget() // count,)
    with ThreadPoolExecutor(count, initializer=threads.granted.set, initargs=share) as pool:
        yield lambda calls: list(pool.map(call, calls))


T = TypeVar("T")
_LEAST_BYTES = 1.5e9  # of a worker's memory
_IDLE = 30  # s, after which a worker without a job ends
_is_worker = threading.Event()


def count_workers(workers: int | str, jobs: int, job_bytes: float = 0) -> int:
    """Return how many processes to use. With fewer than two, the jobs run in turn.

    Args:
        workers: a number; or "auto" for one on each core, within half of the machine's memory.
        jobs: how many there are.
        job_bytes: the memory that one job needs.
    """
    if _is_worker.is_set():
        return 1
    if workers == AUTO:
        room = limits.memory_size() / 2 // max(job_bytes, _LEAST_BYTES)
        workers = min(threads.budget() // torch.get_num_threads(), int(room))
    return min(int(workers), jobs)


def spread(
    job: Callable[[Any], T], items: Sequence[Any], workers: int | str, job_bytes: float = 0
) -> Generator[T, None, None]:
    """Yield `job(item)` for each item. Results, warnings and errors come as they would in turn.

    Workers share large arrays through one memory map. If a job cannot be sent, or its worker dies,
    the jobs that are left run in this process. The other arguments are those of `count_workers`.
    """
    done, count = 0, count_workers(workers, len(items), job_bytes)
    for result, messages in _in_workers(job, items, count) if count > 1 else ():
        for message in messages:
            warnings.warn(message, stacklevel=2)
        done += 1
        yield result
    yield from map(job, items[done:])


def _in_workers(job: Callable[[Any], T], items: Sequence[Any], count: int) -> Iterator[Any]:
    """Yield results with their warnings, up to the first failure."""
    start = {"initializer": _start, "initargs": (os.getpid(),), "idle_worker_timeout": _IDLE}
    parallel = joblib.Parallel(
        count, backend="loky", return_as="generator", mmap_mode="c", batch_size=1, **start
    )
    cores = max(1, threads.budget() // count)
    state = Path.cwd(), torch.get_default_dtype(), torch.get_num_threads(), cores
    try:
        yield from parallel(joblib.delayed(_work)(job, item, *state) for item in items)
    except InputError:  # it comes again in this process, after the results before it
        pass
    except Exception as error:
        message = f"The workers failed, so the rest is fitted in this process. {error!r}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def _start(parent: int) -> None:
    def end_with_parent() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    _is_worker.set()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C, the parent ends its workers
    threading.Thread(target=end_with_parent, daemon=True).start()
    warm_allocator()


def _work(
    job: Callable[[Any], T], item: Any, folder: Path, dtype: Any, torch_threads: int, cores: int
) -> tuple[T, list[Warning | str]]:
    """Run a job in the parent's present state, since joblib keeps workers from call to call."""
    torch.set_default_dtype(dtype)
    with chdir(folder), taking_cores(Settings(threads=torch_threads)):
        threads.granted.set(cores)
        with warnings.catch_warnings(record=True, action="always") as caught:
            return job(item), [warning.message for warning in caught]
