"""Which frames train, validate and test. No stretch of stimulus falls in two parts."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.data import repeats
from subunits.data.checks import runs
from subunits.data.recording import Recording, Spans, Split
from subunits.errors import InputError, warn
from subunits.settings import AUTO

_SHARE = 0.15  # that validates, and that tests
VALIDATION = 0.18  # of what a given test set leaves: as much as the usual split takes
_WHOLE_TRIALS = 10  # with this many different stimuli, trials are never cut
_VALIDATION_BLOCKS = 3  # spread over the recording, so that drift does not bias choices
_SHARED = 0.01  # of a part's frames, which may repeat others' unremarked
_LEAST_STRETCH = 50  # frames; a stimulus that repeats faster cannot be kept apart
_ENOUGH = 0.5  # of a test set's usual size
_BLOCK_FRAMES = 1000  # shorter blocks would lose too much at their edges


def make_split(rec: Recording, val: Any, test: Any, by: str = "trials") -> Split:
    """Split a recording, and warn if its held-out frames repeat a stimulus that the fit sees.

    Args:
        val, test: a share of the stimulus, a list of trials, or "auto". On "auto", a split that
            came with the recording stands.
        by: whether a list counts "trials" or distinct "stimuli".
    """
    if isinstance(val, dict) or isinstance(test, dict):
        raise InputError("val and test can be given by session only where there are sessions.")
    split, origins = _split(rec, val, test, by), repeats.first_showings(rec)
    train, checked, tested = (origins[rec.frame_mask(spans)] for spans in split)
    others = {"validation": (checked, train), "test": (tested, np.append(train, checked))}
    for name, (held, seen) in others.items():
        if len(held) and (share := np.isin(held, seen).mean()) > _SHARED:
            warn(
                f"{share:.0%} of the {name} frames repeat a stretch of stimulus that the fit also "
                f"sees, so the {name} score does not speak of new stimuli. Hold out other trials."
            )
    return split


def _split(rec: Recording, val: Any, test: Any, by: str) -> Split:
    lists = {key: part for key, part in (("val", val), ("test", test)) if isinstance(part, list)}
    if not lists and (rec.split is None or test != AUTO):
        return split_recording(rec, *(_SHARE if part == AUTO else part for part in (val, test)))
    if rec.split is not None and val == test == AUTO:
        return rec.split
    named = {key: _named(rec, key, part, by) for key, part in lists.items()}
    rest = np.ones(rec.frames, bool)
    if rec.split is not None and test == AUTO:
        named["test"] = rec.frame_mask(rec.split.test)
        rest = rec.frame_mask(np.concatenate(rec.split))
    if len(named) == 2 and (named["val"] & named["test"]).any():
        raise InputError(f"val={val} shows a stimulus that test={test} does too. Keep them apart.")
    spans = {key: _runs(rec, frames) for key, frames in named.items()}
    train = _runs(rec, rest & ~np.any(list(named.values()), 0))
    if not len(train):
        raise InputError(f"val={val} and test={test} leave nothing to train on. Name fewer.")
    if "test" not in spans:
        share = _SHARE if test == AUTO else test
        train, spans["test"] = hold_out(rec, train, np.array([[1 - share, 1]]))
    if "val" not in spans:
        train, spans["val"] = validation(rec, train, VALIDATION if val == AUTO else val)
    return Split(train, **spans)


def _named(rec: Recording, key: str, numbers: list[Any], by: str) -> NDArray[np.bool_]:
    """The frames of these trials or stimuli, with every other showing of the same stimulus."""
    groups = repeats.repeat_groups(rec, rec.trials, "screen")
    count = len(rec.trials) if by == "trials" else len(groups)
    if not numbers or not all(type(n) is int and 0 <= n < count for n in numbers):
        raise InputError(f"{key} must list {by} from 0 to {count - 1}, but it is {numbers}.")
    if by == "stimuli":
        return rec.frame_mask(np.concatenate([groups[n] for n in numbers]))
    held = np.concatenate([g for g in groups if np.isin(g[:, 0], rec.trial_starts[numbers]).any()])
    if len(groups) == 1:  # no trial is new, which `make_split` will say
        held = rec.trials[numbers]
    elif further := len(held) - len(set(numbers)):
        warn(f"{further} more trial(s) show the stimuli of {key}={numbers}, and are held out too.")
    return rec.frame_mask(held)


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
    groups = repeats.repeat_groups(rec, spans, "screen")
    # Time is measured in valid frames, so that a long masked stretch cannot swallow a part.
    usable = rec.recorded.reshape(rec.frames, -1).sum(1) > 0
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
    inside, origins = rec.frame_mask(spans), repeats.first_showings(rec)
    if np.isin(origins[held], origins[inside & ~held]).any():
        # Blanks are no repeats, so among the distinct frames they could make up a whole part.
        distinct = usable & ~repeats.is_blank(rec, _LEAST_STRETCH)
        apart = _by_origin(origins, inside, distinct, intervals)
        least = min(_LEAST_STRETCH, np.median(np.diff(spans)))
        least = least if rec.picture_onsets is None else 1
        if all((np.diff(runs(part)) >= least).any() for part in (apart, inside & ~apart)):
            held = apart
    return _runs(rec, inside & ~held), _runs(rec, held)


def without(rec: Recording, spans: Spans, others: Spans) -> Spans:
    """Return what is left of `spans` without the `others`."""
    return _runs(rec, rec.frame_mask(spans) & ~rec.frame_mask(others))


def _by_origin(origins: NDArray, inside: NDArray, usable: NDArray, intervals: NDArray) -> NDArray:
    """The frames to hold out, where stimulus is shared other than by whole spans."""
    weight = np.bincount(origins[inside & usable], minlength=len(origins)) > 0
    place = ((weight.cumsum() - 0.5) / max(weight.sum(), 1)).clip(0)[origins, None]
    return inside & ((place >= intervals[:, 0]) & (place < intervals[:, 1])).any(1)


def _runs(rec: Recording, frames: NDArray[np.bool_]) -> Spans:
    return rec.unbroken(runs(frames))


def kept_apart(
    recs: Mapping[str, Recording], given: Mapping[str, Split], movable: Collection[str]
) -> dict[str, Split]:
    """Return splits in which no session is trained or validated on what another is tested on.

    Args:
        given: each session's split, made as if it came alone.
        movable: the sessions whose test sets may move to follow those of the others.
    """
    if len(recs) == 1:
        return dict(given)
    origins = repeats.origins(list(recs.values()))
    edges = np.cumsum([rec.frames for rec in recs.values()])
    shown, found = dict(zip(recs, np.split(origins, edges[:-1]), strict=True)), dict(given)
    testers, trained = np.zeros(len(origins), int), np.zeros(len(origins), bool)  # by origin
    for name in sorted(recs, key=lambda name: name in movable):
        rec, stimuli = recs[name], shown[name]
        if name in movable:
            found[name] = _following(rec, given[name], testers[stimuli] > 0, trained[stimuli])
        testers[np.unique(stimuli[rec.frame_mask(found[name].test)])] += 1
        trained[stimuli[rec.frame_mask(np.concatenate(found[name][:2]))]] = True
    for name, (train, val, test) in found.items():
        rec, stimuli = recs[name], shown[name]
        barred = testers[stimuli] > np.isin(stimuli, stimuli[rec.frame_mask(test)])
        if lost := int((barred & rec.frame_mask(np.concatenate([train, val]))).sum()):
            warn(
                f"Session {name}: {lost} frame(s) show what another session is tested on, and are "
                "left out of its training and validation data."
            )
            train, val = (without(rec, spans, runs(barred)) for spans in (train, val))
            if len(train) and not len(val):
                train, val = validation(rec, train, VALIDATION)
            found[name] = Split(train, val, test)
    return found


def _following(rec: Recording, usual: Split, tested: NDArray, trained: NDArray) -> Split:
    """Test on what earlier sessions are tested on, and then on what none of them has shown."""
    test, sizes = rec.frame_mask(usual.test), [int(np.diff(spans).sum()) for spans in usual]
    if not sizes[2] or not ((tested & ~test).any() or (trained & test).any()):
        return usual
    held, new = tested.copy(), _runs(rec, ~tested & ~trained)
    if (lacking := sizes[2] - held.sum()) > _ENOUGH * sizes[2] and len(new):
        share = min(1, lacking / np.diff(new).sum())
        held |= rec.frame_mask(hold_out(rec, new, np.array([[1 - share, 1]]))[1])
    if not held.any() or held.all():
        return usual
    return Split(*validation(rec, _runs(rec, ~held), sizes[1] / sum(sizes[:2])), _runs(rec, held))
