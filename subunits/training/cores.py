"""Sharing a fit's cores out among its threads."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

from subunits.kernels import threads
from subunits.settings import Settings

T = TypeVar("T")


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def taking_cores(trainer: Settings) -> Iterator[None]:
    """Unless `threads` is named, torch and BLAS get one, and the compiled loops get them all.

    The former's threads gain a fit little, spin beside other work, and change its rounding.
    """
    with ExitStack() as stack:
        if not threads.is_granted():
            count = trainer.named("threads", min(torch.get_num_threads(), threads.usable_cores()))
            stack.enter_context(threads.granting(lambda: count))
            stack.enter_context(_libraries().limit(limits=1, user_api="blas"))
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(trainer.named("threads", 1))
        yield


@contextmanager
def side_by_side(most: int) -> Iterator[Callable[[Sequence[Callable[[], T]]], list[T]]]:
    """Gives a function that makes calls on threads of their own, and lists their results."""
    count = min(most, threads.budget() // torch.get_num_threads())
    if count <= 1:
        yield lambda calls: [call() for call in calls]
        return
    share = max(1, threads.budget() // count)

    def within_share(call: Callable[[], T]) -> T:
        with threads.granting(lambda: share):
            return call()

    with ThreadPoolExecutor(count) as pool:
        yield lambda calls: list(pool.map(within_share, calls))
