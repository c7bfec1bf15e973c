"""`su.build`: an untrained model of a family, with layers that suit a recording."""

from collections.abc import Callable
from typing import Any

import torch

from subunits import layers
from subunits.data.recording import Recording, require_recording
from subunits.data.splits import make_split
from subunits.errors import InputError, warn
from subunits.fitting.kernel_layout import KernelLayout
from subunits.fitting.layout import Layout
from subunits.fitting.network.foreign_cores import as_settings, features_of
from subunits.fitting.network.layout import NetworkLayout
from subunits.fitting.planning import plan
from subunits.fitting.recipes import cbsm, clustering, conv, energy, gnm, gqm, nim, upstream
from subunits.fitting.recipes.informative import Triggered, with_link
from subunits.fitting.search import Search
from subunits.fitting.sizes import USUAL_COUNT, named_signs, require_subunits
from subunits.fitting.task import KnownData, Task
from subunits.models import MID, STC, Clustering, Encoder, Model, SeparateCells
from subunits.settings import AUTO, Settings, defaults, split_settings
from subunits.training import scoring

_BUMPS = 8  # along each axis of an energy's kernel, unless they are named
Built = tuple[Model, Search]


def build(model: str, rec: Recording, **settings: Any) -> Encoder:
    """An untrained model on the CPU, whose mean rate is the cell's. It takes `su.fit`'s keys.

    The window, the crop and the stimulus's mean and scale come from the training frames. A size
    that `su.fit` would choose takes a small usual value.

    >>> import subunits as su
    >>> build("nim", su.datasets.v1(20), excitatory=3, suppressive=1, window=0.1).filters().shape
    (4, 10, 24)
    """
    usual = defaults("model", model)
    if model not in _BUILDERS:
        raise InputError(f"{model} has no untrained form. Name one of: {', '.join(_BUILDERS)}.")
    require_recording(rec)
    run, own = split_settings(as_settings(settings), usual, model)
    if rec.cells == 1 or own.get("population"):
        return _build(model, rec, own, run)
    return SeparateCells(_build(model, rec.cell(n), own, run) for n in range(rec.cells))


def _build(name: str, rec: Recording, settings: Settings, run: Settings) -> Model:
    data = KnownData(rec, make_split(rec, run.val, run.test, run.split_by))
    # Even bases let one build's state dict fit another's, and a quick effort fits no pilot.
    task = Task(data, settings, run.seed, even=True).under(folds=1, effort="quick")
    with torch.no_grad():
        model, search = task.run(_BUILDERS[name])
    scoring.calibrate(model, search.train)
    for note in search.warnings:
        warn(note)
    return model


def _functions(task: Task, count: int) -> layers.Layer:
    """Those that the user named, or else rectifiers."""
    fixed = task.settings.upstream in (AUTO, *upstream.FIXED)
    return (
        upstream.FIXED[upstream.first_function(task)]()
        if fixed
        else upstream.make_tents(task, count)
    )


def _gain(layout: Layout) -> layers.DivisiveGain | None:
    count = layout.settings.named("divisive", 0)
    return upstream.divisive_pool(layout, count) if count else None


def _glm(task: Task) -> Built:
    layout, search = plan(task)
    return layout.glm(), search


def _gqm(task: Task) -> Built:
    layout, search = plan(task)
    return gqm.make_gqm(layout, named_signs(task)), search


def _nim(task: Task) -> Built:
    require_subunits(task)
    upstream.check_gain(task)
    (layout, search), signs = plan(task), named_signs(task)
    model = nim.make_nim(layout, signs)
    return model.rebuilt(upstream=_functions(task, len(signs)), gain=_gain(layout)), search


def _gnm(task: Task) -> Built:
    layout, search = gnm.checked_plan(task)
    model = gnm.make_gnm(layout, named_signs(task, 1), task.settings.excitation)
    return model.rebuilt(upstream=_functions(task, model.psc.count), gain=_gain(layout)), search


def _cbsm(task: Task) -> Built:
    layout, search = cbsm.checked_plan(task)
    return cbsm.make_cbsm(
        layout, named_signs(task, 1), task.settings.named("output", cbsm.plain_output(layout))
    ), search


def _clustering(task: Task) -> Built:
    (layout, search), settings = clustering.checked_plan(task), task.settings
    bank = layout.bank(settings.named("subunits", USUAL_COUNT * task.rec.cells))
    if settings.convolutional is True:
        bank = KernelLayout(layout, pooled_in_time=False).bank(1, scaled=True)
    output, terms = layout.output(), layout.terms()
    return Clustering(layout.preprocess, bank, output, terms, settings.cell_scales), search


def _conv(task: Task) -> Built:
    require_subunits(task)
    (layout, search), signs, settings = plan(task), named_signs(task, 1), task.settings
    sizes = KernelLayout(layout)
    bank = sizes.bank(len(signs), scaled=settings.position_scales is True)
    model = conv.make_conv(layout, sizes, bank, _functions(task, len(signs)))
    for weight, sign in zip(model.pooling.weight, signs, strict=True):
        weight.fill_(sign / weight.numel())
    if count := settings.named("divisive", 0):
        conv.attach_gain(count, model)
    return model if settings.convolutional else model.release(), search


def _network(task: Task) -> Built:
    sizes, settings = NetworkLayout(task), task.settings
    if settings.core is not None:  # at its last layer, unless one is named
        layer = settings.named("core_layer", None)
        return sizes.build_on(
            features_of(settings.core, layer, sizes.layout.preprocess)[-1]
        ), sizes.search
    return sizes.build(sizes.forms()[0], task.settings.named("members", 1)), sizes.search


def _stc(task: Task) -> Built:
    triggered, squares = Triggered(task), layers.SignedSquares(named_signs(task))
    layout, link = triggered.layout, triggered.link()
    bank = layout.bank(1 + len(squares.signs), triggered.form)
    model = STC(layout.preprocess, bank, squares, link, layout.output(), layout.terms())
    return with_link(model, triggered.search.train), triggered.search


def _mid(task: Task) -> Built:
    triggered, count = Triggered(task), task.settings.named("dimensions", 1)
    layout, bank = triggered.layout, triggered.layout.bank(count, triggered.form)
    model = MID(layout.preprocess, bank, triggered.link(count), layout.output(), layout.terms())
    return with_link(model, triggered.search.train), triggered.search


def _energy(task: Task) -> Built:
    form, settings = energy.named_form(task), task.settings
    starts = energy.Starts(Triggered(task))
    triggered, rank = starts.triggered, settings.named("rank", USUAL_COUNT)
    made: dict[str, layers.Layer] = {}
    if form in ("full", "basis", "full_ratio"):
        bumps = settings.named("bumps", _BUMPS)
        rows = (
            starts.every_direction() if form != "basis" else energy.bump_rows(starts.shape, bumps)
        )
        made["bank"], made["form"] = triggered.bank(rows), layers.SymmetricForm(len(rows))
    else:
        made["bank"] = starts.layout.bank(rank, triggered.form)
        made["form"] = layers.SignedSquares([1] * rank)
    if form in ("ratio", "full_ratio"):
        made["divisor"] = starts.layout.bank(
            rank if form == "ratio" else starts.size, triggered.form
        )
    if settings.linear is True:
        made["linear"] = starts.layout.bank(1, triggered.form)
    return starts.model(starts.blank.model, triggered.search.train, **made), triggered.search


_BUILDERS: dict[str, Callable[[Task], Built]] = {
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
