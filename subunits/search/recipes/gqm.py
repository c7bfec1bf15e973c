"""The GQM starts from small random filters, which grow along the leading axes of the STC."""

from functools import partial

from subunits.models import GQM
from subunits.search.candidate import Candidate
from subunits.search.choosing import best
from subunits.search.layer_factory import LayerFactory
from subunits.search.recipes.common import simplify
from subunits.search.recipes.forms import choose_filters
from subunits.search.search import Search
from subunits.search.sizes import grow, prune_signed
from subunits.search.strengths import tune_penalties, warm_up
from subunits.training.effort import MEDIUM
from subunits.training.stages import Stage


def make_gqm(factory: LayerFactory, signs: list[int]) -> GQM:
    bank = factory.bank(1 + len(signs))
    return GQM(factory.preprocess, bank, [1, *signs], factory.output(), factory.terms())


def start_quadratic(search: Search, factory: LayerFactory, signs: list[int]) -> Candidate:
    return warm_up(
        search, search.start(partial(make_gqm, factory, signs), output=factory.output_form)
    )


def recipe(search: Search) -> Candidate:
    factory = LayerFactory(search)

    def fit(signs: list[int]) -> Candidate:
        starts = (start_quadratic(search, factory, signs) for _ in range(search.effort.restarts))
        return best(search.train(start, Stage("filters", length=MEDIUM)) for start in starts)

    fitted = prune_signed(search, tune_penalties(search, grow(search, fit)), fixed=1)
    return simplify(search, factory, choose_filters(search, factory, fitted))
