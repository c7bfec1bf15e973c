"""The GQM starts from small random filters, which grow along the leading axes of the STC."""

from functools import partial

from subunits.models import GQM
from subunits.training.job import Candidate, Job
from subunits.training.parts import Parts
from subunits.training.recipes.common import simplify, warm_up
from subunits.training.recipes.forms import choose_filters
from subunits.training.selection import best, tune_penalties
from subunits.training.sizes import grow, prune
from subunits.training.stages import Stage


def start_quadratic(job: Job, parts: Parts, excitatory: int, suppressive: int) -> Candidate:
    signs = [1] * (1 + excitatory) + [-1] * suppressive

    def build() -> GQM:
        return GQM(parts.preprocess, parts.bank(len(signs)), signs, parts.output(), parts.terms())

    return warm_up(job, job.start(build, output=parts.output_form))


def recipe(job: Job) -> Candidate:
    parts = Parts(job)

    def fit(excitatory: int, suppressive: int) -> Candidate:
        start = partial(start_quadratic, job, parts, excitatory, suppressive)
        stage = Stage("filters", length=0.4)
        return best(job.train(start(), stage) for _ in range(job.effort.restarts))

    fitted = prune(job, tune_penalties(job, grow(job, fit, fixed=1)), fixed=1)
    return simplify(job, parts, choose_filters(job, parts, fitted))
