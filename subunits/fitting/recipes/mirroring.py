"""Turning round NIM subunits that were fitted back to front.

max(0, g) = max(0, −g) + g, so a fit can end with some filters negated and one more subunit that
supplies their linear parts. No gradient leads out of that, and no subunit can be pruned alone.
With learned functions, w f(g) is also −w f̃(−g), where f̃ is the mirror image of f.
"""

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from subunits.fitting.recipes import common, sizes, upstream
from subunits.fitting.search import Candidate
from subunits.layers import MonotoneTents, Tents
from subunits.models import NIM
from subunits.training import scoring
from subunits.training.subsets import Subset

_SATURATING = 1.5  # a function's mean slope over its lower inputs, against that over its upper ones


def turn_round(fitted: Candidate, sign: int) -> Candidate | None:
    """Drop one subunit of this sign, if others must turn round to replace it. Train the result."""

    def turn(model: NIM, subset: Subset) -> None:
        spare, *weights = _stand_ins(model, subset, sign)
        scales, slopes, turns = (each.to(model.w) for each in weights)
        model.bank.amplify(turns)
        if isinstance(old := model.upstream, Tents):

            def shape(knots: Tensor) -> Tensor:
                before = turns[:, None] * knots
                return scales[:, None] * old(before) + slopes[:, None] * before

            g = scoring.sample(model, subset, model.bank)
            old.place(g, shape, fitted.search.settings.knot_spacing)
        else:
            model.amplify(sizes.bounded(scales))
        model.keep([n for n in range(len(turns)) if n != spare])

    turns = _stand_ins(cast(NIM, fitted.model), fitted.search.train, sign)[-1]
    return fitted.edit(turn) if (turns < 0).any() else None


def _stand_ins(model: NIM, subset: Subset, sign: int) -> tuple[int, Tensor, Tensor, Tensor]:
    """Regress each subunit of this sign on the others' outputs and inputs.

    Returns:
        The subunit that they explain best, then `scales`, `slopes` and `turns`. Without that
        subunit, each f_n(g) becomes scales[n] f_n(g) + slopes[n] g. Where that function falls,
        turns[n] is −1, since its filter must be negated.
    """
    count, w = model.bank.count, model.w[0].cpu().double()
    g = scoring.sample(model, subset, model.bank)
    with torch.no_grad():
        covariance = sizes.weighted_covariance(model, subset, torch.cat([model.upstream(g), g]))
    rows = {}
    for n in (n for n in range(count) if model.signs[n] == sign):
        used = torch.arange(len(covariance)) != count + n
        rows[n] = covariance.new_zeros(len(covariance))
        rows[n][used] = sizes.precision(covariance[used][:, used])[n]
    spare = max(rows, key=lambda n: float(rows[n][n]))
    shares = -sign * w * (rows[spare] / rows[spare][spare]).view(-1, count)
    scales, slopes = 1 + shares[0], shares[1]
    trend = scales * covariance.diagonal(count) + slopes * covariance.diagonal()[count:]
    return spare, scales, slopes, torch.where((trend < 0) & (torch.arange(count) != spare), -1, 1)


def with_excitation(fitted: Candidate) -> Candidate:
    """If pruning has left only suppression, turn one subunit round, under learned functions.

    One filter fits as well back to front, and an ON cell would then be read as an OFF cell.
    """
    if 1 in fitted.model.signs or not fitted.search.is_open("upstream"):
        return fitted
    turned = face_forward(upstream.with_tents(fitted, "monotone"))
    return turned.train(common.FILTERS) if 1 in turned.model.signs else fitted


def face_forward(fitted: Candidate) -> Candidate:
    """Rewrite saturating subunits as rectifying ones of the other sign. The rates stay the same."""
    model, search = cast(NIM, fitted.model), fitted.search
    if not isinstance(model.upstream, MonotoneTents):
        return fitted
    slopes, shares = model.upstream.slopes().detach(), model.upstream.occupancy
    lower = torch.minimum(shares, (0.5 - shares.cumsum(1) + shares).clamp(min=0))
    which = (slopes * lower).sum(1) > _SATURATING * (slopes * (shares - lower)).sum(1)
    if (which == (model.w[0] > 0)).all():  # nothing that excites would be left
        mean = scoring.sampled_mean(model, search.train)
        if ((mean - mean.mean()) ** 3).mean() >= 0:  # which suits only a response made of dips
            which[int(sizes.spreads(model, search.train).argmax())] ^= True
    turns = torch.where(which, -1, 1).to(model.w)
    signs = (turns * model.w[0]).int().tolist()
    open_signs = search.is_open("excitatory") and search.is_open("suppressive")
    if not which.any() or not (open_signs or sorted(signs) == sorted(model.signs)):
        return fitted

    def mirror(model: NIM, _: Subset) -> None:
        cast(MonotoneTents, model.upstream).mirror(which)
        model.bank.amplify(turns)
        model.w *= turns
        model.keep(sorted(range(len(signs)), key=lambda n: -signs[n]))

    return replace(fitted.edit(mirror, **sizes.counted(signs)), gains=fitted.gains)
