"""Turning round NIM subunits that were fitted back to front.

max(0, g) = max(0, −g) + g, so a fit can end with some filters negated and one more subunit that
supplies their linear parts. No gradient leads out of that, and no subunit can be pruned alone.
With learned functions, w f(g) is also −w f̃(−g), where f̃ is the mirror image of f.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from subunits.fitting.candidate import Candidate
from subunits.fitting.redundancy import bounded, precision, weighted_covariance
from subunits.layers import MonotoneTents, Tents
from subunits.models import NIM
from subunits.training import scoring
from subunits.training.subsets import Subset

_SATURATING = 1.5  # a function's mean slope over its lower inputs, against that over its upper ones


class _Plan(NamedTuple):
    """Without subunit `spare`, each f_n(g) becomes scales[n] f_n(g) + slopes[n] g."""

    spare: int
    scales: Tensor
    slopes: Tensor
    falling: Tensor  # whether that function falls, so that its filter must be negated


def turn_round(candidate: Candidate, sign: int) -> Candidate | None:
    """An untrained copy without one subunit of this sign, if others must turn to stand in."""
    model = candidate.model
    if not isinstance(model, NIM) or sign not in model.signs:
        return None
    if not _plan(sign, model, candidate.search.train).falling.any():
        return None
    return candidate.edit(partial(_carry_out, candidate.search.settings.knot_spacing, sign))


def face_forward(candidate: Candidate) -> Candidate:
    """The same rates, with saturating subunits written as rectifying ones of the other sign."""
    model, search = candidate.model, candidate.search
    open_signs = search.is_open("excitatory") and search.is_open("suppressive")
    if not (isinstance(model, NIM) and isinstance(model.upstream, MonotoneTents)):
        return candidate
    slopes, shares = model.upstream.slopes().detach(), model.upstream.occupancy
    lower = torch.minimum(shares, (0.5 - shares.cumsum(1) + shares).clamp(min=0))
    which = (slopes * lower).sum(1) > _SATURATING * (slopes * (shares - lower)).sum(1)
    if (which == (model.w[0] > 0)).all():  # that would leave nothing that excites
        which[_main_excitation(model, search.train)] ^= True
    turns = torch.where(which, -1, 1).to(model.w)
    signs = (turns * model.w[0]).int().tolist()
    if not which.any():
        return candidate
    if not open_signs and sorted(signs) != sorted(model.signs):
        return candidate

    def mirror(model: NIM, _: Subset) -> None:
        assert isinstance(model.upstream, MonotoneTents)
        model.upstream.mirror(which)
        model.bank.amplify(turns)
        model.w *= turns
        model.keep(sorted(range(len(signs)), key=lambda i: -signs[i]))

    turned = candidate.edit(mirror, excitatory=signs.count(1), suppressive=signs.count(-1))
    return replace(turned, gains=candidate.gains)


def _main_excitation(model: NIM, subset: Subset) -> list[int]:
    """The strongest subunit, unless the response is made of dips from a resting level."""
    mean = scoring.sampled_mean(model, subset)
    if float(((mean - mean.mean()) ** 3).mean()) < 0:
        return []
    return [int(scoring.sample(model, subset, model.subunits).std(1).argmax())]


def _plan(sign: int, model: NIM, subset: Subset) -> _Plan:
    """Regress each subunit on the others' outputs and inputs, and take the best explained."""
    count, w = model.bank.count, model.w[0].cpu().double()
    g = scoring.sample(model, subset, model.bank)
    with torch.no_grad():
        covariance = weighted_covariance(model, subset, torch.cat([model.upstream(g), g]))
    rows = {}
    for i in (i for i in range(count) if model.signs[i] == sign):
        used = torch.arange(len(covariance)) != count + i
        rows[i] = covariance.new_zeros(len(covariance))
        rows[i][used] = precision(covariance[used][:, used])[i]
    spare = max(rows, key=lambda i: float(rows[i][i]))
    shares = -sign * w * (rows[spare] / rows[spare][spare]).view(-1, count)
    scales, slopes = 1 + shares[0], shares[1]
    trend = scales * covariance.diagonal(count) + slopes * covariance.diagonal()[count:]
    return _Plan(spare, scales, slopes, (trend < 0) & (torch.arange(count) != spare))


def _carry_out(spacing: str, sign: int, model: NIM, subset: Subset) -> None:
    plan, old = _plan(sign, model, subset), model.upstream
    scales, slopes = plan.scales.to(model.w), plan.slopes.to(model.w)
    turns = torch.where(plan.falling, -1, 1).to(model.w)
    model.bank.amplify(turns)
    if isinstance(old, Tents):

        def shape(knots: Tensor) -> Tensor:
            before = turns[:, None] * knots
            return scales[:, None] * old(before) + slopes[:, None] * before

        g = scoring.sample(model, subset, model.bank)
        old.place(g, shape, spacing)
    else:
        model.amplify(bounded(scales))
    model.keep([i for i in range(len(turns)) if i != plan.spare])
