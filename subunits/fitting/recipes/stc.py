"""The STC model: the significant filters, their coefficients by a GLM, then the free g."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from subunits import layers
from subunits.errors import NotApplicable
from subunits.fitting.candidate import WEAK, Candidate
from subunits.fitting.recipes.common import simplify
from subunits.fitting.recipes.informative import LINK, Triggered, prepare, with_link
from subunits.fitting.runner import draw_seed
from subunits.fitting.search import Search
from subunits.fitting.sizes import named_signs
from subunits.fitting.task import Task
from subunits.layers.base import Role
from subunits.models import GQM, MID, STC, Model
from subunits.training.effort import MEDIUM
from subunits.training.solvers.base import Solver, Step
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

_COEFFICIENTS = Stage("coefficients", Role.SIZE | Role.THRESHOLD | Role.HEIGHT, length=MEDIUM)


def recipe(task: Task) -> Candidate:
    triggered = prepare(task)
    if task.settings.named("dimensions", 1) == 2:
        return _surface(triggered)
    layout, first = triggered.layout, triggered.search.train
    excitatory, suppressive = _counts(triggered, first)

    chosen = [*range(excitatory), *range(-1, -1 - suppressive, -1)]

    def directions(subset: Subset) -> Tensor:
        return torch.cat([triggered.sta(subset), triggered.stc(subset).vectors[chosen]])

    def quadratic(blank: Model, subset: Subset) -> GQM:
        values = triggered.stc(subset).values[chosen]
        sizes = (values / (1 + values).clamp(min=WEAK) / 2).abs().clamp(max=1).sqrt()
        bank = triggered.bank(functional.pad(sizes, (1, 0), value=1)[:, None] * directions(subset))
        signs = [1] * (1 + excitatory) + [-1] * suppressive
        return GQM(layout.preprocess, bank, signs, layout.output("softplus"), blank.terms)

    def free(gqm: GQM, subset: Subset) -> Model:
        squares = layers.SignedSquares(gqm.signs[1:])
        model = STC(
            layout.preprocess, gqm.bank, squares, triggered.link(), layout.output(), gqm.terms
        )
        return with_link(model, subset)

    blank = triggered.blank().under(lnl1=0, l1=0, smooth_time=0, smooth_space=0, ridge=0)
    start = blank.edit(quadratic, excitatory=excitatory, suppressive=suppressive)
    fitted = start.train(_COEFFICIENTS).edit(free).train(LINK)
    return _recounted(triggered, fitted, directions)


def build(task: Task) -> tuple[Model, Search]:
    triggered, squares = Triggered(task), layers.SignedSquares(named_signs(task))
    layout, link = triggered.layout, triggered.link()
    bank = layout.bank(1 + len(squares.signs), triggered.form)
    model = STC(layout.preprocess, bank, squares, link, layout.output(), layout.terms())
    return with_link(model, triggered.search.train), triggered.search


def _surface(triggered: Triggered) -> Candidate:
    """g over the STA and the first suppressive STC filter, as in Butts et al. 2011."""
    layout, named = triggered.layout, triggered.search.settings.named
    excitatory = named("excitatory", 1 - named("suppressive", 1))
    if excitatory not in (0, 1) or named("suppressive", 1 - excitatory) + excitatory != 1:
        raise NotApplicable(
            "dimensions=2 takes the STA and one STC filter: excitatory or suppressive."
        )

    def directions(subset: Subset) -> Tensor:
        found = triggered.ensemble(subset).spectrum(triggered.whitening(subset), project=True)
        return functional.normalize(
            torch.cat([triggered.sta(subset), found.vectors[[excitatory - 1]]])
        )

    def build(blank: Model, subset: Subset) -> Model:
        bank = triggered.bank(directions(subset))
        return with_link(
            MID(layout.preprocess, bank, triggered.link(2), blank.output, blank.terms), subset
        )

    blank = triggered.blank().under(lnl1=0, l1=0, smooth_time=0, smooth_space=0, ridge=0)
    start = blank.edit(build, excitatory=excitatory, suppressive=1 - excitatory)
    return _recounted(triggered, start.train(LINK), directions)


def _recounted(
    triggered: Triggered, fitted: Candidate, find: Callable[[Subset], Tensor]
) -> Candidate:
    again = Stage("directions", Role.FILTER, solver=partial(_Recount, find=find))
    return simplify(triggered.layout, fitted.then(again, LINK), LINK)


class _Recount(Solver):
    """Takes the STA and STC of the stage's own data. Each filter keeps its size."""

    model: STC

    uses_curvature = False

    def __init__(self, *arguments: Any, find: Callable[[Subset], Tensor]) -> None:
        super().__init__(*arguments)
        self.find = find

    @torch.no_grad()
    def advance(self, step: Step) -> None:
        subset = self.objective.data
        old = self.model.bank.weight.view(self.model.bank.count, -1)
        new = functional.normalize(self.find(subset).to(old))
        old.copy_(new * old.norm(dim=1, keepdim=True).copysign((new * old).sum(1, keepdim=True)))
        with_link(self.model, subset)
        self.loss, self.converged = -self.validate(subset), True


def _counts(triggered: Triggered, subset: Subset) -> tuple[int, int]:
    """The numbers of eigenvalues above and below chance, unless the user names them."""
    values, settings = triggered.stc(subset).values, triggered.search.settings
    low, high = -np.inf, np.inf
    if "auto" in (settings.excitatory, settings.suppressive):
        rng = np.random.default_rng(draw_seed())
        low, high = triggered.ensemble(subset).chance(
            triggered.whitening(subset), False, settings.shifts, rng
        )
    rises = settings.named("excitatory", int((values > high).sum()))
    falls = settings.named("suppressive", int((values < low).sum()))
    if rises + falls > len(values):
        raise NotApplicable(
            f"The stimulus has {len(values)} directions, fewer than {rises} + {falls}."
        )
    return rises, falls
