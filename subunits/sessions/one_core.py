"""Sessions whose networks share their cores."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from subunits import population
from subunits.data import combine
from subunits.data.recording import Recording
from subunits.data.repeats import digest
from subunits.dispatch import suited_sources
from subunits.errors import InputError, NotApplicable, WriteError
from subunits.fitting import tuning
from subunits.fitting.candidate import Candidate, on_common_bins, refitted
from subunits.fitting.joint import Joint, tie_cores
from subunits.fitting.network.layout import NetworkLayout
from subunits.fitting.recipes import auto, network, network_tuning
from subunits.fitting.search import Search
from subunits.fitting.task import Task, seeded
from subunits.fitting.transfer import placing
from subunits.fitting.windows import with_indicator
from subunits.models import Network
from subunits.pipeline import conclude
from subunits.sessions.plan import Plan, own_split
from subunits.settings import AUTO, Settings
from subunits.training.monitor import SHARED
from subunits.training.subsets import Subset

_JOINT_SHARE = 0.8  # of the work
_CONSULTED, _GENEROUS = 5, 0.75  # sessions that have a say in the window, and the quantile taken


def on_shared_cores(plan: Plan) -> None:
    """Those whose stimuli are of one kind are fitted together."""
    settings, kinds = plan.settings, dict[Hashable, list[str]]()
    if plan.model == AUTO:
        try:
            settings = auto.family_settings(settings, "network")
        except NotApplicable:  # each is then fitted alone
            return
        if plan.settings.families != AUTO and "network" not in plan.settings.families:
            return
    for name in plan.left:
        rec = plan.recs[name]
        kinds.setdefault((rec.images, len(placing.sides(rec))), []).append(name)
    for names in plan.runner.progress.through([own for own in kinds.values() if own[1:]]):
        with plan.runner.progress.share(0, _JOINT_SHARE):
            winners = _winners(plan, names, settings)
        with plan.runner.progress.share(_JOINT_SHARE, 1):
            _conclude(plan, winners)


def _winners(plan: Plan, names: Sequence[str], settings: Settings) -> dict[str, Candidate]:
    """A session that is to blame for an error is left out, before any training."""
    groups = {
        tuple(own): plan.task(_merged(plan, own), settings) for own in _by_stimulus(plan, names)
    }
    while groups:
        order = sorted(
            groups, key=lambda own: -Subset(groups[own].rec, groups[own].data.train, 0).spikes
        )
        plan.runner.enter_session(None)
        plan.runner.start_cell(SHARED)
        try:
            with seeded(plan.run.seed):
                fitted = _together(plan, [groups[own] for own in order])
        except WriteError:
            raise
        except InputError as error:
            blamed = [own for own in order if groups[own].rec is getattr(error, "rec", None)]
            if not (blamed or isinstance(error, NotApplicable)):
                raise
            for own in blamed or order[:1]:  # each is then fitted alone, or reported
                del groups[own]
                plan.notes.append(f"Session {', '.join(own)} cannot share the core. {error}")
            continue
        pairs = (_by_session(plan, *pair) for pair in zip(order, fitted, strict=True))
        return {name: winner for each in pairs for name, winner in each.items()}
    return {}


def _by_stimulus(plan: Plan, names: Sequence[str]) -> list[list[str]]:
    """Sessions that differ only in their cells take one pass through the cores."""
    groups: dict[Hashable, list[str]] = {}
    for name in names:
        rec = plan.recs[name]
        rig = (rec.space, rec.dt, rec.upsample, rec.spiking, rec.channels, rec.pixel_size)
        times = (rec.trial_starts, rec.usable, *own_split(rec))
        key = (rig, *(own.tobytes() for own in times), digest(rec, 0, rec.frames))
        groups.setdefault(name if rec.covariates.size else key, []).append(name)
    return list(groups.values())


def _merged(plan: Plan, names: Sequence[str]) -> Recording:
    return combine.side_by_side([plan.recs[name] for name in names])


def _together(plan: Plan, tasks: list[Task]) -> Sequence[Candidate]:
    if isinstance(plan.model, str):
        return _afresh(tasks)
    source = suited_sources(plan.model, tasks[0].rec, plan.settings)[0]
    assert isinstance(source, Network)
    tuned, own = network_tuning.together(source, tasks), tuning.fresh_settings(source, tasks[0])
    if own is None:
        return list(map(tuning.explained, tuned))
    fresh = _afresh([replace(task, settings=own) for task in tasks])
    ours, theirs = zip(*map(on_common_bins, tuned, fresh), strict=True)
    scores = Joint(ours).merged, Joint(theirs).merged
    return [tuning.better_of(*pair, *scores) for pair in zip(tuned, fresh, strict=True)]


def _afresh(tasks: list[Task]) -> Sequence[Candidate]:
    first = with_indicator(tasks[0])
    if first.is_open("window") and not first.rec.images and tasks[1:]:  # one cell's may be short
        windows = [_window(task) for task in (first, *tasks[1:_CONSULTED])]
        if any(windows):
            window = np.quantile(list(filter(None, windows)), _GENEROUS, method="higher")
            first = first.under(window=min(float(window), first.room))
    return network.together([first, *tasks[1:]])


def _window(task: Task) -> float | None:
    try:
        sizes = NetworkLayout(task)
    except InputError:  # it is reported when its head is made
        return None
    return None if sizes.search.notes else sizes.layout.window


def _by_session(plan: Plan, names: Sequence[str], winner: Candidate) -> dict[str, Candidate]:
    """Each session's own cells, of a network of them all."""
    if not names[1:]:
        return {names[0]: winner}
    final, old = cache(partial(refitted, winner)), winner.search
    edges = np.cumsum([0, *(plan.recs[name].cells for name in names)]).tolist()

    def part(whole: Candidate, search: Search, cells: slice) -> Candidate:
        assert isinstance(whole.model, Network)
        return replace(whole, search=search, models=[whole.model[cells]])

    def finish(search: Search, cells: slice) -> tuple[Candidate, Subset]:
        known = search.data.subset(search.data.spans, old.memory, True)
        return part(final()[0], search, cells), known

    found = {}
    for name, start, stop in zip(names, edges, edges[1:], strict=False):
        with plan.working_on(name):
            task, cells = plan.task(plan.recs[name], old.settings), slice(start, stop)
            search = Search.of(task, old.memory, True, chosen=old.chosen)
            found[name] = replace(
                part(winner, search, cells), finish=partial(finish, search, cells)
            )
    return found


def _conclude(plan: Plan, winners: dict[str, Candidate]) -> None:
    runner, tried = plan.runner, plan.runner.tried
    runner.enter_session(None)
    with seeded(plan.run.seed):
        finals = {name: refitted(winner) for name, winner in winners.items()}
    passes = runner.bins_read[False] / max(1, sum(len(own.counts) for _, own in finals.values()))
    for name in runner.progress.through(list(winners)):
        with plan.working_on(name):
            rec, final = plan.recs[name], finals.pop(name)
            winner = replace(winners[name], finish=partial(lambda own: own, final))
            runner.start_cell(SHARED if plan.model == AUTO else 0)
            outcome = conclude(winner, own_split(rec))
            outcome.metrics["passes"] = passes
            outcome.metrics["tried"] = tried
            if plan.model == AUTO:
                outcome = population.challenged(winner, outcome, plan.settings, own_split(rec))
            plan.done[name] = outcome
            winner.search.release()
    names = [name for name in plan.recs if name in winners and name in plan.done]
    cored = [m for name in names if isinstance(m := plan.done[name].model.shared(), Network)]
    if cored:
        tie_cores(cored)
        plan.shared.append({"part": "core", "sessions": names})
