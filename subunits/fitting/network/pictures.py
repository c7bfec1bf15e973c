"""The cores of a network under pictures, which grow with the data."""

import numpy as np
import torch

from subunits import layers
from subunits.data.checks import without_channels
from subunits.fitting.layout import Layout
from subunits.fitting.network import start as network_start
from subunits.fitting.oriented_kernels import STRIDE, oriented_kernels
from subunits.fitting.search import Search
from subunits.layers.base import default_tensor
from subunits.models import Core

_CONJUNCTIONS, _FIRST_KERNELS = 32, 32
_DEPTHS = {0: 2, 1000: 3, 2000: 4, 20_000: 5}  # layers, from so many training pictures on
_WIDTH, _WIDTH_PICTURES, _GROWTH = 32, 1200, 0.35  # kernels at so many pictures, and their power
_KERNEL_NORM = 1.5


def usual_depth(pictures: int) -> int:
    return max(depth for least, depth in _DEPTHS.items() if pictures >= least)


@torch.no_grad()
def deep_core(layout: Layout, search: Search, pictures: int) -> Core:
    """Two layers, of which the first is fixed; or more, which are all learned."""
    preprocess, named = layout.preprocess, layout.settings.named
    axis, depth = preprocess.channels, named("depth", usual_depth(pictures))
    oriented = oriented_kernels(1 if axis is None else preprocess.shape[axis])
    kernels = default_tensor(oriented[..., 0] if axis is None else np.moveaxis(oriented, -1, axis))
    if depth > 2:  # they do not come in ON and OFF pairs by themselves
        count = max(_FIRST_KERNELS, len(kernels))
        kernels = _KERNEL_NORM * torch.cat([kernels, -kernels])[:count]
    filters = layout.bank(len(kernels), "free", kernels.shape[1:])
    filters.assign(kernels[:, None])
    bank = (layers.PictureFilters if depth > 2 else layers.ConvFilters)(
        filters, preprocess.shape, STRIDE
    )
    grid = without_channels(bank.grid, axis)
    sample = network_start.sample(search, preprocess).to(kernels)
    if depth == 2:
        pooling = layers.NormalisedPooling(grid)
        count = named("subunits", _CONJUNCTIONS)
        later = layers.Conjunctions(2 * len(kernels), pooling.pooled, count)
        core = Core(bank, layers.Linear(), pooling=pooling, conjunctions=later)
        later.standardise(core(sample, stop=-1))
        return core
    usual = 16 * round(_WIDTH / 16 * max(1, pictures / _WIDTH_PICTURES) ** _GROWTH)
    widths = [named("subunits", usual)] * (depth - 1)
    stack = layers.Stack(len(kernels), grid, widths, layers.Stack.usual_strides(grid, depth - 1))
    core, stack.uptake = Core(bank, layers.Linear(), stack=stack), 1
    core(sample)
    stack.uptake = None
    return core
