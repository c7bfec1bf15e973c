"""A figure or a page that fails costs only itself."""

from collections.abc import Iterator
from contextlib import contextmanager

from subunits.errors import WriteError, warn


@contextmanager
def dispensable(what: str) -> Iterator[None]:
    """Turn any error inside into a warning, but for a folder that cannot be written."""
    try:
        yield
    except WriteError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())
        warn(f"{what} could not be made, and is left out. {type(error).__name__}: {cause}")
