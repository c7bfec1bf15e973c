"""A model's nonlinearities as curves, and the errors of those curves."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.layers import Link, Tents
from subunits.models import Model

_POINTS = 101
_TAIL = 0.001
_KERNELS = {"psc": "psc", "terms.history": "history", "terms.coupling": "coupling"}
# Knots cover nearly all of a function's inputs, or about ±3 standard deviations.
_BELL = np.exp(-np.square(np.linspace(-3, 3, _POINTS)) / 2)


class Curves(NamedTuple):
    x: NDArray  # (curves, points)
    y: NDArray
    inputs: NDArray | None  # (curves, samples), where there is a recording


def usual_range(inputs: NDArray) -> NDArray:
    """Return the low and the high end along the last axis, without the rare extremes."""
    return np.quantile(inputs, [_TAIL, 1 - _TAIL], axis=-1)


def _grid(inputs: NDArray) -> NDArray:
    low, high = usual_range(inputs)
    return np.linspace(low, high, _POINTS, axis=1)


@torch.no_grad()
def _default_grid(model: Model) -> NDArray:
    """Return (curves, points): the inputs of the upstream nonlinearities, without a recording."""
    if isinstance(model.upstream, Tents):
        return _grid(model.upstream.knots.cpu().numpy())
    blank = model.output.threshold.new_zeros(model.preprocess.pixels, 1)
    return _grid(np.tile([-3, 3], (len(model.upstream_input(blank)), 1)))


@torch.no_grad()
def upstream_curves(model: Model, rec: Recording | None = None) -> Curves | None:
    """Return each subunit's nonlinearity f, or None if the model has none."""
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
        inputs, x = None, _default_grid(model)
    return Curves(x, upstream(like.new_tensor(x)).cpu().numpy(), inputs)


@torch.no_grad()
def output_curves(model: Model, rec: Recording | None = None, drives: Any = None) -> Curves:
    """Return the prediction against each cell's drive, or against its feature under a free link.

    Without a recording, the curves run between the two `drives`, or else about the threshold.
    """
    like, link = model.output.threshold, getattr(model, "link", None)
    free = link if isinstance(link, Link) and link.features == 1 else None
    inputs = None
    if rec:
        rec, feature = rec.end_to_end(), getattr(model, "feature", None)
        signal = (lambda x: feature(x.stimulus)) if free and feature else model.generator
        inputs = model.trace(rec, signal).T
    usual = like.new_tensor([drives] * len(like)) if drives else like + like.new_tensor([-4, 4])
    usual = free.knots()[:, 2:-2] if free else usual
    x = _grid(usual.cpu().numpy() if inputs is None else inputs)
    u = free(like.new_tensor(x)) if free else like.new_tensor(x)
    mean = model.likelihood.steady(model.output(u)).cpu().numpy()
    return Curves(x, model.likelihood.decode(mean.T, model.preprocess.bin_width).T, inputs)


@torch.no_grad()
def output_surface(model: Model, rec: Recording | None = None) -> Curves:
    """Return spikes/s (points, points) over two features, and NaN where `rec` has no data."""
    link, feature = getattr(model, "link", None), getattr(model, "feature", None)
    if not (link and feature and link.features == 2):
        raise InputError("Only a mid model with dimensions=2 has a surface. See plots.output.")
    inputs = model.trace(rec, lambda x: feature(x.stimulus)).T if rec else None
    x = _grid(link.knots()[:, 2:-2].cpu().numpy() if inputs is None else inputs)[:, ::4]
    points = np.stack(np.meshgrid(*x, indexing="ij")).reshape(2, -1)
    u = link(model.output.threshold.new_tensor(points))
    rate = model.output(u).cpu().numpy().reshape(x.shape[1], -1) / model.preprocess.bin_width
    if inputs is not None:
        seen = np.zeros(rate.shape, bool)
        middles = (x[:, 1:] + x[:, :-1]) / 2
        seen[tuple(map(np.digitize, inputs, middles))] = True
        rate[~seen] = np.nan
    return Curves(x, rate, inputs)


@torch.no_grad()
def banded_curves(model: Model, like: Model) -> dict[str, NDArray]:
    """The fitted curves of `model`, a perturbed copy of `like`, under the export's names.

    Their scatter over such copies is `Fit.curve_errors`. `upstream_y` is on the grid of
    `upstream_curves(like)`, and differs from the curve there only in its shape.
    """
    curves = {}
    for path, layer in model.named_modules():
        fitted = any(name not in model.fixed for name, _ in layer.named_parameters(path))
        if fitted and path == "upstream":
            curves["upstream_y"] = _upstream_shapes(model, like)
        elif fitted and path in _KERNELS:
            curves[_KERNELS[path]] = layer.kernels().cpu().double().numpy()
    return curves


def _upstream_shapes(model: Model, like: Model) -> NDArray:
    """Return the model's nonlinearities, with the input scale, offset and gain of `like`'s.

    A filter's norm, the output's threshold and a subunit's weight can each undo one of those, so
    their scatter says nothing about the function.
    """

    def evaluate(version: Model, x: NDArray) -> NDArray:
        return version.get_submodule("upstream")(like.output.threshold.new_tensor(x)).cpu().numpy()

    def centred(y: NDArray) -> NDArray:
        return y - np.average(y, 1, _BELL)[:, None]

    x = _default_grid(like)
    moved, filters = (m.banks()[0].kernels().flatten(1).cpu().numpy() for m in (model, like))
    stretch = 1 + _share_along(moved - filters, filters)[-len(x) :]  # a GNM's first may be linear
    fitted = evaluate(like, x).astype(np.float64)
    change, shape = centred(evaluate(model, stretch * x) - fitted), centred(fitted)
    return fitted + change - _share_along(change, shape, _BELL) * shape


def _share_along(values: NDArray, direction: NDArray, weights: NDArray | float = 1.0) -> NDArray:
    """Return (rows, 1): the least-squares coefficient of each row of `values` on `direction`."""
    power = (weights * direction**2).sum(1, keepdims=True)
    return (weights * values * direction).sum(1, keepdims=True) / np.where(power > 0, power, 1)


def upstream_errors(model: Model, errors: NDArray, x: NDArray) -> NDArray:
    """Interpolate `curve_errors["upstream_y"]` at other inputs x (curves, points)."""
    moved = np.empty(x.shape)
    for n, (grid, error) in enumerate(zip(_default_grid(model), errors, strict=True)):
        # Beyond its grid a function goes on straight, so its error goes on growing.
        step = grid[1] - grid[0]
        below = max(error[0] - error[1], 0) * (grid[0] - x[n]).clip(min=0) / step
        above = max(error[-1] - error[-2], 0) * (x[n] - grid[-1]).clip(min=0) / step
        moved[n] = np.interp(x[n], grid, error) + below + above
    return moved
