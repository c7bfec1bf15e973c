"""What a report says of many cells at a glance, and of the subunits that they share."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from subunits.analysis.linearised import linear_fields
from subunits.data.recording import Recording
from subunits.layers import FieldReadout
from subunits.models import Encoder, Model, Network
from subunits.report import figures, sketches
from subunits.report.plots.responses import excerpt, mean_response
from subunits.report.plots.style import EXCITATION, MEASURED, SUPPRESSION, colour
from subunits.report.summary import Metrics

_MOST_READ = 3  # subunits that a cell's page names


def cell_cards(model: Encoder, metrics: Metrics, rec: Recording | None) -> list[Metrics]:
    """For each cell: its `name` and `metrics`, its `field`, and its response to held-out data."""
    names = metrics["data"]["cells"]
    cards: list[Metrics] = [
        {"name": name, "metrics": own} for name, own in zip(names, metrics["cells"], strict=True)
    ]
    if (shared := model.shared()) is not None:
        whole = metrics.get("network", metrics)
        for card, sketched in zip(cards, _sketched(shared, whole, rec), strict=True):
            card["sketches"] = sketched
    for cell, own in model.own_models().items():
        if "error" not in (scores := metrics["cells"][cell]):
            cards[cell]["sketches"] = next(_sketched(own, scores, rec and rec.cell(cell)))
    return cards


def _fields(model: Model, metrics: Metrics, shown: Recording | None) -> NDArray:
    if isinstance(model, Network) and model.core.features:  # which costs too much to probe
        return model.pooling_maps()[:, :1]
    dt = model.preprocess.dt
    window = metrics["chosen"].get("window", (model.stimulus_memory + 1) * dt)
    fields = linear_fields(model, shown, max(1, round(window / dt)))
    return fields * model.preprocess.scales if model.preprocess.unlike else fields


def _channels(model: Model) -> int | None:
    return model.preprocess.channels if model.banks() else None


def field(model: Model, metrics: Metrics, shown: Recording | None) -> str:
    """The first cell's linear receptive field."""
    return sketches.field(_fields(model, metrics, shown)[0], _channels(model))


def _sketched(model: Model, metrics: Metrics, rec: Recording | None) -> Iterator[Metrics]:
    shown = rec and figures.held_out(rec, metrics)
    fields = _fields(model, metrics, shown)
    seconds = fields.shape[1] * model.preprocess.dt * (fields.shape[1] > 1)
    responses = _responses(model, shown) if shown else [{}] * model.cells
    reading = _reading(model) if isinstance(model, Network) else [{}] * model.cells
    for values, response, reads in zip(fields, responses, reading, strict=True):
        yield {
            "field": sketches.field(values, _channels(model)),
            "lags": seconds,
            **response,
            **reads,
        }


def _responses(model: Model, rec: Recording) -> Iterator[Metrics]:
    part, bins = excerpt(model, rec, None)
    repeats, first = len(part.trials), part.excerpt(part.trials[:1])
    predicted = model.predict(part).reshape(repeats, -1, rec.cells).mean(0)[bins]
    measured = mean_response(part)[bins]
    level = np.zeros(rec.cells) if rec.spiking else measured.mean(0)
    measured, predicted = measured - level, predicted - level
    signed = isinstance(model, Network) and not isinstance(model.readout, FieldReadout)
    traces = model.traces(first) if signed else None
    for cell in range(model.cells):
        lines = {MEASURED: measured[:, cell], "black": predicted[:, cell]}
        found = {
            "response": sketches.curves(lines, "trace"),
            "shown": f"{len(measured)} pictures"
            if rec.images
            else f"{len(measured) * rec.bin_width:.3g} s",
        }
        if traces:
            both = {EXCITATION: traces["excitation"], SUPPRESSION: traces["suppression"]}
            found["inputs"] = sketches.curves({k: v[bins, cell] for k, v in both.items()}, "trace")
        yield found


def _reading(model: Network) -> Iterator[Metrics]:
    for shares, maps in zip(model.readership(), model.pooling_maps(), strict=True):
        pooled = math.prod(maps.shape[1:]) > 1
        yield {
            "reads": [(int(n), shares[n]) for n in np.argsort(-shares)[:_MOST_READ]],
            "maps": [sketches.field(each[None]) for each in maps] if pooled else [],
        }


def reading(model: Model, arrays: dict[str, NDArray]) -> Metrics | None:
    """One cell's linear field and small NIM: each filter's map, and its band at its strongest."""

    def drawn(role: str, values: NDArray, errors: NDArray, shade: str) -> Metrics:
        flat, spread = (own.reshape(len(own), -1) for own in (values, errors))
        lag, pixel = np.unravel_index(np.abs(flat).argmax(), flat.shape)
        cut = (slice(None), pixel) if len(flat) > 1 else (lag, slice(None))
        banded = sketches.curves({shade: flat[cut]}, band=1.96 * spread[cut])
        pictures = [sketches.field(values, model.preprocess.channels)] if flat.shape[1] > 1 else []
        return {"role": role, "sketches": [*pictures, banded]}

    if not arrays:
        return None
    found = [drawn("linear field", arrays["field"], arrays["field_errors"], "black")]
    for sign, values, errors in zip(
        *(arrays.get(k, ()) for k in ("signs", "filters", "filter_errors")), strict=True
    ):
        found.append(
            drawn("excitatory" if sign > 0 else "suppressive", values, errors, colour(sign))
        )
    return {"filters": found}


def shared_subunits(model: Model) -> Metrics:
    """Each subunit's filters, and a map of the cells that read it."""
    filters = model.distinct_filters()
    if model.preprocess.unlike and filters.shape[2:] == model.preprocess.shape:
        filters = filters * model.preprocess.scales
    if isinstance(model, Network):
        shares, membranes = model.readership(), model.core.membranes
    else:
        weights = np.abs(model.weights()).reshape(model.cells, len(filters), -1).sum(2)
        shares, membranes = weights / (weights.sum(1, keepdims=True) + 1e-300), None
    count = shares.shape[1]
    rests: NDArray = 1 / membranes.leak.detach().cpu().numpy() if membranes else np.zeros(count)
    rows = zip(
        filters.reshape(-1, count, *filters.shape[1:]).swapaxes(0, 1), shares.T, rests, strict=True
    )
    return {
        "subunits": [
            {
                "filters": [sketches.field(k, model.preprocess.channels) for k in own],
                "share": read.mean(),
                "leak_time": rest,
            }
            for own, read, rest in rows
        ],
        "readers": sketches.heat_map(shares.T, "readers") if model.cells > 1 else None,
        "in_colour": model.preprocess.channels is not None,
        "members": len(model.cores) if isinstance(model, Network) else 1,
    }
