"""When compiled loops are used, and how they are compiled and given threads."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import numba
import torch
from torch import Tensor

# Sums are cut into this many shares whatever the thread count, so rounding never depends on it.
SHARES = 16
# Reordering lets sums use vector instructions; NaN and infinity keep their meaning.
# Leave bare sums of an array to torch: fresh and cached code would order them differently.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
}

_pool = threading.Lock()  # Numba's fallback pool aborts if two threads use it at once
_plain: ContextVar[bool] = ContextVar("plain", default=False)


@contextmanager
def plain_torch() -> Iterator[None]:
    """Use each kernel's plain torch twin, as on a GPU."""
    token = _plain.set(True)
    try:
        yield
    finally:
        _plain.reset(token)


def tuned(x: Tensor) -> bool:
    return x.device.type == "cpu" and x.dtype == torch.float32 and not _plain.get()


def compiled(parallel: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Numba's `njit`, cached on disk wherever a folder can be written."""
    options: dict[str, Any] = _OPTIONS | {"parallel": parallel}

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:
            return numba.njit(**options)(function)

    return decorate


def launch(kernel: Callable[..., None], *arguments: Any) -> None:
    """Run a kernel on tensors' own memory, with as many threads as torch has."""
    arrays = [a.detach().numpy() if isinstance(a, Tensor) else a for a in arguments]
    if _first_process() != os.getpid():
        _serial(kernel)(*arrays)
        return
    threads = torch.get_num_threads()
    with _pool:
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
        kernel(*arrays)
    if torch.get_num_threads() != threads:  # starting Numba's pool can reset it
        torch.set_num_threads(threads)


@cache
def _first_process() -> int:
    """The one that started OpenMP's threads. A forked child would hang or die if it used them."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))
    return os.getpid()


@cache
def _serial(kernel: Any) -> Callable[..., None]:
    parallel = kernel.targetoptions["parallel"]
    return numba.njit(**_OPTIONS)(kernel.py_func) if parallel else kernel


def warm_allocator() -> None:
    """Spare each pass the page faults of fresh memory.

    glibc keeps freed blocks only up to the size of the largest that it has seen freed.
    """
    torch.empty(2**25 - 2**16, dtype=torch.uint8)
