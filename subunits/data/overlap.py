"""Splits of several sessions, in which none trains on a stimulus that another is tested on."""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from subunits.data import splits
from subunits.data.checks import chunks, runs
from subunits.data.recording import Recording, Split
from subunits.data.sharing import origins_of
from subunits.errors import warn

_WATCHED = 40  # pixels of a movie, whose rises and falls stand for it
_TELLING = 32  # of those, with which a whole trial is known again
_THUMBNAIL, _SAME = 16, 0.99  # pixels along an axis, and the correlation of one picture's two
_ENOUGH = 0.5  # of a test set's usual size


def kept_apart(
    recs: Mapping[str, Recording], given: Mapping[str, Split], movable: Collection[str]
) -> dict[str, Split]:
    """The test sets that are `movable` follow the others. Then all are taken out of training."""
    labels = dict(zip(recs, _labels(list(recs.values())), strict=True))
    count = 1 + max(int(own.max()) for own in labels.values())
    tested, trained, found = np.zeros(count, bool), np.zeros(count, bool), dict(given)
    for name in sorted(recs, key=lambda name: name in movable):
        rec, own = recs[name], labels[name]
        if name in movable:
            found[name] = _following(rec, given[name], tested[own], trained[own])
        tested[own[rec.frame_mask(found[name].test)]] = True
        trained[own[rec.frame_mask(np.concatenate(found[name][:2]))]] = True
    owners = {name: labels[name][recs[name].frame_mask(found[name].test)] for name in recs}
    testers = np.bincount(
        np.concatenate([np.unique(own) for own in owners.values()]), minlength=count
    )
    for name, (train, val, test) in found.items():
        rec, others = recs[name], testers - np.isin(np.arange(count), owners[name])
        barred = (others > 0)[labels[name]]
        if lost := int((barred & rec.frame_mask(np.concatenate([train, val]))).sum()):
            warn(
                f"Session {name}: {lost} frame(s) show what another session is tested on, and are "
                "left out of its training and validation data."
            )
            train, val = (splits.without(rec, spans, runs(barred)) for spans in (train, val))
            if len(train) and not len(val):
                train, val = splits.validation(rec, train, splits.VALIDATION)
            found[name] = Split(train, val, test)
    return found


def _following(rec: Recording, usual: Split, tested: NDArray, trained: NDArray) -> Split:
    """Tested on what earlier sessions are tested on, and then on what none of them has shown."""
    test, sizes = rec.frame_mask(usual.test), [int(np.diff(spans).sum()) for spans in usual]
    if not sizes[2] or not ((tested & ~test).any() or (trained & test).any()):
        return usual
    held, new = tested.copy(), rec.unbroken(runs(~tested & ~trained))
    if (lacking := sizes[2] - held.sum()) > _ENOUGH * sizes[2] and len(new):
        share = min(1, lacking / np.diff(new).sum())
        held |= rec.frame_mask(splits.hold_out(rec, new, np.array([[1 - share, 1]]))[1])
    if not held.any() or held.all():
        return usual
    train, val = splits.validation(rec, rec.unbroken(runs(~held)), sizes[1] / sum(sizes[:2]))
    return Split(train, val, rec.unbroken(runs(held)))


def _labels(recs: Sequence[Recording]) -> list[NDArray]:
    """For each frame a number, which is the same wherever that stimulus is shown, in any units."""
    starts, labels = np.cumsum([0, *(rec.frames for rec in recs)]), dict[int, NDArray]()
    kinds = [_thumbnails(rec, slice(1)).shape if rec.images else rec.space for rec in recs]
    for kind in dict.fromkeys(zip((rec.images for rec in recs), kinds, strict=True)):
        alike = [n for n, rec in enumerate(recs) if (rec.images, kinds[n]) == kind]
        origins = (_of_pictures if kind[0] else _of_movies)([recs[n] for n in alike])
        places = np.concatenate([np.arange(starts[n], starts[n + 1]) for n in alike])[origins]
        edges = np.cumsum([recs[n].frames for n in alike])[:-1]
        labels |= dict(zip(alike, np.split(places, edges), strict=True))
    return [labels[n] for n in range(len(recs))]


def _thumbnails(rec: Recording, frames: slice) -> NDArray:
    """In grey, so that another size or colour hides nothing."""
    x = np.nan_to_num(np.asarray(rec.stimulus[frames], np.float64), posinf=0, neginf=0)
    x = x if rec.channels is None else x.mean(rec.channels)
    for axis, size in enumerate(x.shape[1:], 1):
        count = min(size, _THUMBNAIL if x.ndim > 2 else _THUMBNAIL**2)
        shares = np.diff(
            np.linspace(0, size, count + 1).clip(*(np.arange(size)[:, None] + n for n in (0, 1)))
        )
        x = np.moveaxis(np.tensordot(x, shares, (axis, 0)), -1, axis)
    return x


def _of_pictures(recs: Sequence[Recording]) -> NDArray:
    parts = (_thumbnails(r, part) for r in recs for part in chunks(r.stimulus, 0, r.frames))
    x = np.concatenate([part.reshape(len(part), -1) for part in parts])
    if x.shape[1] < 2 * _THUMBNAIL:  # so few values correlate by chance
        _, first, kind = np.unique(x, return_index=True, return_inverse=True, axis=0)
        return first[kind.ravel()]
    x -= x.mean(1, keepdims=True)
    x = (x / np.linalg.norm(x, axis=1, keepdims=True).clip(min=1e-9)).astype(np.float32)
    origins = np.arange(len(x))
    for rows in np.array_split(origins.copy(), 1 + len(x) ** 2 // 2**24):
        same = x[rows] @ x.T > _SAME
        origins[rows] = np.where(same.any(1), same.argmax(1), rows)
    return origins[origins]


def _rises(rec: Recording) -> NDArray:
    """For each frame, a number that says which of some pixels rose, fell or stayed."""
    pixels = np.unique(np.linspace(0, math.prod(rec.space) - 1, _WATCHED).astype(int))
    parts = (np.asarray(rec.stimulus[part]) for part in chunks(rec.stimulus, 0, rec.frames))
    x = np.concatenate([part.reshape(len(part), -1)[:, pixels] for part in parts])
    steps = (x[1:] > x[:-1]) + np.uint64(2) * (x[1:] < x[:-1])
    prints = np.append(
        np.uint64(0), steps @ np.uint64(3) ** np.arange(len(pixels), dtype=np.uint64)
    )
    prints[rec.trial_starts] = 0
    return prints


def _of_movies(recs: Sequence[Recording]) -> NDArray:
    prints = np.concatenate([_rises(rec) for rec in recs])
    starts = np.cumsum([0, *(r.frames for r in recs)])
    trials = np.concatenate([start + rec.trials for start, rec in zip(starts, recs, strict=False)])
    origins, seen = origins_of(prints, trials[:, 0]), dict[bytes, int]()
    for start, stop in trials.tolist():
        own = prints[start:stop]
        if np.count_nonzero(np.diff(own)) * math.prod(recs[0].space) >= _TELLING:
            first = seen.setdefault(own.tobytes(), start)
            origins[start:stop] = origins[first : first + stop - start]
    return origins
