"""Fitting a model that the user hands in, starting from its present parameters."""

from subunits.models import Model
from subunits.training.job import Candidate, Job
from subunits.training.recipes.common import warm_up
from subunits.training.selection import tune_penalties
from subunits.training.stages import Stage


def continue_from(model: Model, job: Job) -> Candidate:
    job.set_reach(model.reach)
    start = warm_up(job, job.start(lambda: job.copy(model)))
    return tune_penalties(job, job.train(start, Stage("all")))
