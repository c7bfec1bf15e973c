"""Sizes past which a file or a model is refused at once. They lie above what labs bring."""

import psutil

from subunits.errors import InputError, NotApplicable

GB = 1e9
NESTING = 32  # levels of structs, cell arrays or groups
VARIABLES = 500_000  # in a file, counting each element of a cell array
TEXT_BYTES = 2 * 10**9
LAYER_VALUES = 2**28  # in one tensor of a model
IN_MEMORY_BYTES = 2**28  # a larger stimulus stays on disk, where its format allows


def memory_size() -> float:
    """Return the machine's memory in bytes."""
    return psutil.virtual_memory().total


def require_memory(size: float, what: str) -> None:
    """Raise if `what` would take over half of the memory. `size` is in bytes."""
    if size > memory_size() / 2:
        raise InputError(
            f"{what} would take {size / 1e9:.3g} GB, more than half of this machine's memory."
        )


def require_layer(values: float, what: str) -> None:
    """Raise if `what` would hold too many values for one tensor of a model."""
    if values > LAYER_VALUES:
        raise NotApplicable(
            f"{what} would hold {values:.3g} values, and the limit is {LAYER_VALUES:.3g}. "
            "Shorten window, name a basis, or crop the stimulus."
        )
