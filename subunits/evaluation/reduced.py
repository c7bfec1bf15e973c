"""Copies of a model that lack one of its parts. Each goes by the layers that the model has."""

import copy
from typing import Any

import numpy as np
import torch

from subunits import layers
from subunits.layers.nonlinearities import ConvexTents
from subunits.models import Model


def without_filter(model: Any, index: int) -> Model:
    """A copy in which that one of the `distinct_filters` is zero."""
    reduced = copy.deepcopy(model)
    if not _has_quadratic_form(model):
        reduced.banks()[0].weight.data[index] = 0
        return reduced
    k, matrix = _flat_kernels(model), model.form.matrix().detach()
    vector = model.filters()[index].ravel()
    along, mixture = (matrix.new_tensor(v) for v in (k @ vector, np.linalg.pinv(k.T) @ vector))
    reduced.form = layers.SymmetricForm(model.bank.count).to(matrix)
    reduced.form.weight.data = matrix - along @ matrix @ along * mixture.outer(mixture)
    return reduced


@torch.no_grad()
def by_subunit(model: Any) -> Model:
    """The model, or nearly, with a filter in its bank for each of the `distinct_filters`."""
    if not _has_quadratic_form(model):
        return model
    k, matrix = _flat_kernels(model), model.form.matrix()
    vectors = model.filters().reshape(len(model.signs), -1)
    along, mixture = (matrix.new_tensor(vectors @ v) for v in (k.T, np.linalg.pinv(k)))
    values, bank = ((along @ matrix) * along).sum(1), model.bank.take([0] * len(vectors))
    weights = values.abs().sqrt()[:, None] * mixture
    bank.assign(torch.tensordot(weights, model.bank.coefficients(), 1))
    signs = [1 if value >= 0 else -1 for value in values]
    return model.rebuilt(bank=bank, form=layers.SignedSquares(signs))


@torch.no_grad()
def without_gain(model: Model) -> Model | None:
    """A copy without the divisive gain or the divisive pools. None if it has neither."""
    if isinstance(model.arguments().get("gain"), layers.DivisiveGain):
        return copy.deepcopy(model).rebuilt(gain=None)
    pooling = model.arguments().get("pooling")
    if not isinstance(pooling, layers.Pooling) or pooling.outputs == 1:
        return None
    single = pooling.rebuilt(outputs=1).to(pooling.bias.device)
    single.weight.copy_(pooling.weight[:, :1] / 2)  # the gain is about a half at rest
    return copy.deepcopy(model).rebuilt(pooling=single)


def linearised(model: Model) -> Model | None:
    """A copy with linear subunits, if a later stage gives that linear filter a prior of its own."""
    parts = model.arguments()
    pooled = any(isinstance(part, layers.Pooling | layers.PSC) for part in parts.values())
    if not (pooled and "upstream" in parts):
        return None
    return (without_gain(model) or copy.deepcopy(model)).rebuilt(upstream=layers.Linear())


def all_excitatory(model: Any) -> Model | None:
    """A copy in which each suppressive subunit excites instead, if it sums signed subunits.

    Such a subunit takes the opposite filter, so that its linear part keeps its sign.
    """
    parts = model.arguments()
    if not {"signs", "upstream"} <= set(parts) or "membrane" in parts:
        return None
    turned = copy.deepcopy(model)
    turned.bank.amplify(model.w[0])
    if isinstance(turned.upstream, layers.MonotoneTents):
        # Excitation that saturates is the same as suppression that rectifies, so it must be convex.
        suppressive = (model.w[0] < 0)[-turned.upstream.count :]
        turned.upstream.mirror(suppressive)
        turned.upstream = ConvexTents.like(turned.upstream, suppressive)
    turned.w = model.w.abs()
    return turned


def _has_quadratic_form(model: Model) -> bool:
    """Whether its `distinct_filters` are eigenvectors, and not the filters of its bank."""
    return isinstance(getattr(model, "form", None), layers.SignedSquares | layers.SymmetricForm)


def _flat_kernels(model: Model) -> np.ndarray:
    return model.preprocess.restore(model.bank.kernels()).reshape(model.bank.count, -1)
