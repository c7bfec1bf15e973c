"""The calibration of an eye tracker, as a part of the model that was fitted under it."""

import numpy as np
from numpy.typing import ArrayLike

from subunits.data.recording import Recording
from subunits.layers.base import Layer


class GazeCalibration(Layer):
    """The eye looks at (gaze − offset) × scale, where `gaze` is what the tracker gives.

    A recording that names a calibration of its own keeps that. The exception is the one that the
    fit started from, which this one `replaces`: its offsets and then its scales, or nothing.
    """

    carried = ("offset", "scale", "replaces")

    def __init__(self, offset: ArrayLike, scale: ArrayLike, replaces: ArrayLike = ()) -> None:
        super().__init__()
        self.offset, self.scale, self.replaces = (
            np.asarray(values, np.float64) for values in (offset, scale, replaces)
        )

    def forward(self, rec: Recording) -> Recording:
        if rec.gaze is None or rec.named_gaze not in ([], self.replaces.tolist()):
            return rec
        return rec.with_gaze(self.offset, self.scale)
