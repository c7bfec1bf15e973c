"""The GLM's likelihood is concave, so one start is enough."""

import math

from subunits.models import GLM
from subunits.search.candidate import Candidate
from subunits.search.choosing import best, tune_penalties
from subunits.search.layer_factory import LayerFactory
from subunits.search.recipes.common import ROUGH_BINS, simplify, warm_up
from subunits.search.recipes.forms import choose_filters
from subunits.search.search import Search
from subunits.training.stages import Stage


def fit_linear(
    search: Search, factory: LayerFactory, output: str = "softplus", most_bins: float = ROUGH_BINS
) -> Candidate:
    def build() -> GLM:
        return GLM(factory.preprocess, factory.bank(1), factory.output(output), factory.terms())

    start = search.start(build, output=output)
    return search.train(warm_up(search, start), Stage("filter", most_bins=most_bins))


def recipe(search: Search) -> Candidate:
    factory = LayerFactory(search)
    named = search.settings.named("output", None)
    fitted = best(
        fit_linear(search, factory, o, math.inf)
        for o in ([named] if named else ["saturating", "exp"])
    )
    return simplify(
        search, factory, choose_filters(search, factory, tune_penalties(search, fitted))
    )
