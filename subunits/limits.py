"""The budget for working memory, and the sizes past which a file or a fit is refused at once."""

import psutil

from subunits.errors import InputError, NotApplicable

GB = 1e9
NESTING = 32  # levels of structs, cell arrays or groups
VARIABLES = 500_000  # in a file, counting each element of a cell array
TEXT_BYTES = 2 * 10**9
LAYER_VALUES = 2**28  # in one tensor of a model
IN_MEMORY_BYTES = 2**28  # a larger stimulus stays on disk, where its format allows
# The budget. These are counts, and no share of the machine's memory, so that results are the same.
CHUNK_VALUES = 2**22  # in a temporary array: larger work is done in chunks
KEPT_VALUES = 2**26  # in an array that serves many passes: beyond it, less is kept


def chunk_size(values: int, budget: int = CHUNK_VALUES) -> int:
    """Return how many items to take at a time, if each needs so many values."""
    return max(1, budget // max(values, 1))


def memory_size() -> float:
    """Return the machine's memory in bytes."""
    return psutil.virtual_memory().total


def require_memory(size: float, what: str) -> None:
    """Raise if `what` would take over half of the memory. `size` is in bytes."""
    if size > memory_size() / 2:
        raise InputError(
            f"{what} would take {size / 1e9:.3g} GB, more than half of this machine's memory."
        )


def require_room(size: float, what: str, remedy: str) -> None:
    """Raise if a fit needs more than all of the memory. `remedy` names keys that shrink it."""
    if size > memory_size():
        raise NotApplicable(
            f"{what} would need about {size / GB:.1f} GB, and this machine has "
            f"{memory_size() / GB:.1f}. {remedy}"
        )


def require_layer(values: float, what: str) -> None:
    """Raise if `what` would hold too many values for one tensor of a model."""
    if values > LAYER_VALUES:
        raise NotApplicable(
            f"{what} would hold {values:.3g} values ({4 * values / GB:.1f} GB), and the limit is "
            f"{LAYER_VALUES:.3g}. Shorten window, name a basis, or crop the stimulus."
        )
