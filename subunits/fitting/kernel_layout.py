"""The sizes of a convolutional bank, and kernels cut from whole filters to start it."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal
from torch import Tensor

from subunits import layers
from subunits.data.checks import without_channels
from subunits.errors import NotApplicable
from subunits.fitting.candidate import WEAK
from subunits.fitting.layout import Layout
from subunits.layers.base import default_tensor
from subunits.layers.bases import count_lags

_BARS, _MOVIE = 0.4, 0.32  # a kernel's share of the crop, along one axis or each of more
_WINDOW = 0.55  # its share of the window, where the pooling spans the rest
_OVERLAP = 4  # copies along each axis of a movie that cover a pixel
_WIDE, _WIDE_OVERLAP = 8, 2.5  # a crop that is as large as so many fields can afford fewer
_POOLING_SIZE = 8


class KernelLayout:
    """The size, stride and bases of shared kernels.

    By default a kernel is a share of `field`, a receptive field's size, or else of the whole crop.
    """

    def __init__(
        self, layout: Layout, pooled_in_time: bool = True, field: Sequence[float] = ()
    ) -> None:
        self.layout, settings, rec = layout, layout.settings, layout.rec
        if layout.form == "centre_surround":
            raise NotApplicable(f"filters for {settings.name} must be free, shared or separable.")
        shape, movie = layout.preprocess.shape, layout.form != "free"
        channels, field = rec.channels, without_channels(field, rec.channels)
        axes = [size for size in layout.preprocess.extent if size > 1] or [1]
        extent = np.mean([size for size in field if size > 1] or axes)
        share = _MOVIE if len(axes) > 1 else _BARS
        width = settings.named("kernel_size", min(max(axes), math.ceil(share * extent)))
        if width > max(axes):
            raise NotApplicable(f"kernel_size={width} is larger than the frame or crop, {shape}.")
        each = enumerate(shape, -len(shape))
        self.size = tuple(size if axis == channels else min(width, size) for axis, size in each)
        overlap = _WIDE_OVERLAP if math.prod(axes) > _WIDE * extent**2 else _OVERLAP
        self.stride = settings.named("stride", math.ceil(width / overlap) if len(axes) > 1 else 1)
        # A separable kernel has a whole time course, and leaves little to pool over.
        usual = _WINDOW * layout.window if pooled_in_time and not movie else layout.window
        window = settings.named("kernel_window", max(usual, rec.bin_width))
        if not rec.bin_width / 2 <= window <= layout.window:
            raise NotApplicable(
                f"kernel_window={window:g} s must lie between one bin and the window of "
                f"{layout.window:g} s. Change it, or name a longer window."
            )
        self.basis = layout.basis_over(window)
        # Counted in frames, so that kernel and pooling together last no longer than the window.
        lags = 1 + (layout.basis.memory - self.basis.memory) * rec.upsample
        self.pooling_basis = layers.TentBasis(
            lags * rec.bin_width, rec.bin_width, size=_POOLING_SIZE
        )
        self.choices: dict[str, float] = {"kernel_size": width, "stride": self.stride}
        if pooled_in_time:
            self.choices["kernel_window"] = count_lags(window, rec.bin_width) * rec.bin_width

    def bank(self, count: int, scaled: bool = False) -> layers.ConvFilters:
        """Make a bank of small random kernels."""
        kernel = self.layout.bank(count, shape=self.size, basis=self.basis)
        return layers.ConvFilters(kernel, self.layout.preprocess.shape, self.stride, scaled)

    def cut(self, filters: Tensor, scaled: bool = False) -> tuple[layers.ConvFilters, Tensor]:
        """Cut kernels of unit norm from the strongest part of filters (n, lags, *crop).

        Also return how much of each filter lies at each delay and position: (n, functions, *grid).
        """
        whole, extent = filters.detach().cpu().numpy(), (self.basis.lags, *self.size)
        sides = [np.ones(extent[0]), *(signal.windows.gaussian(n, n / _OVERLAP) for n in self.size)]
        if (channels := self.layout.rec.channels) is not None:
            sides[channels] = np.ones(self.size[channels])
        taper = math.prod(np.meshgrid(*sides, indexing="ij", sparse=True))
        delays = min(self.pooling_basis.lags, whole.shape[1] - extent[0] + 1)
        kernels, maps = [], []
        for k in whole:
            power = signal.fftconvolve(np.square(k), taper, "valid")[:delays]
            corner = np.unravel_index(power.argmax(), power.shape)
            kernels.append(taper * sliding_window_view(k, extent)[corner])
            maps.append(power / (power.max() or 1))
        bank = self.bank(len(whole), scaled)
        small = self.basis.project(default_tensor(np.array(kernels)))
        small = torch.nn.functional.normalize(small.flatten(1)).view_as(small)
        bank.kernel.assign(small + WEAK * bank.kernel.coefficients().detach())
        power = default_tensor(np.array([each[:, *bank.corners] for each in maps]))
        return bank, self.pooling_basis.project(power).clamp(min=0)
