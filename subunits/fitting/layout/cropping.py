"""The part of the frame that is fitted, and the squares of pixels that are averaged in it."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from subunits.analysis.receptive_field import ReceptiveField, receptive_fields
from subunits.data import checks
from subunits.data.recording import Spans
from subunits.errors import InputError
from subunits.fitting.search import Task
from subunits.settings import AUTO

Crop = Sequence[Sequence[int]]

_SMALL_FRAME = 100  # pixels, which are not worth cropping
_MOST_PIXELS = 4096  # a larger picture is shrunk, and so is a movie with no known field


def needs_crop(task: Task) -> bool:
    extent = checks.without_channels(task.rec.space, task.rec.channels)
    return task.is_open("crop") and math.prod(extent) > _SMALL_FRAME


def choose_crop(task: Task, frames: Spans) -> tuple[Crop, int, list[ReceptiveField], list[str]]:
    """Return the crop, the width of the squares averaged in it, the cells' fields, and warnings."""
    rec, named = task.rec, task.settings.crop
    whole, shrink = [[0, size] for size in rec.space], task.settings.named("shrink", None)
    if not needs_crop(task):
        region = whole if named in (AUTO, "none") else checks.crop(named, rec.space, rec.channels)
        return *_shrunk(region, rec.channels, shrink or 1), [], []
    window = rec.dt if rec.images else task.settings.named("window", None)
    find = partial(receptive_fields, rec, frames, window, contrast=True)
    fields = [field for field in task.data.measured(("fields", frames.tobytes()), find) if field]
    boxes = np.array([field.crop for field in fields])
    if found := 2 * len(boxes) >= max(rec.active.sum(), 1):  # a few say little of the others
        whole = np.stack([boxes[..., 0].min(0), boxes[..., 1].max(0)], 1).tolist()
    crop, block = _shrunk(whole, rec.channels, shrink or (1 if found and not rec.images else None))
    blind = (
        "No receptive field stands above the noise in the triggered average of the stimulus or "
        "of its contrast, so the whole frame is fitted"
        + (f", in squares of {block} pixels." if block > 1 else ".")
        + " Name a region with crop=[[start,stop],...], or check the alignment."
    )
    return crop, block, fields, [] if found or rec.images else [blind]


def _shrunk(crop: Crop, channels: int | None, block: int | None) -> tuple[Crop, int]:
    """Cut the crop to whole squares of `block` pixels; by default, so that few enough are left."""
    if block == 1:
        return crop, 1
    sides = checks.without_channels([stop - start for start, stop in crop], channels)
    if block and block > min(sides, default=0):
        raise InputError(f"shrink={block} averages squares of pixels, but the frame is {sides}.")
    small = (n for n in range(1, min(sides)) if math.prod(s // n for s in sides) <= _MOST_PIXELS)
    block = block or next(small, min(sides))
    each = enumerate(crop, -len(crop))
    return [[a, b if axis == channels else b - (b - a) % block] for axis, (a, b) in each], block
