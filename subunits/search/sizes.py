"""Choosing the numbers of subunits: double them while that helps, then prune."""

from collections.abc import Callable, Iterator
from functools import partial

from torch import Tensor

from subunits.errors import InputError
from subunits.models.signed import SignedModel
from subunits.search.candidate import Candidate
from subunits.search.choosing import best, clearly_better, while_improving
from subunits.search.mirroring import turn_round
from subunits.search.redundancy import bounded, removal_costs
from subunits.search.search import Search
from subunits.settings import AUTO
from subunits.training.effort import BRIEF
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

_KEYS = {1: "excitatory", -1: "suppressive"}
_STRIDE = 4  # the most that a size grows by; pruning begins with one in so many
_IDLE = 0.001  # of all costs: so little that any change in score comes from the further training
USUAL_COUNT = 2  # of each sign, to begin with


def ladder(search: Search, size: int = 1) -> Iterator[int]:
    """1, 2, 4, 8, 12 and so on, as far as the effort allows."""
    while size <= search.effort.subunits:
        yield size
        size += min(size, _STRIDE)


def named_signs(search: Search, otherwise: int = USUAL_COUNT) -> list[int]:
    """A sign for each subunit: as many as the user named, or else this many of each."""
    return [s for s, key in _KEYS.items() for _ in range(search.settings.named(key, otherwise))]


def counted(signs: list[int]) -> dict[str, int]:
    return {key: signs.count(sign) for sign, key in _KEYS.items()}


def require_subunits(search: Search) -> None:
    if not named_signs(search):
        raise InputError("excitatory and suppressive are both 0. Give at least one subunit.")


def grow(search: Search, fit: Callable[[list[int]], Candidate]) -> Candidate:
    """The best `fit(signs)` along the ladder. Named sizes are kept."""
    sizes = dict.fromkeys(tuple(named_signs(search, n)) for n in ladder(search, USUAL_COUNT))
    return best(while_improving(fit([*signs]).choosing(**counted([*signs])) for signs in sizes))


def prune(
    search: Search,
    candidate: Candidate,
    costs: Callable[[Candidate], Tensor],
    without: Callable[[Candidate, int], Iterator[Candidate]],
    stage: Stage,
) -> Candidate:
    """Drop subunits while the data cannot tell the difference, at first several at a time.

    `costs` gives the share of the losses that each would cause, and `without` untrained
    copies that lack so many.
    """
    top, count = candidate, candidate.model.bank.count
    while count := min(count, max(1, candidate.model.bank.count // _STRIDE)):
        idle = count == 1 and bool((costs(candidate) < _IDLE).any())
        for start in without(candidate, count):
            smaller = search.train(start, stage)
            if idle or not clearly_better(top, smaller):
                candidate, top = smaller, best([top, smaller])
                break
        else:
            count //= 2
    return candidate


def prune_signed(search: Search, candidate: Candidate, fixed: int = 0) -> Candidate:
    """Among the signs whose number is open. The first `fixed` subunits stay."""
    open_signs = [sign for sign, key in _KEYS.items() if search.settings[key] == AUTO]

    def weakest(model: SignedModel, subset: Subset) -> tuple[Tensor, list[int]]:
        costs = removal_costs(model, subset)[0]
        order = costs.argsort().tolist()
        return costs, [n for n in order if n >= fixed and model.signs[n] in open_signs]

    def costs(fitted: Candidate) -> Tensor:
        each, order = weakest(_signed(fitted), search.folds[0].train)
        return each[order] / each.sum()

    def without(fitted: Candidate, count: int) -> Iterator[Candidate]:
        model = _signed(fitted)
        signs = [model.signs[n] for n in weakest(model, search.folds[0].train)[1]]
        for dropped in [signs[:count]] if count > 1 else [[s] for s in dict.fromkeys(signs)]:
            if count <= len(dropped) < model.bank.count:
                yield sized(search.edit(fitted, partial(_drop, dropped, fixed)))
                if count == 1 and (turned := turn_round(search, fitted, dropped[0])):
                    yield sized(turned)

    def sized(smaller: Candidate) -> Candidate:
        return smaller.choosing(**counted(smaller.model.signs[fixed:]))

    return prune(search, candidate, costs, without, Stage("prune", length=BRIEF))


def _signed(candidate: Candidate) -> SignedModel:
    assert isinstance(candidate.model, SignedModel)
    return candidate.model


def _drop(signs: list[int], fixed: int, model: SignedModel, subset: Subset) -> None:
    for sign in signs:
        costs, scales = removal_costs(model, subset)
        same = [i for i in range(fixed, len(costs)) if model.signs[i] == sign]
        weakest = min(same, key=lambda i: float(costs[i]))
        model.amplify(bounded(scales[weakest]).to(model.w))
        model.keep([i for i in range(len(costs)) if i != weakest])
