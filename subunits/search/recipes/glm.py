"""The GLM's likelihood is concave, so one start is enough."""

import math
from functools import partial

from subunits.models import GLM
from subunits.search.candidate import Candidate
from subunits.search.choosing import best, simplest
from subunits.search.layer_factory import LayerFactory
from subunits.search.recipes.common import finish, simplify
from subunits.search.recipes.forms import choose_filters
from subunits.search.search import Search
from subunits.search.strengths import tune_penalties, warm_up
from subunits.training.effort import ROUGH_BINS
from subunits.training.stages import Stage


def make_glm(factory: LayerFactory, output: str | None = None) -> GLM:
    return GLM(factory.preprocess, factory.bank(1), factory.output(output), factory.terms())


def fit_linear(
    search: Search, factory: LayerFactory, output: str = "softplus", most_bins: float = ROUGH_BINS
) -> Candidate:
    start = search.start(partial(make_glm, factory, output), output=output)
    return search.train(warm_up(search, start), Stage("filter", most_bins=most_bins))


def recipe(search: Search) -> Candidate:
    factory = LayerFactory(search)
    usual = ["saturating", "exp"] if factory.likelihood.pins_scale else ["linear", "softplus"]
    named = search.settings.named("output", None)
    fits = [fit_linear(search, factory, o, math.inf) for o in ([named] if named else usual)]
    if factory.likelihood.pins_scale:
        fitted = tune_penalties(search, best(fits))
    else:  # the two weigh a penalty differently, so F must still win once those are tuned
        rivals = fits[:1] if simplest(*fits) is fits[0] else fits
        fitted = simplest(*(tune_penalties(search, each) for each in rivals))
    fitted = choose_filters(search, factory, fitted)
    # Where nothing else settles the height of F, it is held until the end.
    held = not factory.likelihood.pins_scale and fitted.choices["output"] != "linear"
    return (finish if held else simplify)(search, factory, fitted)
