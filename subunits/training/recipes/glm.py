"""The GLM's likelihood is concave, so one start is enough."""

from subunits.models import GLM
from subunits.training.job import Candidate, Job
from subunits.training.parts import Parts
from subunits.training.recipes.common import simplify, warm_up
from subunits.training.selection import best, tune_penalties
from subunits.training.stages import Stage


def fit_linear(job: Job, parts: Parts, output: str = "softplus") -> Candidate:
    def build() -> GLM:
        return GLM(parts.preprocess, parts.bank(1), parts.output(output), parts.terms())

    start = job.start(build, output=output)
    return job.train(warm_up(job, start), Stage("filter"))


def recipe(job: Job) -> Candidate:
    parts = Parts(job)
    named = job.settings.named("output", None)
    fitted = best(fit_linear(job, parts, o) for o in ([named] if named else ["saturating", "exp"]))
    return simplify(job, parts, tune_penalties(job, fitted))
