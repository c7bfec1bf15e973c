"""The minimal model: a small model as one of the papers', under the head of the fit itself."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from subunits import layers
from subunits.evaluation.sampling import TRAIN, CellSample, Signals
from subunits.evaluation.small_models import DIVISIVE, LINEAR, Rows, SmallModel
from subunits.fitting.recipes.sizes import into_subspace, out_of_subspace
from subunits.fitting.search.runner import StageRunner
from subunits.layers.base import Role
from subunits.models import GLM, NIM, Model
from subunits.settings import Settings
from subunits.training import scoring
from subunits.training.devices import Processes
from subunits.training.effort import MEDIUM
from subunits.training.penalties import Strengths
from subunits.training.stages import USUAL, Stage, Work

_HEAD = Stage("minimal", USUAL | Role.SHARPNESS, MEDIUM, 0.3, learns=False, inner=True)
_OF_TERMS = ("smooth_history", "smooth_covariates")  # without which a drift runs wild in any gap


@torch.no_grad()
def as_a_model(
    small: SmallModel,
    sample: CellSample,
    signals: Signals,
    bank: layers.Filters,
    preprocess: layers.Preprocess,
    settings: Settings,
    strengths: Strengths,
) -> Model:
    """Refit it to the training data with the fit's own terms alone, and with a plain output.

    `signals` are those of `bank`, on a stimulus under `preprocess`. `strengths` are the fit's.
    """
    rows, kept = signals.within(TRAIN), [*range(len(sample.terms)), -1]
    small = _with_others(small, rows, kept)
    weights, biases = signals.on_outputs(small.filters)
    beta = float(small.shape[0].exp())

    def filters(which: list[int]) -> layers.Filters:
        taken = bank.take([0] * len(which)).requires_grad_()
        taken.assign(torch.tensordot(weights[which].to(bank.weight), bank.coefficients(), 1))
        taken.bias.copy_(biases[which])
        return taken

    terms, likelihood = copy.deepcopy(sample.terms), copy.deepcopy(sample.output.likelihood)
    exact = rows.of_counts and all(term.acts == "drive" for term in terms.values())
    output = layers.SaturatingOutput(1, likelihood)
    if exact:
        output.log_beta[0], output.log_alpha[0], output.log_saturation[0] = small.shape
        for term, size in zip(terms.values(), small.others / sample.sizes[kept], strict=False):
            term.weight *= float(size) / beta
    if LINEAR in small.kinds:
        model: Model = GLM(preprocess, filters([0]), output, terms)
        model.bank.bias.zero_()
    else:
        order = [n for n in _in_order(small) if small.kinds[n] != DIVISIVE]
        gain = layers.DivisiveGain(filters([-1])) if DIVISIVE in small.kinds else None
        signs = [small.kinds[n] for n in order]
        model = NIM(preprocess, filters(order), layers.Softplus(), signs, output, terms, gain)
    train = sample.parts.subsets[TRAIN].of_cell(sample.cell)
    device = sample.output.threshold.device
    model.to(device).fitted = True
    if exact:
        offset = beta * biases[0] if LINEAR in small.kinds else 0
        output.threshold.fill_(-float(small.others[-1] + offset) / beta)
        scoring.fit_noise(model, train)
    else:  # a small model knows no indicator, and no term that scales
        scoring.calibrate(model, train)
        if bank.count < bank.coefficients()[0].numel():  # too many weights to set free
            into_subspace(model)
        of_terms = {name: value for name, value in strengths.items() if name in _OF_TERMS}
        work = Work(_HEAD, train, None, of_terms, settings)
        StageRunner(Processes(device)).run(model.to(device), [work])
        out_of_subspace(model)
    return model


def _with_others(small: SmallModel, rows: Rows, kept: list[int]) -> SmallModel:
    """Refit it with only these rows of h. The constant takes the mean of the rest."""
    means, others = rows.h @ rows.weights / rows.weights.sum(), small.others[kept]
    others[-1] += small.others @ means - others @ means[kept]
    return replace(small, others=others).fitted(rows._replace(h=rows.h[kept]))


def counted(model: Model) -> dict[str, Any]:
    """Return its family, and how many subunits of each kind it has."""
    roles, divisive = model.roles(), len(model.banks()) - 1
    linear = "glm" if "history" in model.terms else "ln"
    return {
        "family": linear if roles == ["linear"] else "nim",
        "excitatory": len(roles) - roles.count("suppressive"),
        "suppressive": roles.count("suppressive"),
        "divisive": divisive,
    }


def readings(
    linear: SmallModel, small: SmallModel, rows: Rows, kernels: Tensor
) -> dict[str, NDArray]:
    """Return the two models' filters at unit norm, with the errors of their shapes."""
    axes = kernels.flatten(1)

    def banded(model: SmallModel) -> NDArray:
        found, order = [], _in_order(model)
        covariances = model.covariances(rows)[order]
        for weights, spread in zip(model.filters[order], covariances, strict=True):
            values = weights[:-1] @ axes
            unit = values / (norm := values.norm().clamp(min=1e-12))
            across = (axes - (axes @ unit).outer(unit)) / norm
            found.append(torch.stack([unit, (spread @ across * across).sum(0).clamp(min=0).sqrt()]))
        return torch.stack(found, 1).view(2, len(found), *kernels.shape[1:]).numpy()

    ((field,), (field_errors,)), (filters, errors) = banded(linear), banded(small)
    signs = np.minimum([small.kinds[n] for n in _in_order(small)], 1)
    found = {"field": field, "field_errors": field_errors, "signs": signs}
    return found | {"filters": filters, "filter_errors": errors}


def _in_order(small: SmallModel) -> list[int]:
    """The excitatory subunits, then the suppressive ones, and then any divisive one."""
    return sorted(range(len(small.kinds)), key=lambda n: (not small.kinds[n], -small.kinds[n]))
