"""Groups of cells whose models do much the same."""

import math
import warnings
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import betainc

from subunits.analysis.drives import linear_fields
from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.models.base import Model
from subunits.models.encoder import Encoder, require_encoder
from subunits.models.separate import join_filters

_FRAMES, _VALUES, _MOST_LAGS = 8000, 2**24, 60
_MOST_TYPES, _LEAST_CELLS = 12, 4
_STARTS = 10  # of k-means
_DRAWS, _SHARE = 40, 0.8  # subsamples that measure stability, and the share of the cells in each
_STABLE = 0.75  # the least stability of a type
_DEPTH = 0.4  # of the density within two groups, under which that between them is a valley
_CHANCE = 0.1  # that a valley of just that depth looks so deep. A flat cloud passes far less often
_SIZE = 0.5  # the weight of a field's size, beside a time course of unit norm
_ODD = 1.5  # a rectified linear cell still has two thirds of its power in its odd part


class CellTypes(NamedTuple):
    """A grouping of cells. Groups are numbered from the largest down."""

    labels: NDArray  # (cells,)
    stability: NDArray  # (groups,): mean Jaccard overlap with the nearest group of a subsample
    separation: float  # the mean silhouette; zero for one group
    by: str  # "computation" or "response"
    features: NDArray  # (cells, any), in which the groups were found


def cell_types(
    model: Encoder, rec: Recording, count: int | None = None, by: str = "auto"
) -> CellTypes:
    """Group cells by what their models do under a recording's stimulus.

    Args:
        model: A fitted model of four cells or more.
        rec: The recording of those cells.
        count: The number of groups. By default the best silhouette sets it, and then groups that
            are unstable or have no valley between them are joined. So one cloud is one type.
        by: "computation" takes the linear field's time course and size, and the share of the
            response that ignores the stimulus's sign. "response" takes the prediction itself.
            "auto" takes the one with the better silhouette.

    Returns:
        Each cell's group, each group's stability, and how well the groups are separated.
    """
    require_encoder(model)
    model.check(rec)
    if by not in ("auto", "computation", "response"):
        raise InputError(f"by must be auto, computation or response, but it is {by!r}.")
    if rec.cells < _LEAST_CELLS or (count is not None and count not in range(2, rec.cells)):
        raise InputError(
            f"Types need {_LEAST_CELLS} cells or more, and a count from 2 to one less than the "
            f"cells. There are {rec.cells} cells, and count is {count}."
        )
    shared = model.shared()  # of a mixed population, so that all cells are judged alike
    by_part = [_features(*pair) for pair in (model if shared is None else shared).over(rec)]
    counts = [count] if count else range(2, max(2, min(_MOST_TYPES, rec.cells // 3)) + 1)
    found = []
    for key in by_part[0] if by == "auto" else [by]:
        features = join_filters([part[key] for part in by_part])  # windows may differ in length
        points = _rotated(features)
        # Only the best grouping is tested. Of many, one would pass by chance, in each fit another.
        labels = max((_k_means(points, n) for n in counts), key=partial(_silhouette, points))
        labels = labels if count else _joined(points, labels)
        labels = np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]
        stability, separation = _stability(points, labels), _silhouette(points, labels)
        found.append(CellTypes(labels, stability, separation, key, features))
    return max(found, key=lambda types: types.separation)


@torch.no_grad()
def _features(model: Model, rec: Recording) -> dict[str, NDArray]:
    """Return (cells, features) for each value of `by`."""
    frames = np.arange(min(rec.frames, _FRAMES, max(_VALUES // int(np.prod(rec.space)), 500)))
    x = model.preprocess(rec.stimulus, frames).to(model.output.threshold)
    rates = [model.output(model.drive(sign * x)).cpu().double().numpy() for sign in (1, -1)]
    plain, inverted = (rate - rate.mean(1, keepdims=True) for rate in rates)
    power = (np.square(plain) + np.square(inverted)).sum(1)
    even = np.square(plain + inverted).sum(1) / (2 * power + 1e-30)

    fields = linear_fields(model, rec, min(model.stimulus_memory + 1, _MOST_LAGS))
    if colours := model.preprocess.channels:  # each colour has its own time course
        fields = np.moveaxis(fields, colours, 2)
    pixels = math.prod(model.preprocess.extent)
    courses, _, maps = np.linalg.svd(fields.reshape(len(fields), -1, pixels), full_matrices=False)
    # From −1 for OFF to 1 for ON. A mere sign would part balanced fields in two, and by chance.
    polarity = ((maps[:, 0] ** 3).sum(1) / np.abs(maps[:, 0] ** 3).sum(1))[:, None]
    first = courses[:, :, 0]
    course = np.dstack([polarity * first, (1 - np.abs(polarity)) * np.abs(first)])
    area = 1 / (maps[:, 0] ** 4).sum(1)  # in pixels
    size = _SIZE * np.log(area) / max(1, len(model.preprocess.extent))

    # The linear field of a cell that ignores the sign is mostly chance, and counts for little.
    odd = np.clip(_ODD * (1 - even), 0, 1)[:, None]
    return {
        "computation": np.c_[
            even, odd * np.c_[size - np.median(size), course.reshape(len(odd), -1)]
        ],
        "response": plain / np.linalg.norm(plain, axis=1, keepdims=True).clip(min=1e-30),
    }


def _k_means(features: NDArray, count: int) -> NDArray:
    from sklearn.cluster import KMeans

    with warnings.catch_warnings(action="ignore"):  # identical cells can leave a group empty
        return KMeans(count, n_init=_STARTS, random_state=0).fit_predict(features)


def _silhouette(points: NDArray, labels: NDArray) -> float:
    from sklearn.metrics import silhouette_score

    return float(silhouette_score(points, labels)) if np.ptp(labels) else 0.0


def _joined(points: NDArray, labels: NDArray) -> NDArray:
    """Join groups, the nearest first, until each is stable and a valley lies between any two."""
    centres = {group: points[labels == group].mean(0) for group in np.unique(labels)}
    pairs = sorted((math.dist(centres[a], centres[b]), a, b) for a, b in combinations(centres, 2))
    leading = points[:, :_MOST_TYPES]
    for _, a, b in pairs:
        if _valley_by_chance(leading[labels == a], leading[labels == b]) > _CHANCE:
            return _joined(points, np.where(labels == b, a, labels))
    stability = dict(zip(centres, _stability(points, labels), strict=True))
    for _, a, b in pairs:
        if min(stability[a], stability[b]) < _STABLE:
            return _joined(points, np.where(labels == b, a, labels))
    return labels


def _valley_by_chance(first: NDArray, second: NDArray) -> float:
    """Return a p for the claim that a valley lies between two groups.

    A cloud with one peak has no valley, however long or skewed it is. Densities are compared by
    the distances to nearest neighbours, whose ratios have beta distributions. They are taken on
    principal axes, since k-means leaves a false valley on the line between its centres. Each group
    is measured on its own axis, since the ends of a curved cloud look dense on the common one.
    """
    places = _rotated(np.vstack([first, second]))[:, 0]
    between = np.linspace(np.median(places[: len(first)]), np.median(places[len(first) :]), 9)[2:-2]
    thin, chances = np.sort(np.abs(places - between[:, None]))[..., None] + 1e-12, []
    for group in (_rotated(first)[:, 0], _rotated(second)[:, 0]):
        ranks = np.arange(max(len(group) // 2, 1), len(group))
        dense = np.sort(np.abs(group - np.median(group)))[ranks]
        each = betainc(ranks, 1 + np.arange(len(places))[:, None], dense / (dense + _DEPTH * thin))
        chances.append(each.min((1, 2), initial=1))
    return float(np.max(chances, 0).min())


def _rotated(points: NDArray) -> NDArray:
    """On their principal axes, of which there are no more than points."""
    return np.multiply(*np.linalg.svd(points - points.mean(0), full_matrices=False)[:2])


def _stability(features: NDArray, labels: NDArray) -> NDArray:
    """Return how well each group recurs in subsamples of the cells (Hennig 2007)."""
    rng, groups, overlaps = np.random.default_rng(0), np.unique(labels), []
    if len(groups) == 1:
        return np.ones(1)
    for _ in range(_DRAWS):
        some = rng.permutation(len(labels))[: max(round(_SHARE * len(labels)), len(groups))]
        again = _k_means(features[some], len(groups))
        old, new = labels[some, None] == groups, again[:, None] == np.unique(again)
        both = old.T.astype(int) @ new
        best = (both / (old.sum(0)[:, None] + new.sum(0) - both)).max(1)
        overlaps.append(np.ma.masked_array(best, ~old.any(0)))
    return np.ma.stack(overlaps).mean(0).filled(0)
