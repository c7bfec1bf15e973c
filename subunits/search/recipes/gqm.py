"""The GQM starts from small random filters, which grow along the leading axes of the STC."""

from functools import partial

from subunits.models import GQM
from subunits.search.candidate import Candidate
from subunits.search.choosing import best, tune_penalties
from subunits.search.layer_factory import LayerFactory
from subunits.search.recipes.common import simplify, warm_up
from subunits.search.recipes.forms import choose_filters
from subunits.search.search import Search
from subunits.search.sizes import grow, prune
from subunits.training.stages import Stage


def start_quadratic(
    search: Search, factory: LayerFactory, excitatory: int, suppressive: int
) -> Candidate:
    signs = [1] * (1 + excitatory) + [-1] * suppressive

    def build() -> GQM:
        return GQM(
            factory.preprocess, factory.bank(len(signs)), signs, factory.output(), factory.terms()
        )

    return warm_up(search, search.start(build, output=factory.output_form))


def recipe(search: Search) -> Candidate:
    factory = LayerFactory(search)

    def fit(excitatory: int, suppressive: int) -> Candidate:
        start = partial(start_quadratic, search, factory, excitatory, suppressive)
        stage = Stage("filters", length=0.4)
        return best(search.train(start(), stage) for _ in range(search.effort.restarts))

    fitted = prune(search, tune_penalties(search, grow(search, fit, fixed=1)), fixed=1)
    return simplify(search, factory, choose_filters(search, factory, fitted))
