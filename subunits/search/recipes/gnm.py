"""The GNM starts from the GLM, whose filter is the first guess for every subunit's."""

import torch

from subunits.errors import InputError
from subunits.layers.bases import count_lags
from subunits.models import GNM, Model
from subunits.search.candidate import WEAK, Candidate
from subunits.search.choosing import simplest
from subunits.search.layer_factory import LayerFactory
from subunits.search.recipes.common import finish
from subunits.search.recipes.glm import fit_linear
from subunits.search.recipes.upstream import (
    LATE,
    add_gain,
    check_gain,
    first_upstream,
    learn_upstream,
)
from subunits.search.search import Search
from subunits.search.sizes import counted, named_signs, require_subunits
from subunits.search.strengths import tune_penalties, warm_up
from subunits.training.effort import MEDIUM
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

_LEAST_PSC_BINS = 3


def checked_factory(search: Search) -> LayerFactory:
    settings = search.settings
    require_subunits(search)
    check_gain(search)
    if settings.excitation == "linear" and (
        settings.named("excitatory", 1) != 1 or settings.suppressive == 0
    ):
        raise InputError("excitation=linear needs excitatory=1 and suppressive of 1 or more.")
    factory = LayerFactory(search)
    if count_lags(factory.psc, search.rec.bin_width) < _LEAST_PSC_BINS:
        raise InputError(
            f"Bins of {search.rec.bin_width:g} s are too coarse for a PSC of {factory.psc:g} s, "
            f"which needs {_LEAST_PSC_BINS}. Raise upsample (with spike times) or psc, or use "
            "model=nim."
        )
    return factory


def make_gnm(factory: LayerFactory, signs: list[int], excitation: str) -> GNM:
    linear = int(excitation == "linear")
    psc = factory.psc_filters(len(signs) - linear)
    psc.centre_on(torch.tensor([LATE * (sign < 0) for sign in signs[linear:]]))
    bank, upstream = factory.bank(len(signs)), first_upstream(factory.search)
    return GNM(
        factory.preprocess,
        bank,
        upstream,
        psc,
        signs,
        factory.output(),
        factory.terms(),
        linear=linear,
    )


def recipe(search: Search) -> Candidate:
    factory, starts = checked_factory(search), []
    glm, one, two = fit_linear(search, factory), named_signs(search, 1), named_signs(search)
    if search.settings.excitation != "rectified" and one.count(1) == 1 < len(one):
        starts.append(_start(search, factory, glm, one, "linear"))
    if search.settings.excitation != "linear":
        sizes = [one] if one == two else [one, two]
        starts += [_start(search, factory, glm, signs, "rectified") for signs in sizes]
    fitted = simplest(*(learn_upstream(search, start) for start in starts))
    return finish(search, factory, add_gain(search, factory, tune_penalties(search, fitted)))


def _start(
    search: Search, factory: LayerFactory, glm: Candidate, signs: list[int], excitation: str
) -> Candidate:
    # Further subunits of a sign start weaker, and every second one with the opposite polarity.
    scales = [(-WEAK) ** signs[:n].count(sign) * (1 + WEAK * sign) for n, sign in enumerate(signs)]

    def convert(linear: Model, _: Subset) -> GNM:
        model, bank = make_gnm(factory, signs, excitation), linear.bank.take([0] * len(signs))
        bank.amplify(bank.bias.new_tensor(scales))
        bank.weight.add_(model.bank.weight.to(search.device))
        return model.rebuilt(bank=bank, terms=linear.terms)

    choices = {"output": factory.output_form, "excitation": excitation, **counted(signs)}
    start = warm_up(search, search.edit(glm, convert, **choices))
    return search.train(start, Stage("filters", length=MEDIUM))
