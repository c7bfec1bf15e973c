"""The numbers of subunits: one generous fit, which is then pruned in the span of its filters."""

from collections.abc import Callable, Iterator
from functools import partial

from torch import Tensor

from subunits.errors import NotApplicable
from subunits.fitting.candidate import Candidate
from subunits.fitting.choosing import best, serves
from subunits.fitting.layout import Layout
from subunits.fitting.mirroring import turn_round
from subunits.fitting.redundancy import bounded, removal_costs
from subunits.fitting.search import Search
from subunits.fitting.task import Task
from subunits.layers.filters import Filters
from subunits.layers.subspace import Subspace, SubspaceFilters
from subunits.models import Model
from subunits.models.signed import SignedModel
from subunits.training.effort import BRIEF, MEDIUM
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

_KEYS = {1: "excitatory", -1: "suppressive"}
_STRIDE = 4  # the most that a size grows by; pruning begins with one in so many
_FINEST = 8  # and dropping fewer than one in so many is not worth a trial
_IDLE = 0.001  # of all costs: so little that any change in score comes from the further training
_IN_TIME, _IN_SPACE = (6, 6), (8, 3)  # excitatory and suppressive, in a generous model
_SPIKES_A_PAIR = 10_000  # that further ones need, with space
USUAL_COUNT = 2  # of each sign, in a model that is built and not searched for
IN_SUBSPACE = Stage("span", length=MEDIUM, precision=0.3, inner=True)
PRUNE = Stage("prune", length=BRIEF, precision=0.5, inner=True)


def ladder(task: Task, size: int = 1) -> Iterator[int]:
    """1, 2, 4, 8, 12 and so on, as far as the effort allows."""
    while size <= task.effort.subunits:
        yield size
        size += min(size, _STRIDE)


def named_signs(task: Task, excitatory: int = USUAL_COUNT, suppressive: int = 0) -> list[int]:
    """A sign for each subunit: as the user named, or else so many. One number serves both."""
    usual = {1: excitatory, -1: suppressive or excitatory}
    return [s for s, key in _KEYS.items() for _ in range(task.settings.named(key, usual[s]))]


def generous_signs(search: Search, layout: Layout) -> list[int]:
    """More than the cell is likely to need, where the user has named no number."""
    if layout.preprocess.pixels == 1:
        return named_signs(search, *_IN_TIME)
    further = int(search.spikes // _SPIKES_A_PAIR)
    sizes = (max(size, further) for size in _IN_SPACE)
    return named_signs(search, *(min(size, search.effort.subunits) for size in sizes))


def counted(signs: list[int]) -> dict[str, int]:
    return {key: signs.count(sign) for sign, key in _KEYS.items()}


def require_subunits(task: Task) -> None:
    if not named_signs(task):
        raise NotApplicable("excitatory and suppressive are both 0. Give at least one subunit.")


def into_subspace(model: Model, _: Subset | None = None) -> None:
    """Its banks must have one basis."""
    banks = {name: bank for name, bank in model.named_modules() if isinstance(bank, Filters)}
    subspace = Subspace(*banks.values())
    for index, (name, bank) in enumerate(banks.items()):
        model.set_submodule(name, SubspaceFilters(subspace, index, bank.bias))


def out_of_subspace(model: Model, _: Subset | None = None) -> None:
    for name, bank in list(model.named_modules()):
        if isinstance(bank, SubspaceFilters):
            model.set_submodule(name, bank.released())


def prune(
    candidate: Candidate,
    costs: Callable[[Candidate], Tensor],
    without: Callable[[Candidate, int], Iterator[Candidate]],
    stage: Stage = PRUNE,
) -> Candidate:
    """Drop subunits while the data cannot tell the difference, at first several at a time.

    `costs` gives the share of the losses that each would cause, and `without` untrained
    copies that lack so many.
    """
    top, count, bank = candidate, candidate.model.bank.count, candidate.model.bank
    weights = (bank.subspace.banks[0] if isinstance(bank, SubspaceFilters) else bank).weight
    each = int(weights.flatten(1).count_nonzero(1).cpu().sort().values[len(weights) * 3 // 4])
    while count := min(count, max(1, candidate.model.bank.count // _STRIDE)):
        idle = min(int((costs(candidate) < _IDLE).sum()), candidate.model.bank.count - 1)
        for start in without(candidate, idle or count):
            smaller = start.train(stage)
            if idle or serves(smaller, candidate, count * each, top):
                candidate, top = smaller, best([top, smaller])
                break
        else:
            count //= 2
            count *= count >= candidate.model.bank.count // _FINEST
    return candidate


def prune_signed(candidate: Candidate, fixed: int = 0) -> Candidate:
    """Among the signs whose number is open. The first `fixed` subunits stay."""
    search = candidate.search
    open_signs = [sign for sign, key in _KEYS.items() if search.is_open(key)]

    def weakest(fitted: Candidate) -> tuple[Tensor, list[int]]:
        model = fitted.model
        assert isinstance(model, SignedModel)
        costs = removal_costs(model, search.train)[0]
        order = [n for n in costs.argsort().tolist() if n >= fixed and model.signs[n] in open_signs]
        return costs[order] / costs.sum(), [model.signs[n] for n in order]

    def without(fitted: Candidate, count: int) -> Iterator[Candidate]:
        signs = weakest(fitted)[1]
        for dropped in [signs[:count]] if count > 1 else [[s] for s in dict.fromkeys(signs)]:
            if count <= len(dropped) < fitted.model.bank.count:
                yield sized(fitted.edit(partial(_drop, dropped, fixed)))
                if count == 1 and (turned := turn_round(fitted, dropped[0])):
                    yield sized(turned)

    def sized(smaller: Candidate) -> Candidate:
        return smaller.choosing(**counted(smaller.model.signs[fixed:]))

    return prune(candidate, lambda fitted: weakest(fitted)[0], without) if open_signs else candidate


def _drop(signs: list[int], fixed: int, model: SignedModel, subset: Subset) -> None:
    for sign in signs:
        costs, scales = removal_costs(model, subset)
        same = [i for i in range(fixed, len(costs)) if model.signs[i] == sign]
        weakest = min(same, key=lambda i: float(costs[i]))
        model.amplify(bounded(scales[weakest]).to(model.w))
        model.keep([i for i in range(len(costs)) if i != weakest])
