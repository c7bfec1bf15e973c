"""The answers that users come for. Each is a paired held-out difference, with its interval."""

import copy

from subunits import layers
from subunits.assessment.rivals import Lead, Rivalry
from subunits.assessment.scores import Metrics
from subunits.layers.filters import Filters
from subunits.layers.span import SpanFilters
from subunits.models import GLM, NIM, Model
from subunits.training import scoring

QUESTIONS = ("nonlinear", "suppression", "gain", "subunits")
_SMALL = 0.1
_MARGIN = 0.01  # of the score: two fits of one model can differ so, and no interval covers that


def find_verdicts(rivalry: Rivalry, subunits: list[Metrics], wanted: bool) -> Metrics:
    """An `answer` is true, false for not shown, or null with a `reason`. Of subunits, a number."""
    model = rivalry.model
    reasons = {
        "effort=quick and verdicts=false leave this out": not wanted,
        "it needs test data": not rivalry.test.spikes,
        "it needs a model of this cell alone": model.cells > 1,
        "a core from elsewhere has no filters to compare": not model.banks(),
        "a linear model cannot tell; fit a nim": model.roles() == ["linear"],
    }
    if reason := next((text for text, holds in reasons.items() if holds), None):
        return {question: _untested(reason) for question in QUESTIONS}
    found = {"nonlinear": _verdict(rivalry, _linear_rivals(rivalry))}
    if model.distributed:
        reason = "a network's parts stand in for one another; fit a nim"
        return found | {question: _untested(reason) for question in QUESTIONS[1:]}
    found["suppression"] = _verdict(rivalry, _excitatory_rivals(rivalry))
    plain = rivalry.control.without_gain()
    found["gain"] = _verdict(rivalry, [rivalry.refit(plain)] if plain else [])
    for question, key in (("suppression", "suppressive"), ("gain", "divisive")):
        if found[question]["answer"] is None and rivalry.search.is_open(key):
            found[question] |= {"answer": False, "reason": "the fit was no better with it"}
        # In a linear cell, neither can be told from the rest.
        found[question]["answer"] = found[question]["answer"] and found["nonlinear"]["answer"]
    if not found["nonlinear"]["answer"]:
        _keep_one(subunits, model.roles())
    return found | {"subunits": _count(rivalry, subunits)}


def _keep_one(subunits: list[Metrics], roles: list[str]) -> None:
    """Several rectified subunits can add up to one linear filter, and then each is needed."""
    stable = [(role, s) for role, s in zip(roles, subunits, strict=True) if s["stable"]]
    stable.sort(key=lambda pair: (pair[0] == "suppressive", -pair[1]["score_lost"]))
    for place, (role, subunit) in enumerate(stable):
        subunit["stable"] = not place and role != "suppressive"


def _untested(reason: str) -> Metrics:
    return {"answer": None, "lead": None, "interval": None, "reason": reason}


def _verdict(rivalry: Rivalry, rivals: list[Model]) -> Metrics:
    if not rivals:
        return _untested("the model has no such part")
    lead, whole = rivalry.lead_over(*rivals), rivalry.score
    shown = whole.interval[0] > 0 and lead.interval[0] > _MARGIN * whole.value
    return {"answer": shown, "lead": lead.value, "interval": lead.interval}


def _count(rivalry: Rivalry, subunits: list[Metrics]) -> Metrics:
    """At least so many: the stable ones, with the loss of the weakest."""
    stable = [Lead(s["score_lost"], s["interval"]) for s in subunits if s["stable"]]
    if len(stable) > 1:
        count, lead = len(stable), min(stable)
    else:
        count, lead = int(rivalry.score.interval[0] > 0), rivalry.score
    return {"answer": count, "lead": lead.value, "interval": lead.interval}


def _linear_rivals(rivalry: Rivalry) -> list[Model]:
    """One filter under any function; and the model's own form, whose prior may suit better."""
    model = rivalry.control
    output = layers.SaturatingOutput(1, copy.deepcopy(model.likelihood))
    preprocess = model.preprocess
    preprocess = preprocess.rebuilt(nan_blanks=False) if preprocess.nan_blanks else preprocess
    glm = GLM(preprocess, _one_filter(model), output, copy.deepcopy(model.terms))
    rivalry.refit(glm, warm_up=1)
    inputs = scoring.sample(glm, rivalry.train, glm.bank)
    upstream = layers.MonotoneTents(1).to(rivalry.search.device).place(inputs, layers.Linear())
    free = NIM(glm.preprocess, glm.bank, upstream, [1], glm.output, glm.terms)
    return [rivalry.refit(rival) for rival in (free, model.linearised()) if rival]


def _one_filter(model: Model) -> Filters:
    """Small, over all the lags and pixels that the model's drive reads."""
    preprocess, own = model.preprocess, model.banks()[0]
    if isinstance(own, SpanFilters):
        one = own.take([0])
        one.weight.data.fill_(_SMALL / own.count)
        return one
    basis = own.basis
    if model.stimulus_reach > basis.reach:
        window = (model.stimulus_reach + 1) * preprocess.dt
        if "window" not in basis.arguments():  # it was resampled
            basis = layers.TentBasis(basis.window, basis.dt, basis.upsample, basis.size)
        sized = "size" in basis.arguments()
        size = {"size": round(basis.size * window / basis.window)} if sized else {}
        basis = basis.rebuilt(window=window, **size)
    if isinstance(own, layers.FreeFilters):
        return layers.FreeFilters(1, preprocess.shape, basis, own.channels)
    rank = getattr(own, "rank", 1) + (own.count > 1)
    return layers.SeparableFilters(1, preprocess.shape, basis, rank, channels=own.channels)


def _excitatory_rivals(rivalry: Rivalry) -> list[Model]:
    """Without the suppressive subunits; and with as many more that excite."""
    model = rivalry.control
    suppressive = [n for n, role in enumerate(model.roles()) if role == "suppressive"]
    if not suppressive:
        return []
    turned = model.all_excitatory()
    return [rivalry.without(suppressive), *([rivalry.refit(turned)] if turned else [])]
