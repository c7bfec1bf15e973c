"""A model's filters, nonlinearities and predictions as plain arrays in a file."""

import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.io import savemat

from subunits.analysis.covariates import covariate_curves
from subunits.analysis.curves import (
    errors_of_cell,
    errors_of_session,
    output_curves,
    upstream_curves,
    upstream_errors,
)
from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.io.records import as_csv
from subunits.io.storage import write_atomically
from subunits.models import Encoder, Model, Network, Sessions


def export(
    path: Path,
    model: Encoder,
    rec: Any,
    errors: NDArray | None,
    curve_errors: dict[str, NDArray] | None = None,
    readings: dict[str, NDArray] | None = None,
) -> None:
    read = {re.sub(r"(cell\d+)_", r"\1_reading_", key): v for key, v in (readings or {}).items()}
    if path.suffix not in (".mat", ".npz"):
        raise InputError(f"{path} must end in .mat or .npz.")
    if not isinstance(model, Sessions):
        write_arrays(path, _of_recording(model, rec, errors, curve_errors) | read)
        return
    if not isinstance(rec, Mapping | None):
        raise InputError("The fit is of several sessions, so give its recordings by name.")
    arrays: dict[str, Any] = {"session_names": model.names, **read}
    for n, name in enumerate(model.names):
        given = (model.session(name), (rec or {}).get(name), *errors_of_session(curve_errors, n))
        arrays |= {f"session{n}_{key}": values for key, values in _of_recording(*given).items()}
    write_arrays(path, arrays)


def _of_recording(
    model: Encoder,
    rec: Recording | None,
    errors: NDArray | None,
    curve_errors: dict[str, NDArray] | None,
) -> dict[str, Any]:
    parts = model.parts()
    if parts[0] is model:
        arrays = _arrays(parts[0], rec, curve_errors or {})
    else:
        # A network's core would run over the whole recording again for each of its cells.
        recs = (
            None if not own.identifiable or not rec else rec.cell(n) for n, own in enumerate(parts)
        )
        each = map(
            _arrays, parts, recs, (errors_of_cell(curve_errors, n) for n in range(len(parts)))
        )
        arrays = {f"cell{n}_{name}": v for n, own in enumerate(each) for name, v in own.items()}
    if rec:
        arrays |= {"prediction": model.predict(rec)}
        arrays |= {"counts": rec.counts} if rec.spiking else {"response": rec.response}
        arrays["cell_names"] = rec.cell_names
    if errors is not None:
        arrays["filter_errors"] = errors
    return arrays


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """A CSV file holds only the prediction."""
    content, text_type = io.BytesIO(), object if path.suffix == ".mat" else str
    arrays = arrays | {k: np.array(v, text_type) for k, v in arrays.items() if k.endswith("_names")}
    if path.suffix == ".csv":
        values = arrays["prediction"]
        rows = np.column_stack([np.arange(len(values)) * arrays["bin_width"], values])
        content.write(as_csv([["time", *arrays["cell_names"]], *rows.tolist()]).encode())
    elif path.suffix == ".mat":
        savemat(content, arrays, do_compression=True)
    else:
        np.savez_compressed(content, **arrays)
    write_atomically(path, content.getvalue())


def _arrays(model: Model, rec: Recording | None, errors: dict[str, NDArray]) -> dict[str, Any]:
    step = model.preprocess.bin_width
    arrays: dict[str, Any] = {
        "filters": model.filters(),
        "signs": np.array(model.signs),
        "bin_width": step,
    }
    for name, curves in (
        ("upstream", upstream_curves(model, rec)),
        ("output", output_curves(model, rec)),
    ):
        if curves:
            arrays |= {f"{name}_x": curves.x, f"{name}_y": curves.y}
    if model.likelihood.has_noise:
        arrays["dispersion"] = model.likelihood.dispersion
    if model.likelihood.indicator:
        arrays["indicator"] = model.likelihood.indicator.kernels().detach().cpu().numpy()
    if isinstance(model, Network):
        arrays |= {"weights": model.weights(), "pooling_maps": model.pooling_maps()}
    for name, layer in model.named_modules():
        if name in ("terms.history", "terms.coupling", "psc"):
            arrays[name.removeprefix("terms.")] = layer.kernels().detach().cpu().numpy()
    for n, (name, curves_of) in enumerate(covariate_curves(model).items()):
        arrays["covariate_names"] = [*arrays.get("covariate_names", []), name]
        arrays |= {f"covariate{n}_{key}": values for key, values in curves_of.items()}
    arrays |= {f"{name}_errors": values for name, values in errors.items()}
    if "upstream_y" in errors:
        moved = upstream_errors(model, errors["upstream_y"], np.asarray(arrays["upstream_x"]))
        arrays["upstream_y_errors"] = moved
    return arrays
