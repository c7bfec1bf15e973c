"""Sharing a fit's cores out among its threads."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from operator import call
from typing import Any

import joblib
import torch
from threadpoolctl import threadpool_limits

from subunits.kernels import threads
from subunits.settings import Settings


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
