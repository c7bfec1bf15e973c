"""The base of every family of models."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

from subunits.data.recording import Recording, Spans, require_recording
from subunits.errors import InputError, warn
from subunits.layers import PSC, CentredCoupling, ConvFilters, Filters, Likelihood, Pooling
from subunits.layers.base import Inputs, PerSubunit, of_cells
from subunits.layers.outputs import Output
from subunits.layers.preprocess import Preprocess
from subunits.layers.terms import Term
from subunits.models import raw
from subunits.models.blocks import Blocks
from subunits.models.encoder import Encoder, cells_at
from subunits.models.head import Head

Terms = Mapping[str, Term] | nn.ModuleDict | None


class Scoring(NamedTuple):
    """Which bins a model is scored on, as the arguments of `Recording.mask`."""

    memory: int  # frames that go unscored after each break
    onsets: bool = False  # whether those at the start of a trial are scored all the same
    ahead: int = 0  # frames that go unscored before each break

    @classmethod
    def covering(cls, models: Sequence["Model"], onsets: bool) -> Self:
        """Return the scoring under which none of these models reads across a break."""
        return cls(max(m.memory for m in models), onsets, max(m.head.ahead for m in models))


class Model(Encoder):
    """The base of every family: r = F[drive(s) + h · x]. A subclass supplies `drive`.

    `preprocess`, `terms` and `output` are its `head`, which belongs to one session. All other
    layers are its `core`, which sessions may share and fine-tuning carries over.

    Args:
        preprocess: Crops and standardises the stimulus.
        bank: The stimulus filters.
        output: The output nonlinearity F, with the likelihood.
        terms: The terms h · x by name, such as "history", "coupling" and "covariates". Some scale
            the drive instead of adding to it.
    """

    fixed: tuple[str, ...] = ()  # parameters that training leaves alone
    identifiable = True  # whether each subunit can be read, tested and given error bands alone
    trains_in_minibatches = False  # whether a pass costs too much for full batches and curvature
    shared_layers: tuple[str, ...] = ()  # children that its cells' and sessions' models share
    fitted = False  # whether its weights come from data, and are more than a start
    learns_onsets = False  # whether it can be scored from the very start of a trial

    def __init__(
        self, preprocess: Preprocess, bank: Filters, output: Output, terms: Terms = None
    ) -> None:
        super().__init__()
        self.preprocess, self.bank, self.output = preprocess, bank, output
        self.terms = nn.ModuleDict(None if terms is None else dict(terms.items()))

    @property
    def head(self) -> Head:
        return Head(self.preprocess, self.terms, self.output)

    @property
    def core(self) -> nn.Module:
        """The layers of its equation, by name."""
        return nn.ModuleDict({n: m for n, m in self.named_children() if n not in Head._fields})

    def with_head(self, **layers: nn.Module) -> Self:
        """With these layers of the head in place of its own. It shares all the others."""
        other = copy.copy(self)
        other._modules = {**self._modules, **layers}
        if "output" in layers:
            other.observe(other.output)
        return other

    def at_predicted_rates(self) -> Self:
        """With the other cells firing as predicted, so that a centred coupling adds nothing."""
        terms = {n: t for n, t in self.terms.items() if not isinstance(t, CentredCoupling)}
        return self.with_head(terms=nn.ModuleDict(terms)) if len(terms) < len(self.terms) else self

    def drive(self, stimulus: Tensor) -> Tensor:
        """Return each cell's input before the terms and the output nonlinearity: (cells, bins).

        Args:
            stimulus: The standardised stimulus, (pixels, frames).
        """
        raise NotImplementedError

    def components(self, stimulus: Tensor) -> Tensor:
        """Excitation and suppression, (2, bins), from which `combine` makes one cell's drive."""
        drive = self.drive(stimulus)
        return torch.cat([drive, torch.zeros_like(drive)])

    def combine(self, components: Tensor) -> Tensor:
        excitation, suppression = components.chunk(2)
        return excitation - suppression

    def generator(self, inputs: Inputs) -> Tensor:
        """u, the argument of F: (cells, bins). The drive is computed once for all repeats."""
        return self.head.generator(self.drive(inputs.stimulus), inputs)

    def expected(self, inputs: Inputs) -> Tensor:
        """Spikes per bin, or a response in the likelihood's own units: (cells, bins)."""
        return self.head.mean(self.generator(inputs), inputs)

    def loss(self, u: Tensor, inputs: Inputs, scored: Tensor) -> Tensor:
        """The negative log-likelihood of the `generator` u, summed with the weights `scored`."""
        return self.head.loss(u, inputs, scored)

    def forward(
        self,
        inputs: Tensor | Inputs,
        counts: Tensor | None = None,
        covariates: Tensor | None = None,
        neighbours: Tensor | None = None,
    ) -> Tensor:
        """Return what `predict` gives, (..., bins, cells), as a tensor with gradients.

        Args:
            inputs: A raw stimulus (..., frames, *space). Each item of a batch is a separate trial.
                Fitting passes `Inputs` instead, and gets `expected`.
            counts: The cells' recorded spikes, (..., bins, cells). Without them, cells are silent.
            covariates: (..., bins, k). By default, each is at its mean.
            neighbours: The spikes of the cells that they are coupled to.
        """
        if isinstance(inputs, Inputs):
            return self.expected(inputs)
        # Exponentials and long sums need the parameters' precision, so autocast stays outside.
        with raw.without_autocast(self.output.threshold):
            model = self.at_predicted_rates() if counts is None and neighbours is None else self
            packed, batch = raw.pack(model, inputs, counts, covariates, neighbours)
            mean = raw.unpack(model, model.expected(packed), batch)
            return self.likelihood.decode(mean, self.preprocess.bin_width)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        self.fitted = True
        start = f"{prefix}preprocess."
        given = {key: value.cpu() for key, value in state.items() if key.startswith(start)}
        held = self.preprocess.state_dict(prefix=start)
        if not all(key in held and torch.equal(held[key], given[key]) for key in given):
            self.preprocess = self.preprocess.rebuilt()  # other models may share the old one
        if not given:
            warn(
                "The state dict does not hold the stimulus's mean and scale, so the model keeps "
                "its own. Its rates are right only if it was built on the same stimulus."
            )
        super()._load_from_state_dict(state, prefix, *rest)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """A model that moves takes copies of the layers that it shares, so others stay whole."""
        before = self.output.threshold.detach()
        after = fn(torch.empty_like(before))
        if (after.dtype, after.device) != (before.dtype, before.device):
            for name in self.shared_layers:
                setattr(self, name, copy.deepcopy(getattr(self, name)))
        return super()._apply(fn, recurse)

    @property
    def cells(self) -> int:
        return self.output.cells

    def parts(self) -> list["Model"]:
        return [self]

    def over(self, rec: Recording) -> list[tuple["Model", Recording]]:
        return [(self, self.head.prepare(rec))]

    def holding(self, cell: int) -> tuple["Model", int]:
        return self, cell

    def __getitem__(self, cell: int | slice | Sequence[int]) -> "Model":
        """Return the model of some cells. For a model of one cell, that is itself."""
        if len(cells_at(cell, self.cells)) < self.cells:
            raise NotImplementedError(f"A {type(self).__name__} cannot be split into its cells.")
        return self

    def shared(self) -> "Model":
        return self

    @property
    def likelihood(self) -> Likelihood:
        return self.output.likelihood

    @property
    def stimulus_memory(self) -> int:
        """How many frames the drive reads before the one at its first lag."""
        later = (m.basis.lags - 1 for m in self.modules() if isinstance(m, PSC | Pooling))
        memory = self.bank.basis.memory - (-max(later, default=0) // self.preprocess.upsample)
        return max(memory, *(bank.basis.memory for bank in self.banks()))

    @property
    def lag_range(self) -> tuple[float, float]:
        """The seconds of stimulus that the drive reads, as the setting `window` names them."""
        first, last = self.preprocess.lags(2, (self.stimulus_memory + 1) * self.preprocess.dt)
        return float(first), float(last)

    @property
    def memory(self) -> int:
        """How many earlier frames a prediction reads. As many are unscored after each break."""
        return self.head.memory(self.stimulus_memory)

    @property
    def warm_up(self) -> int:
        """The earlier frames that a block must be run on before those that it predicts."""
        return self.head.warm_up(self.stimulus_memory)

    @property
    def scoring(self) -> Scoring:
        return Scoring(self.memory, self.learns_onsets, self.head.ahead)

    def scored(self, rec: Recording, spans: Spans | None = None) -> NDArray[np.bool_]:
        """(bins,): a mask of those that are scored, in these spans or else in every trial."""
        return self.head.prepare(rec).mask(rec.trials if spans is None else spans, *self.scoring)

    def predict(self, rec: Recording | ArrayLike) -> NDArray:
        """Return spikes/s, or a response in its own units, shaped like the recorded response.

        Each repeat is predicted from its recorded spike history. Outside each trial, the stimulus
        is taken to be at its mean and the cell silent.

        Args:
            rec: A recording; or bare frames, as `forward` takes them.

        >>> import subunits as su
        >>> model = su.build("ln", su.datasets.on_off(duration=60), window=0.5)
        >>> model.predict(np.zeros(90)).shape
        (90, 1)
        """
        if not isinstance(rec, Recording):
            return raw.predict(self.at_predicted_rates(), rec)
        rate = self.likelihood.decode(self.trace(rec, self.expected), rec.bin_width)
        for message in self.head.unseen(rec):
            warn(message)
        return rate if rate.shape == rec.counts.shape else np.repeat(rate[None], rec.repeats, 0)

    def filters(self) -> NDArray:
        """Return the filters (subunits, lags, *space), at `lags()`, in the stimulus's units."""
        banks = [self.bank, *self.banks()[1:]]
        return np.concatenate([self.preprocess.restore(self.kernels_of(bank)) for bank in banks])

    def kernels_of(self, bank: Filters) -> Tensor:
        """A bank's filters, in the units of the family's equation."""
        return bank.kernels()

    def upstream_input(self, stimulus: Tensor) -> Tensor:
        """What the upstream nonlinearities are applied to."""
        return self.bank(stimulus)

    def subunits(self, stimulus: Tensor) -> Tensor:
        """The output of each subunit of `bank`, before its weight or sign: (subunits, bins)."""
        return self.bank(stimulus)

    def weights(self) -> NDArray:
        """Return the weight of each subunit's output in each cell's sum: (cells, subunits)."""
        return np.ones((self.cells, self.bank.count))

    @property
    def signs(self) -> list[int]:
        """1 for each excitatory subunit of `bank`, and −1 for each suppressive one."""
        return [1 if w >= 0 else -1 for w in self.weights().sum(0)]

    def within_crop(self) -> Self:
        """The same model for frames that are already cropped. It shares this one's parameters."""
        return self.with_head(preprocess=self.preprocess.within_crop())

    def distinct_filters(self) -> NDArray:
        """Those of `bank`, over the crop. A convolutional kernel stands once for all its copies."""
        return self.preprocess.unscale(self.kernels_of(self.banks()[0]))

    def distinct_signs(self) -> list[int]:
        weights = self.weights().sum(0).reshape(self.banks()[0].count, -1).sum(1)
        return [1 if weight >= 0 else -1 for weight in weights]

    def roles(self) -> list[str]:
        """What each of the `distinct_filters` is, in a word."""
        return ["excitatory" if sign > 0 else "suppressive" for sign in self.distinct_signs()]

    @property
    def repeats_kernels(self) -> bool:
        """Whether `filters` gives shifted copies of the `distinct_filters`."""
        return any(isinstance(layer, ConvFilters | Pooling) for layer in self.modules())

    def contributions(self, stimulus: Tensor) -> Tensor:
        """(cells, subunits, bins): what each subunit adds to each cell's sum."""
        outputs = self.subunits(stimulus)
        return outputs.new_tensor(self.weights())[..., None] * outputs

    def banks(self) -> list[Filters]:
        """Every bank of filters, `bank` first. For a convolutional one, its kernels."""
        return [m for m in self.modules() if isinstance(m, Filters) and m.penalised]

    def observe(self, output: Output) -> None:
        """Take another output, with its likelihood."""
        self.output = output

    def rebuilt(self, **changes: Any) -> Self:
        other = super().rebuilt(**changes)
        other.fitted = self.fitted
        return other

    def for_cells(self, cells: int) -> "Model | None":
        """The same subunits for other cells, if it is a model whose cells share them."""
        return None

    def terms_for_cells(self, cells: int) -> dict[str, Term]:
        """Untrained copies, for so many cells, of the terms that have weights for each cell."""
        named = self.at_predicted_rates().terms.items()
        terms = {n: t for n, t in named if isinstance(t, Term) and t.per_cell}
        return {name: term.rebuilt(cells=cells) for name, term in terms.items()}

    def terms_of(self, cells: list[int]) -> dict[str, Any]:
        """Its terms as they are fitted, for some of its cells."""
        terms: dict[str, Any] = dict(self.terms.items())
        for name, term in terms.items():
            if isinstance(term, CentredCoupling):
                terms[name] = term.take(cells)
            elif getattr(term, "per_cell", False):
                terms[name] = of_cells(term, cells)
        return terms

    def keep(self, subunits: Sequence[int]) -> None:
        """Keep these subunits of `bank`, in this order. One may be named twice."""
        for name, layer in list(self.named_children()):
            if isinstance(layer, PerSubunit) and (name == "bank" or not isinstance(layer, Filters)):
                setattr(self, name, layer.take(subunits))

    def traces(self, rec: Recording) -> dict[str, NDArray]:
        """Return excitation, suppression and each term over time, as (bins, cells) by name.

        Args:
            rec: A recording of the model's cells.
        """
        both = self.trace(rec, lambda inputs: self.components(inputs.stimulus))
        traces = dict(zip(("excitation", "suppression"), np.hsplit(both, 2), strict=True))
        return traces | {name: self.trace(rec, term) for name, term in self.terms.items()}

    @torch.no_grad()
    def trace(self, rec: Recording, signal: Callable[[Inputs], Tensor]) -> NDArray:
        """Any signal (k, bins) of the model over a whole recording, as (bins, k).

        One that differs between the repeats of the counts is (repeats, bins, k).
        """
        self.check(rec)
        rec, signals = self.head.prepare(rec), self.head.signals
        like, whole = self.output.threshold, np.zeros(0)
        layout = (self.preprocess, self.warm_up, like, None, True, signals)
        blocks = Blocks(rec, rec.trials, *layout, reads_ahead=self.head.reads_ahead)
        for index, (inputs, _, inside) in enumerate(blocks):
            with raw.without_autocast(like):
                values, shown = signal(inputs).cpu().numpy().T, blocks.shown(index)
            shape = (rec.repeats, len(shown)) if len(values) > len(inside) else (1, 1)
            if not index:
                whole = np.zeros((shape[0], rec.bins, values.shape[1]))
            whole[:, shown[:, inside]] = values.reshape(*shape, len(inside), -1)[:, :, inside]
        return whole if len(whole) > 1 else whole[0]

    def check(self, rec: Recording) -> None:
        """Raise unless the model can take this recording."""
        require_recording(rec)
        self.head.check(rec)
        if rec.cells != self.cells:
            raise InputError(
                f"The model is of {self.cells} cell(s), but the recording has {rec.cells}. "
                "Pick one with rec.cell(i), or give the cells that it was fitted to."
            )
