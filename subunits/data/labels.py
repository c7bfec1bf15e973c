"""Columns are matched by their names, where both sides have names."""

import re
from collections.abc import Sequence

from subunits.errors import InputError

Names = Sequence[str] | None

_LISTED = 12  # names in a message


def order(wanted: Names, given: Names) -> list[int] | None:
    """Return where each wanted name is, if the given ones are the same in another order."""
    if not (wanted and given) or list(wanted) == list(given) or sorted(wanted) != sorted(given):
        return None
    places = {name: place for place, name in enumerate(given)}
    return [places[name] for name in wanted] if len(places) == len(given) else None


def are_numbered(names: Names) -> bool:
    """Whether they differ only in a number, as the places on a grid do: bar1, bar2."""
    return len({re.sub(r"-?[\d.]+", "", name) for name in names or ()}) < 2


def are_chosen(names: Names) -> bool:
    """Whether they are more than the positions that a table without a header gets."""
    return not all(re.fullmatch(rf"{n}|column_\d+", name) for n, name in enumerate(names or ()))


def mismatch(wanted: Names, given: Names, by_position: bool = False) -> str | None:
    """List both sets of names if they conflict. With `by_position`, only another order does."""
    if not (wanted and given) or list(wanted) == list(given):
        return None
    by_position = by_position or not (are_chosen(wanted) and are_chosen(given))
    if by_position and sorted(wanted) != sorted(given):
        return None
    first = next(n for n, name in enumerate([*wanted, None]) if [name] != list(given[n : n + 1]))
    start = first - first % _LISTED
    lists = (", ".join(names[start : start + _LISTED]) for names in (wanted, given))
    return " against ".join(f"({'…, ' if start else ''}{names})" for names in lists)


def require_same(wanted: Names, given: Names, whose: str, by_position: bool = False) -> None:
    if names := mismatch(wanted, given, by_position):
        raise InputError(
            f"{whose} differ in their names: {names}. Pick, rename or reorder them. "
            "An array without names is taken by position."
        )
