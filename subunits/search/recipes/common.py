"""Steps that several recipes share."""

from dataclasses import replace
from functools import partial

from torch import Tensor
from torch.nn import functional

from subunits.layers.filters import Filters
from subunits.models import Model
from subunits.search.candidate import Candidate
from subunits.search.choosing import simplest
from subunits.search.layer_factory import LayerFactory
from subunits.search.search import Search
from subunits.settings import AUTO
from subunits.training.effort import BRIEF, MEDIUM
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

OUTPUT = Stage("output", free=["output.*"], frozen=[], length=MEDIUM)
_SIMPLIFY = Stage("simplify", length=BRIEF)
SOFTPLUS_GAIN = 3  # by which subunits under softplus are scaled, to match a GLM's drive
_DELAY = 0.15  # of the latency, by which suppression is first taken to follow excitation


def delayed(bank: Filters, kernels: Tensor) -> Tensor:
    """The bank's coefficients for kernels (n, lags, ...) a little delayed."""
    latency = int(kernels.transpose(0, 1).flatten(1).square().sum(1).argmax())
    lags = max(1, round(_DELAY * latency))
    return bank.basis.project(functional.pad(kernels, (0, 0) * len(bank.space) + (lags, 0)))


def simplify(
    search: Search, factory: LayerFactory, candidate: Candidate, stage: Stage = _SIMPLIFY
) -> Candidate:
    """Drop the saturation, and shorten or drop the history, where the data do not need them."""
    if search.settings.output == AUTO and candidate.choices.get("output") == "saturating":
        plain = search.edit(candidate, partial(_set_output, factory, "softplus"), output="softplus")
        candidate = simplest(search.train(plain, stage), candidate)
    if search.settings.history == AUTO and factory.history:
        quarter = factory.history / 4
        lengths = [0.0, quarter] if quarter > search.rec.bin_width else [0.0]
        shorter = [
            search.train(
                search.edit(candidate, partial(_set_history, factory, s), history=s), stage
            )
            for s in lengths
        ]
        candidate = simplest(*shorter, candidate)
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
        new.assign(old.kernels())  # type: ignore[operator]
        model.terms["history"] = new
