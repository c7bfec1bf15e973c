"""The GQM starts from small random filters, which grow along the leading axes of the STC."""

from functools import partial

from subunits.models import GQM
from subunits.search.choosing import best, tune_penalties
from subunits.search.job import Candidate, Job
from subunits.search.layer_factory import LayerFactory
from subunits.search.recipes.common import simplify, warm_up
from subunits.search.recipes.forms import choose_filters
from subunits.search.sizes import grow, prune
from subunits.training.stages import Stage


def start_quadratic(
    job: Job, factory: LayerFactory, excitatory: int, suppressive: int
) -> Candidate:
    signs = [1] * (1 + excitatory) + [-1] * suppressive

    def build() -> GQM:
        return GQM(
            factory.preprocess, factory.bank(len(signs)), signs, factory.output(), factory.terms()
        )

    return warm_up(job, job.start(build, output=factory.output_form))


def recipe(job: Job) -> Candidate:
    factory = LayerFactory(job)

    def fit(excitatory: int, suppressive: int) -> Candidate:
        start = partial(start_quadratic, job, factory, excitatory, suppressive)
        stage = Stage("filters", length=0.4)
        return best(job.train(start(), stage) for _ in range(job.effort.restarts))

    fitted = prune(job, tune_penalties(job, grow(job, fit, fixed=1)), fixed=1)
    return simplify(job, factory, choose_filters(job, factory, fitted))
