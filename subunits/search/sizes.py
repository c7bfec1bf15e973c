"""Choosing the numbers of subunits: double them while that helps, then prune."""

from collections.abc import Callable
from functools import partial

import torch

from subunits.errors import InputError
from subunits.models.signed import SignedModel
from subunits.search.candidate import Candidate
from subunits.search.choosing import best, clearly_better
from subunits.search.mirroring import turn_round
from subunits.search.redundancy import removal_costs
from subunits.search.search import Search
from subunits.settings import AUTO
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

_KEYS = {1: "excitatory", -1: "suppressive"}
_SLIGHT = 0.005  # of the drive's variance
_IDLE = 0.001  # of the same: so little that any change in score comes from the further training
_PRUNING_ERRORS = 1.5  # standard errors by which a subunit must prove its worth
_PRUNING_SHARE = 0.003  # of the score, besides


def grow(search: Search, fit: Callable[[int, int], Candidate], fixed: int = 0) -> Candidate:
    """The best `fit(excitatory, suppressive)` along a ladder of sizes. Named sizes are kept.

    A sign stops growing once its subunits are no longer all of use.
    """
    named, tried = search.settings.named, list[Candidate]()
    size = [named(key, 2) for key in _KEYS.values()]
    while True:
        latest = fit(*size).choosing(**dict(zip(_KEYS.values(), size, strict=True)))
        if tried and not clearly_better(latest, best(tried)):
            return best([*tried, latest])
        tried.append(latest)
        model = _signed(latest)
        costs = removal_costs(model, search.folds[0].train)[0][fixed:]
        useful = torch.tensor(model.signs[fixed:])[costs > _SLIGHT * costs.sum()].tolist()
        larger = [
            named(
                key,
                min(2 * n, n + 4, search.effort.subunits) if useful.count(sign) > 0.7 * n else n,
            )
            for (sign, key), n in zip(_KEYS.items(), size, strict=True)
        ]
        if larger == size:
            return latest
        size = larger


def require_subunits(search: Search) -> None:
    if search.settings.excitatory == 0 and search.settings.suppressive == 0:
        raise InputError("excitatory and suppressive are both 0. Give at least one subunit.")


def prune(search: Search, candidate: Candidate, fixed: int = 0) -> Candidate:
    """Drop subunits while the data cannot tell the difference. The first `fixed` ones stay."""
    signs = [s for s, key in _KEYS.items() if search.settings[key] == AUTO]
    top, stage = candidate, Stage("prune", length=0.3 if search.is_light(candidate.model) else 0.15)
    count = max(1, candidate.model.bank.count // 4)  # at first several at a time

    def attempt(smaller: Candidate, idle: bool = False) -> Candidate | None:
        left = _signed(smaller).signs[fixed:]
        smaller = smaller.choosing(excitatory=left.count(1), suppressive=left.count(-1))
        smaller = search.train(smaller, stage)
        missed = not idle and clearly_better(top, smaller, _PRUNING_ERRORS, _PRUNING_SHARE)
        return None if missed else smaller

    while signs:
        model = _signed(candidate)
        costs = removal_costs(model, search.folds[0].train)[0].tolist()
        order = sorted(range(fixed, len(costs)), key=costs.__getitem__)
        weakest = [i for i in order if model.signs[i] in signs][: min(count, len(costs) - 1)]
        if not weakest:
            break
        dropped = [model.signs[i] for i in weakest]
        idle = len(weakest) == 1 and costs[weakest[0]] < _IDLE * sum(costs)
        smaller = attempt(search.edit(candidate, partial(_drop, dropped, fixed)), idle)
        if smaller is None and len(dropped) == 1:
            turned = turn_round(search, candidate, dropped[0])
            smaller = turned and attempt(turned)
        if smaller:
            candidate, top = smaller, best([top, smaller])
            count = min(count, max(1, (smaller.model.bank.count - fixed) // 4))
        elif len(dropped) > 1:
            count = len(dropped) // 2
        else:
            signs.remove(dropped[0])
    return candidate


def _signed(candidate: Candidate) -> SignedModel:
    assert isinstance(candidate.model, SignedModel)
    return candidate.model


def _drop(signs: list[int], fixed: int, model: SignedModel, part: Subset) -> None:
    for sign in signs:
        costs, scales = removal_costs(model, part)
        same = [i for i in range(fixed, len(costs)) if model.signs[i] == sign]
        weakest = min(same, key=lambda i: float(costs[i]))
        model.amplify(scales[weakest].clamp(0.3, 3).to(model.w))
        model.keep([i for i in range(len(costs)) if i != weakest])
