"""The terms of a model that are linear in their weights, solved cell by cell."""

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse

from subunits import layers
from subunits.data.recording import Recording
from subunits.layers.outputs import Output
from subunits.layers.priors import Prior
from subunits.layers.terms import Term
from subunits.limits import require_room
from subunits.models import Additive, Model
from subunits.models.base import Scoring
from subunits.settings import Settings
from subunits.training import scoring
from subunits.training.penalised import Block, PenalisedRegression, Penalties
from subunits.training.solvers.base import Solver, Step
from subunits.training.subsets import Subset

_SAMPLE, _LEAST_BINS = 2**18, 4000  # bins: of all the cells together, and of each
# Where a cell never fired, the evidence would let its rate fall without end.
_LEAST_RIDGE = 0.003


def rows_of(values: NDArray, rec: Recording, mask: NDArray) -> NDArray:
    """From (bins, k), or that for each repeat, to the masked bins of each repeat in turn."""
    each = np.broadcast_to(values[..., mask, :], (rec.repeats, mask.sum(), values.shape[-1]))
    return each.reshape(rec.repeats * mask.sum(), -1)


def link_of(output: Output, u: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return the mean, its slope and the variance, under one cell's output in float64."""
    with torch.enable_grad():
        drive = torch.from_numpy(u)[None].requires_grad_()
        mean = output.likelihood(output(drive))
        (slope,) = torch.autograd.grad(mean.sum(), drive)
    variance = output.likelihood.variance(mean.detach()).detach()
    return mean.detach()[0].numpy(), slope[0].numpy(), variance[0].numpy()


class TermBlocks:
    """Gives the terms' regressors in the masked bins. Those that all cells share are kept."""

    def __init__(self, model: Model, rec: Recording, mask: NDArray) -> None:
        self.model, self.whole, self.rec, self.mask = model, rec, rec.showing(None), mask
        self.kept: dict[Term, Block] = {}
        self.noise: tuple[TermBlocks, NDArray] | None = None

    def __call__(self, term: Term, cell: int) -> Block:
        """Return the block of a term, with its weights for this cell."""
        if isinstance(term, layers.CentredCoupling):
            block = Block.of(self._others_noise(term, cell))
        elif term in self.kept and not isinstance(term, layers.SpikeHistory):
            block = self.kept[term]
        else:
            shape = (1, *term.weight.shape[1:]) if term.per_cell else term.weight.shape
            forms = [p.gram(shape).toarray() for p in term.priors() if isinstance(p, Prior)]
            penalties = Penalties.of(forms) if forms else None
            block = self.kept[term] = Block.of(self._regressors(term, cell), penalties)
        weights = (term.weight[cell] if term.per_cell else term.weight).detach().cpu()
        if isinstance(term, layers.Effect):
            strengths = term.strengths[cell].cpu().numpy()
            least = _LEAST_RIDGE * self.rec.spiking * np.eye(len(strengths))[0]
            block = block._replace(least=least)
            block = block._replace(strengths=strengths) if strengths.all() else block
        return block._replace(weights=weights.double().numpy().ravel())

    def _others_noise(self, term: layers.CentredCoupling, cell: int) -> NDArray:
        """The noise of the patterns, less the cell's own part in it."""
        model, rec, mask = self.model, self.whole, self.mask
        if self.noise is None:
            size = 24 * (term.cells + term.weight[0].numel()) * rec.repeats * rec.bins
            require_room(size, f"Coupling {term.cells} cells", "Take wider bins, or fewer cells.")
            noise = rec.replace(counts=model.trace(rec, term.noise).astype("f4"))
            filtered = model.trace(rec, lambda inputs: term.filtered(term.noise(inputs)))
            self.noise = TermBlocks(model, noise, mask), rows_of(filtered, rec, mask).astype("f4")
        of_noise, shared = self.noise
        own = of_noise._regressors(layers.SpikeHistory(term.basis).to(term.weight), cell)
        return shared - np.kron(term.mixing[:, term.rows[cell]].cpu().numpy(), own)

    @torch.no_grad()
    def _regressors(self, term: Term, cell: int) -> Any:
        rec, like = self.rec, term.weight
        if isinstance(term, layers.Effect) and not term.basis and term.tuning.size > 1:
            x = like.new_tensor(rows_of(rec.covariates[..., term.columns], rec, self.mask)).T
            functions, values = (each.T.cpu().numpy() for each in term.tuning(x)[:2])
            starts = values.shape[1] * np.arange(len(values) + 1)
            entries = values.ravel().astype(np.float64), functions.ravel(), starts
            return sparse.csr_array(entries, shape=(len(values), term.tuning.size))
        size = like[0].numel() if term.per_cell else like.numel()
        remedy = "Take wider bins, or a simpler covariate_basis."
        require_room(24 * size * rec.repeats * rec.bins, f"Fitting {size} weights", remedy)
        blank = layers.Preprocess(rec.space, rec.dt, rec.upsample)
        probe = Additive(blank, self.model.output.take([cell]), {"term": term})
        return rows_of(probe.trace(rec.cell(cell), term.regressors), rec, self.mask).astype("f4")


class AdditiveSolver(Solver):
    """Solves for the named `terms` and the threshold in one round, with the rest held.

    The evidence sets the priors, unless `settings` name their strength. Under `anchored`, they act
    on the change from the present weights.
    """

    uses_curvature = False

    def __init__(
        self,
        *arguments: Any,
        terms: Collection[str],
        settings: Settings,
        anchored: bool = False,
    ) -> None:
        super().__init__(*arguments)
        self.free, self.settings, self.anchored = set(self.objective.free), settings, anchored
        named: Any = self.model.terms.items()
        self.terms = {name: t for name, t in named if name in terms and t.weight in self.free}

    @torch.no_grad()
    def advance(self, step: Step) -> None:
        model, data = self.model, self.objective.data
        rec, mask = model.head.prepare(data.rec), data.mask
        held = {name: term for name, term in model.terms.items() if name not in self.terms}
        rest = model.with_head(terms=torch.nn.ModuleDict(held))
        offsets = rows_of(rest.trace(rec, rest.generator), rec, mask)
        y = rows_of(model.likelihood.encode(rec.counts), rec, mask)
        for term in (term for term in held.values() if getattr(term, "acts", "") == "baseline"):
            y = y - rows_of(rest.trace(rec, term), rec, mask)
        known, blocks = rows_of(rec.known, rec, mask), TermBlocks(model, rec, mask)
        # Under that output, a shift of the drive is no change of threshold.
        pinned = isinstance(model.output, layers.PowerOutput)
        pinned |= model.output.threshold not in self.free
        for cell in np.flatnonzero(data.by_cell).tolist():
            link = partial(link_of, model.output.take([cell]).cpu().double())
            start = [self._started(term, blocks(term, cell)) for term in self.terms.values()]
            given = y[:, cell], known[:, cell], link, rec.spiking, offsets[:, cell]
            found = PenalisedRegression(start, *given, pinned=pinned).fit()
            model.output.threshold[cell] -= found.intercept
            for n, term in enumerate(self.terms.values()):
                _assign(term, cell, found, n)
        set_levels(model, data)
        scoring.fit_noise(model, data)
        self.loss, self.converged = -scoring.rough_nats(model, data) / data.spikes, True

    def _started(self, term: Term, block: Block) -> Block:
        if (strength := self.settings.named(term.priors()[0].name, None)) is not None:
            nats = 2 * strength * self.objective.data.spikes
            block = block._replace(strengths=np.full(len(block.strengths), nats), learns=False)
        return block._replace(centre=block.weights) if self.anchored else block


def _assign(term: Term, cell: int, found: PenalisedRegression, index: int) -> None:
    block, like = found.blocks[index], term.weight
    target = like[cell] if term.per_cell else like
    target.copy_(like.new_tensor(block.weights).view_as(target))
    if isinstance(term, layers.Effect):
        term.strengths[cell] = like.new_tensor(block.strengths)
        errors = found.errors(index, term.tuning_rows().cpu().numpy(), not term.basis)
        term.tuning_errors[cell] = like.new_tensor(errors)
        if term.basis:
            errors = found.errors(index, term.filter_rows(cell).cpu().numpy())
            term.filter_errors[cell] = like.new_tensor(errors)


@torch.no_grad()
def set_levels(model: Model, data: Subset) -> None:
    """Put each tuning curve at the cell's mean, and let what was never seen predict that mean."""
    output, rec = model.output.take(range(model.cells)), model.head.prepare(data.rec)

    def drive_for(mean: torch.Tensor, offsets: torch.Tensor) -> torch.Tensor:
        output.calibrate(offsets, mean)
        return model.output.threshold - output.threshold

    for term in model.head.effects().values():
        x = rec.covariates[..., term.columns]
        shown = np.isfinite(x).all(-1).reshape(-1, rec.bins).all(0)
        part = Subset(rec, data.spans, Scoring(0), within=data.mask & shown)
        if not part.spikes:
            continue
        x, mean = rows_of(x, rec, part.mask), scoring.level(model, part)
        every = min(len(x) * model.cells // _SAMPLE, len(x) // _LEAST_BINS) + 1
        offsets = term.weight @ term.over_time() @ term.features(mean.new_tensor(x[::every]).T)
        term.base.copy_(drive_for(mean, offsets))
        if not (term.basis or term.input_kind):
            term.level.copy_(drive_for(mean, torch.zeros_like(mean)) - term.base)
