"""When compiled loops are used, and how they are compiled and given threads."""

import hashlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from itertools import compress
from pathlib import Path
from typing import Any

import numba
import torch
from numba.core import event
from torch import Tensor
from torch.autograd import forward_ad

from subunits.kernels import threads, tiles

# Sums are cut into this many shares whatever the thread count, so rounding never depends on it.
SHARES = 16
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
    """Whether a compiled loop can serve. It works on plain memory, which no tracer can follow."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    transformed = torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
    ordinary = type(x) in (Tensor, torch.nn.Parameter) and x.dtype == torch.float32
    return ordinary and x.device.type == "cpu" and not (transformed or _plain.get())


def needs_twin(grad: Tensor) -> bool:
    """In a backward pass: whether its result is to be differentiated again, or is batched."""
    batched = torch._C._functorch.is_legacy_batchedtensor(grad)
    return torch.is_grad_enabled() or batched or torch._C._are_functorch_transforms_active()


def twin_gradients(
    ctx: Any, grad: Tensor, function: Callable[..., Tensor], *arguments: Any
) -> tuple[Tensor | None, ...]:
    """A kernel's backward pass, by autograd through `function(*arguments)` in plain torch."""
    again, needed = torch.is_grad_enabled(), ctx.needs_input_grad
    with torch.enable_grad(), plain_torch():
        # Aliases, so that an argument that was made from another is not counted twice.
        own = [a.view_as(a) if needs else a for a, needs in zip(arguments, needed, strict=True)]
        out, wanted = function(*own), list(compress(own, needed))
    found = iter(torch.autograd.grad(out, wanted, grad, create_graph=again, allow_unused=True))
    return tuple(next(found) if needs else None for needs in needed)


@cache
def build_key() -> str:
    """Of all that compiled code depends on, and that Numba's cache does not watch.

    Those are the other files here, and the width of the real CPU's vectors.
    """
    digest = hashlib.sha256(b"%d" % tiles.LANES)
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


class _Announcer(event.Listener):
    def __init__(self, tell: Callable[[], None]) -> None:
        self.pending = [tell]

    def on_start(self, _: event.Event) -> None:
        while self.pending:
            self.pending.pop()()

    def on_end(self, _: event.Event) -> None:
        pass


def on_compiling(tell: Callable[[], None]) -> AbstractContextManager[Any]:
    """Inside, `tell` is called once if a loop is not in the cache."""
    return event.install_listener("numba:compile", _Announcer(tell))


def compiled(parallel: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Numba's `njit`, cached on disk wherever a folder can be written."""
    options: dict[str, Any] = _OPTIONS | {"parallel": parallel}

    def decorate(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_{build_key()}"  # which names its files in the cache
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:
            return numba.njit(**options)(function)

    return decorate


def launch(kernel: Callable[..., None], *arguments: Any) -> None:
    """Run a kernel on tensors' own memory, with as many threads as pay."""
    arrays = [a.detach().numpy() if isinstance(a, Tensor) else a for a in arguments]
    if _first_process() != os.getpid():
        _serial(kernel)(*arrays)
        return
    own = torch.get_num_threads()

    def call(count: int) -> None:
        numba.set_num_threads(count)
        with _pool if numba.threading_layer() == "workqueue" else nullcontext():
            kernel(*arrays)

    limit = min(threads.budget(), SHARES, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    if limit == 1:
        call(1)
    else:
        threads.governor.run((kernel, *(getattr(a, "shape", 0) for a in arrays)), limit, call)
    if torch.get_num_threads() != own:  # Numba's pool can reset it
        torch.set_num_threads(own)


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
