"""Sizes past which a file or a model is refused at once. They lie above what labs bring."""

import os

from subunits.errors import InputError, NotApplicable

GB = 1e9
NESTING = 32  # levels of structs, cell arrays or groups
VARIABLES = 500_000  # in a file, counting each element of a cell array
TEXT_BYTES = 2 * 10**9
LAYER_VALUES = 2**28  # in one tensor of a model
IN_MEMORY_BYTES = 2**28  # a larger stimulus stays on disk, where its format allows


def memory_size() -> float:
    """The machine's memory in bytes; 16 GB where the system does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return 16e9


def require_memory(size: float, what: str) -> None:
    if size > memory_size() / 2:
        raise InputError(
            f"{what} would take {size / 1e9:.3g} GB, more than half of this machine's memory."
        )


def require_layer(values: float, what: str) -> None:
    if values > LAYER_VALUES:
        raise NotApplicable(
            f"{what} would hold {values:.3g} values, and the limit is {LAYER_VALUES:.3g}. "
            "Shorten window, name a basis, or crop the stimulus."
        )
