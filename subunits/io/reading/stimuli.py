"""A stimulus as a file holds it, to (frames, *space)."""

from collections.abc import Callable
from typing import Any

from subunits.data import checks
from subunits.data.movie import Movie
from subunits.errors import InputError
from subunits.io.reading.options import Source


def orient(source: Source, stored: Any, plausible: Callable[[int], bool]) -> Movie:
    """With time first, without axes of size 1, and cropped and averaged as asked.

    `plausible` says whether the spikes could belong to a given number of frames.
    """
    if not getattr(stored, "shape", None):
        raise InputError("stimulus must be (frames, *space), not a number or a list of lists.")
    movie = Movie.of(stored if isinstance(stored, Movie) else checks.numeric(stored, "stimulus"))
    axes = [axis for axis, size in enumerate(movie.shape) if size != 1]
    if not axes or 0 in movie.shape or movie.dtype.kind not in "biuf":
        raise InputError(
            f"stimulus must be (frames, *space) numbers, not {movie.shape} {movie.dtype}."
        )
    where = source.setting("time_axis")
    if where is None and len(axes) > 1:
        first, last = movie.shape[axes[0]], movie.shape[axes[-1]]
        if plausible(first) and plausible(last):
            raise InputError(
                f"The stimulus has shape {movie.shape}, and time could be its first or its last "
                "axis. Set data.time_axis=first or data.time_axis=last."
            )
        # Where neither fits, the longer one leads to the more useful complaint.
        where = "last" if (plausible(last), last) > (plausible(first), first) else "first"
    order = [axes[-1], *axes[:-1]] if where == "last" else axes
    if order != list(range(movie.ndim)) and "frame_times" not in source.facts:
        movie = movie.transpose(order)

    space, block = movie.shape[1:], source.setting("downsample") or 1
    named = source.setting("channels")
    channels = checks.channel_axis(named, space, False) if named else None
    region = checks.crop(source.setting("crop") or [[0, size] for size in space], space, channels)
    sides = checks.without_channels([stop - start for start, stop in region], channels)
    if block > min(sides, default=1):
        raise InputError(
            f"downsample={block} averages pixels, but frames are {space}. To average frames, set "
            "data.downsample_time."
        )
    return movie.crop(region, block, channels)
