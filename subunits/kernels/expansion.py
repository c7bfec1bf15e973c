"""Long filters of a one-channel stimulus, as mixtures of its few basis signals.

The stimulus never changes during a fit, so it goes through each basis function only once.
"""

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from subunits.kernels.convolution import convolve
from subunits.kernels.runtime import tuned

# Costs for each bin, in multiplications: of reading a kept signal, and of ordering a frame's bins.
_READING, _ORDERING = 13, 50
_MARGIN = 2  # the signals take memory, so they must save much time

_kept = WeakIdKeyDictionary()


def pays(x: Tensor, phases: Tensor, weight: Tensor) -> bool:
    """Return whether `mix` beats filtering the stimulus again."""
    if not tuned(x):
        return False
    upsample, lags, size = phases.shape
    direct = len(weight) * (lags + _ORDERING * (upsample > 1))
    training = weight.requires_grad and torch.is_grad_enabled() and not x.requires_grad
    cheaper = _MARGIN * size * (_READING + len(weight)) < direct
    return training and cheaper and len(x) == 1 and not x.is_inference()


def mix(x: Tensor, phases: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """out[n, bin u of frame t] = bias[n] + Σ_sl weight[n, s] phases[u, l, s] x[0, t − l]."""
    signals = _signals(x, phases)[None, :, None]
    return convolve(signals, weight[None, ..., None], bias[None]).view(len(weight), -1)


def _signals(x: Tensor, phases: Tensor) -> Tensor:
    """Return the cached basis signals: (basis functions, bins)."""
    kept = _kept.get(x)
    if kept is None or kept[0] != x._version or not torch.equal(kept[1], phases):
        each = convolve(x[None, :, None], phases.permute(2, 0, 1).flatten(0, 1)[None, :, None])
        signals = each.reshape(-1, len(phases), x.shape[1]).mT.flatten(1)
        kept = _kept[x] = x._version, phases, signals
    return kept[2]
