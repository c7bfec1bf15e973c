"""One core of subunits that all cells share, and a small readout for each cell."""

import math
from collections.abc import Iterable, Iterator, Sequence
from operator import call
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from subunits.errors import InputError
from subunits.layers import ConvFilters, Filters, LocalReadout, Preprocess, Reader
from subunits.layers.base import retimed
from subunits.layers.bases import RATE_TOLERANCE
from subunits.layers.outputs import Output
from subunits.models.base import Model, Terms
from subunits.models.core import Core
from subunits.models.encoder import cells_at


class Network(Model):
    """Subunits x that all cells c share, each through a readout: r_c = F_c[R_c(x) + h_c · y_c].

    A core with its readout is a member, and has a separate loss. The drive is the members' mean.
    `filters`, `weights` and `subunits` are those of the first member.

    Args:
        preprocess: Crops and standardises the stimulus.
        cores: Each member's layers from the stimulus to x.
        readouts: Each member's R.
        output: The output nonlinearity F, with the likelihood.
        terms: Spike history, coupling and covariates, by name.
        bins_per_step: The cores and readouts take one step for every so many bins.
        linear: A fixed filter for each cell, whose output is added to the drive.
    """

    identifiable, trains_in_minibatches, learns_onsets = False, True, True
    shared_layers = ("cores",)

    def __init__(
        self,
        preprocess: Preprocess,
        cores: Iterable[Core],
        readouts: Iterable[Reader],
        output: Output,
        terms: Terms = None,
        bins_per_step: int = 1,
        linear: Filters | None = None,
    ) -> None:
        cores, readouts = list(cores), list(readouts)
        if not cores or len(cores) != len(readouts):
            raise InputError(f"Give a readout for each core, not {len(readouts)} for {len(cores)}.")
        super().__init__(preprocess, cores[0].bank or cores[0], output, terms)  # type: ignore[arg-type]
        self._modules.pop("bank", None)  # it belongs to its core
        self.cores, self.readouts = nn.ModuleList(cores), nn.ModuleList(readouts)
        self.bins_per_step, self.linear = bins_per_step, linear
        fixed = (".bank.", ".through.") if self.core.conjunctions else (".through.",)
        self.fixed = tuple(n for n, _ in self.named_parameters() if any(p in n for p in fixed))
        if linear:
            self.fixed += tuple(name for name, _ in linear.named_parameters("linear"))

    @property
    def core(self) -> Core:
        """The first member's core."""
        return self.cores[0]  # type: ignore[return-value]

    @property
    def readout(self) -> Reader:
        """The first member's readout."""
        return self.readouts[0]  # type: ignore[return-value]

    @property
    def bank(self) -> Filters:  # type: ignore[override]
        return self.core.bank

    def members(self) -> list["Network"]:
        """Return each member as a network, which shares this one's parameters."""
        pairs = zip(self.cores, self.readouts, strict=True)
        return [self.rebuilt(cores=[core], readouts=[readout]) for core, readout in pairs]

    def signals(self, stimulus: Tensor) -> Iterator[Tensor]:
        """Yield each member's x. The fixed layers before `conjunctions` run once, if they agree."""
        cores: Any = self.cores
        fixed = self.core.conjunctions and not torch.is_grad_enabled()
        if fixed and all(map(self.core.starts_like, cores)):
            x = self.core(stimulus, stop=-1)
            return (core(x, start=-1) for core in cores)
        return (core(stimulus) for core in cores)

    def drive(self, stimulus: Tensor) -> Tensor:
        first, *others = map(call, self.readouts, self.signals(stimulus))
        return self.drive_from(sum(others, first) / len(self.cores) if others else first, stimulus)

    def drive_from(self, readout: Tensor, stimulus: Tensor) -> Tensor:
        """From a readout's output (cells, steps) to the drive (cells, bins)."""
        drive = self._in_bins(readout)
        return drive + self.linear(stimulus.nan_to_num(0)) if self.linear else drive

    def _in_bins(self, x: Tensor) -> Tensor:
        """Interpolate causally: a step's bins go from the last step's value to this one's."""
        if (count := self.bins_per_step) == 1:
            return x
        shares = torch.arange(1, count + 1, dtype=x.dtype, device=x.device) / count
        ends = torch.stack([torch.cat([x[:, :1], x[:, :-1]], 1), x], 2)
        return (ends @ torch.stack([1 - shares, shares])).flatten(1)

    def components(self, stimulus: Tensor) -> Tensor:
        each = [member.readout.components(member.core(stimulus)) for member in self.members()]
        excitation, suppression = torch.stack(each).mean(0).chunk(2)
        return torch.cat([self.drive_from(excitation, stimulus), self._in_bins(suppression)])

    def subunits(self, stimulus: Tensor) -> Tensor:
        return self._in_bins(self.core(stimulus))

    def retime(self, dt: float, upsample: int) -> None:
        """A core that was slower than the bins stays so, with steps no longer than they were."""
        if self.bins_per_step > 1:
            most = self.preprocess.bin_width * self.bins_per_step * (1 + RATE_TOLERANCE)
            sizes = [n for n in range(2, upsample + 1) if n * dt / upsample <= most]
            self.bins_per_step = max((n for n in sizes if upsample % n == 0), default=1)
            # These are copies, so the caller's pass over the old layers leaves them alone.
            self.cores = retimed(self.cores, dt, upsample // self.bins_per_step)
            self.readouts = retimed(self.readouts, dt, upsample // self.bins_per_step)

    @property
    def stimulus_memory(self) -> int:
        later = self.core.memory_bins + self.readout.memory_bins + (self.bins_per_step > 1)
        memory = self.core.memory + math.ceil(later / self.core.upsample)
        return max(memory, self.linear.memory_frames) if self.linear else memory

    @property
    def warm_up(self) -> int:
        return super().warm_up + math.ceil(self.core.settling_time / self.preprocess.dt)

    def _kernels(self) -> Tensor:
        """Return the filters. After adaptation, that is their linear part, (ON − OFF) / 2."""
        if not self.core.bank:
            return torch.zeros(0, 1, *self.preprocess.shape)
        kernels = self.banks()[0].kernels() / self.bins_per_step
        kernels = kernels.repeat_interleave(self.bins_per_step, 1)  # as the interpolation spreads
        return (kernels[:, :, 0] - kernels[:, :, 1]) / 2 if self.core.adaptation else kernels

    def filters(self) -> NDArray:
        """Return the filters. A convolutional kernel appears once, in the middle of the crop."""
        kernels = self._kernels()
        spare = np.subtract(self.preprocess.shape, kernels.shape[2:])[::-1].tolist()
        margins = [side for room in spare for side in (room // 2, room - room // 2)]
        return self.preprocess.restore(nn.functional.pad(kernels, margins))

    def distinct_filters(self) -> NDArray:
        return self.preprocess.unscale(self._kernels())

    def weights(self) -> NDArray:
        """Return each filter's net weight on each cell, over lags and places: (cells, filters)."""
        net = self.core.onto_subunits(self.readout.slopes()).detach().cpu().sum(1).numpy()
        return np.hstack([net, -net]) if self.core.membranes else net

    def readership(self) -> NDArray:
        """Return each subunit's share of each cell's squared weights: (cells, subunits)."""
        each = self.core.onto_subunits(self.readout.all_weights()).detach().cpu()
        return nn.functional.normalize(each.square().sum(1), 1).numpy()

    def distinct_signs(self) -> list[int]:
        return self.signs

    def roles(self) -> list[str]:
        count = len(self._kernels())
        paired = ["excitatory"] * (count // 2) + ["suppressive"] * (count // 2)
        return paired if self.core.membranes else ["shared"] * count

    def pooling_maps(self) -> NDArray:
        """Return where each cell reads the first member's subunits: (cells, maps, *positions)."""
        return self.readout.places().detach().cpu().numpy()

    def keep(self, subunits: Sequence[int]) -> None:
        raise InputError("A network cannot be cut down. Fit it again with fewer subunits.")

    def for_cells(self, cells: int) -> "Network":
        """Return a network with the same cores, and an untrained head for this number of cells."""
        readouts = [m.readout.for_cells(cells, m.readout.grid) for m in self.members()]
        output, terms = self.output.for_cells(cells), self.terms_for_cells(cells)
        return self.rebuilt(readouts=readouts, output=output, terms=terms, linear=None)

    def around(self, cell: int) -> "Network":
        """Return one cell's model, cropped to the pixels that it reads."""
        model, preprocess, bank = self[cell], self.preprocess, self.bank
        readouts = [member.readout for member in model.members()]
        local = [readout for readout in readouts if isinstance(readout, LocalReadout)]
        plain = type(preprocess) is Preprocess and not (preprocess.unlike or self.core.psc)
        if self.linear or not (plain and local == readouts and isinstance(bank, ConvFilters)):
            return model
        if any(readout.region(0) != local[0].region(0) for readout in local):
            return model
        region = bank.pixels_under(local[0].region(0))[-len(preprocess.shape) :]
        return model.rebuilt(
            preprocess=preprocess.narrowed(region),
            cores=[member.core.narrowed(region) for member in model.members()],
            readouts=[readout.alone(0) for readout in local],
        )

    def holding(self, cell: int) -> tuple[Model, int]:
        return self[cell], 0

    def __getitem__(self, cell: int | slice | Sequence[int]) -> "Network":
        """Return the model of some cells, which takes `rec.cell(i)` and shares these cores."""
        rows = cells_at(cell, self.cells)
        readouts = [member.readout.take(rows) for member in self.members()]
        terms = self.terms_of(rows)
        output, linear = self.output.take(rows), self.linear.take(rows) if self.linear else None
        return self.rebuilt(readouts=readouts, output=output, terms=terms, linear=linear)
