"""The work of the peers' code, written fairly: float32, all cores, design matrices ready-made."""

from collections.abc import Callable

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


def clustering_step(
    x: NDArray, y: NDArray, filters: NDArray, weights: NDArray, bins: int
) -> tuple[NDArray, NDArray]:
    """The three steps on the bins with spikes."""
    logits = x @ filters.T + np.log(weights)
    shares = np.exp(logits - logits.max(1, keepdims=True))
    shares *= (y / shares.sum(1))[:, None]
    spikes = shares.sum(0)
    filters = shares.T @ x / spikes[:, None]
    return filters, spikes / bins * np.exp(-np.square(filters).sum(1) / 2)


def jax_cbsm(stimulus: NDArray, history: NDArray, y: NDArray, step: float) -> Callable[[], object]:
    """The loss and gradient through a jitted `lax.scan`, from (bins, basis functions) designs."""
    import jax
    import jax.numpy as jnp

    def loss(p: dict, stimulus: NDArray, history: NDArray, y: NDArray) -> object:
        g_e, g_i = jax.nn.softplus(stimulus @ p["k"] + p["b"]).T
        g = g_e + g_i + p["g_l"]
        kept = jnp.exp(-g * step)
        added = (1 - kept) * (g_i * -80 + p["g_l"] * p["e_l"]) / g
        voltage = jax.lax.scan(lambda v, own: (own[0] * v + own[1], v), p["e_l"], (kept, added))[1]
        log_rate = (voltage + 70) / 4 + history @ p["h"] + jnp.log(step)
        return (jnp.exp(log_rate) - y * log_rate).sum()

    start = {
        "k": jnp.ones((stimulus.shape[1], 2)),
        "b": jnp.zeros(2),
        "h": jnp.zeros(history.shape[1]),
    }
    start |= {"g_l": jnp.float32(200), "e_l": jnp.float32(-70)}
    arrays, both = (
        [jnp.asarray(a, jnp.float32) for a in (stimulus, history, y)],
        jax.jit(jax.value_and_grad(loss)),
    )
    return lambda: jax.block_until_ready(both(start, *arrays))


class GRU(torch.nn.Module):
    """A recurrent network of the size of deepSTRF's StateNet, fitted to the mean over repeats."""

    def __init__(self, rec: su.Recording, sounds: range, units: int = 77) -> None:
        super().__init__()
        x = torch.tensor((rec.stimulus - rec.stimulus.mean()) / rec.stimulus.std()).float()
        y = torch.tensor(rec.mean_counts / rec.mean_counts.mean(0)).float()
        self.x, self.y = ([each[a:b] for a, b in rec.trials] for each in (x, y))
        self.recurrent = torch.nn.GRU(x.shape[1], units)
        self.readout = torch.nn.Linear(units, rec.cells)
        self.sounds, self.optimiser = sounds, torch.optim.AdamW(self.parameters(), 0.001)

    def forward(self, sound: int) -> torch.Tensor:
        return torch.nn.functional.softplus(self.readout(self.recurrent(self.x[sound])[0]))

    def epoch(self) -> None:
        for sound in np.take(self.sounds, torch.randperm(len(self.sounds))):
            self.optimiser.zero_grad()
            torch.nn.functional.poisson_nll_loss(self(sound), self.y[sound], False).backward()
            self.optimiser.step()
