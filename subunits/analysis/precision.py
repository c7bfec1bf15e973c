"""The repeat measures that a run reports: the cell's, beside its model's."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.analysis import repeats
from subunits.analysis.intervals import interval_histogram, time_rescaling
from subunits.analysis.simulation import simulate
from subunits.data.recording import Recording, Spans
from subunits.data.repeats import repeat_groups
from subunits.errors import InputError
from subunits.models import Model

_SIMULATED_BINS = 2**23
_FACTORS = (1, 2, 4, 8, 16, 32)  # bins in a PSTH's bin
_INTERVAL_BINS = 50


def repeat_metrics(model: Model, rec: Recording, spans: Spans, seed: int) -> list[dict[str, Any]]:
    """For each cell, under the most repeated stimulus among the spans. Empty without repeats."""
    if rec.images or not rec.spiking:  # these measures are of spikes in time
        return []
    if rec.counts.ndim == 3 and len(spans):
        rec = rec.excerpt(spans[[np.diff(spans).argmax()]]).end_to_end()
        spans = rec.trials
    group = max(repeat_groups(rec, rec.unbroken(spans)), key=len, default=spans[:0])
    if len(group) < 2:
        return []
    bins = np.array([np.arange(*span) for span in group * rec.upsample])
    heard = rec.known[bins].any(1)  # (repeats, cells)
    complete = (rec.known[bins] | ~heard[:, None]).all((0, 2))
    kept = complete & rec.mask(group, model.memory)[bins][heard.any(1)].all(0)
    if not kept.any():
        return []
    shown = rec.excerpt(group)
    rounds = int(np.clip(_SIMULATED_BINS // shown.counts.size, 1, -(-512 // len(group))))
    rasters = (rec.counts[bins], simulate(model, shown, rounds, seed), model.predict(shown))
    by_cell = (np.moveaxis(r.reshape(-1, len(kept), rec.cells)[:, kept], 2, 0) for r in rasters)
    each = zip(heard.T, *by_cell, strict=True)
    return [_compare(y[own], s, p[own], rec.bin_width, seed) for own, y, s, p in each]


def _compare(
    recorded: NDArray, simulated: NDArray, predicted: NDArray, dt: float, seed: int
) -> dict[str, Any]:
    if len(recorded) < 2 or not recorded.any():
        return {}

    def agreement(width: float) -> dict[str, Any]:
        found = repeats.compare_psth(recorded, simulated.mean(0) / dt, dt, width)
        return {"width": width, **found._asdict()}

    def rescaled(y: NDArray) -> dict[str, Any]:
        return time_rescaling(y, predicted.ravel(), dt, seed)._asdict()

    return {
        "repeats": len(recorded),
        "psth_fit": [fit for factor in _FACTORS if (fit := _known(agreement, factor * dt))],
        "time_rescaling": _known(rescaled, recorded.ravel()),
        "cell": _describe(recorded, dt),
        "model": _describe(simulated[: len(recorded)], dt),  # as many repeats, so the same biases
    }


def _describe(raster: NDArray, dt: float) -> dict[str, Any]:
    measures: dict[str, Callable[[NDArray], Any]] = {
        "psth": lambda y: repeats.psth(y, dt).round(2).tolist(),
        "single_spike_information": lambda y: repeats.single_spike_information(y, dt),
        "response_time_scale": lambda y: repeats.response_time_scale(y, dt),
        "events": lambda y: {
            k: v.round(6).tolist() for k, v in repeats.firing_events(y, dt)._asdict().items()
        },
        "intervals": lambda y: interval_histogram(y, dt, _INTERVAL_BINS * dt)[1].round(5).tolist(),
    }
    return {name: _known(measure, raster) for name, measure in measures.items()}


def _known(measure: Callable[[Any], Any], argument: Any) -> Any:
    """None where these data do not define the measure."""
    try:
        return measure(argument)
    except InputError:
        return None
