"""A filter or a stimulus with the units of its axes, and the two cuts by which it is drawn."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from subunits.layers import Preprocess
from subunits.models import Model
from subunits.report.plots.graphs import Curve, Map, Ruler
from subunits.report.plots.style import FAINT, ROLES


@dataclass(frozen=True)
class Field:
    """`values` are (lags, *shape) over the crop of `preprocess`, or are a convolutional kernel."""

    values: NDArray
    preprocess: Preprocess
    errors: NDArray | None = None
    role: str = ""
    doubt: str = ""  # why it is drawn faint, if it is
    label: str = "weight / stim. unit"
    step: float | None = None  # seconds between lags, if that is not one bin

    @classmethod
    def of(cls, model: Model, index: int, errors: NDArray | None = None) -> Self:
        """One of `distinct_filters()`. `errors` are those of `filters()`."""
        kernel, preprocess, inside = model.distinct_filters()[index], model.preprocess, None
        if errors is not None and not model.repeats_kernels:
            inside = preprocess.shrink(errors[index, : len(kernel)][(..., *preprocess.region)])
            inside = inside.reshape(kernel.shape) / preprocess.spread(np.ones(kernel.shape)).max()
        return cls(kernel, preprocess, inside, model.roles()[index])

    @property
    def shade(self) -> str:
        return ROLES.get(self.role, "black")

    @property
    def alpha(self) -> float:
        return FAINT if self.doubt else 1

    def per_deviation(self) -> Self:
        """Put unlike columns per standard deviation, since one would hide the others."""
        if not self.preprocess.unlike or self.values.shape[1:] != self.preprocess.shape:
            return self
        scales = self.preprocess.scales
        errors = None if self.errors is None else self.errors * scales
        return replace(self, values=self.values * scales, errors=errors, label="weight / SD")

    @property
    def colours(self) -> int | None:
        """The axis of `values` that is drawn as red, green and blue."""
        channels, spatial = self.preprocess.channels, max(self.preprocess.extent, default=1) > 1
        return channels % self.values.ndim if channels is not None and spatial else None

    @property
    def wide(self) -> list[int]:
        """Its spatial axes that have several entries."""
        shape = self.values.shape
        return [axis for axis in range(1, len(shape)) if shape[axis] > 1 and axis != self.colours]

    @property
    def has_map(self) -> bool:
        return len(self.wide) + (len(self.values) > 1) > 1

    @property
    def is_movie(self) -> bool:
        """Whether its map leaves out its time course."""
        return len(self.wide) > 1 and len(self.values) > 1

    def ruler(self, axis: int) -> Ruler:
        frames, count = self.preprocess, self.values.shape[axis]
        if axis == 0:
            return Ruler("lag (s)", self.step or frames.bin_width, frames.lags(1)[0])
        if axis - self.values.ndim == frames.channels:
            return Ruler("colour channel", names=[str(n) for n in range(count)])
        edges = frames.edges[axis - 1 - (axis > (self.colours or axis))]
        whole, step = count == len(edges) - 1, float(np.diff(edges).mean())
        pixels = Ruler("bands", step, edges[0] + (step - 1) / 2 if whole else 0)
        places = pixels.at(range(count))
        if frames.frequencies is not None:
            bands = np.arange(len(frames.frequencies))
            hertz = [f"{f:.0f}" for f in np.interp(places, bands, frames.frequencies)]
            return Ruler("frequency (Hz)", names=hertz) if whole else pixels
        if whole and frames.names and len(frames.space) == 1:
            return Ruler("column", names=[frames.names[round(n)] for n in places])
        name = "position" if len(self.wide) < 2 else "x" if axis == self.wide[-1] else "y"
        label = "column" if frames.unlike else f"{name} ({frames.pixel_unit or 'pixels'})"
        size = frames.pixel_size or 1
        return Ruler(label, size * step, size * pixels.first)

    def _cut(self, kept: list[int]) -> tuple[Any, ...]:
        """Index these axes whole, and the others at the strongest value."""
        peak = np.unravel_index(np.abs(self.values).argmax(), self.values.shape)
        return tuple(slice(None) if axis in kept else at for axis, at in enumerate(peak))

    def map(self) -> Map:
        """Cut it over lags and space, or at a movie's strongest frame."""
        shown = sorted([0, *sorted(self.wide, key=self.values.shape.__getitem__)][-2:])
        if 0 in shown and self.preprocess.frequencies is not None:  # as a spectrogram is drawn
            shown.reverse()
        kept = shown if self.colours is None else [*shown, self.colours]
        cut, label = self._cut(kept), self.label
        if self.is_movie and 0 not in shown:
            label += f"\nat lag {self.ruler(0).at(cut[0]):.3g} s"
        values = self.values[cut].transpose(np.argsort(np.argsort(kept)))
        return Map(values, self.ruler(shown[0]), self.ruler(shown[1]), label, self.shade)

    def curve(self) -> Curve:
        """Cut it over lags at the strongest pixel; or with one lag, along a row."""
        axis = self.wide[-1] if self.wide and len(self.values) == 1 else 0
        cut = self._cut([axis])
        errors = None if self.errors is None else self.errors[cut]
        return Curve(self.values[cut], self.ruler(axis), self.label, self.shade, errors)

    def graph(self) -> Map | Curve:
        return self.map() if self.has_map else self.curve()
