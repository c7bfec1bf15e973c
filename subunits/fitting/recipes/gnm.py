"""The GNM starts from the GLM, whose filter is the first guess for every subunit's."""

import torch

from subunits.errors import NotApplicable
from subunits.fitting.candidate import WEAK, Candidate
from subunits.fitting.choosing import simplest
from subunits.fitting.layout import Layout
from subunits.fitting.planning import plan
from subunits.fitting.recipes import upstream
from subunits.fitting.recipes.common import FIRST, check_evidence, fit_linear, simplify, with_output
from subunits.fitting.recipes.upstream import (
    FIXED,
    LATE,
    add_gain,
    check_gain,
    first_function,
    learn_upstream,
    or_fixed,
)
from subunits.fitting.search import Search
from subunits.fitting.sizes import counted, named_signs, require_subunits
from subunits.fitting.task import Task
from subunits.layers.bases import count_lags
from subunits.models import GNM, Model
from subunits.training.subsets import Subset

_LEAST_PSC_BINS = 3


def checked_plan(task: Task) -> tuple[Layout, Search]:
    settings = task.settings
    require_subunits(task)
    check_gain(task)
    if settings.excitation == "linear" and (
        settings.named("excitatory", 1) != 1 or settings.suppressive == 0
    ):
        raise NotApplicable("excitation=linear needs excitatory=1 and suppressive of 1 or more.")
    layout, search = plan(task)
    if count_lags(layout.psc, search.rec.bin_width) < _LEAST_PSC_BINS:
        raise NotApplicable(
            f"Bins of {search.rec.bin_width:g} s are too coarse for a PSC of {layout.psc:g} s, "
            f"which needs {_LEAST_PSC_BINS}. Raise upsample (with spike times) or psc, or use "
            "model=nim."
        )
    return layout, search


def make_gnm(layout: Layout, signs: list[int], excitation: str, function: str = "rectified") -> GNM:
    linear = int(excitation == "linear")
    psc = layout.psc_filters(len(signs) - linear)
    psc.centre_on(torch.tensor([LATE * (sign < 0) for sign in signs[linear:]]))
    bank, upstream = layout.bank(len(signs)), FIXED[function]()
    return GNM(
        layout.preprocess,
        bank,
        upstream,
        psc,
        signs,
        layout.output(),
        layout.terms(),
        linear=linear,
    )


def recipe(task: Task) -> Candidate:
    (layout, search), forms = checked_plan(task), []
    glm, one, two = fit_linear(layout, search), named_signs(task, 1), named_signs(task)
    if task.settings.excitation != "rectified" and one.count(1) == 1 < len(one):
        forms.append((one, "linear"))
    if task.settings.excitation != "linear":
        forms += [(signs, "rectified") for signs in ([one] if one == two else [one, two])]
    starts = (_start(layout, glm, *form).train(FIRST) for form in forms)
    fitted = simplest(*(or_fixed(start, learn_upstream(start)) for start in starts))
    fitted = add_gain(layout, simplify(layout, fitted.choosing(psc=layout.psc)))
    return with_output(check_evidence(fitted))


def build(task: Task) -> tuple[Model, Search]:
    layout, search = checked_plan(task)
    model = make_gnm(layout, named_signs(task, 1), task.settings.excitation)
    return model.rebuilt(
        upstream=upstream.untrained(task, model.psc.count), gain=upstream.named_gain(layout)
    ), search


def _start(layout: Layout, glm: Candidate, signs: list[int], excitation: str) -> Candidate:
    function = first_function(glm.search, "softplus")
    # Further subunits of a sign start weaker, and every second one with the opposite polarity.
    scales = [(-WEAK) ** signs[:n].count(sign) * (1 + WEAK * sign) for n, sign in enumerate(signs)]

    def convert(linear: Model, _: Subset) -> GNM:
        model = make_gnm(layout, signs, excitation, function)
        bank = linear.bank.take([0] * len(signs))
        bank.amplify(bank.bias.new_tensor(scales))
        bank.weight.add_(model.bank.weight.to(bank.weight))
        return model.rebuilt(bank=bank, terms=linear.terms)

    choices = {"output": layout.output_form, "excitation": excitation, "upstream": function}
    return glm.edit(convert, **choices, **counted(signs))
