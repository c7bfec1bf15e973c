"""When a compiled loop serves, and when its plain torch twin does."""

import ctypes
import platform
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import compress
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

_KEPT_MEMORY = {-1: 256, -2: 64, -3: 32}  # M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD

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
    """Return whether a compiled loop can take x. No tracer can follow its work on raw memory."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    transformed = torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
    ordinary = type(x) in (Tensor, torch.nn.Parameter) and x.dtype == torch.float32
    return ordinary and x.device.type == "cpu" and not (transformed or _plain.get())


def needs_twin(grad: Tensor) -> bool:
    """Return whether this backward pass is to be differentiated again, or is batched."""
    batched = torch._C._functorch.is_legacy_batchedtensor(grad)
    return torch.is_grad_enabled() or batched or torch._C._are_functorch_transforms_active()


def twin_gradients(
    ctx: Any, grad: Tensor, function: Callable[..., Tensor], *arguments: Any
) -> tuple[Tensor | None, ...]:
    """Do a kernel's backward pass by autograd through `function(*arguments)` in plain torch."""
    again, needed = torch.is_grad_enabled(), ctx.needs_input_grad
    with torch.enable_grad(), plain_torch():
        # Aliases, so that an argument that was made from another is not counted twice.
        views = [a.view_as(a) if need else a for a, need in zip(arguments, needed, strict=False)]
        out, wanted = function(*views), list(compress(views, needed))
    found = iter(torch.autograd.grad(out, wanted, grad, create_graph=again, allow_unused=True))
    return tuple(next(found) if needs else None for needs in needed)


def warm_allocator() -> None:
    """Have glibc keep freed memory, which spares each pass the page faults of fresh memory."""
    if platform.libc_ver()[0] == "glibc":
        for option, megabytes in _KEPT_MEMORY.items():
            ctypes.CDLL(None).mallopt(option, megabytes * 2**20)
