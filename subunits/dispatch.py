"""Which way a model, named or given, is fitted to one recording."""

from collections.abc import Sequence

from subunits import pipeline as fitting
from subunits import population
from subunits.data.recording import Recording
from subunits.errors import InputError
from subunits.fitting.recipes import Recipe, find_recipe
from subunits.fitting.runner import StageRunner
from subunits.fitting.transfer.adapting import require_tunable
from subunits.fitting.tuning import continuing
from subunits.models import Encoder, MixedCells, Model
from subunits.pipeline import Outcome
from subunits.settings import Settings


def fit_recording(
    model: str | Encoder, rec: Recording, settings: Settings, run: Settings, runner: StageRunner
) -> Outcome:
    given = (rec, settings, run, runner)
    if model == "auto" and rec.cells > 1:
        return population.fit_population(*given)
    if isinstance(model, str):
        recipes = [find_recipe(model)] * (1 if settings.get("population") else rec.cells)
        return _follow(recipes, *given)
    sources = suited_sources(model, rec, settings)
    same_cells = model.cells == rec.cells and settings.tune != "cells"
    if isinstance(model, MixedCells) and same_cells:
        outcome = population.tune_population(model, *given)
    elif model.own_models() and same_cells:
        outcome = _follow([continuing(own) for own in model.parts()], *given)
    elif sources[0].for_cells(rec.cells) is not None or sources[0].cells == rec.cells:
        outcome = _follow([continuing(*sources)], *given)
    else:  # each cell starts from whichever suits it best
        outcome = _follow([continuing(*sources)] * rec.cells, *given)
    if same_cells and _takes(model, rec):
        outcome.metrics["before"] = fitting.scores_before(model, rec, run)
    return outcome


def suited_sources(model: Encoder, rec: Recording, settings: Settings) -> list[Model]:
    """Those of its models from which this recording's can start."""
    suited, errors = [], []
    for source in model.sources():
        try:
            require_tunable(source, rec, settings)
            suited.append(source)
        except InputError as error:
            errors.append(error)
    if not suited:
        raise errors[0]
    return suited


def _takes(model: Encoder, rec: Recording) -> bool:
    try:
        model.check(rec)
    except InputError:
        return False
    return True


def _follow(
    recipes: Sequence[Recipe],
    rec: Recording,
    settings: Settings,
    run: Settings,
    runner: StageRunner,
) -> Outcome:
    if len(recipes) == 1:
        return fitting.fit_together(recipes[0], rec, settings, run, runner)
    return fitting.fit_separately(recipes, rec, settings, run, runner)
