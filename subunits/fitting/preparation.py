"""The crop and the time course that a fit starts from. Both come from training data alone."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from subunits.analysis.extent import Correlations
from subunits.analysis.receptive_field import ReceptiveField, receptive_fields
from subunits.data import checks
from subunits.data.recording import Spans
from subunits.errors import InputError
from subunits.fitting.task import Task
from subunits.layers.base import default_tensor
from subunits.layers.bases import Basis
from subunits.settings import AUTO

Crop = Sequence[Sequence[int]]

_SMALL_FRAME = 100  # pixels, which are not worth cropping
_MOST_PIXELS = 4096  # a larger picture is shrunk, and so is a movie with no known field
_STRONG = 0.3  # of the strongest pixel's power
_LLOYD_STEPS = 15
_TINY = torch.finfo(torch.float32).eps  # keeps a part without power in place


def needs_crop(task: Task) -> bool:
    extent = checks.without_channels(task.rec.space, task.rec.channels)
    return task.is_open("crop") and math.prod(extent) > _SMALL_FRAME


def choose_crop(task: Task, frames: Spans) -> tuple[Crop, int, list[ReceptiveField], list[str]]:
    """The region to fit, the width of the squares that are averaged in it, fields and warnings."""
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
    """In squares of `block` pixels, or else in the smallest that leave few enough."""
    if block == 1:
        return crop, 1
    sides = checks.without_channels([stop - start for start, stop in crop], channels)
    if block and block > min(sides, default=0):
        raise InputError(f"shrink={block} averages squares of pixels, but the frame is {sides}.")
    small = (n for n in range(1, min(sides)) if math.prod(s // n for s in sides) <= _MOST_PIXELS)
    block = block or next(small, min(sides))
    each = enumerate(crop, -len(crop))
    return [[a, b if axis == channels else b - (b - a) % block] for axis, (a, b) in each], block


def time_courses(found: Correlations, basis: Basis, rank: int) -> Tensor:
    """(basis functions, rank): the leading time courses of the STA's strongest pixels."""
    sta = found.causal[0, : basis.memory + 1]
    sta = sta.reshape(len(sta), -1)
    power = np.square(sta).sum(0)
    excess = power - min(np.median(power), len(sta))
    strong = default_tensor(sta[:, excess >= min(_STRONG * excess.max(), excess.max())].T)
    # A frame's lag is the middle of the bins that it covers.
    by_bin = strong.repeat_interleave(basis.upsample, 1)[:, basis.upsample // 2 :]
    return torch.linalg.svd(basis.project(by_bin).T, full_matrices=False).U[:, :rank]


def tiles(filters: Tensor, count: int) -> Tensor:
    """Cut a filter (1, n, *space) into `count` overlapping parts that add up to it.

    They are centred by k-means on its power, so they start as a mosaic of local subunits.
    """
    power = filters[0].square().sum(0).cpu().flatten()
    power = (power - 0.05 * power.max()).clamp(min=0).sqrt() + _TINY
    places = torch.cartesian_prod(*map(torch.arange, filters.shape[2:])).to(power)
    places = places.view(len(power), -1)
    centres = places[torch.multinomial(power, count, replacement=bool(count > len(power)))]
    for _ in range(_LLOYD_STEPS):
        distances = torch.cdist(centres, places).square()
        owned = torch.nn.functional.one_hot(distances.argmin(0), count).T * power + _TINY**2
        centres = owned @ places / owned.sum(1, keepdim=True)
    distances = torch.cdist(centres, places).square()
    width = distances.amin(0) @ power / power.sum() + 0.1
    shares = torch.softmax(-distances / (2 * width), 0)
    return filters * shares.view(count, 1, *filters.shape[2:]).to(filters)


def field_mask(maps: Tensor) -> Tensor:
    """(*space): the patch round the peak of noisy maps (n, *space) that stands out once blurred."""
    blurred = ndimage.gaussian_filter(maps.cpu().numpy(), (0, *[1] * (maps.ndim - 1)))
    size = np.linalg.norm(blurred, axis=0)
    patches = ndimage.label(ndimage.binary_dilation(size >= _STRONG * size.max()))[0]
    return torch.from_numpy(patches == patches.flat[size.argmax()]).to(maps)
