"""Reasons to distrust a fit. Each becomes a warning, and an entry of `flags` in metrics.json."""

from subunits.evaluation.changes import drifts, outliers
from subunits.evaluation.scores import Metrics
from subunits.fitting.choosing import count_parameters
from subunits.fitting.fresh import cut_off
from subunits.io.records import gain, held_out_part
from subunits.models import Model
from subunits.training.objective import LEAST_SPIKES
from subunits.training.subsets import Subset

_LEAST_SPIKES, _SPIKES_A_PARAMETER = 200, 2
_WORTHWHILE = 0.1  # bits: an interval that reaches this far has not ruled out a real response


def _doubt(metrics: Metrics) -> str | None:
    """The flag for a held-out score that is not clearly above a constant's."""
    held_out, val = metrics[held_out_part(metrics)], metrics["val"]
    interval = held_out.get("beyond_dispersion_interval", held_out["interval"])
    chosen_by = val.get("beyond_dispersion", gain(val))
    if not interval or min(interval[0], 1 if chosen_by is None else chosen_by) > 0:
        return None
    follows = (held_out.get("correlation_interval") or [0])[0] > 0
    open_ended = sum(interval) > 0 and interval[1] > _WORTHWHILE
    return "too_little_held_out" if follows or open_ended else "no_better_than_constant"


def cell_flags(metrics: Metrics) -> list[str]:
    """Of one cell in a model of many."""
    train = metrics["train"]
    silent = gain(train) is None
    raised = {
        "silent": silent,
        "few_spikes": 0 < train.get("spikes", 0) < _LEAST_SPIKES,
    }
    doubt = None if silent else _doubt(metrics)
    return [flag for flag, up in raised.items() if up] + ([doubt] if doubt else [])


def find_flags(model: Model, metrics: Metrics, trained_on: Subset, test: Subset) -> dict[str, str]:
    flags, spiking = dict(outliers(model, [trained_on, test])), trained_on.rec.spiking
    if not flags:
        flags |= dict(drifts(model, trained_on))
    explained = bool(flags)  # a poor score then has its cause, and no other is to be blamed
    if not metrics["converged"]:
        flags["not_converged"] = "The fit stopped before it converged. Raise steps or effort."
    if (doubt := _doubt(metrics)) and explained:
        flags["no_better_than_constant"] = (
            "Probably for that reason, the model is no better than a constant on held-out data."
        )
    elif doubt == "too_little_held_out":
        flags["too_little_held_out"] = (
            "There are too few held-out data to tell whether the model beats a constant. Hold out "
            "more, or use su.cross_validate."
        )
    elif doubt:
        constant, what = ("constant rate", "spikes are") if spiking else ("constant", "response is")
        flags["no_better_than_constant"] = (
            f"On held-out data the model is no better than a {constant}, so its filters may be "
            f"noise. Check that the {what} aligned with the stimulus."
        )
    if doubt != "no_better_than_constant" and not (doubt and explained) and cut_off(model):
        flags["window_too_short"] = "A filter is cut off by its window. Name a longer window."
    parameters = count_parameters(model)
    # Weight decay leaves a network far fewer degrees of freedom than it has weights.
    needed = 0 if not model.identifiable else _SPIKES_A_PARAMETER * parameters
    if trained_on.spikes < max(_LEAST_SPIKES, needed):
        what = "spikes" if spiking else "bins"
        flags[f"few_{what}"] = (
            f"{trained_on.spikes:.0f} {what} are few for {parameters} parameters, so the filters "
            "owe much to the penalties"
            + (
                ", whose strengths stand as they started"
                if trained_on.spikes < LEAST_SPIKES
                else ""
            )
            + ". Give more data, or name a smaller model."
        )
    return flags
