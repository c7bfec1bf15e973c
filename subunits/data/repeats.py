"""Which stretches of a recording show the same stimulus."""

import hashlib
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from subunits.data.checks import chunks
from subunits.data.filler import empty_showings
from subunits.errors import warn

if TYPE_CHECKING:
    from subunits.data.recording import Recording, Spans


def repeat_groups(rec: "Recording", spans: "Spans") -> list["Spans"]:
    """The spans, grouped by the stimulus that they show, in order of first showing."""
    groups: dict[bytes, list[NDArray]] = {}
    lengths = spans[:, 1] - spans[:, 0]
    seen = Counter(lengths.tolist())
    for span, length in zip(spans, lengths, strict=True):
        alone = seen[length] == 1
        groups.setdefault(b"%d" % length if alone else digest(rec, *span), []).append(span)
    return [np.array(group) for group in groups.values()]


def digest(rec: "Recording", start: int, stop: int) -> bytes:
    if (start, stop) not in rec.digests:
        running = hashlib.sha256()
        for part in chunks(rec.stimulus, start, stop):
            running.update(np.ascontiguousarray(rec.stimulus[part]).tobytes())
        rec.digests[start, stop] = running.digest()
    return rec.digests[start, stop]


def mask_empty(rec: "Recording") -> None:
    """Mark as not recorded the repeats that are only zeros, where the others are far from it."""
    shape = (rec.repeats, rec.bins, rec.cells)
    starts = np.zeros(1, int) if rec.images else rec.trial_starts * rec.upsample
    if rec.repeats * len(starts) == 1:
        return
    known = rec.known.reshape(shape)
    totals = np.stack([np.add.reduceat(np.abs(c), starts) for c in rec.counts.reshape(shape)])
    recorded = np.logical_or.reduceat(known, starts, 1)
    if totals[recorded].all():
        return
    groups = [starts[:1, None]] if rec.images else repeat_groups(rec, rec.trials)
    empty = np.zeros(totals.shape, bool)
    for group in groups:
        trials = np.searchsorted(starts, group[:, 0] * rec.upsample)
        sums, seen = (each[:, trials].reshape(-1, rec.cells) for each in (totals, recorded))
        empty[:, trials] = empty_showings(sums, seen, rec.spiking).reshape(
            rec.repeats, -1, rec.cells
        )
    if empty.any():
        known &= ~np.repeat(empty, np.diff(starts, append=rec.bins), 1)
        warn(
            f"{empty.any(2).sum()} repeat(s) are empty in {empty.any((0, 1)).sum()} cell(s), "
            "though the others are far from it. They are taken as padding, and are masked."
        )
