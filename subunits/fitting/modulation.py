"""Covariates that scale the gain, or act along a curve, where validation data want that."""

from functools import partial

from subunits import layers
from subunits.fitting.behaviour import drive_held
from subunits.fitting.candidate import Candidate
from subunits.fitting.choosing import simplest
from subunits.layers.base import Role
from subunits.models import Model
from subunits.training.effort import MEDIUM
from subunits.training.stages import Stage
from subunits.training.subsets import Subset

HEAD = Stage("covariates", Role.TERM | Role.OUTPUT, length=MEDIUM, learns=False, inner=True)
_FORMS = ("none", "gain", "curves")


def with_modulation(winner: Candidate) -> Candidate:
    """The filters stay as they are. The final model is given the same form after its refit."""
    search, terms = winner.search, winner.model.terms
    named = search.settings.named("modulation", None)
    if (
        "covariates" not in terms
        or "covariate_gain" in terms
        or named == "none"
        or "modulation" in winner.choices
    ):
        return winner

    def tried(form: str) -> Candidate:
        return winner.adding(partial(_modulated, form)).choosing(modulation=form).scored(HEAD.name)

    chosen = tried(named) if named else simplest(*map(tried, _FORMS))
    return winner.choosing(modulation="none") if chosen.choices["modulation"] == "none" else chosen


def _modulated(form: str, candidate: Candidate, fitted: Model, train: Subset) -> Model:
    model, curved = candidate.search.copy(fitted), form == "curves"
    linear = model.terms["covariates"]
    assert isinstance(linear, layers.Covariates)
    sizes = (linear.mean, linear.scale, linear.cells)
    if form != "none":
        model.terms["covariate_gain"] = layers.CovariateCurves(*sizes, "gain", curved)
    if curved:
        model.terms["covariate_curves"] = layers.CovariateCurves(*sizes, "drive", True)
    return refit_head(candidate, model.to(candidate.search.device), train)


def refit_head(candidate: Candidate, model: Model, train: Subset) -> Model:
    """Its terms and its output, in place."""
    with drive_held(model):
        candidate.search.fit(model, [HEAD], candidate.strengths, train)
    return model
