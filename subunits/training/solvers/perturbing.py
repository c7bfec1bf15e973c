"""Noise that keeps a network from learning its data by heart.

It acts through hooks, so that the model itself has no mode in which it predicts at random.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from subunits.data.checks import without_channels
from subunits.layers import Filters, Stack
from subunits.models import Core

_CONTRAST = 0.1  # the standard deviation of each picture's gain, where pictures are shifted


@contextmanager
def perturbed(core: Core, dropout: float, jitter: int) -> Iterator[None]:
    """A stack loses whole maps, and normalises by the batch. Other cores lose filters' inputs."""
    with ExitStack() as hooks:
        if dropout or jitter:
            rng = np.random.default_rng(int(torch.randint(2**31, ())))
        if jitter:
            hooks.enter_context(core.bank.register_forward_pre_hook(partial(_jitter, jitter, rng)))
        if core.stack:
            core.stack.uptake = 0
            hooks.callback(setattr, core.stack, "uptake", None)
        if dropout and core.stack:
            hooks.enter_context(core.stack.register_forward_hook(partial(_drop_maps, dropout, rng)))
        elif dropout:
            hooks.enter_context(core.bank.register_forward_pre_hook(partial(_drop, dropout, rng)))
        yield


def shifted(bank: Filters, stimulus: Tensor, pixels: Any) -> Tensor:
    """Moved by so many pixels along each axis. Its border is drawn out to fill the gap."""
    x = stimulus.reshape(*bank.space, -1)
    for axis, shift in zip(
        without_channels(range(len(bank.space)), bank.channels), pixels, strict=True
    ):
        size = x.shape[axis]
        x = x.index_select(axis, (torch.arange(size, device=x.device) + shift).clamp(0, size - 1))
    return x.reshape(stimulus.shape)


def _jitter(most: int, rng: np.random.Generator, bank: Filters, inputs: tuple[Tensor]) -> Tensor:
    (x,) = inputs
    gains = torch.from_numpy(rng.normal(1, _CONTRAST, x.shape[1]).astype(np.float32))
    return shifted(bank, x, rng.integers(-most, most + 1, 2).tolist()) * gains.to(x)


def _kept(share: float, rng: np.random.Generator, shape: Any, like: Tensor) -> Tensor:
    kept = (rng.random(shape, np.float32) > share) * np.float32(1 / (1 - share))
    return torch.from_numpy(kept).to(like)


def _drop(share: float, rng: np.random.Generator, _: Any, inputs: tuple[Tensor]) -> Tensor:
    (x,) = inputs
    return x * _kept(share, rng, x.shape, x)


def _drop_maps(share: float, rng: np.random.Generator, stack: Stack, _: Any, x: Tensor) -> Tensor:
    maps = x.unflatten(0, (stack.outputs, -1))
    return (maps * _kept(share, rng, (len(maps), 1, x.shape[1]), x)).flatten(0, 1)
