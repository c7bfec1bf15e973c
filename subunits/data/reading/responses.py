"""A response that is not spikes, as a file holds it: on the stimulus's clock or on its own."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from subunits.data import checks
from subunits.data.reading.options import Source
from subunits.data.reading.spike_lists import per_second
from subunits.errors import InputError


class Sampled(NamedTuple):
    """A response on a clock of its own."""

    values: NDArray  # (samples, cells), or with repeats first
    times: NDArray


def read_response(source: Source) -> Any:
    """`Sampled`, or else values with a row for each bin, laid out as counts may be."""
    values = _corrected(source, source.value("response"))
    times, step = source.value("response_times"), source.value("response_dt")
    if times is not None and step is not None:
        raise InputError("Give the response's clock once: as response_times or as response_dt.")
    offset = source.value("time_offset")
    if times is None and step is None:
        if offset is not None:
            raise InputError("time_offset needs the response's clock: set data.response_dt.")
        return values
    values = checks.numeric(
        np.column_stack([*map(np.ravel, values)]) if isinstance(values, list) else values,
        "response",
    )
    if values.ndim == 2 and not source.facts.get("response_axis"):
        samples = max(values.shape) if times is None else np.size(times)
        values = values if len(values) == samples else values.T
    values = values[:, None] if values.ndim == 1 else values
    if times is None:  # a sample stands for the middle of its interval, as a bin does
        times = (np.arange(values.shape[-2]) + 0.5) * checks.positive(step, "response_dt")
    else:
        times = checks.vector(times, "response_times") / per_second(source, "time_unit")
    return Sampled(values, times - (0 if offset is None else checks.vector(offset, "time_offset")))


def _corrected(source: Source, values: Any) -> Any:
    if share := source.setting("neuropil"):
        if "Fneu" not in source.spike_file:
            raise InputError(f"neuropil needs a variable Fneu. {source.spike_file.holds()}")
        values = values - share * source.spike_file["Fneu"].load()
    if (factor := source.setting("response_scale")) is None:
        return values
    each = [
        factor * checks.numeric(v, "response")
        for v in (values if isinstance(values, list) else [values])
    ]
    return each if isinstance(values, list) else each[0]
