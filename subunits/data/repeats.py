"""Which stretches of a recording show the same stimulus."""

import hashlib
from collections import Counter
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from subunits.data.checks import chunks


class Shown(Protocol):
    stimulus: Any
    digests: dict[object, Any]


def repeat_groups(rec: Shown, spans: NDArray) -> list[NDArray]:
    """The spans, grouped by the stimulus that they show, in order of first showing."""
    groups: dict[bytes, list[NDArray]] = {}
    lengths = spans[:, 1] - spans[:, 0]
    seen = Counter(lengths.tolist())
    for span, length in zip(spans, lengths, strict=True):
        alone = seen[length] == 1
        groups.setdefault(b"%d" % length if alone else digest(rec, *span), []).append(span)
    return [np.array(group) for group in groups.values()]


def digest(rec: Shown, start: int, stop: int) -> bytes:
    """Of all these frames."""
    if (start, stop) not in rec.digests:
        running = hashlib.sha256()
        for part in chunks(rec.stimulus, start, stop):
            running.update(np.ascontiguousarray(rec.stimulus[part]).tobytes())
        rec.digests[start, stop] = running.digest()
    return rec.digests[start, stop]
