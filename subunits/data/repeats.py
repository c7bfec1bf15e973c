"""Which stretches of a recording show the same stimulus."""

import hashlib
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from subunits.data.checks import chunks
from subunits.data.recording import Recording, Spans


def repeat_groups(rec: Recording, spans: Spans) -> list[Spans]:
    """The spans, grouped by the stimulus that they show, in order of first showing."""
    groups: dict[bytes, list[NDArray]] = {}
    lengths = spans[:, 1] - spans[:, 0]
    seen = Counter(lengths.tolist())
    for span, length in zip(spans, lengths, strict=True):
        alone = seen[length] == 1
        groups.setdefault(b"%d" % length if alone else _digest(rec, *span), []).append(span)
    return [np.array(group) for group in groups.values()]


def _digest(rec: Recording, start: int, stop: int) -> bytes:
    if (start, stop) not in rec.digests:
        digest = hashlib.sha256()
        for part in chunks(rec.stimulus, start, stop):
            digest.update(np.ascontiguousarray(rec.stimulus[part]).tobytes())
        rec.digests[start, stop] = digest.digest()
    return rec.digests[start, stop]
