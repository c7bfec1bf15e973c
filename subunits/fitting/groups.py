"""The second step of a fit: which cells share which parameters, and when each is fitted."""

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from subunits.data import combine
from subunits.data.recording import Recording
from subunits.errors import InputError, warn
from subunits.fitting import families
from subunits.fitting.layout.planning import plan
from subunits.fitting.recipes import ridge
from subunits.fitting.recipes.additive import FAMILIES
from subunits.fitting.search import Task
from subunits.fitting.search.runner import StageRunner
from subunits.fitting.search.task import KnownData
from subunits.fitting.sessions import Request, Session
from subunits.fitting.transfer.placing import sides
from subunits.models import Model
from subunits.models.base import Scoring
from subunits.settings import AUTO, Settings
from subunits.training.effort import MANY_CELLS, wants_verdicts
from subunits.training.monitor import SHARED
from subunits.training.ridge import LinearAnswer

Sharing = Literal["core", "model"] | None  # among sessions
_CHANCES = 4  # cells on which a family may fail to beat the network, before it is dropped
_EARNED = 3  # further ones, for each cell on which it clearly does
_DECODER_LAG = 0.4  # seconds to either side, where no window is named
_NETWORK_SHARE = 0.3  # of the work, where single cells follow


class Place(NamedTuple):
    """Of some cells in the data. `cell` is None for all those of the session."""

    session: int | None
    cell: int | None


class Incumbent(NamedTuple):
    """One cell's part of a shared network, which the cell's own model must beat."""

    models: Sequence[Model]  # one for each fold
    scoring: Scoring
    dropped: Collection[str] = ()  # families that have lost too often to be tried again


@dataclass(frozen=True)
class Group:
    """Cells that are fitted together: one `cell` of each of the sessions, or else all of theirs."""

    request: Request
    sessions: Sequence[Session]
    cell: int | None = None
    sources: Sequence[Model] = ()  # to fine-tune; without any, the named model is fitted
    shares: Sharing = None
    provisional: bool = False  # whether a cell's own model may replace its part of this one
    incumbent: Incumbent | None = None
    linear: LinearAnswer | None = None  # of all the session's cells

    def place(self, session: Session) -> Place:
        return Place(session.place, self.cell)

    def rec(self, session: Session) -> Recording:
        return session.rec if self.cell is None else session.rec.cell(self.cell)

    @property
    def label(self) -> tuple[int | None, int]:
        """The session and the cell, as monitors name them. None stands for several sessions."""
        if self.shares == "core":
            return None, SHARED
        cell = SHARED if self.provisional else self.cell or 0
        return None if self.shares else self.sessions[0].place, cell

    @property
    def selecting(self) -> float:
        """The share of its work that `select` takes. The verdicts of many cells take as long."""
        cells = sum(session.rec.cells for session in self.sessions) if self.cell is None else 1
        return 0.5 if wants_verdicts(self.request.settings) and cells >= MANY_CELLS else 0.8

    def task(self, session: Session, runner: StageRunner, rec: Recording | None = None) -> Task:
        """Sessions that share have one fold each, since their validation data add up."""
        settings = Settings(self.request.settings | ({"folds": 1} if self.shares else {}))
        if session.rec.target and not self.sources:
            settings = _for_a_decoder(settings, session.rec)
        data = KnownData(rec or self.rec(session), session.split)
        linear = self.linear
        if linear and self.cell is not None:
            linear = linear.of_cell(self.cell)
        return Task(data, settings, self.request.run.seed, runner, linear=linear)


def _for_a_decoder(settings: Settings, rec: Recording) -> Settings:
    """Cells may lead the target or follow it, and have no place in a frame."""
    usual = {"crop": "none", "indicator": False, "families": ["glm", "network"]}
    frames = min(np.clip(round(_DECODER_LAG / rec.dt), 2, 16), np.diff(rec.trials).max() // 4)
    usual["window"] = [-int(frames) * rec.dt, (int(frames) + 1) * rec.dt] if frames else AUTO
    return Settings(settings | {k: v for k, v in usual.items() if settings.get(k) == AUTO})


@dataclass
class Decision:
    """What a selection means beyond its own group. It rests on validation data alone."""

    shares: Sharing = None  # what its sessions have come to share
    pooling: bool = False  # whether they were tried under one model
    provisional: bool = False  # whether single cells' models may replace parts of this one
    further: list[Group] = field(default_factory=list)
    challenge: Place | None = None  # the cell whose own models were set against the network
    families: Sequence[dict[str, Any]] = ()  # how those fared; or why no network was fitted
    skipped: list[int | None] = field(default_factory=list)  # the sessions that got no network


def group(request: Request, sessions: Sequence[Session]) -> list[Group]:
    """Sessions share a core if the model has one to share, and otherwise the whole model."""
    usable = [session for session in sessions if not session.error]
    if len(usable) < 2 or request.run.share is False:
        return [found for session in usable for found in alone(request, session)]
    rec, cause = usable[0].rec, combine.why_not_joined([session.rec for session in usable])
    if families.shares_cores(request.model) and (rec.has_stimulus or request.model != AUTO):
        return _on_shared_cores(request, usable)
    named = isinstance(request.model, str) and request.model not in FAMILIES
    if rec.stand_in or (named and not rec.has_stimulus):
        cause = "with no stimulus only glm, ln and network can be shared"
    if cause:
        if request.run.share is True:
            raise InputError(
                f"share=true needs sessions that are alike, but {cause}. Set share=false."
            )
        warn(f"Each session has a model of its own, since {cause}.")
        return [found for session in usable for found in alone(request, session)]
    return _whole_or_by_cell(Group(request, usable, sources=_sources(request), shares="model"))


def alone(request: Request, session: Session) -> list[Group]:
    """The groups of a session that shares nothing with others."""
    source, cells = request.source_for(session.name), session.rec.cells
    whole = Group(request, [session], sources=source.sources() if source else ())
    if request.model == AUTO and cells > 1 and session.rec.has_stimulus:
        return [replace(whole, provisional=True)]
    if source and source.cells == cells and request.settings.tune != "cells":
        # The same cells go on from the models that they had.
        apart = [replace(whole, cell=n, sources=[m]) for n, m in source.own_models().items()]
        if apart:
            return [replace(whole, provisional=True), *apart] if source.shared() else apart
    by_cell = _whole_or_by_cell(whole)
    return by_cell if source or session.rec.spiking or len(by_cell) == 1 else _channels(whole)


def _channels(whole: Group) -> list[Group]:
    """The cells of a continuous response share what ridge regression finds for them all.

    Of a linear family, those that need no more are fitted at once.
    """
    task, together = whole.task(whole.sessions[0], StageRunner()), np.zeros(0, bool)
    with suppress(InputError):  # each cell's own fit will say why
        layout, search = plan(task)
        found = ridge.answer(layout, search)
        if found and found.explained.sum() > 0:
            whole = replace(whole, linear=found)
            if task.settings.name in ("ln", "glm") and ridge.suits(layout):
                together = ridge.suffices(found, layout, search) & task.rec.active
    done = np.flatnonzero(together) if together.sum() > 1 else ()
    apart = [replace(whole, cell=n) for n in range(task.rec.cells) if n not in done]
    return [replace(whole, provisional=True), *apart] if len(done) else apart


def _sources(request: Request) -> Sequence[Model]:
    source = request.source_for(None)
    return source.sources() if source else ()


def _whole_or_by_cell(whole: Group) -> list[Group]:
    cells, together = whole.sessions[0].rec.cells, whole.request.settings.get("population")
    if not whole.sessions[0].rec.has_stimulus and whole.request.model in (AUTO, *FAMILIES):
        together = not (whole.request.settings.coupling and whole.shares)
    if whole.sources:
        together = whole.sources[0].cells == cells or whole.sources[0].for_cells(cells) is not None
    return [whole] if together or cells == 1 else [replace(whole, cell=n) for n in range(cells)]


def _on_shared_cores(request: Request, sessions: Sequence[Session]) -> list[Group]:
    """One core for each kind of stimulus."""
    kinds, groups = defaultdict[Hashable, list[Session]](list), []
    for session in sessions:
        kinds[session.rec.images, len(sides(session.rec))].append(session)
    for alike in kinds.values():
        shared = Group(request, alike, None, _sources(request), "core", request.model == AUTO)
        groups += [shared] if len(alike) > 1 else alone(request, alike[0])
    return groups


class Queue:
    """The groups that are still to be fitted.

    Cells challenge a network a few at a time, for as long as some family keeps beating it. The
    waves have a fixed size, so that what is tried does not depend on the number of workers.
    """

    def __init__(self, groups: Sequence[Group]) -> None:
        self.waiting, self.progress = list(groups), (0.0, 0.0)
        self.challenges = Counter[int | None]()  # by session
        self.wins = defaultdict[int | None, Counter[str]](Counter)  # by session and family

    def next_wave(self) -> list[Group]:
        """`progress` is then the share of the whole work at which it begins and ends."""
        self.waiting = [found for found in self.waiting if not self._settled(found)]
        wave = [found for found in self.waiting if not found.incumbent]
        if wave or not self.waiting:
            self.waiting = [found for found in self.waiting if found.incumbent]
        else:
            wave, self.waiting = self.waiting[:_CHANCES], self.waiting[_CHANCES:]
        done, share = self.progress[1], len(wave) / max(len(wave) + len(self.waiting), 1)
        if any(found.provisional and found.request.model == AUTO for found in wave):
            share *= _NETWORK_SHARE
        self.progress = done, done + share * (1 - done)
        return [self._without_losers(found) for found in wave]

    def follow_up(self, decisions: Sequence[Decision]) -> None:
        for decision in decisions:
            self.waiting += decision.further
            if decision.challenge and decision.families:
                self.challenges[decision.challenge.session] += 1
                for row in decision.families:
                    if "val" in row and row["model"] != "network":
                        self.wins[decision.challenge.session][row["model"]] += row["beats_network"]

    def _losers(self, challenger: Group) -> list[str]:
        """The families that have lost to the network too often. A skipped cell counts as a loss."""
        session = challenger.sessions[0].place
        if challenger.request.settings.families != AUTO:
            return []
        wins, tried = self.wins[session], self.challenges[session]
        return [name for name in wins if tried - (1 + _EARNED) * wins[name] >= _CHANCES]

    def _settled(self, found: Group) -> bool:
        wins = self.wins[found.sessions[0].place]
        return bool(found.incumbent and wins) and len(self._losers(found)) == len(wins)

    def _without_losers(self, found: Group) -> Group:
        if not found.incumbent:
            return found
        # These two are fitted first, and show which of the others suit the cell.
        dropped = [name for name in self._losers(found) if name not in ("glm", "nim")]
        return replace(found, incumbent=found.incumbent._replace(dropped=dropped))
