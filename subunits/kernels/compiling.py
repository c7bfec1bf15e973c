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
from numba.core import cgutils, types
from numba.core.caching import FunctionCache
from numba.extending import intrinsic
from numpy.typing import NDArray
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
    "no_cfunc_wrapper": True,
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


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile with Numba, and cache the result on disk wherever a folder can be written."""
    function.__qualname__ += f"_{build_key()}"  # which names its files in the cache
    loop: Any = numba.njit(**options, **_OPTIONS)(function)
    with suppress(RuntimeError):  # no folder can be written
        loop._cache = _Cache(function)
    return loop


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls, which takes about half as long."""
    return compiled(function, no_cpython_wrapper=True)


@inner
def portion(count: int, share: int, shares: int = SHARES) -> tuple[int, int]:
    """Return the start and the stop of one share of `range(count)`."""
    return count * share // shares, count * (share + 1) // shares


@inner
def copy(source: NDArray, target: NDArray) -> None:
    """Copy as much as fits. Assigning to a slice is slower, and slow to compile."""
    for i in range(min(len(source), len(target))):
        target[i] = source[i]


@intrinsic
def _call(_: Any, address: Any, share: Any, arguments: Any) -> Any:
    """Call compiled code by its address. Called by name, it would be linked and optimised again."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kinds, convention = (types.int64, *arguments), context.call_conv
        pointer = convention.get_function_type(types.none, kinds).as_pointer()
        given = values[1], *cgutils.unpack_tuple(builder, values[2])
        function = builder.inttoptr(values[0], pointer)
        status, _ = convention.call_function(builder, function, types.none, kinds, given)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)

    return types.void(types.intp, types.int64, arguments), generate


def _every_share(address: int, shares: int, *arguments: Any) -> None:
    for share in numba.prange(shares):
        _call(address, np.int64(share), arguments)  # type: ignore[call-arg]


def _kind(value: Any) -> Any:
    """Tell Numba's types apart, in a tenth of the time of its `typeof`."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    return type(value) if isinstance(value, int | float | np.number) else numba.typeof(value)


class in_shares:
    """Compiles `function(share, *arrays)` into a kernel that runs all its shares.

    With threads or without, they run the same machine code, and so round alike.
    """

    def __init__(self, function: Callable[..., None], shares: int = SHARES) -> None:
        def every_share(parallel: bool) -> Any:
            copy = FunctionType(_every_share.__code__, globals())
            copy.__qualname__ = f"{function.__module__}.{function.__name__}_{parallel}"
            return compiled(copy, parallel=parallel)

        self.one_share, self.shares = inner(function), shares
        self.in_turn, self.on_threads = every_share(False), every_share(True)
        self.addresses: dict[tuple[Any, ...], int] = {}

    def __call__(self, *arrays: Any) -> None:
        arguments = self._address(arrays), self.shares, *arrays
        limit = min(threads.budget(), self.shares, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
        if limit == 1 or _first_process() != os.getpid():
            self.in_turn(*arguments)
        else:
            key = self, *(getattr(a, "shape", 0) for a in arrays)
            threads.governor.run(key, limit, partial(self._run, arguments))

    def _address(self, arrays: tuple[Any, ...]) -> int:
        key = tuple(map(_kind, arrays))
        if key not in self.addresses:
            signature = types.int64, *map(numba.typeof, arrays)
            self.one_share.compile(signature)
            code = self.one_share.overloads[signature]
            self.addresses[key] = code.library.get_pointer_to_function(code.fndesc.llvm_func_name)
        return self.addresses[key]

    def _run(self, arguments: tuple[Any, ...], count: int) -> None:
        if count == 1:
            self.in_turn(*arguments)
            return
        torch_threads = torch.get_num_threads()
        numba.set_num_threads(count)
        with _pool if numba.threading_layer() == "workqueue" else nullcontext():
            self.on_threads(*arguments)
        if torch.get_num_threads() != torch_threads:  # Numba's pool can reset it
            torch.set_num_threads(torch_threads)


def launch(kernel: Any, *arguments: Any) -> None:
    """Run a compiled loop on the tensors' memory. One `in_shares` gets as many threads as pay."""
    kernel(*(a.detach().numpy() if isinstance(a, Tensor) else a for a in arguments))


@cache
def _first_process() -> int:
    """Return the process that started OpenMP's threads. A forked child must not use them."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))
    return os.getpid()
