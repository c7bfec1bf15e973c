"""Steps that several recipes share."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from subunits.layers.filters import Filters
from subunits.models import Model
from subunits.search.candidate import Candidate
from subunits.search.choosing import ease_smoothing, simplest
from subunits.search.layer_factory import LayerFactory
from subunits.search.search import Search
from subunits.settings import AUTO
from subunits.training.penalties import PENALTIES
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

ROUGH_BINS = 2**20
_WARM_UP = Stage("warm up", length=0.15, most_bins=ROUGH_BINS)
OUTPUT = Stage("output", free=["output.*"], frozen=[], length=0.2)


def warm_up(search: Search, candidate: Candidate) -> Candidate:
    """Train without the sparse penalties, which would remove small random filters outright."""
    dense = {p.name: 0.0 for p in PENALTIES if p.sparse and p.name in candidate.strengths}
    warm = search.train(candidate.under(**dense), _WARM_UP)
    return ease_smoothing(search, warm.under(**candidate.strengths))


def delayed(bank: Filters, kernels: Tensor, share: float) -> Tensor:
    """The bank's coefficients for kernels (n, lags, ...) delayed by a share of their latency."""
    latency = int(kernels.transpose(0, 1).flatten(1).square().sum(1).argmax())
    lags = max(1, round(share * latency))
    return bank.basis.project(functional.pad(kernels, (0, 0) * (kernels.ndim - 2) + (lags, 0)))


def simplify(
    search: Search, factory: LayerFactory, candidate: Candidate, stage: Stage | None = None
) -> Candidate:
    """Drop the saturation, and shorten or drop the history, where the data do not need them."""
    stage = stage or Stage("simplify", length=0.2 if search.is_light(candidate.model) else 0.05)
    if search.settings.output == AUTO and candidate.choices.get("output") == "saturating":
        plain = search.edit(candidate, partial(_set_output, factory, "softplus"), output="softplus")
        candidate = simplest(search.train(plain, stage), candidate, errors=0.5)
    if search.settings.history == AUTO:
        lengths = (
            [0.0, factory.history / 4] if factory.history > 8 * search.rec.bin_width else [0.0]
        )
        shorter = [
            search.train(
                search.edit(candidate, partial(_set_history, factory, s), history=s), stage
            )
            for s in lengths
        ]
        candidate = simplest(*shorter, candidate, share=0.002)
    return candidate


def finish(search: Search, factory: LayerFactory, candidate: Candidate) -> Candidate:
    """Simplify, and refit the output nonlinearity last, now with β free."""
    candidate = simplify(search, factory, candidate)
    return replace(search.train(candidate, OUTPUT), refit=[*candidate.refit, OUTPUT])


def _set_output(factory: LayerFactory, form: str, model: Model, _: Subset) -> None:
    output = factory.output(form)
    output.load_state_dict(model.output.state_dict(), strict=False)
    model.output = output


def _set_history(factory: LayerFactory, seconds: float, model: Model, _: Subset) -> None:
    old = model.terms.pop("history")
    if seconds:
        new = factory.history_term(seconds).to(old.get_parameter("weight").device)
        kernels: Tensor = old.kernels()  # type: ignore[operator]
        with torch.no_grad():
            new.weight.copy_(new.basis.project(kernels) * new.basis.matrix.max())
        model.terms["history"] = new
