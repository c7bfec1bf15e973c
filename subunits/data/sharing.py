"""Frames that show the same stretch of stimulus, however the trials are cut."""

import math

import numpy as np
from numpy.typing import NDArray

from subunits.data.checks import chunks
from subunits.data.recording import Recording

_LEAST_CHANGES = 32  # of the frame, in a stretch that counts as shown again
_SPARE_BITS = 10  # beyond those that make one match by chance likely
_ODD = np.uint64(0x9E3779B97F4A7C15)


def first_showings(rec: Recording) -> NDArray:
    """(frames,): the frame at which each was first shown, among the same frames around it."""
    if "origins" not in rec.digests:
        rec.digests["origins"] = (
            np.arange(rec.frames)
            if rec.images
            else origins_of(_fingerprints(rec), rec.trial_starts)
        )
    return rec.digests["origins"]


def _mixed(x: NDArray) -> NDArray:
    x = (x ^ (x >> np.uint64(32))) * _ODD
    return x ^ (x >> np.uint64(29))


def _fingerprints(rec: Recording) -> NDArray:
    found = np.empty(rec.frames, np.uint64)
    for part in chunks(rec.stimulus, 0, rec.frames):
        frames = np.ascontiguousarray(rec.stimulus[part])
        raw = frames.reshape(len(frames), -1).view(np.uint8)
        words = np.pad(raw, ((0, 0), (0, -raw.shape[1] % 8))).view(np.uint64)
        places = _mixed(np.arange(1, 1 + words.shape[1], dtype=np.uint64))
        found[part] = _mixed(words + places).sum(1)
    return found


def origins_of(prints: NDArray, trial_starts: NDArray) -> NDArray:
    """A frame that is held counts once, or every blank stretch would match every other."""
    changes = np.append(True, prints[1:] != prints[:-1])
    changes[trial_starts] = True
    starts = np.flatnonzero(changes)
    lengths = np.diff(starts, append=len(prints))
    words = _mixed(prints[starts] + lengths.astype(np.uint64))
    # Twice as many as the entropy asks for, since successive frames need not be independent.
    shares = np.unique(words, return_counts=True)[1] / len(words)
    bits = float(-shares @ np.log2(shares))
    needed = max(_LEAST_CHANGES, 2 * (2 * math.log2(len(words)) + _SPARE_BITS) / max(bits, 1))
    span = 1
    while span < needed:
        words, span = _mixed(words[:-span]) * _ODD + words[span:], 2 * span
    _, first, kind = np.unique(words, return_index=True, return_inverse=True)
    source = first[kind]
    again = np.flatnonzero(source != np.arange(len(source)))
    if not len(again):
        return np.arange(len(prints))
    from scipy.sparse import coo_array, csgraph  # slow to import, and a file's check comes first

    last = again[np.append(source, -1)[again + 1] != source[again] + 1]
    rest = np.arange(1, span)
    ends = [
        np.append(each[0], each[1][:, None] + rest)
        for each in ((again, last), (source[again], source[last]))
    ]
    links = coo_array((np.ones(len(ends[0]), bool), ends), shape=(len(starts),) * 2)
    labels = csgraph.connected_components(links, directed=False)[1]
    earliest = np.unique(labels, return_index=True)[1][labels]
    return np.arange(len(prints)) + np.repeat(starts[earliest] - starts, lengths)
