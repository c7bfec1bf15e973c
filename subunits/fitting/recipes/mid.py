"""Maximally informative dimensions start from the whitened STA and the strongest STC filters."""

from functools import partial

import torch
from torch.nn import functional

from subunits.fitting.candidate import Candidate
from subunits.fitting.choosing import best, simplest
from subunits.fitting.recipes.informative import (
    INFORMATION,
    ROUGHLY,
    Triggered,
    conclude,
    prepare,
    with_link,
)
from subunits.fitting.search import Search
from subunits.fitting.task import Task
from subunits.models import MID, Model
from subunits.training.subsets import Subset


def recipe(task: Task) -> Candidate:
    task.require("start", ("stc", "random"))
    triggered = prepare(task)
    layout, blank = triggered.layout, triggered.blank()

    def start_along(chosen: list[int], old: Model, subset: Subset) -> Model:
        vectors = torch.cat([triggered.sta(subset), triggered.strongest(subset).vectors])
        vectors = vectors[[min(n, len(vectors) - 1) for n in chosen]]
        # In units of the stimulus's spread along them, and apart from each other.
        whitening = triggered.whitening(subset)
        white = torch.linalg.qr((vectors @ torch.linalg.pinv(whitening)).T).Q.T
        rows = [0] if len(chosen) == 1 else [0, -1]
        bank = triggered.started(functional.normalize(white)[rows] @ whitening)
        model = MID(
            layout.preprocess, bank, triggered.link(len(chosen)), layout.output(), old.terms
        )
        return with_link(model, subset)

    def fit(count: int) -> Candidate:
        choices = (list(range(first, first + count)) for first in (0, 1))  # 0 is the STA
        starts = (blank.edit(partial(start_along, c), dimensions=count) for c in choices)
        return best(start.train(ROUGHLY) for start in starts).train(INFORMATION)

    named = task.settings.named("dimensions", None)
    fitted = simplest(*map(fit, [named] if named else (1, 2)))
    return conclude(layout, fitted)


def build(task: Task) -> tuple[Model, Search]:
    triggered, count = Triggered(task), task.settings.named("dimensions", 1)
    layout, bank = triggered.layout, triggered.layout.bank(count, triggered.form)
    model = MID(layout.preprocess, bank, triggered.link(count), layout.output(), layout.terms())
    return with_link(model, triggered.search.train), triggered.search
