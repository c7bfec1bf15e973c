"""Fit each family that suits the data, and keep the one that validates best."""

from collections.abc import Collection, Iterator
from dataclasses import replace

from subunits.errors import NotApplicable
from subunits.fitting.families import recipes
from subunits.fitting.layout.observation import kind_of
from subunits.fitting.recipes.cbsm import COARSEST_BIN
from subunits.fitting.search.candidate import Candidate, on_common_bins
from subunits.fitting.search.choosing import best, clearly_better, count_parameters, simplest
from subunits.fitting.search.task import Task
from subunits.layers import Poisson
from subunits.settings import AUTO, Settings, defaults, options, unknown

_FINE_LAGS = 30  # bins in the window, with which excitation and suppression can be told apart
_LEAST_POSITIONS = 6  # along an axis, for shared kernels
_LEFT = 0.7  # of the progress bar, after each family
_WITHIN_REACH = 0.9  # of a score, from which more members or another family may pass it
_QUADRATIC = 0.5  # a GLM with less than this share of the best score misses squared terms


def recipe(
    task: Task, network: Candidate | None = None, dropped: Collection[str] = ()
) -> Candidate:
    """`network` is this cell's part of a network that all cells share, and stands for that family.

    The families in `dropped` are not tried.
    """
    entries: dict[str, Candidate] = {}
    skipped: dict[str, str] = {}
    wanted = (n for n in _families(task, entries, network) if n not in dropped)
    for place, name in enumerate(n for n in wanted if not (network and n == "network")):
        try:
            settings = family_settings(task.settings, name)
            if first := network or next(iter(entries.values()), None):  # all have the same folds
                settings["folds"] = len(first.search.folds)
            # How many families are to come is not known yet.
            with task.runner.progress.share(1 - _LEFT**place, 1 - _LEFT ** (place + 1)):
                bar = max((_WITHIN_REACH * entry.score for entry in entries.values()), default=0)
                entries[name] = replace(task, settings=settings, bar=bar).run(recipes(name).recipe)
        except NotApplicable as error:
            skipped[name] = str(error)
        else:
            entries[name].search.release()
    if not entries:
        raise NotApplicable(next(iter(skipped.values()), "No family is left to try."))

    field = entries | ({"network": network} if network else {})
    scored = dict(zip(field, on_common_bins(*field.values()), strict=True))
    winner = simplest(
        *sorted((scored[n] for n in entries), key=lambda c: count_parameters(c.model))
    )
    # The shared network costs this cell next to no parameters, yet is no simple model either.
    winner = best([scored["network"], winner]) if network else winner
    families: list[dict[str, object]] = []
    for name, candidate in sorted(scored.items(), key=lambda item: -item[1].score):
        improvement, noise = winner.improvement_over(candidate)
        families.append(
            {"model": name, "val": candidate.score, "behind": improvement, "error": noise}
        )
        if network:
            families[-1]["beats_network"] = bool(clearly_better(candidate, scored["network"]))
    families += [{"model": name, "skipped": reason} for name, reason in skipped.items()]
    return replace(next(field[n] for n in scored if scored[n] is winner), families=families)


def as_network(task: Task) -> Task:
    """The task of the network with which a fit of many cells begins."""
    if not task.is_open("families") and "network" not in task.settings.families:
        raise NotApplicable("It is not among the families.")
    return replace(task, settings=family_settings(task.settings, "network"))


def family_settings(settings: Settings, family: str) -> Settings:
    """The family's defaults, under whatever the user named."""
    keys, usual = defaults("model", family), defaults("model", "auto")
    named = {k: v for k, v in settings.items() if v != usual[k] or k == "divisive"}
    for key in named.keys() - keys.keys() - {"families"}:
        if named[key] not in (AUTO, 0):
            raise NotApplicable(f"{family} has no setting {key}.")
    return Settings({key: named.get(key, value) for key, value in keys.items()})


def _families(
    task: Task, entries: dict[str, Candidate], network: Candidate | None
) -> Iterator[str]:
    """Those worth a fit, given the fits so far."""
    if not task.is_open("families"):
        known = [name for name in options("model") if name != "auto"]
        if wrong := [name for name in task.settings.families or [""] if name not in known]:
            raise unknown("family", wrong[0], known)
        yield from task.settings.families
        return
    yield from ("glm", "nim")
    if not entries:
        return
    first, top = next(iter(entries.values())), best(entries.values())
    if network:
        alone, shared = on_common_bins(top, network)
        if alone.score < _WITHIN_REACH * shared.score:
            return
    preprocess = first.model.preprocess
    if max(preprocess.extent, default=0) >= _LEAST_POSITIONS and not preprocess.unlike:
        yield "conv"
    quadratic = "glm" not in entries or entries["glm"].score < _QUADRATIC * top.score
    if quadratic or not top.beats_a_constant():
        yield from ("gqm", "energy") if kind_of(task) is Poisson else ("gqm",)
    step = task.rec.bin_width
    if step <= COARSEST_BIN and round(first.search.chosen["window"] / step) >= _FINE_LAGS:
        yield from ("gnm", "cbsm")
    # Only what a GLM clearly misses can call for more than one layer of subunits.
    if "glm" not in entries or clearly_better(top, entries["glm"]):
        yield "network"
