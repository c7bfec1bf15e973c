"""The answers that users come for. Each is a paired held-out difference, with its interval."""

import copy

from subunits import layers
from subunits.evaluation.null_models import NullModels
from subunits.evaluation.readings import Reading, read_cells
from subunits.evaluation.scores import Metrics
from subunits.evaluation.significance import MARGIN, Improvement, not_shown, untested, verdict
from subunits.layers.filters import Filters
from subunits.layers.subspace import SubspaceFilters
from subunits.models import GLM, NIM, Model, Network
from subunits.training import scoring

QUESTIONS = ("responsive", "nonlinear", "suppression", "gain", "subunits")
_SMALL = 0.1


def judge_cells(fits: NullModels, subunits: list[Metrics], wanted: bool) -> list[Reading]:
    """Each cell's `verdicts`, and for a network's cells how they were read.

    An `answer` is true, false for not shown, or null with a `reason`. Of subunits, it is a number.
    """
    model = fits.model
    if not (wanted and fits.test.spikes):
        reason = (
            "it needs test data" if wanted else "effort=quick and verdicts=false leave this out"
        )
        return [Reading({"verdicts": all_untested(reason)}, {}) for _ in range(model.cells)]
    responsive = _responsive(fits)
    reasons = {
        "a core from elsewhere has no filters to compare": not model.banks(),
        "it needs a model of this cell alone, or a network": model.cells > 1 and model.identifiable,
        "a linear model cannot tell; fit a nim": model.roles() == ["linear"],
    }
    if reason := next((text for text, holds in reasons.items() if holds), ""):
        return [
            Reading({"verdicts": all_untested(reason) | {"responsive": own}}, {})
            for own in responsive
        ]
    if not isinstance(model, Network):
        return [Reading({"verdicts": _of_one_cell(fits, subunits, responsive[0])}, {})]
    found = read_cells(model, fits.blind, fits.train, fits.test, responsive)
    silent = "the cell has no response to test"
    return [
        own if own.metrics else Reading({"verdicts": all_untested(silent)}, {}) for own in found
    ]


def all_untested(reason: str) -> Metrics:
    return {question: untested(reason) for question in QUESTIONS}


def withhold(cell: Metrics, reason: str) -> None:
    """Take back all that is claimed of the cell's structure."""
    for key in QUESTIONS[1:]:
        if cell["verdicts"][key]["p"] is not None:
            cell["verdicts"][key] = cell["verdicts"][key] | {
                "answer": None,
                "p": None,
                "reason": reason,
            }
    for subunit in cell.get("subunits", []):
        subunit["stable"] = subunit["stable"] and None


def _responsive(fits: NullModels) -> list[Metrics]:
    test, found = fits.test, []
    whole = scoring.block_scores(fits.model, test)
    blind = scoring.block_scores(fits.blind, test) if fits.blind else None
    for cell in range(fits.model.cells):
        if not (test.by_cell[cell] and fits.train.by_cell[cell]):
            found.append(untested("the cell has no response to test"))
            continue
        mark = MARGIN * abs(Improvement.of(whole.cell(cell)).value) if blind else 0
        found.append(
            verdict(Improvement.of(whole.cell(cell), blind.cell(cell) if blind else None), mark)
        )
    return found


def _of_one_cell(fits: NullModels, subunits: list[Metrics], responsive: Metrics) -> Metrics:
    found = {"responsive": responsive}
    found["nonlinear"] = _verdict(fits, _linear_rivals(fits), responsive)
    # In a linear cell, neither of these can be told from the rest.
    found["suppression"] = _verdict(fits, _excitatory_rivals(fits), found["nonlinear"])
    plain = fits.control.without_gain()
    found["gain"] = _verdict(fits, [fits.refit(plain)] if plain else [], found["nonlinear"])
    for question, key in (("suppression", "suppressive"), ("gain", "divisive")):
        if found[question]["answer"] is None and fits.search.is_open(key):
            found[question] = not_shown("the fit was no better with it")
    if not found["nonlinear"]["answer"]:
        _keep_one(subunits, fits.model.roles())
    stable = [own for own in subunits if own["stable"]]
    if not responsive["answer"]:
        for own in stable:
            own["stable"] = False
    count = responsive | {"answer": int(responsive["answer"])}
    if responsive["answer"] and stable[1:]:  # at least so many, with the loss of the weakest
        weakest = min(stable, key=lambda own: own["score_lost"])
        count = {"answer": len(stable), "lead": weakest["score_lost"]}
        count |= {"interval": weakest["interval"], "p": max(own["p"] for own in stable)}
    return found | {"subunits": count}


def _keep_one(subunits: list[Metrics], roles: list[str]) -> None:
    """Several rectified subunits can add up to one linear filter, and then each is needed."""
    stable = [(role, s) for role, s in zip(roles, subunits, strict=True) if s["stable"]]
    stable.sort(key=lambda pair: (pair[0] == "suppressive", -pair[1]["score_lost"]))
    for place, (role, subunit) in enumerate(stable):
        subunit["stable"] = not place and role != "suppressive"


def _verdict(fits: NullModels, rivals: list[Model], premise: Metrics) -> Metrics:
    if not rivals:
        return untested("the model has no such part")
    return verdict(fits.improvement_over(*rivals), MARGIN * abs(fits.score.value), premise["p"])


def _linear_rivals(fits: NullModels) -> list[Model]:
    """One filter under any function; and the model's own form, whose prior may suit better."""
    model = fits.control
    output = layers.SaturatingOutput(1, copy.deepcopy(model.likelihood))
    preprocess = model.preprocess
    preprocess = preprocess.rebuilt(nan_blanks=False) if preprocess.nan_blanks else preprocess
    glm = GLM(preprocess, _one_filter(model), output, copy.deepcopy(model.terms))
    fits.refit(glm, warm_up=1)
    inputs = scoring.sample(glm, fits.train, glm.bank)
    upstream = layers.MonotoneTents(1).to(fits.search.device).place(inputs, layers.Linear())
    free = NIM(glm.preprocess, glm.bank, upstream, [1], glm.output, glm.terms)
    return [fits.refit(rival) for rival in (free, model.linearised()) if rival]


def _one_filter(model: Model) -> Filters:
    """Small, over all the lags and pixels that the model's drive reads."""
    preprocess, own = model.preprocess, model.banks()[0]
    if isinstance(own, SubspaceFilters):
        one = own.take([0])
        one.weight.data.fill_(_SMALL / own.count)
        return one
    basis = own.basis
    if model.stimulus_memory > basis.memory:
        window = (model.stimulus_memory + 1) * preprocess.dt
        if "window" not in basis.arguments():  # it was resampled
            basis = layers.TentBasis(basis.window, basis.dt, basis.upsample, basis.size)
        sized = "size" in basis.arguments()
        size = {"size": round(basis.size * window / basis.window)} if sized else {}
        basis = basis.rebuilt(window=window, **size)
    if isinstance(own, layers.FreeFilters):
        return layers.FreeFilters(1, preprocess.shape, basis, own.channels)
    rank = getattr(own, "rank", 1) + (own.count > 1)
    return layers.SeparableFilters(1, preprocess.shape, basis, rank, channels=own.channels)


def _excitatory_rivals(fits: NullModels) -> list[Model]:
    """Without the suppressive subunits; and with as many more that excite."""
    model = fits.control
    suppressive = [n for n, role in enumerate(model.roles()) if role == "suppressive"]
    if not suppressive:
        return []
    turned = model.all_excitatory()
    return [fits.without(suppressive), *([fits.refit(turned)] if turned else [])]
