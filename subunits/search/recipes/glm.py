"""The GLM's likelihood is concave, so one start is enough."""

import math

from subunits.models import GLM
from subunits.search.choosing import best, tune_penalties
from subunits.search.job import Candidate, Job
from subunits.search.layer_factory import LayerFactory
from subunits.search.recipes.common import ROUGH_BINS, simplify, warm_up
from subunits.search.recipes.forms import choose_filters
from subunits.training.stages import Stage


def fit_linear(
    job: Job, factory: LayerFactory, output: str = "softplus", most_bins: float = ROUGH_BINS
) -> Candidate:
    def build() -> GLM:
        return GLM(factory.preprocess, factory.bank(1), factory.output(output), factory.terms())

    start = job.start(build, output=output)
    return job.train(warm_up(job, start), Stage("filter", most_bins=most_bins))


def recipe(job: Job) -> Candidate:
    factory = LayerFactory(job)
    named = job.settings.named("output", None)
    fitted = best(
        fit_linear(job, factory, o, math.inf) for o in ([named] if named else ["saturating", "exp"])
    )
    return simplify(job, factory, choose_filters(job, factory, tune_penalties(job, fitted)))
