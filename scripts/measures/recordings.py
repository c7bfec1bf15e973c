"""The public recordings, each under its protocol."""

import time

import numpy as np
from sklearn.metrics import adjusted_rand_score

import subunits as su

from measures import shared
from measures.shared import PROTOCOL, Lines, Timed, from_file, test_score, train

_QUESTIONS = ("responsive", "nonlinear", "suppression", "gain")
_PARTS = " ".join(f"{key}={sounds}".replace(" ", "") for key, sounds in PROTOCOL.items())
_V4 = "data.images=true data.channels=last test=0.5"


def _bits(run: Timed) -> str:
    return f"{test_score(run.fit):.3f} bits/spike; {run.cost}"


def _correlation(run: Timed) -> str:
    return f"Correlation {run.fit.metrics['test']['correlation']:.3f}; {run.cost}"


def _families(data: str, *models: str) -> Lines:
    for model in models:
        run = train(f"model={model} {data}")
        chose = f", which chooses `{run.fit.metrics['family']}`" if model == "auto" else ""
        yield f"`{model.replace('model.', '')}`{chose}", _bits(run)


def lgn_cell() -> Lines:
    return _families("data=butts2011", "glm", "nim", "gnm", "cbsm", "auto")


def v1_cell() -> Lines:
    return _families("data=rust2005 model.history=0", "ln", "nim", "auto")


def reaching() -> Lines:
    """The cells fire before the hand moves, so the window has lags on both sides."""
    given = np.load(shared.recording("m1_reach"))
    hand = np.c_[given["position"], given["velocity"]]
    rec, began = (
        su.Recording(hand, counts=given["counts"], dt=float(given["dt"])),
        time.process_time(),
    )
    scores_only = {"verdicts": False, "resamples": 0, "trainer": {"workers": 1}}
    fit = su.fit("auto", rec, window=(-0.4, 0.25), history=0, test=0.15, **scores_only)
    took, tested = time.process_time() - began, slice(round(0.85 * rec.bins), None)
    each = su.analysis.correlation(fit.model.predict(rec)[tested], rec.counts[tested])
    correlation = np.ma.filled(each, 0).mean()  # a constant prediction has none
    yield (
        "`auto`, with `window=(-0.4, 0.25)`",
        f"Correlation {correlation:.3f}; {took:.0f} s of CPU",
    )


def salamander() -> Lines:
    words = f"model=network model.history=0 test={1 / 6} {from_file('liu2017_crop')}"
    yield "`network`", _bits(train(words))


def _cortex(more: str = "") -> str:
    return f"model=network model.history=0 {more} {_PARTS} {from_file('harper2016')}"


def _cc_norm(run: Timed) -> str:
    return f"CCnorm {shared.cortex_score(run.fit.model):.3f}; {run.cost}"


def cortex() -> Lines:
    runs = [train(_cortex(f"seed={seed}")) for seed in range(2)]
    for seed, run in enumerate(runs):
        yield f"`network`, seed {seed}", _cc_norm(run)
    first, second = (run.fit.table() for run in runs)
    shown = (f"{key} {first[key].map(bool).sum()}" for key in _QUESTIONS)
    yield "Cells with each verdict, at seed 0", ", ".join(shown)
    missed = first[first.responsive.map(bool) & ~first.suppression.map(bool)]
    quartiles = missed.suppression_detectable.quantile([0.25, 0.5, 0.75])
    told = "{1:.0%} in the median cell; quartiles {0:.0%} and {2:.0%}".format(*quartiles)
    yield "`detectable`, where suppression is not shown", told
    same = (f"{k} {(first[k].map(bool) == second[k].map(bool)).mean():.0%}" for k in _QUESTIONS)
    yield "Cells on which the seeds agree", ", ".join(same)
    once = shared.cortex().end_to_end(1)
    types = [su.analysis.cell_types(run.fit.model, once).labels for run in runs]
    counts = " and ".join(str(labels.max() + 1) for labels in types)
    index = adjusted_rand_score(*types)  # which is 0 if just one of them has a single type
    yield "`cell_types` of the two", f"{counts} types; adjusted Rand index {index:.2f}"
    model = runs[0].fit.model
    late = once.trials + np.array([400, 0])
    part = once.excerpt(late)
    first_bins = part.mask(part.trials, model.memory) & ~part.mask(part.trials, model.memory + 500)
    whole = model.predict(once)[once.frame_mask(late)][first_bins]
    error = np.square(model.predict(part)[first_bins] - whole).mean(0) / whole.var(0)
    yield (
        "A training block's short warm-up",
        f"Changes {error.max():.3%} of a rate's variance, at most",
    )


def cortex_quick() -> Lines:
    yield "`network effort=quick`", _cc_norm(train(_cortex("model.effort=quick")))


def cortex_single() -> Lines:
    run = train(_cortex("model.members=1 model.refit=false model.verdicts=false"))
    yield "`network members=1 refit=false verdicts=false`", _cc_norm(run)


def v4() -> Lines:
    yield "`network`", _correlation(train(f"model=network {from_file('cowley2023')} {_V4}"))


def v4_resnet() -> Lines:
    run = train(f"model=network model.core=microsoft/resnet-50 {from_file('cowley2023')} {_V4}")
    yield "`network core=microsoft/resnet-50`", _correlation(run)


def dendrites() -> Lines:
    yield (
        "`network`",
        _correlation(train(f"model=network {from_file('dendrite_calcium')} test=0.2")),
    )


ROWS = (
    lgn_cell,
    v1_cell,
    reaching,
    salamander,
    cortex,
    cortex_quick,
    cortex_single,
    v4,
    v4_resnet,
    dendrites,
)
