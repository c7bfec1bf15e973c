"""A model's nonlinearities as curves, over the inputs that a recording gives them."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.layers import Link, Tents
from subunits.models import Model
from subunits.models.feature import FeatureModel

_POINTS = 101
_TAIL = 0.001


class Curves(NamedTuple):
    x: NDArray  # (curves, points)
    y: NDArray
    inputs: NDArray | None  # (curves, samples), where there is a recording


def _grid(inputs: NDArray) -> NDArray:
    low, high = np.quantile(inputs, [_TAIL, 1 - _TAIL], axis=1)
    return np.linspace(low, high, _POINTS, axis=1)


@torch.no_grad()
def upstream_curves(model: Model, rec: Recording | None = None) -> Curves | None:
    """Each subunit's f, for the models that have one."""
    upstream, like = getattr(model, "upstream", None), model.output.threshold
    if upstream is None:
        return None

    def sample(stimulus: Tensor) -> Tensor:
        g = model.upstream_input(stimulus)
        return g[:, g.shape[1] // 2] if g.ndim == 3 else g  # the middle position stands for all

    if rec:
        inputs = model.trace(rec, lambda x: sample(x.stimulus)).T
        x = _grid(inputs)
    else:
        count = len(sample(like.new_zeros(model.preprocess.pixels, 1)))
        knots = upstream.knots.cpu().numpy() if isinstance(upstream, Tents) else None
        inputs, x = None, _grid(np.tile([-3, 3], (count, 1)) if knots is None else knots)
    return Curves(x, upstream(like.new_tensor(x)).cpu().numpy(), inputs)


@torch.no_grad()
def output_curves(model: Model, rec: Recording | None = None) -> Curves:
    """The prediction against each cell's drive or, where g is a free function, its feature."""
    like, link = model.output.threshold, getattr(model, "link", None)
    free = link if isinstance(link, Link) and link.features == 1 else None
    inputs = None
    if rec:
        rec, feature = rec.end_to_end(), getattr(model, "feature", None)
        inputs = model.trace(
            rec, (lambda x: feature(x.stimulus)) if free and feature else model.generator
        ).T
    blind = free.knots()[:, 2:-2] if free else like + like.new_tensor([-4, 4])
    x = _grid(blind.cpu().numpy() if inputs is None else inputs)
    u = free(like.new_tensor(x)) if free else like.new_tensor(x)
    mean = model.likelihood.steady(model.output(u)).cpu().numpy()
    return Curves(x, model.likelihood.decode(mean.T, model.preprocess.bin_width).T, inputs)


@torch.no_grad()
def output_surface(model: Model, rec: Recording | None = None) -> Curves:
    """Spikes/s (points, points) over a grid of two features, and NaN where `rec` never goes."""
    if not (isinstance(model, FeatureModel) and model.link.features == 2):
        raise InputError("Only a mid model with dimensions=2 has a surface. See plots.output.")
    inputs = model.trace(rec, lambda x: model.feature(x.stimulus)).T if rec else None
    x = _grid(model.link.knots()[:, 2:-2].cpu().numpy() if inputs is None else inputs)[:, ::4]
    u = model.link(
        model.output.threshold.new_tensor(np.stack(np.meshgrid(*x, indexing="ij")).reshape(2, -1))
    )
    rate = model.output(u).cpu().numpy().reshape(x.shape[1], -1) / model.preprocess.bin_width
    if inputs is not None:
        seen = np.zeros(rate.shape, bool)
        middles = (x[:, 1:] + x[:, :-1]) / 2
        seen[tuple(map(np.digitize, inputs, middles))] = True
        rate[~seen] = np.nan
    return Curves(x, rate, inputs)
