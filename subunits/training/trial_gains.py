"""Slow adaptation as gains that change from trial to trial (Butts et al. 2011, equation 6)."""

import copy
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from subunits.analysis.scores import bits_per_spike
from subunits.data.recording import Recording, require_spikes
from subunits.errors import InputError
from subunits.layers.base import default_tensor
from subunits.models import Model
from subunits.models.encoder import require_encoder
from subunits.training.lbfgs import minimise

_STRENGTHS = (1e5, 1e4, 1e3, 1e2, 1e1)
_CHOOSING = 0.25  # the share of the fitted bins that picks the smoothness


@dataclass(frozen=True)
class TrialGains:
    """One gain on each term, and one offset, for each trial. Scores are on later bins."""

    excitation: NDArray
    suppression: NDArray
    history: NDArray
    offset: NDArray
    smoothness: float
    bits_per_spike: float | None
    bits_per_spike_without: float | None


def fit_trial_gains(
    model: Model,
    rec: Recording,
    seconds: float,
    trials: ArrayLike | None = None,
    smoothness: float | None = None,
) -> TrialGains:
    """Fit gains on the first `seconds` of each trial, with the model fixed; score on the rest.

    Args:
        model: a fitted model of one cell.
        rec: that cell's recording, with two trials or more.
        seconds: how much of each trial is fitted.
        trials: indices. By default all, or the test trials of a recording that has a split.
        smoothness: the penalty, in nats, on the squared changes between successive trials.
            By default it is chosen within the first `seconds`.

    Returns:
        The gains and the offset of each trial, and the scores with and without them.
    """
    require_encoder(model)
    if model.parts() != [model] or model.cells > 1:
        raise InputError("Trial gains are for one cell's model: pass model[i] and rec.cell(i).")
    require_spikes(rec, "fit_trial_gains")
    rec = rec.end_to_end()
    spans = rec.trials[np.asarray(trials)] if trials is not None else rec.trials
    if trials is None and rec.split is not None:
        spans = spans[rec.frame_mask(rec.split.test)[spans[:, 0]]]
    if len(spans) < 2:
        raise InputError(
            f"Trial gains need two trials or more, not {len(spans)}. Set trial_starts."
        )
    problem = _Problem(model, rec, spans)
    early = problem.time < seconds
    if not (problem.counts[early].any() and problem.counts[~early].any()):
        raise InputError(
            f"seconds={seconds:g} must leave spikes on both sides, in trials that last up to "
            f"{problem.time.max():.3g} s."
        )
    if smoothness is None:
        first = problem.time < np.quantile(problem.time[early], 1 - _CHOOSING)
        smoothness = max(
            _STRENGTHS, key=lambda s: problem.score(problem.fit(first, s), early & ~first) or 0
        )
    change = problem.fit(early, smoothness)
    excitation, suppression, history, offset = change.numpy().astype(np.float64)
    scores = problem.score(change, ~early), problem.score(0 * change, ~early)
    return TrialGains(1 + excitation, 1 + suppression, 1 + history, offset, smoothness, *scores)


class _Problem:
    """The model's traces in the chosen trials, laid end to end."""

    def __init__(self, model: Model, rec: Recording, spans: NDArray) -> None:
        self.model = copy.deepcopy(model).to("cpu", torch.get_default_dtype()).requires_grad_(False)
        edges = spans * rec.upsample
        bins = np.concatenate([np.arange(*pair) for pair in edges])
        self.trials, trial = len(spans), np.repeat(np.arange(len(spans)), np.diff(edges)[:, 0])
        self.trial, self.time = torch.from_numpy(trial), (bins - edges[trial, 0]) * rec.bin_width
        scored = rec.mask(spans, model.memory, ahead=model.head.ahead)
        self.valid, self.counts = scored[bins], rec.counts[bins]
        traces = {k: default_tensor(v[bins, 0]) for k, v in model.traces(rec).items()}
        zero = torch.zeros(len(bins))
        scaled = [traces.pop(name, zero) for name in ("excitation", "suppression", "history")]
        self.scaled, self.rest = torch.stack(scaled), sum(traces.values(), zero)

    def _generator(self, change: Tensor, where: NDArray | slice) -> Tensor:
        gains, offset = change.index_select(1, self.trial[where]).split(3)
        components, history = (self.scaled[:, where] * (1 + gains)).split(2)
        return self.model.combine(components) + history + self.rest[where] + offset

    def fit(self, chosen: NDArray, smoothness: float) -> Tensor:
        """Return the changes in the three gains, and the offset: (4, trials)."""
        # Steps from trial to trial are the coordinates: the penalty is then well conditioned.
        first, steps = torch.zeros(4, 1), torch.zeros(4, self.trials - 1)
        counts = default_tensor(self.counts[chosen].T)
        scored, spikes = default_tensor(self.valid[chosen]), max(float(counts.sum()), 1)
        unit = (1 + 10 * smoothness / spikes) ** -0.5 / self.trials**0.5
        where = np.flatnonzero(chosen)

        def change() -> Tensor:
            return torch.cat([first, unit * steps], 1).cumsum(1)

        def loss() -> Tensor:
            fit = self.model.output.loss(self._generator(change(), where), counts, scored)
            return (fit + smoothness * (unit * steps).square().sum()) / spikes

        minimise(loss, [first.requires_grad_(), steps.requires_grad_()], steps=200)
        return change().detach()

    def score(self, change: Tensor, chosen: NDArray) -> float | None:
        expected = self.model.output(self._generator(change, slice(None))).T.double().numpy()
        return bits_per_spike(expected[chosen & self.valid], self.counts[chosen & self.valid])
