"""The work of the peers' code, written fairly: float32, all cores, design matrices ready-made."""

import numpy as np
import torch
from numpy.typing import NDArray

import subunits as su

LAGS = 16


def lag_matrix(rec: su.Recording, spans: NDArray) -> tuple[NDArray, NDArray]:
    """(scored bins, lags × bars) and their counts."""
    rows = np.flatnonzero(rec.mask(spans, LAGS - 1))
    x = np.hstack([rec.stimulus[rows - lag] for lag in range(LAGS)])
    return x.astype(np.float32), rec.counts[rows, 0].astype(np.float32)


class DenseNIM(torch.nn.Module):
    """8 + 8 rectified subunits on a lag matrix, with L1 and Laplacian penalties."""

    def __init__(self, x: NDArray, y: NDArray, l1: float = 3e-4, smooth: float = 1e-3) -> None:
        super().__init__()
        self.x, self.y, self.l1, self.smooth = torch.from_numpy(x), torch.from_numpy(y), l1, smooth
        self.filters = torch.nn.Linear(x.shape[1], 16)
        torch.nn.init.normal_(self.filters.weight, std=0.1 / x.shape[1] ** 0.5)
        self.offset = torch.nn.Parameter(torch.zeros(()))
        self.signs = torch.tensor([1.0] * 8 + [-1.0] * 8)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return torch.nn.functional.softplus(self.filters(x).relu() @ self.signs + self.offset)

    def loss_and_gradient(self) -> torch.Tensor:
        self.zero_grad()
        rate, k = self(self.x), self.filters.weight.view(16, LAGS, -1)
        rough = k.diff(2, 1).square().sum() + k.diff(2, 2).square().sum()
        loss = (rate - self.y * (rate + 1e-12).log()).sum() / self.y.sum()
        loss = loss + self.l1 * k.abs().sum() + self.smooth * rough
        loss.backward()
        return loss

    def optimiser(self, iterations: int) -> torch.optim.LBFGS:
        options = {"max_eval": 4 * iterations, "line_search_fn": "strong_wolfe", "history_size": 25}
        return torch.optim.LBFGS(self.parameters(), max_iter=iterations, **options)


class OpenRetina:
    """open-retina's own core, readout, penalties and loss, with its learning rate.

    It has 8 kernels in each of two separable layers. Its usual size needs a GPU.
    """

    memory, clip, clips = 12, 32, 16  # with fewer clips, torch takes a slow path

    def __init__(self, rec: su.Recording) -> None:
        from openretina.models.core_readout import ExampleCoreReadout

        torch.manual_seed(0)
        self.rec, self.rng = rec, np.random.default_rng(0)
        self.level, self.spread = rec.stimulus[::10].mean(), rec.stimulus[::10].std()
        sizes = ((1, self.clip, *rec.space), (8, 8), (11, 3), (9, 5), {"a": rec.cells})
        self.model = ExampleCoreReadout(
            *sizes,
            core_input_padding=(0, 2, 2),  # each is applied twice
            core_hidden_padding=(0, 1, 1),
            core_gamma_temporal=0,
            cut_first_n_frames_in_core=0,
            convolution_type="separable",
        )
        self.optimiser = self.model.configure_optimizers()["optimizer"]
        self.ends = np.flatnonzero(rec.mask(rec.split.train, self.clip))

    def _rates(self, clips: NDArray) -> torch.Tensor:
        return self.model(torch.tensor((clips - self.level) / self.spread).float()[:, None], "a")

    def steps(self, count: int) -> None:
        model = self.model.train()
        for ends in self.rng.choice(self.ends, (count, self.clips, 1)):
            frames = ends - np.arange(self.clip)[::-1]
            counts = torch.tensor(self.rec.counts[frames]).float()
            loss = model.loss(self._rates(self.rec.stimulus[frames]), counts)
            self.optimiser.zero_grad()
            (loss + model.core.regularizer() + model.readout.regularizer("a")).backward()
            self.optimiser.step()

    @torch.no_grad()
    def predict(self, rec: su.Recording) -> NDArray:
        self.model.eval()
        padded = np.pad(rec.stimulus, ((self.memory, 0), (0, 0), (0, 0)), "edge")
        parts = (padded[n : n + 200 + self.memory] for n in range(0, rec.frames, 200))
        return torch.cat([self._rates(part[None])[0] for part in parts]).numpy()
