"""`su.build`: an untrained model of a family, with layers that suit a recording."""

from collections.abc import Callable
from typing import Any

import torch

from subunits import layers
from subunits.data.recording import Recording, require_recording
from subunits.data.splits import make_split
from subunits.errors import InputError
from subunits.models import MID, STC, Clustering, Model, SeparateCells
from subunits.search.folds import KnownData
from subunits.search.kernel_layout import KernelLayout
from subunits.search.layer_factory import LayerFactory
from subunits.search.network_layout import NetworkLayout
from subunits.search.recipes import cbsm, clustering, conv, energy, glm, gnm, gqm, nim, upstream
from subunits.search.recipes.informative import Triggered, with_link
from subunits.search.runner import StageRunner
from subunits.search.search import Search
from subunits.search.sizes import USUAL_COUNT, named_signs, require_subunits
from subunits.settings import AUTO, Settings, defaults, split_settings

_BUMPS = 8  # along each axis of an energy's kernel, unless they are named


def build(model: str, rec: Recording, **settings: Any) -> Model | SeparateCells:
    """An untrained model on the CPU, whose mean rate is the cell's. It takes `su.fit`'s keys.

    The window, the crop and the stimulus's mean and scale come from the training frames. A size
    that `su.fit` would search for takes the value that its search begins with.
    """
    usual = defaults("model", model)
    if model not in _BUILDERS:
        raise InputError(f"{model} has no untrained form. Name one of: {', '.join(_BUILDERS)}.")
    require_recording(rec)
    run, own = split_settings(settings, usual, model)
    if rec.cells == 1 or own.get("population"):
        return _build(model, rec, own, run)
    return SeparateCells(_build(model, rec.cell(n), own, run) for n in range(rec.cells))


def _build(name: str, rec: Recording, settings: Settings, run: Settings) -> Model:
    data = KnownData(rec, make_split(rec, run.val, run.test, run.split_by))
    search = Search(data, Settings(settings | {"folds": 1}), StageRunner())
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.default_generator.manual_seed(run.seed)
        model = _BUILDERS[name](search)
    search.folds[0].train.calibrate(model)
    return model


def _functions(search: Search, count: int) -> layers.Layer:
    """Those that the user named, or else rectifiers."""
    fixed = search.settings.upstream in (AUTO, *upstream.FIXED)
    return upstream.first_upstream(search) if fixed else upstream.make_tents(search, count)


def _gain(factory: LayerFactory) -> layers.DivisiveGain | None:
    count = factory.settings.named("divisive", 0)
    return upstream.divisive_pool(factory, count) if count else None


def _glm(search: Search) -> Model:
    return glm.make_glm(LayerFactory(search))


def _gqm(search: Search) -> Model:
    return gqm.make_gqm(LayerFactory(search), named_signs(search))


def _nim(search: Search) -> Model:
    require_subunits(search)
    upstream.check_gain(search)
    factory, signs = LayerFactory(search), named_signs(search)
    model = nim.make_nim(factory, signs)
    return model.rebuilt(upstream=_functions(search, len(signs)), gain=_gain(factory))


def _gnm(search: Search) -> Model:
    factory = gnm.checked_factory(search)
    model = gnm.make_gnm(factory, named_signs(search, 1), search.settings.excitation)
    return model.rebuilt(upstream=_functions(search, model.psc.count), gain=_gain(factory))


def _cbsm(search: Search) -> Model:
    factory = cbsm.checked_factory(search)
    return cbsm.make_cbsm(
        factory, named_signs(search, 1), search.settings.named("output", cbsm.plain_output(factory))
    )


def _clustering(search: Search) -> Model:
    factory, settings = clustering.checked_factory(search), search.settings
    bank = factory.bank(settings.named("subunits", USUAL_COUNT * search.rec.cells))
    if settings.convolutional is True:
        bank = KernelLayout(factory, pooled_in_time=False).bank(1, scaled=True)
    output, terms = factory.output(), factory.terms()
    return Clustering(factory.preprocess, bank, output, terms, settings.cell_scales)


def _conv(search: Search) -> Model:
    require_subunits(search)
    factory, signs, settings = LayerFactory(search), named_signs(search, 1), search.settings
    layout = KernelLayout(factory)
    bank = layout.bank(len(signs), scaled=settings.position_scales is True)
    model = conv.make_conv(factory, layout, bank, _functions(search, len(signs)))
    for weight, sign in zip(model.pooling.weight, signs, strict=True):
        weight.fill_(sign / weight.numel())
    if count := settings.named("divisive", 0):
        conv.attach_gain(count, model)
    return model if settings.convolutional else model.release()


def _network(search: Search) -> Model:
    layout = NetworkLayout(search)
    return layout.build(layout.forms()[0], search.settings.named("members", 1))


def _stc(search: Search) -> Model:
    triggered, squares = Triggered(search), layers.SignedSquares(named_signs(search))
    factory, link = triggered.factory, triggered.link()
    bank = factory.bank(1 + len(squares.signs), triggered.form)
    model = STC(factory.preprocess, bank, squares, link, factory.output(), factory.terms())
    return with_link(model, search.folds[0].train)


def _mid(search: Search) -> Model:
    triggered, count = Triggered(search), search.settings.named("dimensions", 1)
    factory, bank = triggered.factory, triggered.factory.bank(count, triggered.form)
    model = MID(factory.preprocess, bank, triggered.link(count), factory.output(), factory.terms())
    return with_link(model, search.folds[0].train)


def _energy(search: Search) -> Model:
    form, settings = energy.named_form(search), search.settings
    starts = energy.Starts(search, Triggered(search))
    triggered, rank = starts.triggered, settings.named("rank", USUAL_COUNT)
    made: dict[str, layers.Layer] = {}
    if form in ("full", "basis", "full_ratio"):
        bumps = settings.named("bumps", _BUMPS)
        rows = (
            starts.every_direction() if form != "basis" else energy.bump_rows(starts.shape, bumps)
        )
        made["bank"], made["form"] = triggered.bank(rows), layers.SymmetricForm(len(rows))
    else:
        made["bank"] = starts.factory.bank(rank, triggered.form)
        made["form"] = layers.SignedSquares([1] * rank)
    if form in ("ratio", "full_ratio"):
        made["divisor"] = starts.factory.bank(
            rank if form == "ratio" else starts.size, triggered.form
        )
    if settings.linear is True:
        made["linear"] = starts.factory.bank(1, triggered.form)
    return starts.model(starts.blank.model, search.folds[0].train, **made)


_BUILDERS: dict[str, Callable[[Search], Model]] = {
    "ln": _glm,
    "glm": _glm,
    "gqm": _gqm,
    "nim": _nim,
    "gnm": _gnm,
    "cbsm": _cbsm,
    "clustering": _clustering,
    "conv": _conv,
    "network": _network,
    "stc": _stc,
    "mid": _mid,
    "energy": _energy,
}
