"""Frames that are equal bit for bit. They need no thumbnails, and their ends are known exactly."""

import hashlib
import math
from collections import Counter, defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data.arrays import Arrays
from subunits.data.checks import chunks

ODD = np.uint64(0x9E3779B97F4A7C15)
_LEAST_CHANGES = 32  # of the frame, in a stretch that counts as an exact repeat


def repeat_groups(rec: Arrays, spans: NDArray, of: str = "stimulus") -> list[NDArray]:
    """Group the spans whose frames are identical, in the order of their first showing.

    `of` is "stimulus" for the frames that a model reads, or "screen" for those before any gaze.
    """
    if 0 in getattr(rec, of).shape:
        return [span[None] for span in spans]
    groups = defaultdict[object, list[NDArray]](list)
    lengths = (spans[:, 1] - spans[:, 0]).tolist()
    seen = Counter(lengths)
    for span, length in zip(spans, lengths, strict=True):
        groups[length if seen[length] == 1 else digest(rec, span[0], span[1], of)].append(span)
    return [np.array(group) for group in groups.values()]


def digest(rec: Arrays, start: int, stop: int, of: str = "stimulus") -> bytes:
    """Return a hash of these frames."""
    frames = getattr(rec, of)
    key = (start, stop, frames is rec.screen)
    if key not in rec.cache:
        running = hashlib.sha256()
        for part in chunks(frames, start, stop):
            running.update(np.ascontiguousarray(frames[part]).tobytes())
        rec.cache[key] = running.digest()
    return rec.cache[key]


def equal_keys(keys: NDArray) -> NDArray:
    """Return (2, n): each position whose key came before, and where it came first."""
    _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
    later = np.flatnonzero(first[kind] != np.arange(len(keys)))
    return np.stack([later, first[kind[later]]])


def spread(pairs: NDArray, lengths: NDArray) -> NDArray:
    """Return the pairs of frames in stretches that begin at `pairs` and have these lengths."""
    steps = np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
    return np.repeat(pairs, lengths, 1) + steps


def bits_needed(frames: int) -> float:
    """Twice the evidence that chance gives once in 1,000 recordings, since frames are dependent."""
    return 2 * (2 * math.log2(max(frames, 1)) + 10)


def _mixed(x: NDArray) -> NDArray:
    x = (x ^ (x >> np.uint64(32))) * ODD
    return x ^ (x >> np.uint64(29))


def fingerprints(screen: Any) -> NDArray:
    found = np.empty(len(screen), np.uint64)
    for part in chunks(screen, 0, len(screen)):
        frames = np.ascontiguousarray(screen[part])
        raw = frames.reshape(len(frames), -1).view(np.uint8)
        words = np.pad(raw, ((0, 0), (0, -raw.shape[1] % 8))).view(np.uint64)
        places = _mixed(np.arange(1, 1 + words.shape[1], dtype=np.uint64))
        found[part] = _mixed(words + places).sum(1)
    return found


def stretches(prints: NDArray, trial_starts: NDArray) -> NDArray:
    """Return pairs of frames. A held frame counts once, or all blank stretches would match."""
    starts = np.union1d(np.flatnonzero(prints[1:] != prints[:-1]) + 1, trial_starts)
    lengths = np.diff(starts, append=len(prints))
    words = _mixed(prints[starts] + lengths.astype(np.uint64))
    shares = np.unique(words, return_counts=True)[1] / len(words)
    entropy, window = max(float(-shares @ np.log2(shares)), 1), 1
    while window < max(_LEAST_CHANGES, bits_needed(len(words)) / entropy):
        words, window = _mixed(words[:-window]) * ODD + words[window:], 2 * window
    pairs = equal_keys(words)
    is_last = (np.diff(pairs, append=-1) != 1).any(0)  # the next pair does not cover its window
    pairs = spread(pairs, np.where(is_last, window, 1))
    return spread(starts[pairs], lengths[pairs[0]])
