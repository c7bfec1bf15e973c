"""What each input explains: alone, beside the others, and whether that is beyond chance.

Whatever model was fitted, these are measured on one additive model of all the cell's inputs. The
stimulus enters it as the fit's drive.
"""

import copy
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import signal, sparse

from subunits import layers
from subunits.analysis.scores import BlockScores, block_sums
from subunits.data.covariates import stem
from subunits.errors import InputError, warn
from subunits.evaluation.accounts import BENDS
from subunits.evaluation.scores import Metrics
from subunits.evaluation.significance import Improvement, untested, verdict
from subunits.fitting.layout.inputs import effect_of, inputs_of
from subunits.fitting.recipes import additive
from subunits.fitting.search.candidate import Candidate
from subunits.layers.terms import FARTHEST
from subunits.models import Model
from subunits.settings import AUTO, Settings, defaults
from subunits.training import scoring
from subunits.training.penalised import Block, PenalisedRegression, Penalties
from subunits.training.solvers.additive import TermBlocks, rows_of
from subunits.training.subsets import Subset

# Gives a cell's signals (bins, k) that follow from the stimulus alone, for every null model.
NullSignals = Callable[[int], tuple[NDArray, NDArray]]
STIMULUS = "stimulus"
_OF_THE_TWIN = ("covariate_basis", "covariate_window", "coupling", "drift", "folds")  # settings
_FOLDS, _BLOCKS = 10, 40  # of time: every tenth block is held out in turn
_LEAST_NATS = 2  # that an input must gain: its priors were set on most of the same data
_DRIFT = 18  # intervals of the slow level that every null model has
_FIRM = 1e4  # so that the drift starts smooth


class Explained(NamedTuple):
    """Of one cell, by input."""

    verdicts: Metrics
    partition: Metrics
    model: Model | None = None  # its additive one, where the fit lets the inputs interact


class _Part(NamedTuple):
    block: Block
    inputs: frozenset[str]  # all of which it needs
    name: str = ""  # under which it has a verdict of its own


def _exponential(u: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    mean = np.exp(u.clip(-40, 20))
    return mean, mean, mean


def _identity(u: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    return u, np.ones(len(u)), np.ones(len(u))


def _standard(x: NDArray) -> NDArray:
    return ((x - x.mean(0)) / x.std(0).clip(min=1e-30)).astype(np.float32)


def _output(blocks: list[Block], rows: int) -> NDArray:
    return sum((block.x @ block.weights.astype(block.x.dtype) for block in blocks), np.zeros(rows))


def judge_inputs(
    final: Candidate, train: Subset, test: Subset, null_signals: NullSignals | None = None
) -> list[Explained]:
    """Return each cell's findings. `train` is what was fitted, and `test` scores the partition."""
    try:
        return list(_by_cell(final, train, test, null_signals))
    except InputError as error:  # such as too little memory; the fit itself stands
        warn(f"There is no partition, and events and tuned covariates are not tested. {error}")
        names = [effect.name for effect in final.model.head.effects().values()]
        return [Explained({n: untested(str(error)) for n in names}, {}) for _ in train.by_cell]


def _by_cell(
    final: Candidate, train: Subset, test: Subset, null_signals: NullSignals | None
) -> Iterator[Explained]:
    model, stood_in = final.model, bool(final.model.preprocess.stand_in)
    if stood_in:
        model = _additive_twin(final, train)
        train, test = (Subset.scored_by(model, part.rec, part.spans) for part in (train, test))
    inputs = _Inputs(final, model, train, test)
    for cell in final.search.runner.progress.through(range(model.cells)):
        if not train.by_cell[cell]:
            yield Explained({n: untested("the cell has no response") for n in inputs.asked}, {})
            continue
        regression = _Cell(inputs, cell)
        verdicts = {name: untested("verdicts=false leaves this out") for name in inputs.asked}
        if inputs.asked and final.search.settings.verdicts is not False:
            verdicts = dict(regression.verdicts(null_signals))
        twin = copy.deepcopy(model.holding(cell)[0]).cpu() if stood_in else None
        partition = regression.partition() if test.by_cell[cell] else {}
        yield Explained(verdicts, partition, twin)


def _additive_twin(final: Candidate, train: Subset) -> Model:
    """Fit the GLM of the inputs that stood in for a model's stimulus."""
    search, model, usual = final.search, final.model, defaults("model", "glm")
    named = {key: search.settings.get(key, usual[key]) for key in _OF_THE_TWIN}
    named["history"] = AUTO if "history" in model.terms else 0
    named["likelihood"] = model.likelihood.name
    twin = additive.build(replace(search, settings=Settings(usual | named)))[0].to(search.device)
    scoring.calibrate(twin, data := Subset.scored_by(twin, train.rec, train.spans))
    search.fit(twin, [additive.stage_for(additive.solvable(twin), usual)], {}, data)
    twin.fitted = True
    return twin


class _Inputs:
    """The regressors in all scored bins: those of each repeat in turn, in the order of time."""

    def __init__(self, final: Candidate, model: Model, train: Subset, test: Subset) -> None:
        self.model, self.rec = model, (rec := model.head.prepare(test.rec))
        self.mask = train.mask | test.mask
        self.rows = partial(rows_of, rec=rec, mask=self.mask)
        self.trains = self.rows(train.mask[:, None])[:, 0]
        blocks = test.blocks_by_bin(test.memory + test.ahead)
        self.test_blocks = self.rows(blocks[:, None])[~self.trains, 0]
        self.y, self.known = self.rows(model.likelihood.encode(rec.counts)), self.rows(rec.known)
        self.blocks = TermBlocks(model, rec, self.mask)
        self.effects = list(model.head.effects().values())
        self.asked = _questions([effect.name for effect in self.effects])
        # Beside a stimulus they are in other units, and after fine-tuning they are of the change.
        self.has_strengths = not (rec.has_stimulus or "tune" in final.choices)
        self.drives, self.plain = None, list[layers.Effect]()
        if rec.has_stimulus:
            self.drives = self.rows(model.trace(rec, lambda x: model.drive(x.stimulus)))
            taken = {column for effect in self.effects for column in effect.columns}
            for each in inputs_of(rec, final.search.settings):
                curved = "covariate_curves" in model.terms and not each.window
                if taken.isdisjoint(each.columns):
                    each = each._replace(basis="curve") if curved else each
                    self.plain.append(effect_of(each, rec, train.spans).to(model.output.threshold))

    @cached_property
    def drift(self) -> Block:
        """A smooth function of time, as slow or as fast as the evidence finds it."""
        seconds = self.rows(self.rec.elapsed[..., None]).T
        splines = layers.Splines([[seconds.min(), seconds.max()]], _DRIFT)
        bends, x = splines.roughness(), splines.dense(torch.tensor(seconds)).T.numpy()
        penalties = Penalties.of([np.eye(len(bends)), _FIRM * bends @ bends])
        return Block.of(sparse.csr_array(x), penalties)

    def named(self, word: str) -> frozenset[str]:
        """Our word for an input, with an underscore if the user has taken it."""
        taken = word in map(stem, self.rec.covariate_names)
        return self.named(f"{word}_") if taken else frozenset([word])

    def parts(self, cell: int) -> Iterator[_Part]:
        for effect in [*self.effects, *self.plain]:
            yield _Part(self.blocks(effect, cell), frozenset([stem(effect.name)]), effect.name)
        for word, term in self.model.terms.items():
            if isinstance(term, layers.Coupling) and self.drives is not None:
                # It enters as it was fitted, since its weights grow with the neighbours.
                output = _standard(self.rows(self.model.trace(self.rec, term)))
                yield _Part(Block.of(output), self.named(word))
            elif isinstance(term, layers.SpikeHistory | layers.Coupling | layers.CentredCoupling):
                yield _Part(self.blocks(term, cell), self.named(word))
            elif isinstance(term, layers.Drift) and term.acts != "gain":
                yield _Part(self.blocks(term, cell), self.named("drift"))
        if self.drives is None:
            return
        drive = _standard(self.drives[:, [cell]])
        bends = (drive - np.quantile(drive[self.trains], BENDS)).clip(min=0)
        yield _Part(Block.of(_standard(np.c_[drive, bends])), self.named(STIMULUS))
        for effect in self.plain if "covariate_gain" in self.model.terms else ():
            x = np.nan_to_num(self.rows(self.rec.covariates[..., effect.columns]))
            scaled = Block.of(drive * _standard(x).clip(-FARTHEST, FARTHEST))
            yield _Part(scaled, self.named(STIMULUS) | {stem(effect.name)})


def _questions(names: list[str]) -> dict[str, list[str]]:
    """Each name is tested alone, and those that were given together are also tested together."""
    found = {name: [name] for name in names}
    for name in dict.fromkeys(map(stem, names)):
        found[name] = [other for other in names if stem(other) == name]
    return found


class _Cell:
    """One cell's additive model, fitted to the training data."""

    def __init__(self, inputs: _Inputs, cell: int) -> None:
        self.inputs, self.cell, self.spiking = inputs, cell, inputs.rec.spiking
        self.y, self.known = inputs.y[:, cell].astype(np.float64), inputs.known[:, cell]
        self.link = _exponential if self.spiking else _identity
        self.parts = [part._replace(block=self._started(part.block)) for part in inputs.parts(cell)]
        settled = inputs.has_strengths
        blocks = [part.block._replace(learns=not (part.name and settled)) for part in self.parts]
        self.whole = self._fitted(blocks, inputs.trains)
        pairs = zip(self.parts, self.whole.blocks, strict=True)
        self.parts = [p._replace(block=new._replace(x=p.block.x, learns=True)) for p, new in pairs]

    def _started(self, block: Block) -> Block:
        """Pass the regressors through any indicator, and keep only a start that suits."""
        if dye := self.inputs.model.likelihood.indicator:
            kernel = dye.kernels()[self.cell, :, None].detach().cpu().numpy()
            x = block.x.toarray() if sparse.issparse(block.x) else block.x
            block = block._replace(x=signal.oaconvolve(x, kernel, axes=0)[: len(x)].astype("f4"))
        if self.inputs.has_strengths:
            return block
        return Block.of(block.x, block.penalties)._replace(least=block.least)

    def _fitted(self, blocks: list[Block], rows: Any, offset: Any = 0.0) -> PenalisedRegression:
        blocks, y, known = [block.rows(rows) for block in blocks], self.y[rows], self.known[rows]
        u = (_output(blocks, len(y)) + offset)[known]
        level = (y[known] - u).mean()
        if self.spiking:
            level = np.log(max(y[known].sum(), 0.5) / _exponential(u)[0].sum())
        return PenalisedRegression(blocks, y, known, self.link, self.spiking, offset, level).fit()

    def _sums(self, u: NDArray, rows: Any, blocks: NDArray) -> BlockScores:
        known = self.known[rows]
        y, u = self.y[rows][known, None], u[known, None]
        blocks = np.unique(blocks[known], return_inverse=True)[1]
        if self.spiking:
            return BlockScores.of(_exponential(u)[0], y, blocks)

        def density(errors: NDArray) -> NDArray:
            noise = np.square(errors).mean() + 1e-12
            return block_sums(-(np.square(errors) / noise + np.log(noise)) / 2, blocks)

        bins = block_sums(np.ones_like(y), blocks)
        return BlockScores(density(y - u), bins, bins, density(y - y.mean()), False)

    def _tested(self, inputs: Collection[str]) -> BlockScores:
        """Return the test score of the model of these inputs alone."""
        parts, held = [p for p in self.parts if p.inputs <= set(inputs)], ~self.inputs.trains
        fit = self.whole
        if len(parts) < len(self.parts):
            fit = self._fitted([p.block for p in parts], ~held)
        each = zip(parts, fit.blocks, strict=True)
        u = _output([new._replace(x=p.block.x[held]) for p, new in each], held.sum())
        return self._sums(u + fit.intercept, held, self.inputs.test_blocks)

    def partition(self) -> Metrics:
        names = dict.fromkeys(name for part in self.parts for name in sorted(part.inputs))
        whole, found = self._tested(names), {}
        for name in names:
            alone = unique = Improvement.of(self._tested([name]))
            if len(names) > 1:
                unique = Improvement.of(whole, self._tested(names.keys() - {name}))
            found[name] = {"alone": alone.value, "alone_interval": alone.interval}
            found[name] |= {"unique": unique.value, "unique_interval": unique.interval}
        return found

    def verdicts(self, null_signals: NullSignals | None) -> Iterator[tuple[str, Metrics]]:
        """Each stretch of time is held out in turn. Every model has a drift, and the stimulus."""
        inputs, rows = self.inputs, slice(None)
        always = [inputs.drift]
        if null_signals:
            signals = np.hstack(list(map(inputs.rows, null_signals(self.cell))))
            always.append(Block.of(_standard(signals)))
        blocks = np.arange(len(self.y)) * _BLOCKS // len(self.y)

        def held_out(without: Collection[str]) -> BlockScores:
            kept = [part.block for part in self.parts if part.name not in without]
            kept += self._fitted(always, rows, _output(kept, len(self.y))).blocks
            fit = self._fitted([block._replace(learns=False) for block in kept], rows)
            return self._sums(fit.held_out(blocks % _FOLDS), rows, blocks)

        whole = held_out(())
        margin = _LEAST_NATS / np.log(2) / whole.spikes.sum()
        for question, names in inputs.asked.items():
            yield question, verdict([Improvement.of(whole, held_out(names))], margin)
