"""How loops are compiled, cached and launched."""

import os
import sys
import threading
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import cache, partial
from pathlib import Path
from types import FunctionType
from typing import Any

import joblib
import numba
import numpy as np
import torch
from numba.core.caching import FunctionCache
from torch import Tensor

from subunits.kernels import threads, tiles

# Sums are cut into this many shares whatever the thread count, so rounding never depends on it.
SHARES = 16
CHUNK = 1024  # bins that stay in the first-level cache, and that are summed in float32
# Reordering lets sums use vector instructions; NaN and infinity keep their meaning.
# Leave bare sums of an array to torch: fresh and cached code would order them differently.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
}

# On macOS, Numba's OpenMP layer can crash beside torch's own. A user's choice of layer stands.
if sys.platform == "darwin" and numba.config.THREADING_LAYER == "default":  # type: ignore[attr-defined]
    numba.config.THREADING_LAYER = "workqueue"  # type: ignore[attr-defined]

_pool = threading.Lock()  # Numba's fallback pool aborts if two threads use it at once


@cache
def build_key() -> str:
    """Hash what Numba's cache does not watch: the other files here, and the vectors' width."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    return joblib.hash([tiles.LANES, sources])[:12]


class _Cache(FunctionCache):
    """Numba's own ends the call if its folder is full, or cannot be read."""

    def _guard_against_spurious_io_errors(self) -> Any:
        return suppress(OSError)


def compiled(function: Callable[..., Any], parallel: bool = False) -> Any:
    """Compile with Numba, and cache the result on disk wherever a folder can be written."""
    function.__qualname__ += f"_{build_key()}"  # which names its files in the cache
    loop: Any = numba.njit(parallel=parallel, **_OPTIONS)(function)
    with suppress(RuntimeError):  # no folder can be written
        loop._cache = _Cache(function)
    return loop


@compiled
def portion(count: int, share: int, shares: int = SHARES) -> tuple[int, int]:
    """Return the start and the stop of one share of `range(count)`."""
    return count * share // shares, count * (share + 1) // shares


def _every_share(*arguments: Any) -> None:
    for share in numba.prange(SHARES):
        one_share(np.int64(share), *arguments)  # type: ignore[name-defined]  # noqa: F821


def in_shares(function: Callable[..., None], shares: int = SHARES) -> Any:
    """Compile `function(share, *arrays)` into a kernel that runs all its shares side by side."""
    name, one_share = function.__qualname__, compiled(function)
    # Numba caches neither a closure over a compiled function, nor one that takes it as an argument.
    names = globals() | {"one_share": one_share, "SHARES": shares}
    every_share = FunctionType(_every_share.__code__, names)
    every_share.__qualname__ = f"{Path(function.__code__.co_filename).stem}{name}"
    kernel = compiled(every_share, parallel=True)
    kernel.in_turn = [partial(one_share, share) for share in range(shares)]
    return kernel


def launch(kernel: Any, *arguments: Any) -> None:
    """Run a compiled loop on the tensors' memory. One `in_shares` gets as many threads as pay."""
    arrays = [a.detach().numpy() if isinstance(a, Tensor) else a for a in arguments]
    if _first_process() != os.getpid() or not hasattr(kernel, "in_turn"):
        for part in getattr(kernel, "in_turn", [kernel]):
            part(*arrays)
        return
    torch_threads = torch.get_num_threads()

    def call(count: int) -> None:
        numba.set_num_threads(count)
        with _pool if numba.threading_layer() == "workqueue" else nullcontext():
            kernel(*arrays)

    limit = min(threads.budget(), SHARES, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    if limit == 1:
        call(1)
    else:
        threads.governor.run((kernel, *(getattr(a, "shape", 0) for a in arrays)), limit, call)
    if torch.get_num_threads() != torch_threads:  # Numba's pool can reset it
        torch.set_num_threads(torch_threads)


@cache
def _first_process() -> int:
    """Return the process that started OpenMP's threads. A forked child must not use them."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))
    return os.getpid()
