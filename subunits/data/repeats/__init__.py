"""Which frames show the same stimulus, within a recording and across recordings.

`origins` is the detector that splits and bootstrap blocks rest on. It goes by what was on the
screen, and by similarity. Hashes propose pairs of frames and only those are compared, so its time
grows linearly with the frames.

`repeat_groups` finds spans that are equal bit for bit, so that their drive is computed once.
"""

import copy
import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from subunits.data.arrays import Arrays
from subunits.data.movie import Movie
from subunits.data.repeats import exact, movies, pictures
from subunits.data.repeats.exact import digest, equal_keys, fingerprints, repeat_groups
from subunits.data.repeats.pictures import Member, contours_of, sides_of, thumbnails_of

__all__ = ["digest", "first_showings", "is_blank", "origins", "repeat_groups"]


def first_showings(rec: Arrays) -> NDArray:
    """Return, for each frame, the frame at which its stimulus was first shown."""
    if "origins" not in rec.cache:
        rec.cache["origins"] = origins([rec])
    return rec.cache["origins"]


def is_blank(rec: Arrays, margin: int) -> NDArray[np.bool_]:
    """Return, for each frame, whether the screen is still for `margin` frames on both sides."""
    if 0 in rec.screen.shape or rec.picture_onsets is not None:
        return np.zeros(len(rec.screen), bool)
    x = thumbnails_of(rec, sides_of(rec))
    change = np.abs(np.diff(x, axis=0, prepend=x[:1])).reshape(len(x), -1).sum(1)
    return ndimage.maximum_filter1d(change, 2 * margin + 1) < movies.STILL * change.mean()


def origins(recs: Sequence[Arrays]) -> NDArray:
    """Return each frame's first showing. Frames are numbered through the recordings in turn."""
    edges = np.cumsum([0, *(len(rec.screen) for rec in recs)])
    numbered = list(zip(recs, map(np.arange, edges, edges[1:]), strict=True))
    numbered = [(rec, frames) for rec, frames in numbered if 0 not in rec.screen.shape]
    found = np.arange(edges[-1])
    for n, (rec, frames) in enumerate(numbered):
        if rec.picture_onsets is not None and rec.picture_onsets.any():
            # A showing is one still picture, and the blank after it holds the response to that.
            first, stills = np.flatnonzero(rec.picture_onsets), copy.copy(rec)
            found[frames] = frames[first][(rec.picture_onsets.cumsum() - 1).clip(0)]
            stills.screen, stills.images = Movie.of(rec.screen).take(first), True
            found = _merged(found, frames[first][equal_keys(fingerprints(stills.screen))])
            numbered[n] = stills, frames[first]
    for images, sides in dict.fromkeys((rec.images, sides_of(rec)) for rec, _ in numbered):
        # Recordings with larger frames are shrunk or cropped to these.
        members = [
            (rec, frames)
            for rec, frames in numbered
            if rec.images == images
            and len(sides_of(rec)) == len(sides)
            and np.greater_equal(sides_of(rec), sides).all()
        ]
        found = _compare(members, sides, found)
    return found


def _compare(members: list[Member], sides: Sequence[int], found: NDArray) -> NDArray:
    """Add to `found` the repeats among these recordings, each given with its frames' numbers."""
    images = members[0][0].images
    frames = np.concatenate([frames for _, frames in members])
    wholes = [thumbnails_of(rec, sides) for rec, _ in members]
    x = np.concatenate(wholes)
    if not images:
        prints = [np.concatenate([fingerprints(rec.screen) for rec, _ in members])]
        if len(members) > 1:  # in other units, even a plain sinusoid rises and falls alike
            prints.append(fingerprints(np.sign(np.diff(x, axis=0, prepend=x[:1])).astype(np.int8)))
        for each in prints:
            found = _merged(found, frames[exact.stretches(each, _trial_starts(members))])
    elif math.prod(sides) < pictures.FEWEST_VALUES:
        values = x if len(members) > 1 else members[0][0].screen
        return _merged(found, frames[equal_keys(fingerprints(values))])
    crops = list(pictures.crops_shown(members, sides, x))
    thumbnails = wholes + [thumbnails_of(rec, sides, region) for (rec, _), region in crops]
    members = members + [member for member, _ in crops]
    frames, x = np.concatenate([frames for _, frames in members]), np.concatenate(thumbnails)
    if images:
        return _merged(found, frames[pictures.similar(contours_of(x))])
    is_slow = any(movies.is_slow(each) for each in wholes)
    for lag in (1, movies.SLOW_LAG) if is_slow else (1,):
        changes = movies.Changes.of(x, _trial_starts(members), lag)
        found = _merged(found, frames[changes.repeats(found[frames])])
    if is_slow and math.prod(sides) >= pictures.FEWEST_VALUES:
        pairs = frames[movies.retraced(contours_of(x))]
        # A stretch may have run past a cut, so a frame that has a first showing can have another.
        is_new = found[pairs.max(0)] == pairs.max(0)
        found = _merged(found, pairs[:, is_new | (np.ptp(found[pairs], axis=0) > movies.NEARBY)])
    return found


def _trial_starts(members: list[Member]) -> NDArray:
    firsts = itertools.accumulate((len(frames) for _, frames in members), initial=0)
    return np.concatenate([rec.trial_starts + next(firsts) for rec, _ in members])


def _merged(found: NDArray, pairs: NDArray) -> NDArray:
    """Return the first showings, given that the two frames of each pair (2, n) are the same."""
    if not pairs.size:
        return found
    from scipy.sparse import coo_array, csgraph  # slow to import, and a file's check comes first

    links = coo_array((np.ones(pairs.shape[1], bool), tuple(found[pairs])), (len(found),) * 2)
    labels = csgraph.connected_components(links, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels][found]
