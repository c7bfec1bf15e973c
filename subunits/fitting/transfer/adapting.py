"""A fitted model, carried over to a recording that differs from its own."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from fnmatch import fnmatch
from typing import NamedTuple

import numpy as np
from torch import nn

from subunits.data.recording import Recording
from subunits.fitting.candidate import Candidate
from subunits.fitting.choosing import best, simplest
from subunits.fitting.search import Search
from subunits.fitting.task import Task
from subunits.fitting.transfer import heads, placing
from subunits.layers import Preprocess, Resampled
from subunits.layers.base import retimed
from subunits.layers.bases import RATE_TOLERANCE
from subunits.layers.preprocess import rig_of
from subunits.layers.resampled import on_grid
from subunits.models import Model
from subunits.settings import unknown

# Ratios of two stimuli's spreads, and distances of their means in the larger spread.
_ALIKE, _POSSIBLE = (1.1, 0.1), (10, 3)
_FAR_BEHIND = 0.15  # of the score
_GAINS = (1, 0.5, 0.25, 2, 4)  # of the new stimulus's contrast over the old, where units differ


class Start(NamedTuple):
    """A model that takes the new recording, and what was done to it, in words."""

    model: Model
    changes: tuple[str, ...] = ()

    def but(self, change: str, **parts: nn.Module) -> "Start":
        """With these of the model's parts replaced. It shares the others."""
        model = self.model.with_head(**parts)
        return Start(model, (*self.changes, change) if change else self.changes)


Trial = Callable[[Search, Model], Candidate]  # a brief fit, which shows how a start would fare


def frozen_parameters(model: Model, freeze: str | list[str]) -> list[str]:
    """The parameters under these names of parts, or shell patterns."""
    if freeze == "none":
        return []
    names, frozen = [name for name, _ in model.named_parameters()], []
    for pattern in [freeze] if isinstance(freeze, str) else freeze:
        found = [n for n in names if fnmatch(n, str(pattern)) or fnmatch(n, f"{pattern}.*")]
        if not found:
            parts = {name.split(".")[0] for name in names}
            raise unknown("part to freeze", pattern, sorted(parts | set(names)))
        frozen += found
    return frozen


def in_time(model: Model, rec: Recording) -> Start:
    old = model.preprocess
    if old.upsample == rec.upsample and abs(rec.dt / old.dt - 1) <= RATE_TOLERANCE:
        return Start(model)
    told = f"filters resampled from bins of {old.bin_width:.3g} s to {rec.bin_width:.3g} s"
    return Start(retimed(model, rec.dt, rec.upsample), () if rec.images else (told,))


def with_heads(start: Start, task: Task, other_cells: bool) -> list[Start]:
    """With terms that the recording can feed, and each output that is worth a try."""
    found = []
    for change, output in heads.outputs_for(start.model, task, other_cells).items():
        own = start.but(change, output=output)
        terms, changes = heads.terms_for(own.model, task)
        found.append(own.but(", ".join(changes), terms=nn.ModuleDict(terms)))
    return found


def carried_over(
    model: Model, task: Task, reserves: bool, trial: Trial, other_cells: bool = False
) -> tuple[Search, Start]:
    """Validation data settle in turn the place, the output and the units."""
    rec, old = task.rec, model.preprocess
    frozen = frozen_parameters(model, task.settings.freeze)
    timed = in_time(copy.deepcopy(model).to(task.device), rec)
    starts = with_heads(timed, task, other_cells)
    memory = max(start.model.memory for start in starts)
    search = Search.of(task, memory, model.learns_onsets, reserves, frozen=frozen)

    def prepared(start: Start) -> Model:
        own = search.copy(start.model)
        moved = timed.changes or own.likelihood.units != model.likelihood.units
        if moved and "output.log_alpha" not in frozen:
            heads.match_height(own, search.train)
        return own

    def chosen(options: Sequence[Start], rule: Callable[..., Candidate]) -> int:
        if len(options) == 1:
            return 0
        trials = [trial(search, prepared(option)) for option in options]
        return trials.index(rule(*trials))

    places = {told: in_units(old, bare, task) for told, bare in _places(timed.model, search)}
    firsts = [starts[-1].but("", preprocess=_usual(units)) for units in places.values()]
    told, units = list(places.items())[chosen(firsts, simplest)]
    rule = simplest if starts[0].model.output is timed.model.output else lambda *each: best(each)
    start = starts[chosen([own.but("", preprocess=_usual(units)) for own in starts], rule)]
    options = [start.but(told).but(change, preprocess=own) for change, own in units.items()]
    start = options[chosen(options, _unless_far_behind if "" in units else simplest)]
    return search, start._replace(model=prepared(start))


def _unless_far_behind(same: Candidate, *others: Candidate) -> Candidate:
    """A cell that adapts gains a little from other units too, so those must gain much."""
    other = simplest(*others)
    lead, error = other.improvement_over(same)
    return other if lead > max(error, _FAR_BEHIND * abs(other.score)) else same


def _usual(units: Mapping[str, Preprocess]) -> Preprocess:
    return next(iter(units.values()))


def _places(model: Model, search: Search) -> Iterator[tuple[str, Preprocess]]:
    """Where it was, if the frames are the same; and where it fits the response best."""
    rec, old = search.rec, model.preprocess
    if same := placing.same_frames(old, rec):
        yield "", in_place(old, rec)
    # Many cells pin a network's place, and a user who freezes a part wants it where it is.
    pinned = (
        not model.identifiable
        or old.unlike
        or search.frozen
        or search.settings.tune in ("cells", "output")
    )
    if same and (pinned or len(placing.sides(old)) != len(placing.sides(rec))):
        return
    spatial = max(old.extent, default=1) > 1
    if same and not spatial:
        return
    grid = placing.best_grid(model, rec, search.frames) if old.edges else []
    if not (same and all(map(np.array_equal, grid, old.edges))):
        yield placed(old, grid, rec, placing.slopes_help(model, rec, search.frames, grid))


def in_place(old: Preprocess, rec: Recording) -> Preprocess:
    """For the same frames, at the recording's rate."""
    return old.rebuilt(**{key: value for key, value in rig_of(rec).items() if value is not None})


def placed(
    old: Preprocess, grid: placing.Grid, rec: Recording, sloped: bool = False
) -> tuple[str, Preprocess]:
    """In words, and as a layer that has yet to be measured."""
    new, words = on_grid(rec, grid, old, sloped), []
    if grid and not (old.space == rec.space and all(map(np.array_equal, grid, old.edges))):
        step = np.mean([np.abs(np.diff(edges)).mean() for edges in grid])
        limits = ", ".join(f"{edges[0]:.3g} to {edges[-1]:.3g}" for edges in grid)
        words.append(f"its grid laid on pixels {limits}, {step:.3g} to an entry")
    if sloped:
        words.append("filters interpolated between entries")
    if isinstance(new, Resampled) and (old.channels is None) != (rec.channels is None):
        words.append("colours averaged" if old.channels is None else "grey taken for each colour")
    return ", ".join(words), new


def likely_units(ratio: float, shift: float, named: str | None) -> list[str]:
    """The values of `units` that are worth a try, for stimuli whose spreads and means differ so."""
    if named in ("same", "new"):
        return [named]
    if ratio < _ALIKE[0] and shift < _ALIKE[1]:
        return ["same"]
    return ["same", "new"] if ratio < _POSSIBLE[0] and shift < _POSSIBLE[1] else ["new"]


def in_units(
    old: Preprocess, bare: Preprocess, task: Task, gains: bool = True
) -> dict[str, Preprocess]:
    """The scalings that are worth a try, the likeliest first, by what each changes."""
    rec, named = task.rec, task.settings.get("units", "auto")
    new = bare.rebuilt(column_scales=None).measured(rec, task.data.train, old.unlike)
    covered = new.shrink(np.ones([stop - start for start, stop in new.crop]))
    level = old.mean if old.shape == new.shape else old.mean.mean()
    same = bare.rebuilt(mean=level * covered, scale=old.scale, column_scales=old.column_scales)
    spreads = np.broadcast_arrays(old.scales, new.scales)
    ratio = np.max(np.maximum(spreads[0] / spreads[1], spreads[1] / spreads[0]))
    shift = np.abs(np.mean((new.mean - same.mean) / np.maximum(*spreads)))
    kinds = likely_units(ratio, shift, named)
    found = {"": same} if "same" in kinds else {}
    pinned = task.settings.get("tune") == "cells" or task.settings.get("freeze", "none") != "none"
    if found and (pinned or "new" not in kinds):
        return found
    for gain in _GAINS if gains and named != "new" else (1,):
        told = f"the stimulus taken to be in other units, at {gain:g} times the old contrast"
        found[told] = new.rebuilt(scale=new.scale / gain)
    return found
