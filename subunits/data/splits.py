"""Which frames train, validate and test. No stretch of stimulus falls in two parts."""

import hashlib

import numpy as np
from numpy.typing import NDArray

from subunits.data.checks import chunks
from subunits.data.recording import Recording, Spans, Split
from subunits.errors import InputError

_SHARE = 0.15  # that validates, and that tests
VALIDATION = 0.18  # of what a given test set leaves: as much as the usual split takes
_WHOLE_TRIALS = 10  # with this many different stimuli, trials are never cut
_VALIDATION_BLOCKS = 3  # spread over the recording, so that drift does not bias choices
_BLOCK_FRAMES = 1000  # shorter blocks would lose too much at their edges


def repeat_groups(rec: Recording, spans: Spans) -> list[Spans]:
    """The spans, grouped by the stimulus that they show, in order of first showing."""
    groups: dict[bytes, list[NDArray]] = {}
    lengths = spans[:, 1] - spans[:, 0]
    for span, length in zip(spans, lengths, strict=True):
        alone = (lengths == length).sum() == 1
        groups.setdefault(b"%d" % length if alone else _digest(rec, *span), []).append(span)
    return [np.array(group) for group in groups.values()]


def _digest(rec: Recording, start: int, stop: int) -> bytes:
    if (start, stop) not in rec.digests:
        digest = hashlib.sha256()
        for part in chunks(rec.stimulus, start, stop):
            digest.update(np.ascontiguousarray(rec.stimulus[part]).tobytes())
        rec.digests[start, stop] = digest.digest()
    return rec.digests[start, stop]


def make_split(rec: Recording, val: float | str, test: float | str) -> Split:
    """By these shares. Where one is `auto`, the recording's own split stands."""
    if rec.split is not None and isinstance(test, str):
        if isinstance(val, str):
            return rec.split
        known = rec.unbroken(np.concatenate(rec.split[:2]))
        return Split(*validation(rec, known, val), rec.split.test)
    return split_recording(rec, *(_SHARE if isinstance(s, str) else s for s in (val, test)))


def split_recording(rec: Recording, val: float, test: float) -> Split:
    """Test on the last share of the stimulus; validate on blocks or trials spread over the rest."""
    if val + test >= 1:
        raise InputError(f"val={val} and test={test} leave nothing to train on. Lower them.")
    rest, tested = hold_out(rec, rec.trials, np.array([[1 - test, 1]]))
    return Split(*validation(rec, rest, val / (1 - test)), tested)


def validation(rec: Recording, spans: Spans, share: float) -> tuple[Spans, Spans]:
    """Training spans, and validation ones spread among them."""
    return hold_out(rec, spans, _spread(spans, share, 0.5))


def folds(rec: Recording, spans: Spans, count: int) -> list[tuple[Spans, Spans]]:
    """`count` pairs of (training, held-out) spans. Each frame is held out once."""
    centres = (np.arange(count) + 0.5) / count
    return [hold_out(rec, spans, _spread(spans, 1 / count, centre)) for centre in centres]


def _spread(spans: Spans, share: float, centre: float) -> NDArray:
    """Evenly spaced intervals of [0, 1] that add up to `share`."""
    blocks = int(np.clip(np.diff(spans).sum() * share // _BLOCK_FRAMES, 1, _VALIDATION_BLOCKS))
    return (np.arange(blocks)[:, None] + centre + np.array([-share, share]) / 2) / blocks


def hold_out(rec: Recording, spans: Spans, intervals: NDArray) -> tuple[Spans, Spans]:
    """Kept and held-out spans, for intervals of [0, 1] along the distinct stimuli laid end to end.

    Repeats of one stimulus are all cut alike, so the held-out stimulus is always new.
    """
    groups = repeat_groups(rec, spans)
    # Time is measured in valid frames, so that a long masked stretch cannot swallow a part.
    usable = rec.valid.reshape(rec.frames, -1).sum(1) > 0
    weights = [np.max([usable[a:b] for a, b in group], axis=0) for group in groups]
    total = max(sum(int(weight.sum()) for weight in weights), 1)
    whole = sum(weight.any() for weight in weights) >= _WHOLE_TRIALS
    whole = whole and max(weight.sum() for weight in weights) <= 2 * total / _WHOLE_TRIALS
    intervals = intervals[intervals[:, 1] > intervals[:, 0]]
    held, before = np.zeros(rec.frames, bool), 0
    for group, weight in zip(groups, weights, strict=True):
        along = np.full(len(weight), weight.sum() / 2) if whole else np.cumsum(weight) - 0.5
        place = np.clip((before + along) / total, 0, 1 - 1e-12)[:, None]
        chosen = ((place >= intervals[:, 0]) & (place < intervals[:, 1])).any(1)
        for start, stop in group:
            held[start:stop] = chosen
        before += int(weight.sum())
    if whole and len(intervals) and not held.any():  # the intervals fell between trials
        held = rec.frame_mask(groups[int(intervals.mean() * len(groups))])
    return _runs(rec, rec.frame_mask(spans) & ~held), _runs(rec, held)


def _runs(rec: Recording, frames: NDArray[np.bool_]) -> Spans:
    edges = np.flatnonzero(np.diff(frames, prepend=False, append=False))
    return rec.unbroken(edges.reshape(-1, 2))
