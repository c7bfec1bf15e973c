"""Reasons to distrust a fit. Each becomes a warning, and an entry of `flags` in metrics.json."""

import numpy as np
from scipy import stats

from subunits.assessment.scores import Metrics
from subunits.models import Model
from subunits.records import gain, held_out_part
from subunits.search.choosing import count_parameters
from subunits.search.windows import cut_off
from subunits.training.subsets import Subset

_LEAST_SPIKES, _SPIKES_A_PARAMETER = 200, 2
_STRETCHES, _DRIFT = 10, 0.15


def _drift(model: Model, part: Subset) -> float:
    """The spread, beyond chance, of the measured over the predicted rate along the recording."""
    edges = np.linspace(0, len(part.counts), _STRETCHES, endpoint=False).astype(int)
    seen, due = (np.add.reduceat(x.sum(1), edges) for x in (part.counts, part.expected(model)))
    due = due * seen.sum() / due.sum() + np.finfo(np.float32).eps
    surprise = (np.square(seen - due) / due).sum()
    if stats.chi2.sf(surprise, _STRETCHES - 1) > 1e-3:
        return 0
    return float(np.sqrt((surprise - _STRETCHES + 1) / due.sum()))


def _no_better(metrics: Metrics) -> bool:
    held_out, val = metrics[held_out_part(metrics)], metrics["val"]
    interval = held_out.get("beyond_dispersion_interval", held_out["interval"])
    chosen_by = val.get("beyond_dispersion", gain(val))
    return bool(interval) and min(interval[0], 1 if chosen_by is None else chosen_by) <= 0


def cell_flags(metrics: Metrics) -> list[str]:
    """Of one cell in a model of many."""
    train = metrics["train"]
    silent = gain(train) is None
    raised = {
        "silent": silent,
        "few_spikes": 0 < train.get("spikes", 0) < _LEAST_SPIKES,
        "no_better_than_constant": not silent and _no_better(metrics),
    }
    return [flag for flag, up in raised.items() if up]


def find_flags(model: Model, metrics: Metrics, trained_on: Subset) -> dict[str, str]:
    flags, spiking = {}, trained_on.rec.spiking
    if not metrics["converged"]:
        flags["not_converged"] = (
            "The last stage stopped before it converged. Raise steps or effort."
        )
    if _no_better(metrics):
        flags["no_better_than_constant"] = (
            f"On held-out data the model is no better than a constant{' rate' * spiking}, so its "
            f"filters may be noise. Check that the {'spikes are' if spiking else 'response is'} "
            "aligned with the stimulus."
        )
    elif cut_off(model):
        flags["window_too_short"] = "A filter is cut off by its window. Name a longer window."
    parameters = count_parameters(model)
    # Weight decay leaves a network far fewer degrees of freedom than it has weights.
    needed = 0 if model.distributed else _SPIKES_A_PARAMETER * parameters
    if trained_on.spikes < max(_LEAST_SPIKES, needed):
        what = "spikes" if spiking else "bins"
        flags[f"few_{what}"] = (
            f"{trained_on.spikes:.0f} {what} are few for {parameters} parameters, so the filters "
            "owe much to the penalties. Give more data, or name a smaller model."
        )
    # What is beyond chance is known only for Poisson counts.
    if not model.likelihood.has_noise and (drift := _drift(model, trained_on)) > _DRIFT:
        flags["drifting_rate"] = (
            f"The rate drifts by {drift:.0%} beyond what the model explains. Mask unstable "
            "stretches with valid, or give slow covariates."
        )
    return flags
