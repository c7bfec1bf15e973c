"""What a model makes of each covariate, as curves."""

import numpy as np
import torch
from numpy.typing import NDArray

from subunits import layers
from subunits.data.covariates import usual_names
from subunits.layers.base import Inputs
from subunits.models import Model

_STANDARD = np.linspace(-2.5, 2.5, 41)


@torch.no_grad()
def covariate_curves(model: Model) -> dict[str, dict[str, NDArray]]:
    """By name: values `x`, and there the drive's `offset` and `gain`, each (cells, values).

    Both are relative to the covariate's mean. One that has a window also has its `filter`.
    """
    linear = dict(model.terms.items()).get("covariates")
    if not isinstance(linear, layers.Covariates):
        return {}
    found, like = {}, model.output.threshold
    for column, name in enumerate(linear.names or usual_names(len(linear.mean))):
        x = np.tile(linear.mean[:, None].astype(float), len(_STANDARD))
        x[column] += linear.scale[column] * _STANDARD
        inputs = Inputs(like[:0], like[:0], like[:0], like.new_tensor(x))
        sums = {acts: np.zeros((model.cells, len(_STANDARD))) for acts in ("drive", "gain")}
        for term in (own for own in model.terms.values() if isinstance(own, layers.Covariates)):
            values = term(inputs).cpu().numpy()
            sums[term.acts] += values - values[:, [len(_STANDARD) // 2]]
        found[name] = {"x": x[column], "offset": sums["drive"], "gain": np.exp(sums["gain"])}
        for timed in model.terms.values():
            if isinstance(timed, layers.CovariateFilter) and timed.index == column:
                found[name]["filter"] = timed.kernels().cpu().numpy()
                found[name]["filter"][:, 0] += linear.weight[:, column].cpu().numpy()
    return found
