"""A row for each cell: `fit.table()` and cells.csv."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subunits.analysis.linearised import linear_fields
from subunits.data.recording import Recording
from subunits.io.records import cells_of
from subunits.models import Encoder, Model, Sessions

Row = dict[str, Any]
_STRONG = 0.2  # of the strongest pixel's power
_SCORES = ("bits_per_spike", "bits_per_bin", "correlation", "variance_explained", "cc_norm")
_AXES = {1: ("position",), 2: ("y", "x")}


def rows_of(model: Encoder, metrics: dict[str, Any], rec: Any) -> list[Row]:
    """`rec` is what was fitted, or None. All rows have the same keys."""
    if isinstance(model, Sessions):
        rows = [
            row | {"session": name}
            for name, own in metrics["sessions"].items()
            for row in _rows(
                None if "error" in own else model.session(name), own, (rec or {}).get(name)
            )
        ]
    else:
        rows = list(_rows(model, metrics, rec))
    columns = dict.fromkeys(key for row in rows for key in row)
    return [columns | row for row in rows]


def _rows(model: Encoder | None, metrics: dict[str, Any], rec: Recording | None) -> Iterator[Row]:
    cells = cells_of(metrics)
    names = metrics["data"].get("cells") or [str(n) for n in range(len(cells))]
    places = _places(model, rec) if model is not None else {}
    for n, (name, own) in enumerate(
        zip(names, cells if model else cells * len(names), strict=True)
    ):
        family = own.get("family") or metrics.get("family") or metrics.get("model")
        row = {"name": name, "session": metrics["data"]["name"], "family": family}
        if "error" in own:
            yield row | {"error": own["error"]}
            continue
        for part in ("test", "val", "train"):
            row |= {f"{part}_{key}": own[part][key] for key in _SCORES if key in own[part]}
        row |= dict(zip(("test_low", "test_high"), own["test"].get("interval") or (), strict=False))
        for key, found in own.get("verdicts", {}).items():
            row |= _verdict(key, found)
        for key, found in own.get("covariates", {}).items():
            row |= _verdict(f"covariate_{key}", found)
            row |= {
                f"covariate_{key}_{e}": found[e]["size"] for e in ("gain", "offset") if e in found
            }
        if "reading" in own:
            row["nim_keeps"] = own["reading"]["kept"]
        blind = row.get("responsive") is False  # its field is then noise
        yield row | {"flags": " ".join(own.get("flags", []))} | ({} if blind else places.get(n, {}))


def _verdict(name: str, found: dict[str, Any]) -> Row:
    return {name: found["answer"]} | {f"{name}_{k}": found[k] for k in ("p", "q") if k in found}


def _places(model: Encoder, rec: Recording | None) -> dict[int, Row]:
    shared, found = model.shared(), dict[int, Row]()
    if shared is not None:
        found |= dict(enumerate(_fields(shared, rec)))
    for cell, own in model.own_models().items():
        found[cell] = next(_fields(own, rec and rec.cell(cell)), {})
    return found


def _fields(model: Model, rec: Recording | None) -> Iterator[Row]:
    """From the power of a cell's filters, so that one that ignores the sign has a field too."""
    own = model.preprocess
    if not model.banks():
        return
    if not model.identifiable:
        slopes = linear_fields(model, rec, model.stimulus_memory + 1)
        powers, step = (np.square(field * own.scales) for field in slopes), own.dt
    else:
        filters = model.within_crop().filters()
        filters = np.square(own.shrink(filters) * own.scales)
        weights = np.ones((model.cells, len(filters)))
        if model.cells > 1 or model.repeats_kernels:
            weights[:, : model.bank.count] = np.square(model.weights())
        powers, step = (np.tensordot(row, filters, 1) for row in weights), own.bin_width
    for power in powers:
        yield _described(power if own.channels is None else power.sum(own.channels), step, model)


def _described(power: NDArray, step: float, model: Model) -> Row:
    """Of (lags, *extent)."""
    own, row = model.preprocess, dict[str, Any]()
    if not power.any():
        return row
    lag = int(np.unravel_index(power.argmax(), power.shape)[0])
    if len(power) > 1:
        row["latency"] = lag * step
    near = power[max(lag - 1, 0) : lag + 2].sum(0)
    if own.unlike and own.frequencies is None:
        return row
    weights = near * (near >= _STRONG * near.max())
    centres = np.meshgrid(
        *((edges[1:] + edges[:-1]) / 2 - 0.5 for edges in own.edges), indexing="ij"
    )
    if own.frequencies is not None:
        octaves: Any = np.interp(
            centres[0], np.arange(len(own.frequencies)), np.log2(own.frequencies)
        )
        spread = np.average(
            np.square(octaves - np.average(octaves, weights=weights)), weights=weights
        )
        return row | {
            "best_frequency": float(2 ** octaves[near.argmax()]),
            "bandwidth": _width(spread),
        }
    unit, spreads = own.pixel_size or 1.0, []
    for name, places in zip(_AXES.get(len(centres), ()), centres, strict=False):
        middle = np.average(places, weights=weights)
        spreads.append(np.average(np.square(places - middle), weights=weights) + 1 / 12)
        row[f"field_{name}"] = float(unit * middle)
    if spreads:
        row |= {
            "field_size": unit * _width(np.mean(spreads)),
            "field_unit": own.pixel_unit or "pixels",
        }
    return row


def _width(variance: Any) -> float:
    """Of an even patch with that variance."""
    return float(np.sqrt(12 * variance))
