"""The GLM's likelihood is concave, so one start is enough."""

import math

from subunits.models import GLM
from subunits.training.job import Candidate, Job
from subunits.training.parts import Parts
from subunits.training.recipes.common import ROUGH_BINS, simplify, warm_up
from subunits.training.recipes.forms import choose_filters
from subunits.training.selection import best, tune_penalties
from subunits.training.stages import Stage


def fit_linear(
    job: Job, parts: Parts, output: str = "softplus", most_bins: float = ROUGH_BINS
) -> Candidate:
    def build() -> GLM:
        return GLM(parts.preprocess, parts.bank(1), parts.output(output), parts.terms())

    start = job.start(build, output=output)
    return job.train(warm_up(job, start), Stage("filter", most_bins=most_bins))


def recipe(job: Job) -> Candidate:
    parts = Parts(job)
    named = job.settings.named("output", None)
    fitted = best(
        fit_linear(job, parts, o, math.inf) for o in ([named] if named else ["saturating", "exp"])
    )
    return simplify(job, parts, choose_filters(job, parts, tune_penalties(job, fitted)))
