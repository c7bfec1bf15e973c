"""The GNM starts from the GLM, whose filter is the first guess for every subunit's."""

import torch

from subunits.errors import InputError
from subunits.layers.bases import count_lags
from subunits.models import GNM, Model
from subunits.search.candidate import Candidate
from subunits.search.choosing import simplest, tune_penalties
from subunits.search.layer_factory import LayerFactory
from subunits.search.recipes.common import finish, warm_up
from subunits.search.recipes.glm import fit_linear
from subunits.search.recipes.upstream import add_gain, check_gain, first_upstream, learn_upstream
from subunits.search.search import Search
from subunits.search.sizes import require_subunits
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

_LEAST_PSC_BINS = 3


def recipe(search: Search) -> Candidate:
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
    glm = fit_linear(search, factory)
    forms = dict.fromkeys(
        (settings.named("excitatory", n), settings.named("suppressive", n), excitation)
        for n, excitation in ((1, "linear"), (1, "rectified"), (2, "rectified"))
        if settings.named("excitation", excitation) == excitation
    )
    possible = [f for f in forms if f[2] != "linear" or (f[0] == 1 and f[1] > 0)]
    fitted = simplest(
        *(learn_upstream(search, _start(search, factory, glm, *form)) for form in possible)
    )
    fitted = add_gain(search, factory, tune_penalties(search, fitted))
    return finish(search, factory, fitted)


def _start(
    search: Search,
    factory: LayerFactory,
    glm: Candidate,
    excitatory: int,
    suppressive: int,
    excitation: str,
) -> Candidate:
    signs, linear = [1] * excitatory + [-1] * suppressive, int(excitation == "linear")
    # Further subunits of a sign start weaker, and every second one with the opposite polarity.
    scales = [1.5 * (-0.3) ** i for i in range(excitatory)] + [
        (-0.3) ** i for i in range(suppressive)
    ]

    def convert(model: Model, _: Subset) -> GNM:
        bank = model.bank.take([0] * len(signs))
        bank.amplify(bank.bias.new_tensor(scales))
        bank.weight.add_(factory.bank(len(signs)).weight.to(search.device))
        psc = factory.psc_filters(len(signs) - linear)
        psc.centre_on(torch.tensor([0.2 * (sign < 0) for sign in signs[linear:]]))
        upstream, output = first_upstream(search), factory.output()
        return GNM(
            factory.preprocess, bank, upstream, psc, signs, output, model.terms, linear=linear
        )

    sizes = {"excitatory": excitatory, "suppressive": suppressive, "excitation": excitation}
    start = search.edit(glm, convert, output=factory.output_form, **sizes)
    return search.train(warm_up(search, start), Stage("filters", length=0.2))
