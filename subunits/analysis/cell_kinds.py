"""Groups of cells whose models do much the same."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.cluster import hierarchy
from scipy.spatial.distance import cdist

from subunits.analysis.linearised import linear_fields
from subunits.data import checks
from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.models import Encoder, Model
from subunits.models.encoder import require_encoder

_FRAMES, _VALUES, _MOST_LAGS = 8000, 2**24, 60
_MOST_TYPES, _LEAST_CELLS = 12, 4
_DRAWS, _SHARE, _LLOYD_STEPS = 40, 0.8, 30
_EVEN, _SIZE = 1.0, 0.5  # weights beside a time course of unit norm
_ODD = 1.5  # a rectified linear cell still has two thirds of its power in its odd part


class CellTypes(NamedTuple):
    """Groups are numbered from the largest down."""

    labels: NDArray  # (cells,)
    stability: NDArray  # (groups,): mean Jaccard overlap with its like, among 80% of the cells
    separation: float  # the mean silhouette. Under 0.25, the groups only cut up one cloud
    by: str  # "computation" or "response"
    features: NDArray  # (cells, any), in which the groups were found


def cell_types(
    model: Encoder, rec: Recording, count: int | None = None, by: str = "auto"
) -> CellTypes:
    """Group cells by what their models do under this recording's stimulus.

    `by="computation"` ignores where a field lies. It takes the linear field's time course and size,
    and how much of the drive ignores the stimulus's sign. `by="response"` takes the prediction
    itself. What is not named is chosen to set the groups furthest apart.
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
    each = [_features(*pair) for pair in (model if shared is None else shared).over(rec)]
    views = {key: _joined([own[key] for own in each]) for key in each[0] if by in (key, "auto")}
    counts = [count] if count else range(2, max(2, min(_MOST_TYPES, rec.cells // 3)) + 1)
    tried = [(key, _grouped(views[key], n)) for key in views for n in counts]
    key, labels = max(tried, key=lambda pair: _silhouette(views[pair[0]], pair[1]))
    labels = np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]
    features = views[key]
    return CellTypes(
        labels, _stability(features, labels), _silhouette(features, labels), key, features
    )


def _joined(parts: list[NDArray]) -> NDArray:
    """With zeros beyond a shorter window."""
    size = max(own.shape[1] for own in parts)
    return np.vstack([np.pad(own, ((0, 0), (0, size - own.shape[1]))) for own in parts])


def _unit(rows: NDArray) -> NDArray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(min=1e-30)


@torch.no_grad()
def _features(model: Model, rec: Recording) -> dict[str, NDArray]:
    frames = np.arange(min(rec.frames, _FRAMES, max(_VALUES // int(np.prod(rec.space)), 500)))
    x = model.preprocess(rec.stimulus, frames).to(model.output.threshold)
    own, turned = (model.output(model.drive(sign * x)).cpu().double().numpy() for sign in (1, -1))
    own, turned = (u - u.mean(1, keepdims=True) for u in (own, turned))
    even = np.square(own + turned).sum(1) / (
        2 * (np.square(own) + np.square(turned)).sum(1) + 1e-30
    )
    fields = linear_fields(model, rec, min(model.stimulus_memory + 1, _MOST_LAGS))
    colours = fields.shape[model.preprocess.channels] if model.preprocess.channels else 1
    if model.preprocess.channels:
        fields = np.moveaxis(fields, model.preprocess.channels, 2)
    courses, sizes = zip(
        *map(_course_and_size, fields.reshape(len(fields), fields.shape[1] * colours, -1)),
        strict=True,
    )
    axes = max(1, len(checks.without_channels(rec.space, rec.channels)))
    # The linear field of a cell that ignores the sign is mostly chance, and counts for little.
    odd = np.clip(_ODD * (1 - even), 0, 1)[:, None]
    spread = _SIZE * np.log(sizes) / axes
    linear = odd * np.c_[spread - np.median(spread), np.array(courses)]
    return {"computation": np.c_[_EVEN * even, linear], "response": _unit(own)}


def _course_and_size(field: NDArray) -> tuple[NDArray, float]:
    """Of (lags, pixels): the time course of its strongest part, and how many pixels that covers."""
    courses, _, maps = np.linalg.svd(field, full_matrices=False)
    sign = np.sign(np.sum(maps[0] ** 3)) or 1
    return sign * courses[:, 0], float(1 / np.sum(maps[0] ** 4))


def _grouped(features: NDArray, count: int) -> NDArray:
    """By k-means, from Ward's tree and from random cells. The tightest grouping stands."""
    rng, tree = np.random.default_rng(0), hierarchy.linkage(features, "ward")
    starts = [hierarchy.fcluster(tree, count, "maxclust") - 1]
    starts += [cdist(features, rng.permutation(features)[:count]).argmin(1) for _ in range(10)]
    found = []
    for labels in starts:
        for _ in range(_LLOYD_STEPS):
            centres = np.array([features[labels == n].mean(0) for n in np.unique(labels)])
            distances, before = cdist(features, centres, "sqeuclidean"), labels
            if ((labels := distances.argmin(1)) == before).all():
                break
        found.append((distances.min(1).sum(), np.unique(labels, return_inverse=True)[1]))
    return min(found, key=lambda pair: pair[0])[1]


def _silhouette(features: NDArray, labels: NDArray) -> float:
    members = labels[:, None] == np.unique(labels)
    if members.shape[1] < 2:
        return 0.0
    sums, sizes = cdist(features, features) @ members, members.sum(0)
    inside = sums[members] / (sizes[labels] - 1).clip(min=1)
    outside = np.where(members, np.inf, sums / sizes).min(1)
    return float(
        np.mean(
            (sizes[labels] > 1) * (outside - inside) / np.maximum(inside, outside).clip(min=1e-30)
        )
    )


def _stability(features: NDArray, labels: NDArray) -> NDArray:
    """After Hennig 2007."""
    rng, groups, overlaps = np.random.default_rng(0), np.unique(labels), []
    for _ in range(_DRAWS):
        some = rng.permutation(len(labels))[: max(round(_SHARE * len(labels)), len(groups))]
        again = _grouped(features[some], len(groups))
        old, new = labels[some, None] == groups, again[:, None] == np.unique(again)
        both = old.T.astype(int) @ new
        best = (both / (old.sum(0)[:, None] + new.sum(0) - both)).max(1)
        overlaps.append(np.ma.masked_array(best, ~old.any(0)))
    return np.ma.stack(overlaps).mean(0).filled(0)
