"""A cell's data as rows for small models. Bins that say little stand for many of their like."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.fft import dct

from subunits import layers
from subunits.evaluation.small_models import Rows
from subunits.layers.base import default_tensor
from subunits.models import GLM, Model
from subunits.models.blocks import Blocks
from subunits.settings import lag_range
from subunits.training.subsets import Subset

TRAIN, VAL, TEST = 0, 1, 2
# The most rows in each part: for a cell alone, and for each cell of a population.
_ROWS = ((24_000, 24_000, 24_000), (8000, 16_000, 16_000))
_BLOCKS = 100  # more than any part has
_HISTORY, _WIDENING = 2, 1.6  # windows that the history covers; and from one step of it to the next
_SLOW = 8  # tents of the level, along the recording
_WEAKEST = 3e-3  # of the strongest direction's power: weaker ones are not whitened in full
# In bins finer than the frames: the prior's precision on a filter's output; and on its ripples,
# which are faster than this share of the frame rate.
_FINE, _RIPPLES, _FAST = 0.25, 30, 0.75
_SPREAD = 3.0  # of a continuous response, at which subunits of the usual size rectify


class Parts:
    """The training, validation and test bins of a recording, and a model's drive in all of them.

    Args:
        model: a model that has seen the first of the `subsets` only.
        window: the most that small models read: a network remembers much that hardly matters.
    """

    def __init__(self, model: Model, subsets: tuple[Subset, ...], window: Any = None) -> None:
        last, front = lag_range(window or np.inf)[1], model.preprocess
        frames = max(1, round(min(model.stimulus_memory + 1, last / front.dt + front.ahead)))
        self.model, self.subsets, self.frames = model, subsets, frames
        self.rec = rec = model.head.prepare(subsets[TRAIN].rec)
        # Only a network knows what came before a trial.
        later = rec.mask(rec.trials, max(frames - 1 - front.ahead, 0))
        self.blocks = np.full(rec.bins, -1)  # over _BLOCKS, that is the part
        for part, subset in enumerate(subsets):
            labels = subset.blocks_by_bin(frames).astype(int)
            self.blocks = np.where(
                subset.mask & (labels >= 0), part * _BLOCKS + labels, self.blocks
            )
        if 2 * later[self.blocks >= 0].sum() > (self.blocks >= 0).sum():
            self.blocks[~later] = -1
        alone = model.with_head(terms=torch.nn.ModuleDict())
        drives = alone.trace(rec, lambda inputs: alone.drive(inputs.stimulus))
        self.drives = drives.astype(np.float32)  # (bins, cells)


class Signals(NamedTuple):
    """Rows, and how their x follows from the outputs z of some filters: whitening (z − mean)."""

    rows: Rows
    whitening: torch.Tensor
    mean: torch.Tensor

    def on_outputs(self, filters: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Return a small model's filters as weights on z, and biases."""
        weights = filters[:, :-1] @ self.whitening
        return weights, filters[:, -1] - weights @ self.mean

    def within(self, *parts: int) -> Rows:
        """Return the rows of one part, or of adjacent ones."""
        order, ends = self.rows.blocks // _BLOCKS, torch.tensor([min(parts), max(parts) + 1])
        return self.rows.take(slice(*torch.searchsorted(order, ends).tolist()))


class CellSample:
    """Some bins of one cell in each part, with all that may move it besides the stimulus.

    That is the model's terms as fitted, which come first; the cell's own past; and a slow level.
    """

    def __init__(self, parts: Parts, cell: int, seed: int) -> None:
        self.parts, self.cell, self.rec = parts, cell, parts.rec.cell(cell)
        rec, model, self.rng = self.rec, parts.model, np.random.default_rng([seed, cell])
        self.output = model.output.take([cell])
        self.terms = model.at_predicted_rates().terms_of([cell])
        # What reaches the cell through its neighbours' spikes is none of its own computation.
        if isinstance(coupling := getattr(model.terms, "coupling", None), layers.CentredCoupling):
            self.terms["coupling"] = coupling.of_spikes(cell)
        known = rec.known.reshape(-1, rec.bins)
        y = rec.counts if rec.spiking else _SPREAD * self.output.likelihood.encode(rec.counts)
        y = np.where(known, y.reshape(known.shape), 0).astype(np.float32)
        drawn = [self._drawn(y, known, part) for part in range(len(parts.subsets))]
        self.repeats, self.bins, shares = map(np.concatenate, zip(*drawn, strict=True))
        blocks = parts.blocks[self.bins]
        self.trains = blocks // _BLOCKS == TRAIN
        h = default_tensor(np.vstack([*self._fitted_terms(), *self._past(y), *self._level()]))
        self.sizes = h[:, self.trains].square().mean(1).sqrt().clamp(min=1e-6)
        h = h / self.sizes[:, None]
        values, weights = default_tensor(y[self.repeats, self.bins]), default_tensor(shares)
        if not rec.spiking:  # in units of the noise that is left without the stimulus
            x, seen = h[:, self.trains].T.double(), values[self.trains, None].double()
            fit = torch.linalg.solve(x.T @ x + torch.eye(len(h)), x.T @ seen)
            weights /= float((seen - x @ fit).square().mean()) + 1e-4
        self._rows = Rows(h[-1:], h, values, weights, torch.from_numpy(blocks), rec.spiking)

    def cell_model(self) -> tuple[Model, int, layers.Preprocess]:
        """Return the cell's part of the model, its place there, and a small model's crop."""
        model, around = self.parts.model, getattr(self.parts.model, "around", None)
        part, place = (around(self.cell), 0) if around else model.holding(self.cell)
        if (preprocess := part.preprocess).nan_blanks:
            preprocess = preprocess.rebuilt(nan_blanks=False)
        return part, place, preprocess

    def _drawn(self, y: NDArray, known: NDArray, part: int) -> tuple[NDArray, NDArray, NDArray]:
        """Return repeats, bins and weights. A bin is drawn by its count and by its expected one."""
        repeats, bins = np.nonzero(known & (self.parts.blocks // _BLOCKS == part))
        chances, most = np.ones(len(bins)), _ROWS[self.parts.model.cells > 1][part]
        if len(bins) > most:
            if self.rec.spiking and (counts := y[repeats, bins]).any():
                due = self._expected[bins]
                chances = counts / counts.mean() + 1.5 * due / due.mean() + 0.3
            for _ in range(4):  # what certain ones cannot use goes to the others
                chances = (chances * most / chances.sum()).clip(max=1)
        start = np.random.default_rng(part).random()
        drawn = np.diff(np.floor(chances.cumsum() + start), prepend=0) > 0
        return repeats[drawn], bins[drawn], 1 / chances[drawn]

    @cached_property
    def _expected(self) -> NDArray:
        with torch.no_grad():
            drive = self.output.threshold.new_tensor(self.parts.drives[None, :, self.cell])
            return self.output(drive)[0].cpu().double().numpy() + 1e-30

    def _fitted_terms(self) -> list[NDArray]:
        if not self.terms:
            return []
        preprocess = self.parts.model.preprocess
        basis = layers.LagBasis(preprocess.bin_width, preprocess.dt, preprocess.upsample)
        bank = layers.FreeFilters(1, preprocess.shape, basis)
        probe = GLM(preprocess, bank, self.output, self.terms)
        values = probe.trace(self.rec, lambda x: torch.cat([t(x) for t in self.terms.values()]))
        values = np.broadcast_to(values, (self.rec.repeats, *values.shape[-2:]))
        return list(values[self.repeats, self.bins].T)

    def _past(self, y: NDArray) -> list[NDArray]:
        """Sums of the response over ever wider steps of lag. Only test rows read test bins."""
        if self.rec.images or not (self.rec.spiking or self.output.likelihood.indicator):
            return []  # past values of a trace would stand in for the stimulus, and cause nothing
        longest = _HISTORY * self.parts.frames * self.rec.upsample
        lags = np.unique(np.ceil(_WIDENING ** np.arange(np.log(longest) / np.log(_WIDENING) + 1)))
        starts = self.rec.upsample * self.rec.trial_starts
        first = starts[np.searchsorted(starts, self.bins, "right") - 1]
        edges = np.maximum(self.bins - np.append(0, lags).astype(int)[:, None], first)
        tested = self.parts.subsets[TEST].rec.frame_mask(self.parts.subsets[TEST].spans)
        hidden = tested.repeat(self.rec.upsample)
        sums = np.pad(np.stack([y * ~hidden, y]).cumsum(2, np.float64), ((0, 0), (0, 0), (1, 0)))
        return list(-np.diff(sums[hidden[self.bins].astype(int), self.repeats, edges], axis=0))

    def _level(self) -> list[NDArray]:
        """Tents over the time of the training rows, and a constant."""
        shape = (self.rec.repeats, self.rec.bins)
        seconds = np.broadcast_to(self.rec.elapsed, shape)[self.repeats, self.bins]
        knots = np.quantile(seconds[self.trains], np.linspace(0, 1, _SLOW))
        tents = [np.interp(seconds, knots, row) for row in np.eye(_SLOW)]
        return [*([] if self.rec.images else tents), np.ones(len(seconds))]

    def responses(self) -> NDArray:
        """Return training bins in random order, in which those with a large response come early."""
        y = self._rows.y[self.trains].numpy()
        sizes = (y - np.median(y)).clip(min=0) + 0.1 * y.std() + 1e-9
        return self.bins[self.trains][np.argsort(self.rng.exponential(size=len(y)) / sizes)]

    @torch.no_grad()
    def outputs(self, bank: layers.Filters, preprocess: layers.Preprocess) -> NDArray:
        """(rows, filters). A whole recording's outputs could fill the memory."""
        like, found = self.output.threshold, np.zeros((len(self.bins), bank.count))
        probe, rows = GLM(preprocess, bank, self.output), np.full(self.rec.bins, -1)
        bank.to(like.device, like.dtype)
        rows[self.bins], rec = np.arange(len(self.bins)), probe.head.prepare(self.rec)
        blocks = Blocks(rec, rec.trials, preprocess, probe.warm_up, like, None, True, ())
        for index, (inputs, _, inside) in enumerate(blocks):
            at = np.where(inside, rows[blocks.shown(index)], -1)
            found[at[at >= 0]] = bank(inputs.stimulus).cpu().numpy().T[np.nonzero(at >= 0)[1]]
        return found[rows[self.bins]]

    def signals(self, outputs: NDArray, bank: layers.Filters | None = None) -> Signals:
        """Return the rows, with these `outputs` of the `bank` as their x.

        A small model's prior is white in x. In bins finer than the frames, ripples are scaled down
        in x, since frames hardly drive them; and the rest is scaled up, for sharper timing.
        """
        z = torch.from_numpy(outputs).double().T
        mean, weights = z[:, self.trains].mean(1), self._rows.weights[self.trains].double()
        covariance = torch.atleast_2d(z[:, self.trains].cov(correction=0, aweights=weights))
        floor = _WEAKEST * torch.linalg.eigvalsh(covariance)[-1] + 1e-20
        if bank is not None and (fine := self.rec.upsample) > 1:
            spectra = torch.from_numpy(dct(bank.kernels().cpu().double(), axis=1, norm="ortho"))
            ripples = spectra[:, round(2 * _FAST * spectra.shape[1] / fine) :].flatten(1)
            covariance = _FINE * covariance + _RIPPLES * fine * ripples @ ripples.T
        power, axes = torch.linalg.eigh(covariance)
        whitening = (axes / (power.clamp(min=0) + floor).sqrt()).T
        ones = self._rows.x
        x = torch.cat([(whitening @ (z - mean[:, None])).to(ones), ones])
        return Signals(self._rows._replace(x=x), whitening.to(x), mean.to(x))
