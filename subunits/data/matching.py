"""Events, parameters and categories, matched by name between recordings and models."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from subunits.data import covariates, labels
from subunits.data.arrays import Arrays, Column
from subunits.data.covariates import stem
from subunits.errors import warn

Rec = TypeVar("Rec", bound=Arrays)
Categories = Mapping[str, list[str]]  # the labels, by the name of their column


def columns_of(rec: Arrays) -> dict[str, Column]:
    """Return the recording's inputs by name, with those that were set aside as constant."""
    kinds, categories = rec.covariate_kinds, rec.categories
    return {column.name: column for column in rec.constants} | {
        name: Column(name, rec.covariates[..., n], kinds.get(name), categories.get(name))
        for n, name in enumerate(rec.covariate_names)
    }


def in_order(rec: Arrays, wanted: labels.Names) -> dict[str, Any]:
    """Return the attributes that give the recording these columns, or none if it cannot have them.

    A label of events that it lacks gets zeros. Labels and parameters that are not wanted go.
    """
    if not wanted or list(wanted) == rec.covariate_names:
        return {}
    columns = _with_labels(columns_of(rec), wanted)
    stems = {stem(name) for name in wanted}
    spare = [columns[name] for name in rec.covariate_names if name not in wanted]
    can_go = (x.kind == "parameter" or (x.kind == "event" and stem(x.name) in stems) for x in spare)
    if not (all(can_go) and columns.keys() >= set(wanted)) or len(set(wanted)) < len(wanted):
        return {}
    for column in spare:
        if column.kind == "parameter" or column.name.endswith("[value]"):
            warn(f"{column.name} was not among the model's inputs, and is left out.")
        elif count := int(column.values.sum()):
            warn(f"{count} event(s) {column.name} have a label that the model never saw: left out.")
    return _attributes(rec, [columns[name] for name in wanted], {})


def _with_labels(columns: dict[str, Column], wanted: Sequence[str]) -> dict[str, Column]:
    """Add zeros for the wanted labels of events that the columns have, but not with that label."""
    found = dict(columns)
    for column in (column for column in columns.values() if column.kind == "event"):
        name = stem(column.name)
        if name not in columns or not columns[name].values.any():  # or they have no labels at all
            zeros = np.zeros_like(column.values)
            found = {x: Column(x, zeros, "event") for x in wanted if stem(x) == name} | found
    return found


def united(recs: Sequence[Rec]) -> list[Rec]:
    """Give each recording the labels, parameters and categories that any of them has."""
    if not any(rec.covariate_kinds or rec.categories for rec in recs):
        return list(recs)
    names = list(dict.fromkeys(name for rec in recs for name in rec.covariate_names))
    each = [_with_labels(columns_of(rec), names) for rec in recs]
    categories = {
        name: sorted({x for columns in each if name in columns for x in columns[name].labels or ()})
        for name in names
    }
    return [
        rec.replace(**_attributes(rec, [columns[n] for n in names if n in columns], categories))
        for rec, columns in zip(recs, each, strict=True)
    ]


def with_codes(rec: Rec, categories: Categories) -> Rec:
    """Give the categories these labels' codes. Any other label gets a later one."""
    if all(rec.categories.get(name, known) == known for name, known in categories.items()):
        return rec
    columns = columns_of(rec)
    return rec.replace(**_attributes(rec, [columns[n] for n in rec.covariate_names], categories))


def _attributes(rec: Arrays, columns: list[Column], categories: Categories) -> dict[str, Any]:
    """Return the attributes for just these columns, with the `categories`' labels coded first."""
    found = []
    for column in columns:
        if column.labels:
            known = list(dict.fromkeys([*categories.get(column.name, ()), *column.labels]))
            codes = np.array([*map(known.index, column.labels), np.nan])
            places = np.nan_to_num(column.values, nan=-1).astype(int)
            column = column._replace(values=codes[places], labels=known)
        found.append(column._replace(varies=True))
    return covariates.attributes(found, rec.bins)
