"""The window and the history, chosen apart by linear fits.

The STA hides what lasts long: a reset cuts it short, and adaptation does not show in it at all.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from subunits.errors import InputError, WriteError
from subunits.models import GLM, Model
from subunits.search.attempts import Attempt, on_common_bins
from subunits.search.candidate import Candidate
from subunits.search.choosing import clearly_better
from subunits.search.layer_factory import LayerFactory
from subunits.search.recipes.glm import fit_linear, make_glm
from subunits.search.search import Search
from subunits.settings import AUTO, Settings, defaults
from subunits.training.effort import MEDIUM, ROUGH_BINS
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

_FACTORS = {"history": 4, "window": 2}
_ROOM = 0.25  # of an unbroken stretch, which a length may leave unscored
_LONGEST = 4096  # bins
_STAGE = Stage("lengths", length=MEDIUM, most_bins=ROUGH_BINS)
_SHARED = (
    "window",
    "history",
    "history_size",
    "crop",
    "shrink",
    "likelihood",
    "indicator",
    "folds",
)


def settle_lengths(search: Search) -> None:
    """Leave in the search's memory each length that is clearly better than the STA's."""
    rec, settings = search.rec, search.settings
    keys = [key for key in _FACTORS if settings.get(key) == AUTO]
    if not keys or rec.cells > 1 or rec.images or settings.effort == "quick":
        return
    own = Settings(defaults("model", "glm") | {key: settings[key] for key in _SHARED})
    try:
        with torch.random.fork_rng(devices=[]):
            first = Attempt.run(partial(_fit, None), search, own)
            top = _climb(first, keys)
    except WriteError:
        raise
    except InputError:  # the real fit will say why, if that holds for it too
        return
    before, after = first.search.chosen, top.search.chosen
    search.data.remember["lengths"] = {k: after[k] for k in keys if after[k] > before[k]}


def _climb(top: Attempt, keys: list[str]) -> Attempt:
    """Each length in turn, until neither gains."""
    settled: set[str] = set()
    while open_keys := [key for key in keys if key not in settled]:
        key = open_keys[0]
        settled.add(key)
        for longer in _longer(top, key):
            before, after = on_common_bins([top, longer])
            longer.release()
            if not (after.beats_a_constant() and clearly_better(after, before)):
                break
            top, settled = longer, {key}
    top.release()
    return top


def _longer(start: Attempt, key: str) -> Iterator[Attempt]:
    search, data = start.search, start.search.data
    room = _ROOM * min(np.diff(spans).max() for spans in (data.train, data.val)) * search.rec.dt
    lengths = {name: search.chosen[name] for name in _FACTORS} | {"folds": len(search.folds)}
    longest = min(room, _LONGEST * search.rec.bin_width)
    while 0 < 2 * lengths[key] <= longest:
        lengths[key] = float(min(_FACTORS[key] * lengths[key], longest))
        settings = Settings(search.settings | lengths)
        yield (start := Attempt.run(partial(_fit, start.candidate), search, settings))


def _fit(start: Candidate | None, search: Search) -> Candidate:
    factory = LayerFactory(search)
    if start is None:
        return fit_linear(search, factory, "saturating")

    def lengthen(old: Model, _: Subset) -> GLM:
        new = make_glm(factory).to(search.device).rebuilt(output=old.output)
        new.bank.assign(new.bank.basis.project(old.bank.kernels()))
        if "history" in old.terms:
            new.terms["history"].assign(old.terms["history"].kernels())  # type: ignore[operator]
        return new

    lengths = {"window": factory.window, "history": factory.history}
    return search.train(search.edit(start, lengthen, **lengths), _STAGE)
