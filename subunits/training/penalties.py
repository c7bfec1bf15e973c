"""Penalties, added to the negative log-likelihood per spike.

They act on filters of the standardised stimulus, so a strength means the same whatever the
stimulus's scale and the recording's length.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from subunits.errors import InputError
from subunits.layers.convolutional import Pooling
from subunits.layers.filters import Filters
from subunits.layers.link import Link
from subunits.layers.nonlinearities import Tents
from subunits.layers.psc import PSC
from subunits.layers.quadratic import SymmetricForm
from subunits.layers.terms import SpikeHistory
from subunits.models import CBSM, Energy, Model

Strengths = Mapping[str, Any]  # a number, or a list with one for each subunit

_LNL1_EPSILON = 0.01
_TEMPORAL_SPARSENESS = 0.15  # a time course alone has few zeros to find


def laplacian(maps: Tensor, axes: Sequence[int]) -> Tensor:
    """The sum of second differences along the axes. Edges repeat, so a constant costs nothing."""
    total = torch.zeros_like(maps)
    for axis in axes:
        first, last = maps.narrow(axis, 0, 1), maps.narrow(axis, -1, 1)
        total = total + maps.diff(n=2, dim=axis, prepend=first, append=last)
    return total


def _in_space(bank: Filters) -> Tensor:
    if not (bank.space and bank.rough_in_space):
        return torch.zeros(0, device=bank.weight.device)
    return laplacian(bank.coefficients(), bank.spatial_axes)


def local_weights(maps: Tensor, axes: Sequence[int]) -> Tensor:
    """The L1 weights of locally normalised L1: 1 / (ε + Σ |neighbours|) (Shah et al. 2020).

    An entry among large neighbours is hardly shrunk, and an isolated one is removed.
    """
    total, size = torch.full_like(maps, _LNL1_EPSILON), maps.detach().abs()
    for axis in axes:
        inner = size.shape[axis] - 1
        total.narrow(axis, 0, inner).add_(size.narrow(axis, 1, inner))
        total.narrow(axis, 1, inner).add_(size.narrow(axis, 0, inner))
    return 1 / total


def _local(bank: Filters) -> Tensor:
    return local_weights(bank.weight, bank.neighbour_axes)


def _imbalance(model: CBSM) -> Tensor:
    """‖k_e‖² − ‖k_i‖², where there are both."""
    power = model.bank.coefficients().flatten(1).square().sum(1)
    return (model.w @ power) * (len(set(model.signs)) == 2)


def _history(term: SpikeHistory) -> Tensor:
    # The weights' own size keeps those of a refractory period, where no spike falls, finite.
    return torch.cat([term.weight.diff(), term.weight], 1)


def _pooling(pooling: Pooling) -> Tensor:
    return laplacian(pooling.weight, range(2, pooling.weight.ndim))


def _free_kernel(model: Energy) -> Tensor:
    """Q, where its entries are free. The rows of K are orthogonal, so only their sizes count."""
    if not isinstance(model.form, SymmetricForm):
        return model.bank.bias[:0]
    sizes = model.bank.weight.detach().flatten(1).norm(dim=1)
    return sizes[:, None] * model.form.matrix() * sizes


def _link(link: Link) -> Tensor:
    return laplacian(link.heights, range(link.features))


def _departure(now: Tensor, then: Tensor) -> Tensor:
    """The change in a parameter, apart from that in the size of each row."""
    if now.ndim < 2:
        return now - then
    now, axis = now.flatten(1), nn.functional.normalize(then.flatten(1))
    return now - (now * axis).sum(1, keepdim=True) * axis


class Penalty(NamedTuple):
    """How one setting penalises one kind of layer.

    `term` gives the values to square and sum or, for a sparse penalty, the L1 weight of each entry
    of the layer's `weight`. A search starts from `prior` / spikes, or / √spikes if sparse.
    """

    name: str
    layer: type[nn.Module]
    term: Callable[[Any], Tensor]
    prior: float
    sparse: bool = False
    searched: bool = True


PENALTIES = [
    Penalty("lnl1", Filters, _local, 0.012, sparse=True),
    Penalty("l1", Filters, lambda bank: torch.ones_like(bank.weight), 0.15, sparse=True),
    Penalty("smooth_time", Filters, lambda bank: bank.basis.roughness(bank.coefficients()), 3),
    Penalty("smooth_space", Filters, _in_space, 8),
    Penalty("l1_pooling", Pooling, lambda pool: torch.ones_like(pool.weight), 0.05, sparse=True),
    Penalty("smooth_pooling", Pooling, _pooling, 3),
    Penalty("ridge_kernel", Energy, _free_kernel, 1),
    Penalty("smooth_link", Link, _link, 0.3, searched=False),
    Penalty("ridge", Filters, lambda bank: bank.coefficients(), 0.05, searched=False),
    Penalty("smooth_upstream", Tents, lambda tents: tents.slopes().diff(), 40, searched=False),
    Penalty("smooth_psc", PSC, lambda psc: psc.coefficients().diff(), 5, searched=False),
    Penalty("balance", CBSM, _imbalance, 1e-4, searched=False),
    Penalty("smooth_history", SpikeHistory, _history, 0.01, searched=False),
]


def starting_strengths(
    settings: Mapping[str, Any], spikes: float, model: Model
) -> dict[str, float]:
    noise = (spikes / model.cells) ** -0.5  # of a weight that one cell's spikes determine
    strengths = {
        p.name: p.prior * noise / model.cells if p.sparse else p.prior / spikes for p in PENALTIES
    }
    if model.preprocess.pixels == 1:
        strengths["l1"] *= _TEMPORAL_SPARSENESS
        strengths["lnl1"] *= _TEMPORAL_SPARSENESS
    else:  # LNL1 divides by the neighbours, which are as noisy
        strengths["lnl1"] *= 0.6 + 2.2 * noise / _LNL1_EPSILON
    strengths = {
        name: value if settings[name] == "auto" else settings[name]
        for name, value in strengths.items()
        if name in settings
    }
    # The two sparse penalties are alternatives, unless the user names both.
    if settings["l1"] == "auto" and strengths["lnl1"]:
        strengths["l1"] = 0.0
    elif settings["lnl1"] == "auto" and strengths["l1"]:
        strengths["lnl1"] = 0.0
    return strengths


def _applying(model: nn.Module, strengths: Strengths) -> Iterator[tuple[Penalty, Any]]:
    for layer in (module for module in model.modules() if getattr(module, "penalised", True)):
        for penalty in PENALTIES:
            if strengths.get(penalty.name) and isinstance(layer, penalty.layer):
                yield penalty, layer


def in_effect(model: nn.Module, strengths: Strengths) -> list[Penalty]:
    """The penalties that have something to act on in this model."""
    acting = [p for p, layer in _applying(model, strengths) if p.term(layer).any()]
    return [penalty for penalty in PENALTIES if penalty in acting]


def check_lists(settings: Mapping[str, Any], subunits: int | None) -> None:
    """A list of strengths needs one for each of a fixed number of subunits."""
    for name, given in ((p.name, settings.get(p.name)) for p in PENALTIES):
        if not isinstance(given, list):
            continue
        if subunits is None:
            raise InputError(
                f"{name} lists a strength for each subunit, which needs model=nim with excitatory "
                "and suppressive both named."
            )
        if len(given) != subunits or not all(
            isinstance(v, Real) and 0 <= float(v) < math.inf for v in given
        ):
            raise InputError(f"{name} must list {subunits} numbers from 0 up, but it is {given}.")


def _for_layer(strength: Any, layer: Any, model: nn.Module) -> Any:
    """A list serves the subunits. A pool, or a simpler model to start from, takes its mean."""
    if not isinstance(strength, list):
        return strength
    own = layer in model.children() and getattr(layer, "count", 0) == len(strength)
    return next(layer.parameters()).new_tensor(strength) if own else sum(strength) / len(strength)


def _by_row(strength: Any, values: Tensor) -> Tensor:
    return (strength * values.movedim(0, -1)).movedim(-1, 0) if values.numel() else values


def _total(strength: Any, values: Tensor) -> Tensor:
    return (
        _by_row(strength, values).sum() if isinstance(strength, Tensor) else strength * values.sum()
    )


class Penalties:
    """The penalties of one model at given strengths.

    `anchor` is a model of the same form, and the strength that holds the parameters near it.
    """

    def __init__(
        self, model: nn.Module, strengths: Strengths, anchor: tuple[Model, float] | None = None
    ) -> None:
        then = dict(anchor[0].named_parameters()) if anchor else {}
        self.anchor = anchor[1] if anchor else 0.0
        self.anchored = [
            (now, then[name].detach())
            for name, now in model.named_parameters()
            if name in then and not name.startswith("output.")
        ]
        self.terms = [
            (penalty, layer, _for_layer(strengths[penalty.name], layer, model))
            for penalty, layer in _applying(model, strengths)
        ]

    def smooth(self) -> Tensor | None:
        """The differentiable part."""
        values = [_total(s, p.term(layer).square()) for p, layer, s in self.terms if not p.sparse]
        values += [self.anchor * _departure(*pair).square().sum() for pair in self.anchored]
        return torch.stack(values).sum() if values else None

    @torch.no_grad()
    def sizes(self) -> dict[str, float]:
        """What each penalty adds to the loss."""
        sizes: dict[str, float] = {}
        for penalty, layer, strength in self.terms:
            term = penalty.term(layer)
            size = _total(strength, term * layer.weight.abs() if penalty.sparse else term.square())
            sizes[penalty.name] = sizes.get(penalty.name, 0) + float(size)
        if self.anchored:
            departures = (_departure(*pair).square().sum() for pair in self.anchored)
            sizes["anchor"] = self.anchor * float(sum(departures))
        return sizes

    @torch.no_grad()
    def l1(self, parameters: Sequence[Tensor]) -> list[Tensor]:
        """The L1 weight of each entry of each parameter."""
        weights = {parameter: torch.zeros_like(parameter) for parameter in parameters}
        for penalty, layer, strength in self.terms:
            if penalty.sparse and layer.weight in weights:
                weights[layer.weight] += _by_row(strength, penalty.term(layer))
        return list(weights.values())
