"""Checks of the models and the cells that a user names."""

from typing import Any

from subunits.data import checks
from subunits.errors import InputError
from subunits.models.base import Encoder


def require_encoder(model: object) -> None:
    if not isinstance(model, Encoder):
        raise InputError(f"Give a model, such as fit.model, and not a {type(model).__name__}.")


class NoSuchCell(InputError, IndexError):
    """Also an IndexError, which ends a loop over a model's cells."""


def cells_at(index: Any, count: int) -> list[int]:
    try:
        return checks.cells(index, count, from_end=True)
    except InputError as error:
        raise NoSuchCell(*error.args) from None
