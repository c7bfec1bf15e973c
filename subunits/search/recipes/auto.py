"""Fit each family that suits the data, and keep the one that validates best."""

from collections.abc import Iterator

import torch

from subunits.errors import InputError, WriteError
from subunits.search.attempts import Attempt, on_common_bins
from subunits.search.candidate import Candidate
from subunits.search.choosing import best, count_parameters, simplest
from subunits.search.recipes import find_recipe
from subunits.search.recipes.cbsm import COARSEST_BIN
from subunits.search.search import Search
from subunits.settings import AUTO, Settings, defaults, options, unknown

_FINE_LAGS = 30  # bins in the window, with which excitation and suppression can be told apart
_LEAST_POSITIONS = 6  # along an axis, for shared kernels
_QUADRATIC = 0.5  # a GLM with less than this share of the best score misses squared terms


def recipe(search: Search) -> Candidate:
    entries: dict[str, Attempt] = {}
    skipped: dict[str, str] = {}
    for name in _families(search, entries):
        try:
            settings = _settings(search, name)
            if entries:  # every family is judged on the same folds
                settings["folds"] = len(next(iter(entries.values())).search.folds)
            with torch.random.fork_rng(devices=[]):  # so it fares as it would if it were named
                entries[name] = Attempt.run(find_recipe(name), search, settings)
        except WriteError:
            raise
        except InputError as error:
            skipped[name] = str(error)
        else:
            entries[name].release()
    if not entries:
        raise InputError(next(iter(skipped.values())))

    scored = dict(zip(entries, on_common_bins(list(entries.values())), strict=True))
    winner = simplest(*sorted(scored.values(), key=lambda c: count_parameters(c.model)))
    for name, candidate in sorted(scored.items(), key=lambda item: -item[1].score):
        lead, noise = winner.lead_over(candidate)
        search.families.append(
            {"model": name, "val": candidate.score, "behind": lead, "error": noise}
        )
    search.families += [{"model": name, "skipped": reason} for name, reason in skipped.items()]
    return next(entries[name] for name in scored if scored[name] is winner).win(search)


def _settings(search: Search, family: str) -> Settings:
    """The family's defaults, under whatever the user named."""
    own, usual = defaults("model", family), defaults("model", "auto")
    named = {k: v for k, v in search.settings.items() if v != usual[k] or k == "divisive"}
    for key in named.keys() - own.keys() - {"families"}:
        if named[key] not in (AUTO, 0):
            raise InputError(f"{family} has no setting {key}.")
    return Settings({key: named.get(key, value) for key, value in own.items()})


def _families(search: Search, entries: dict[str, Attempt]) -> Iterator[str]:
    """Those worth a fit, given the fits so far."""
    if search.settings.families != AUTO:
        known = [name for name in options("model") if name != "auto"]
        if wrong := [name for name in search.settings.families or [""] if name not in known]:
            raise unknown("family", wrong[0], known)
        yield from search.settings.families
        return
    yield from ("glm", "nim")
    if not entries:
        return
    first = next(iter(entries.values()))
    layout = first.candidate.model
    top = best(entry.candidate for entry in entries.values())
    if max(layout.preprocess.shape, default=0) >= _LEAST_POSITIONS:
        yield "conv"
    quadratic = "glm" not in entries or entries["glm"].candidate.score < _QUADRATIC * top.score
    if quadratic or not top.beats_a_constant():
        yield from ("gqm", "energy")
    if search.rec.bin_width <= COARSEST_BIN and layout.bank.basis.lags >= _FINE_LAGS:
        yield from ("gnm", "cbsm")
